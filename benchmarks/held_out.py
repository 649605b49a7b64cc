"""Families that were written after the engine was tuned, and are kept out of the ablation."""

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.models import least


def _distances(places):
    return np.linalg.norm(places[:, None] - places, axis=2)


def bonds(seed=0, n=500, kinds=20, years=15):
    """Buy whole lots of bonds, so that a pension fund has cash in every year of most futures."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(1, years + 1, kinds)
    coupon = rng.uniform(4, 8, kinds)
    year = np.arange(1, years + 1)[:, None]
    received = np.cumsum(coupon * (year <= ends) + 100 * (year == ends), axis=0)
    owed = ce.Samples(np.cumsum(rng.normal(900, 200, (n, years)), axis=1))
    lots, cash = cp.Variable(kinds, integer=True, bounds=[0, 60]), cp.Variable(bounds=[0, 20_000])
    price = 100 * 0.95**ends + coupon * (1 - 0.95**ends) / 0.05 * rng.uniform(0.95, 1.05, kinds)
    return least(
        price @ lots + cash,
        ce.EventConstraint(owed.expr <= (cash + received @ lots)[None], owed, 0.95),
    )


def classifier(seed=0, n=120, features=5):
    """The linear rule with the widest margin, in the l1 sense, that is right on nine cases in
    ten.
    """
    rng = np.random.default_rng(seed)
    side = rng.choice([-1.0, 1.0], (n, 1))
    cases = ce.Samples(
        side * np.column_stack([rng.normal(0.6 * side, 1, (n, features)), np.ones(n)])
    )
    weights = cp.Variable(features + 1, bounds=[-10, 10])
    return least(cp.norm1(weights[:-1]), ce.EventConstraint(cases.expr @ weights >= 1, cases, 0.9))


def courier(seed=0, stops=18):
    """The shortest round that reaches each stop within its window of time."""
    rng = np.random.default_rng(seed)
    far = _distances(100 * rng.random((stops, 2)))
    (i, j), one_way = np.nonzero(far), np.append(0, np.cumsum(np.diag(far, 1)))
    early = (one_way - rng.uniform(0, 300, stops)).clip(0)
    late = one_way + rng.uniform(0, 300, stops)
    used, arrives = cp.Variable(len(i), boolean=True), cp.Variable(stops, bounds=[early, late])
    on = np.flatnonzero(j > 0)
    in_turn = ce.implies(
        used[on] >= 1, arrives[i[on]] + far[i[on], j[on]] <= arrives[j[on]], each=True
    )
    once = [np.eye(stops)[:, ends] @ used == 1 for ends in (i, j)]
    return least(far[i, j] @ used, *once, ce.EventConstraint(in_turn))


def channels(seed=0, masts=16):
    """Give masts frequencies in the narrowest band, with those of near masts far enough apart."""
    rng = np.random.default_rng(seed)
    apart = np.ceil(10 * (0.45 - _distances(rng.random((masts, 2))))).clip(0)
    (i, j), frequency = np.nonzero(np.triu(apart, 1)), cp.Variable(masts, bounds=[0, 60])
    return least(
        cp.max(frequency), ce.EventConstraint(cp.abs(frequency[i] - frequency[j]) >= apart[i, j])
    )


def crashing(seed=0, n=200, tasks=20):
    """Pay to shorten tasks of random length, so that the project is usually on time."""
    rng = np.random.default_rng(seed)
    before, after = np.nonzero(np.triu(rng.random((tasks, tasks)) < 0.2, 1))
    usual = rng.uniform(5, 15, tasks)
    length = ce.Samples(usual * rng.lognormal(0, 0.25, (n, tasks)))
    cut = cp.Variable(tasks, bounds=[0, 0.6 * usual])
    starts, longest = length.variable(tasks, bounds=[0, 300]), usual.copy()
    for a, b in zip(before, after, strict=True):
        longest[b] = max(longest[b], longest[a] + usual[b])
    ends = starts + length.expr - cut[None]
    on_time = ce.EventConstraint(ends <= 0.95 * longest.max(), length, 0.9)
    return least(rng.uniform(1, 5, tasks) @ cut, ends[:, before] <= starts[:, after], on_time)


def ambulance(seed=0, n=150, side=7):
    """The cheapest path across a grid of streets that is quick enough in most traffic."""
    rng, node = np.random.default_rng(seed), np.arange(side * side).reshape(side, side)
    tails, heads = np.append(node[:-1], node[:, :-1]), np.append(node[1:], node[:, 1:])
    usual = rng.uniform(1, 10, len(tails))
    minutes = ce.Samples(
        usual * rng.lognormal(0, rng.uniform(0.1, 0.7, len(tails)), (n, len(tails)))
    )
    taken, at = cp.Variable(len(tails), boolean=True), np.eye(side * side)
    in_time = ce.EventConstraint(minutes.expr @ taken <= 10.5 * (side - 1), minutes, 0.9)
    flows = (at[:, tails] - at[:, heads]) @ taken == at[0] - at[-1]
    return least((11 - usual + rng.uniform(0, 3, len(tails))) @ taken, flows, in_time)


def chargers(seed=0, cars=24, hours=16):
    """Charge cars at no less than a least power, or not at all. Five in six must leave full."""
    rng = np.random.default_rng(seed)
    comes, hour = rng.integers(0, hours - 6, (cars, 1)), np.arange(hours)
    is_there = (hour >= comes) & (hour < comes + rng.integers(4, 9, (cars, 1)))
    power = cp.Variable((cars, hours), bounds=[0 * is_there, 11.0 * is_there])
    full = ce.at_least(5 * cars // 6, cp.sum(power, axis=1) >= rng.uniform(15, 40, cars))
    logic = [
        ce.EventConstraint(full),
        ce.EventConstraint(ce.any_of(power <= 0, power >= 6, each=True)),
    ]
    return least(
        cp.sum(power @ rng.uniform(1, 3, hours)), cp.sum(power, axis=0) <= 2.0 * cars, *logic
    )


def pumps(seed=0, count=4, hours=36):
    """Keep a tower filled at the least cost. Once on, a pump runs for three hours."""
    rng, day = np.random.default_rng(seed), ce.Interval(0, hours - 1, hours)
    flow, level = day.variable(count, bounds=[0, 10]), day.variable(bounds=[10, 60])
    drawn = rng.uniform(2, 4, hours) * count
    price = 2 + np.sin(day.points / 3.82) + rng.random(hours)
    runs = [ce.any_of(flow <= 0, flow >= 7, each=True), ce.persists(flow >= 7, day, 3)]
    fills = level[1:] == (level + cp.sum(flow, axis=1) - drawn)[:-1]
    cost = price @ flow @ rng.uniform(1, 1.4, count)
    return least(cost, fills, level[0] == 30, *(ce.EventConstraint(rule, day, 1) for rule in runs))


def kits(seed=0, n=300, parts=10, products=6):
    """Stock parts from which nearly all of a week's orders can be assembled, in most weeks."""
    rng = np.random.default_rng(seed)
    needs = rng.integers(0, 3, (products, parts))
    orders = ce.Samples(rng.gamma(8, rng.uniform(2, 6, products), (n, products)))
    stock, built = cp.Variable(parts, bounds=[0, 1000]), orders.variable(products, nonneg=True)
    filled = ce.EventConstraint(
        cp.sum(built, axis=1) >= 0.9 * cp.sum(orders.expr, axis=1), orders, 0.92
    )
    return least(
        rng.uniform(1, 6, parts) @ stock, built <= orders.expr, built @ needs <= stock[None], filled
    )


