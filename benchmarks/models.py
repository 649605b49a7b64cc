"""Models unlike the paper's, one of each kind of structure."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxevent as ce


def least(cost, *rules):
    return cp.Problem(cp.Minimize(cost), list(rules))


def market(n, assets, seed=0):
    """Daily returns with one common factor and heavy tails."""
    rng = np.random.default_rng(seed)
    spread = np.geomspace(0.004, 0.03, assets)
    shocks = rng.standard_t(5, (n, assets))
    shocks += 0.7 * rng.standard_t(5, (n, 1))
    shocks *= 0.7 * spread
    shocks += spread * rng.uniform(0.02, 0.1, assets)
    return shocks


def portfolio(n=500, assets=20, alpha=0.97):
    """Coefficients that vary: the best return under a value-at-risk limit."""
    days, w = ce.Samples(market(n, assets)), cp.Variable(assets, nonneg=True)
    return least(
        -days.points.mean(axis=0) @ w,
        cp.sum(w) == 1,
        ce.EventConstraint(days.expr @ w >= -0.015, days, alpha),
    )


def least_risk(n=250, assets=10):
    """A free level: the portfolio with the best 5% quantile."""
    days = ce.Samples(
        0.01 * np.random.default_rng(0).standard_t(5, (n, assets + 1)) @ np.eye(assets + 1, assets)
    )
    w, loss = cp.Variable(assets, nonneg=True), cp.Variable()
    return least(loss, cp.sum(w) == 1, ce.EventConstraint(-days.expr @ w <= loss, days, 0.95))


def mean_variance(n=300, assets=100):
    """A dense quadratic cost over many assets, few of which are held."""
    returns = market(n, assets, seed=1) + np.random.default_rng(1).normal(0.002, 0.002, assets)
    days, w = ce.Samples(returns), cp.Variable(assets, bounds=[0, 0.5])
    cost = 2 * cp.quad_form(w, cp.psd_wrap(np.cov(returns.T))) - returns.mean(axis=0) @ w
    return least(cost, cp.sum(w) == 1, ce.EventConstraint(days.expr @ w >= -0.006, days, 0.9))


def knapsacks(n=500, sacks=10, items=20):
    """Several rows at each point, all with coefficients that vary."""
    rng = np.random.default_rng(0)
    usual = rng.uniform(1, 10, (sacks, items))
    weights = ce.Samples(usual.ravel() * rng.normal(1, 0.1, (n, usual.size)))
    taken = cp.Variable(items, bounds=[0, 1])
    fits = [
        weights.expr[:, k * items : (k + 1) * items] @ taken <= usual[k].sum() / 2
        for k in range(sacks)
    ]
    return least(-rng.uniform(1, 10, items) @ taken, ce.EventConstraint(fits, weights, 0.9))


def tail(returns, alpha=0.95):
    """Many scenarios, for "cvar": mean against variance, with a limit on the tail."""
    days, w = ce.Samples(returns), cp.Variable(returns.shape[1], nonneg=True)
    cost = cp.quad_form(w, cp.psd_wrap(np.cov(returns[:100_000].T))) / 2 - returns.mean(axis=0) @ w
    return least(cost, cp.sum(w) == 1, ce.EventConstraint(days.expr @ w >= -0.015, days, alpha))


def steering(n=1000, steps=20, method=None, drift=None):
    """A quadratic cost: push a noisy cart towards a wall that it must not touch."""
    push = np.cumsum(np.tri(steps), axis=0) / 25
    noise = ce.Samples(0.15 * np.random.default_rng(0).standard_normal((n, steps)) @ push.T)
    force = cp.Variable(steps, bounds=[-3, 3])
    place = push @ force if drift is None else push @ force + drift
    safe = ce.EventConstraint(noise.expr + place[None, :] <= 1, noise, 0.95, method)
    return least(cp.sum_squares(place - 1.2) + cp.sum_squares(force) / 20, safe)


def reserves(n=1000, zones=10):
    """Several events: each zone by itself, and all pairs of neighbours at once."""
    rng = np.random.default_rng(0)
    need, held = ce.Samples(rng.gamma(4, 10, (n, zones))), cp.Variable(zones, bounds=[0, 300])
    ring = np.eye(zones) + np.eye(zones, k=1) + np.eye(zones, k=1 - zones)
    events = [need.expr[:, zone] <= held[zone] for zone in range(zones)] + [
        need.expr @ ring <= (held @ ring)[None, :]
    ]
    return least(
        rng.uniform(1, 2, zones) @ held,
        *(ce.EventConstraint(event, need, 0.95) for event in events),
    )


def balancing(n=1000, units=24):
    """Units cover one random swing in shares of their own choice, and must all stay within their
    limits.
    """
    rng = np.random.default_rng(0)
    swing, most = ce.Samples(rng.normal(0, 12 * units**0.5, n)), rng.uniform(30, 120, units)
    power, share = cp.Variable(units, bounds=[0.3 * most, most]), cp.Variable(units, bounds=[0, 1])
    output = power[None] + cp.outer(swing.expr, share)
    safe = ce.EventConstraint([output >= 0.3 * most[None], output <= most[None]], swing, 0.95)
    cost = rng.uniform(10, 40, units) @ power + rng.uniform(0.02, 0.2, units) @ (
        power**2 + 144 * units * share**2
    )
    return least(cost, cp.sum(power) == 0.7 * most.sum(), cp.sum(share) == 1, safe)


def _links(rng, sources, sinks):
    """Which source and which sink each link joins. Every sink has one at least."""
    linked = rng.random((sources, sinks)) < 0.28
    linked[np.arange(sinks) % sources, np.arange(sinks)] = True
    source, sink = np.nonzero(linked)
    return np.eye(sources)[source], np.eye(sinks)[sink]


def dispatch(n=500, plants=6, towns=8):
    """A cost at each point: capacity, shipping, and a penalty on what is not served."""
    rng = np.random.default_rng(0)
    demand, (out, into) = ce.Samples(rng.gamma(9, 5, (n, towns))), _links(rng, plants, towns)
    built = cp.Variable(plants, bounds=[0, 400])
    sent = demand.variable(len(out), nonneg=True)
    unserved = demand.variable(towns, bounds=[0, demand.points])
    daily = sent @ rng.uniform(0.5, 2, len(out)) + 3 * cp.sum(unserved, axis=1)
    rules = [sent @ out <= built[None, :], sent @ into + unserved >= demand.expr]
    return least(
        rng.uniform(4, 6, plants) @ built + demand.expect(daily),
        *rules,
        ce.EventConstraint(unserved <= 0, demand, 0.95),
    )


def yields(n=500, teams=10, tasks=15):
    """Variables at each point, and coefficients that vary: staff who do not all turn up."""
    rng = np.random.default_rng(0)
    day = ce.Samples(
        np.hstack([rng.gamma(16, 3, (n, tasks)), np.minimum(rng.normal(0.93, 0.08, (n, teams)), 1)])
    )
    (out, into), staff = _links(rng, teams, tasks), cp.Variable(teams, bounds=[0, 500])
    hours = day.variable(len(out), nonneg=True)
    done = ce.EventConstraint(
        hours @ (rng.uniform(0.7, 1.3, (len(out), 1)) * into) >= day.expr[:, :tasks], day, 0.95
    )
    return least(
        rng.uniform(0.8, 1.2, teams) @ staff,
        hours @ out <= cp.multiply(day.expr[:, tasks:], staff[None, :]),
        done,
    )


def battery(hours=720):
    """Points coupled in time: the smallest battery that keeps the draw under a contract for 99% of
    the hours.
    """
    rng, year = np.random.default_rng(0), ce.Interval(0, hours - 1, hours)
    slow = np.convolve(rng.standard_normal(hours + 23), np.full(24, 24**-0.5), "valid")
    load = 63 + 20 * np.sin(year.points * np.pi / 12) + 7 * slow + rng.normal(0, 4, hours)
    size, rate = cp.Variable(bounds=[0, 3000]), cp.Variable(bounds=[0, 100])
    level, inflow = year.variable(nonneg=True), year.variable()
    rules = [year.ode(level, inflow), level <= size, cp.abs(inflow) <= rate, level[0] == level[-1]]
    return least(size + 2 * rate, *rules, ce.EventConstraint(load + inflow <= 85, year, 0.99))


def transport(n=3000, plants=40, towns=200):
    """Many rows: enough for every town at once, on samples of uneven weight."""
    rng = np.random.default_rng(0)
    usual = rng.uniform(50, 150, towns)
    swing = 0.12 * rng.standard_normal((n, 1)) + rng.normal(0, 0.16, (n, towns))
    demand = ce.Samples(usual * (1 + swing), rng.uniform(0.1, 1, n))
    sent = cp.Variable((plants, towns), nonneg=True)
    met = ce.EventConstraint(demand.expr <= cp.sum(sent, axis=0, keepdims=True), demand, 0.9)
    supply = cp.sum(sent, axis=1) <= rng.uniform(1.6, 2.6, plants) * usual.sum() / plants
    return least(cp.sum(cp.multiply(rng.uniform(10, 100, sent.shape), sent)), supply, met)


def _flight(points=31):
    time = ce.Interval(0, 6, points)
    place = time.variable(2, bounds=[-2, 12])
    speed = time.variable(2)
    thrust = time.variable(2, bounds=[-4, 4])
    rules = [time.ode(place, speed, "trapezoid"), time.ode(speed, thrust, "trapezoid")]
    rules += [place[0] == 0, place[-1] == 10, speed[0] == 0, speed[-1] == 0]
    return time, place, time.integral(cp.sum(thrust**2, axis=1)), rules


def _outside(x, y, left, right, bottom, top):
    return ce.any_of(x <= left, x >= right, y <= bottom, y >= top)


def drone():
    """An OR at every time, and a quadratic cost: fly around two boxes."""
    time, place, cost, rules = _flight()
    clear = [_outside(place[:, 0], place[:, 1], *box) for box in [(2, 4, 1, 4.5), (5.5, 8, 5, 7.5)]]
    return least(cost, *rules, ce.EventConstraint(clear, time, 1))


def windy(n=50):
    """An AND over time of ORs, in each sample: fly around a box in most winds."""
    (time, place, cost, rules) = _flight()
    wind = ce.Samples(np.random.default_rng(0).normal(0, 0.08, (n, 2)))
    clear = [
        _outside(place[k, 0] + t * wind.expr[:, 0], place[k, 1] + t * wind.expr[:, 1], 2, 4, 1, 4.5)
        for k, t in enumerate(time.points)
    ]
    return least(cost, *rules, ce.EventConstraint(clear, wind, 0.9))


def quartic(n=10_000):
    """Not convex, with two valleys: the least 95% quantile."""
    xi = ce.Samples(np.random.default_rng(0).normal(0, [3**0.5, 12], (n, 2)))
    x = cp.Variable()
    top = cp.Variable()
    height = x**4 / 4 - x**3 / 3 - x**2 + (xi.expr[:, 0] + 0.2) * x + xi.expr[:, 1] - 19.5
    return least(top, ce.EventConstraint(height <= top, xi, 0.95))


def network(folder, name):
    """Stochastic network design, on the public instances that `benchmarks.kinds` credits."""
    lines = [
        np.array(line.split(), dtype=float)
        for line in (Path(folder) / f"{name}.ndp").read_text().splitlines()
    ]
    nodes, arcs, goods = map(int, lines[0][:3])
    ends, trips = np.array(lines[1 : 1 + arcs]), np.array(lines[1 + arcs : 1 + arcs + goods])
    demand = ce.Samples(np.array([line[1:] for line in lines[1 + arcs + goods :] if len(line) > 1]))

    def incidence(table):
        return (
            np.eye(nodes)[table[:, 1].astype(int) - 1] - np.eye(nodes)[table[:, 0].astype(int) - 1]
        )

    opened, sent = cp.Variable(arcs, boolean=True), demand.variable(goods, nonneg=True)
    flows = [demand.variable(arcs, nonneg=True) for _ in range(goods)]
    rules = [
        flow @ incidence(ends) == cp.outer(sent[:, k], incidence(trips)[k])
        for k, flow in enumerate(flows)
    ]
    rules.append(sum(flows) <= cp.multiply(ends[:, 3], opened))
    return least(ends[:, 4] @ opened, *rules, ce.EventConstraint(sent >= demand.expr, demand, 0.9))


def outbreak(seed=1, n=20):
    """Not convex, over time and samples: one policy that keeps infections low at all times, for
    most diseases.
    """
    days = ce.Interval(0, 200, 41)
    rates = ce.Samples(np.random.default_rng(seed).uniform(0.1, 0.6, n))
    both, distance = ce.Product(days, rates), days.variable(bounds=[0, 0.8])
    well, exposed, ill = (both.variable(bounds=[0, 1]) for _ in range(3))
    catching = 0.727 * cp.multiply(cp.multiply(well, ill), 1 - both.lift(distance, 0))
    falling = cp.multiply(exposed, both.lift(rates.expr, 1))
    states = [
        (well, -catching, 0.999),
        (exposed, catching - falling, 0.001),
        (ill, falling - 0.303 * ill, 0),
    ]
    rules = [
        rule
        for state, slope, first in states
        for rule in (both.ode(state, slope), state[:n] == first)
    ]
    low = ce.EventConstraint(ill.reshape((n, 41), order="F") <= 0.02, rates, 0.9)
    return least(days.integral(distance), *rules, low)


def discount():
    """A concave cost: `transport` with a rebate on large shipments."""
    linear = transport(500, 40, 100)
    sent = linear.objective.variables()[0]
    return least(linear.objective.expr - cp.sum_squares(sent) / 200, *linear.constraints)


def dose(side=60, angles=7, strips=20):
    """A quadratic cost, and events over space: dose-volume limits on a ring-shaped target and on
    its core.
    """
    place = np.add.outer(*np.outer([1, 1j], np.linspace(-1, 1, side))).ravel()
    turned = np.outer(place, np.exp(2j * np.pi * np.arange(angles) / angles))[:, :, None]
    beams = np.exp(
        -((turned.imag - np.linspace(-0.5, 0.5, strips)) ** 2) / 0.002 - 0.4 * turned.real
    )
    beams = np.where(beams > 0.01, beams, 0.0).reshape(len(place), -1)
    ring = ce.Samples(beams[abs(abs(place) - 0.33) < 0.12])
    core = ce.Samples(beams[abs(place) < 0.17])
    strength = cp.Variable(angles * strips, bounds=[0, 60])
    limits = [(ring.expr @ strength >= 48, ring, 0.95), (core.expr @ strength <= 15, core, 0.8)]
    return least(
        ring.expect((ring.expr @ strength - 50) ** 2),
        *(ce.EventConstraint(*limit) for limit in limits),
    )