def overbooking(seed=0, n=150, legs=6, fares=14):
    """Sell more seats than there are, so that each flight by itself is rarely too full."""
    rng = np.random.default_rng(seed)
    uses = np.eye(legs)[rng.integers(legs, size=(2, fares))].max(axis=0)
    shows = ce.Samples(rng.beta(17, 3, (n, fares)))
    sold = cp.Variable(fares, integer=True, bounds=[0, 80])
    seated = ce.EventConstraint(
        cp.multiply(shows.expr, sold[None]) @ uses <= 120, shows, 0.95, each=True
    )
    return least(-(uses.sum(axis=1) * rng.uniform(80, 200, fares)) @ sold, seated)


def levels(seed=0, n=80, jumps=5):
    """Fit a signal by one that jumps only a few times, with the least absolute error."""
    rng, fit = np.random.default_rng(seed), cp.Variable(n, bounds=[-6, 6])
    signal = rng.uniform(-3, 3, 8)[np.sort(rng.integers(8, size=n))] + rng.normal(0, 0.5, n)
    return least(
        cp.norm1(fit - signal), ce.EventConstraint(ce.at_least(n - 1 - jumps, cp.diff(fit) == 0))
    )


def antenna(seed=0, elements=12, angles=120):
    """The weights of least energy whose side lobes are low in most directions."""
    look = ce.Interval(0.12, 1, angles)
    places = np.arange(elements) + 0.5 + np.random.default_rng(seed).uniform(-0.2, 0.2, elements)
    weights = cp.Variable(elements, bounds=[-1, 1])
    low = ce.EventConstraint(
        cp.abs(np.cos(np.pi * np.outer(look.points, places)) @ weights) <= 0.03, look, 0.85
    )
    return least(cp.sum_squares(weights), cp.sum(weights) == 1, low)


def presses(seed=0, jobs=12, count=3):
    """Finish all jobs soonest on unlike machines. Two jobs on the same one do not overlap."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(jobs, 1)
    takes, ready = rng.integers(5, 30, (jobs, count)), rng.integers(0, 30, jobs)
    on = cp.Variable((jobs, count), boolean=True)
    starts = cp.Variable(jobs, bounds=[ready, 0 * ready + 200])
    ends = starts + cp.sum(cp.multiply(takes, on), axis=1)
    elsewhere = ce.all_of(on[i] + on[j] <= 1, axis=1)
    apart = ce.any_of(elsewhere, ends[i] <= starts[j], ends[j] <= starts[i], each=True)
    return least(cp.max(ends), cp.sum(on, axis=1) == 1, ce.EventConstraint(apart))


def switching(seed=0, buses=24, lines=40):
    """Dispatch a power network in which a few lines may be opened."""
    rng = np.random.default_rng(seed)
    tails = np.append(np.arange(buses), rng.integers(buses, size=lines - buses))
    heads = (
        tails + np.append(np.ones(buses, int), rng.integers(2, buses // 2, lines - buses))
    ) % buses
    joins, limit = np.eye(buses)[tails] - np.eye(buses)[heads], rng.uniform(10, 50, lines)
    angle, flow = cp.Variable(buses, bounds=[-0.6, 0.6]), cp.Variable(lines, bounds=[-limit, limit])
    made = cp.Variable(buses, bounds=[0, 150])
    obeys = flow == cp.multiply(rng.uniform(100, 600, lines), joins @ angle)
    logic = [ce.any_of(obeys, flow == 0, each=True), ce.at_least(lines - 6, obeys)]
    balance = made - joins.T @ flow == rng.uniform(10, 40, buses)
    return least(rng.lognormal(3, 0.8, buses) @ made, balance, *map(ce.EventConstraint, logic))
