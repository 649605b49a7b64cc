"""Families of mixed-integer models from operations research. Each takes a seed and its size."""

from itertools import combinations, pairwise

import cvxpy as cp
import numpy as np

import cvxevent as ce
from benchmarks.models import least


def depots(seed=0, n=150, sites=15, towns=25):
    """Open depots and route goods ahead of time, so that all towns are supplied on nine days in
    ten.
    """
    rng = np.random.default_rng(seed)
    usual = rng.uniform(20, 60, towns)
    need = ce.Samples(usual * rng.lognormal(0, 0.2, (n, towns)))
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((towns, 2)), axis=2)
    opened, sent = cp.Variable(sites, boolean=True), cp.Variable((sites, towns), nonneg=True)
    room = rng.uniform(3, 6, sites) * usual.sum() / sites
    cost = (100 + 20 * np.sqrt(room)) @ opened + 10 * cp.sum(cp.multiply(distance, sent))
    supplied = ce.EventConstraint(need.expr <= cp.sum(sent, axis=0, keepdims=True), need, 0.9)
    return least(cost, cp.sum(sent, axis=1) <= cp.multiply(room, opened), supplied)


def _at_work(starts, length):
    """A row with the number who work at each hour of a day that goes round."""
    hours = np.arange(starts.size)
    return (starts @ (1.0 * ((hours - hours[:, None]) % starts.size < length)))[None]


def roster(seed=0, n=400, hours=24, length=8):
    """Whole numbers of agents on overlapping shifts, enough at every hour of most days."""
    rng = np.random.default_rng(seed)
    calls = ce.Samples(
        rng.poisson(rng.gamma(60, 1 / 60, (n, 1)) * (30 + 20 * np.sin(np.arange(hours) / 4)))
    )
    agents = cp.Variable(hours, integer=True, bounds=[0, 100])
    enough = ce.EventConstraint(calls.expr <= _at_work(agents, length), calls, 0.9)
    return least(rng.uniform(1, 1.5, hours) @ agents, enough)


def projects(seed=0, n=60, count=18, years=3):
    """Choose projects whose uncertain outlays fit every year's budget."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(5, 30, (years, count))
    outlay = ce.Samples(usual.ravel() * rng.lognormal(0, 0.2, (n, usual.size)))
    chosen = cp.Variable(count, boolean=True)
    fits = [
        outlay.expr[:, k * count : (k + 1) * count] @ chosen <= 0.4 * usual[k].sum()
        for k in range(years)
    ]
    return least(
        -(usual.sum(axis=0) * rng.uniform(0.8, 1.4, count)) @ chosen,
        ce.EventConstraint(fits, outlay, 0.9),
    )


def feed(seed=0, n=120, grains=10, nutrients=3):
    """The cheapest blend that is rich enough in most batches."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(0.2, 1, (nutrients, grains))
    content = ce.Samples(usual.ravel() * rng.normal(1, 0.2, (n, usual.size)))
    mix = cp.Variable(grains, bounds=[0, 3])
    rich = [content.expr[:, k * grains : (k + 1) * grains] @ mix >= 1 for k in range(nutrients)]
    return least(
        (usual.mean(axis=0) * rng.uniform(0.9, 1.1, grains)) @ mix,
        ce.EventConstraint(rich, content, 0.92),
    )


def trimmed_fit(seed=0, n=60, features=3):
    """The narrowest band around a linear fit that holds four fifths of the observations."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(n, features))
    seen = ce.Samples(np.column_stack([inputs, inputs.sum(axis=1) + rng.standard_t(2, n) / 2]))
    slope, width = cp.Variable(features, bounds=[-5, 5]), cp.Variable(bounds=[0, 20])
    return least(
        width,
        ce.EventConstraint(
            cp.abs(seen.expr[:, :-1] @ slope - seen.expr[:, -1]) <= width, seen, 0.8
        ),
    )


def siren(seed=0, n=120):
    """The smallest ball that holds most of the homes."""
    homes = ce.Samples(np.random.default_rng(seed).normal(0, [1, 2, 0.5], (n, 3)))
    place, reach = cp.Variable(3, bounds=[-6, 6]), cp.Variable(bounds=[0, 15])
    return least(
        reach, ce.EventConstraint(cp.norm(homes.expr - place[None], axis=1) <= reach, homes, 0.85)
    )


def backup(seed=0, n=120, sites=6):
    """Stock such that all but one of the sites cope, on most days."""
    rng = np.random.default_rng(seed)
    need = ce.Samples(rng.gamma(5, rng.uniform(4, 12, sites), (n, sites)))
    stock = cp.Variable(sites, bounds=[0, 300])
    copes = ce.EventConstraint(ce.at_least(sites - 1, need.expr <= stock), need, 0.9)
    return least(rng.uniform(1, 2, sites) @ stock, copes)


def runway(seed=0, planes=11):
    """Land each plane near its own time, and every pair far enough apart in one order or the
    other.
    """
    rng = np.random.default_rng(seed)
    due, apart = rng.uniform(0, 4 * planes, planes), rng.integers(3, 9, (planes, planes))
    lands = cp.Variable(planes, bounds=[0, 12 * planes])
    pairs = combinations(range(planes), 2)
    orders = [
        ce.any_of(lands[i] + apart[i, j] <= lands[j], lands[j] + apart[j, i] <= lands[i])
        for i, j in pairs
    ]
    return least(rng.uniform(1, 3, planes) @ cp.abs(lands - due), *map(ce.EventConstraint, orders))


def _one_of(sides):
    return ce.any_of(*(ce.all_of(*side, each=True) for side in sides), each=True)


def tariffs(seed=0, plants=8, towns=8, pieces=4):
    """Shipping at rates that fall with the amount, piece by piece."""
    rng = np.random.default_rng(seed)
    sent = cp.Variable(plants * towns, bounds=[0, 40])
    paid = cp.Variable(plants * towns, bounds=[0, 400])
    ends = np.linspace(0, 40, pieces + 1)
    rates = -np.sort(-rng.uniform(1, 9, (pieces, sent.size)), axis=0)
    before = np.cumsum(np.vstack([0 * rates[0], rates * ends[1]]), axis=0)
    ranges = enumerate(pairwise(ends))
    on = [
        [sent >= a, sent <= b, paid >= before[k] + cp.multiply(rates[k], sent - a)]
        for k, (a, b) in ranges
    ]
    table, need = cp.reshape(sent, (plants, towns), order="F"), rng.uniform(20, 60, towns)
    rules = [cp.sum(table, axis=0) >= need, cp.sum(table, axis=1) <= 1.1 * need.sum() / plants]
    return least(cp.sum(paid), *rules, ce.EventConstraint(_one_of(on)))


def pipes(seed=0, n=60, count=30, districts=10):
    """Each pipe comes in a few sizes, and together they must carry most days' peaks."""
    rng = np.random.default_rng(seed)
    serves = rng.uniform(0.3, 1, (count, districts)) * (rng.random((count, districts)) < 0.35)
    peak = ce.Samples(serves.sum(axis=0) * rng.gamma(20, 0.1, (n, districts)))
    size, price = cp.Variable(count, bounds=[0, 8]), cp.Variable(count, bounds=[0, 100])
    unit = rng.uniform(4, 10, count)
    sizes = _one_of([[size == s, price == unit * s**0.7] for s in (0, 1, 2, 4, 8)])
    carried = ce.EventConstraint(peak.expr <= (size @ serves)[None], peak, 0.9)
    return least(cp.sum(price), ce.EventConstraint(sizes), carried)


def reservoirs(seed=0, n=400, dams=8):
    """Each dam releases a plan plus a share of one random inflow.

    The rivers below must mostly keep their limits.
    """
    rng = np.random.default_rng(seed)
    rain, feeds = ce.Samples(rng.gamma(4, 5, n) - 20), np.tril(rng.uniform(0.2, 1, (dams, dams)))
    plan, share = cp.Variable(dams, bounds=[0, 40]), cp.Variable(dams, bounds=[0, 1])
    release = plan[None] + cp.outer(rain.expr, share)
    limits = [release >= 0, release <= 40, release @ feeds.T <= 22 * feeds.sum(axis=1)[None]]
    return least(
        -rng.uniform(1, 3, dams) @ plan, cp.sum(share) == 1, ce.EventConstraint(limits, rain, 0.85)
    )


def clinics(seed=0, n=300, sites=4, towns=8):
    """Beds, to which each day's patients are sent.

    On most days, all towns but one must be served.
    """
    rng = np.random.default_rng(seed)
    patients = ce.Samples(rng.gamma(8, rng.uniform(2, 5, towns), (n, towns)))
    site, town = np.nonzero((np.arange(sites)[:, None] - np.arange(towns)) % sites < 2)
    beds = cp.Variable((1, sites), bounds=[0, 300])
    sent = patients.variable(len(site), bounds=[0, 150])
    served = ce.at_least(towns - 1, patients.expr <= sent @ np.eye(towns)[town])
    rules = [sent @ np.eye(sites)[site] <= beds, ce.EventConstraint(served, patients, 0.9)]
    return least(beds[0] @ rng.uniform(1, 2, sites), *rules)


def chiller(seed=0, hours=1500):
    """The size and the use of a chiller that keeps a building cool in most hours of a summer."""
    rng = np.random.default_rng(seed)
    time = ce.Interval(0, hours - 1, hours)
    weather = np.convolve(rng.standard_normal(hours + 47), np.ones(48) / 48**0.5, "valid")
    outside = 26 + 5 * np.sin(2 * np.pi * time.points / 24) + 3 * weather
    size = cp.Variable(bounds=[0, 5])
    cooling = time.variable(bounds=[0, 5])
    inside = time.variable(bounds=[0, 45])
    rules = [time.ode(inside, 0.15 * (outside - inside) - cooling), cooling <= size]
    return least(size + cp.mean(cooling), *rules, ce.EventConstraint(inside <= 25, time, 0.97))


def centres(seed=0, n=40, count=3):
    """Place a few square zones, as small as can be, so that most calls come from inside one."""
    calls = ce.Samples(np.random.default_rng(seed).random((n, 2)))
    places, reach = cp.Variable((count, 2), bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    served = ce.any_of(
        *[ce.all_of(cp.abs(calls.expr - places[[k]]) <= reach) for k in range(count)]
    )
    return least(reach, cp.diff(places[:, 0]) >= 0, ce.EventConstraint(served, calls, 0.85))


def holdings(seed=0, assets=40):
    """The least variance for a given return, if each asset is held by at least 12% or not at
    all.
    """
    rng = np.random.default_rng(seed)
    factors = 0.1 * rng.normal(size=(assets, 4))
    own = rng.uniform(0.1, 0.3, assets)
    means = rng.uniform(0.02, 0.12, assets)
    w = cp.Variable(assets, bounds=[0, 0.4])
    variance = cp.sum_squares(w @ factors) + cp.sum_squares(cp.multiply(own, w))
    return least(
        variance,
        cp.sum(w) == 1,
        means @ w >= 0.09,
        ce.EventConstraint(ce.any_of(w <= 0, w >= 0.12, each=True)),
    )


def supplies(seed=0, n=3000, towns=40, plants=10):
    """Ship ahead of a demand that is known by very many samples."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(50, 150, towns)
    need = ce.Samples(
        usual * (1 + 0.12 * rng.normal(size=(n, towns)) + 0.1 * rng.normal(size=(n, 1)))
    )
    sent = cp.Variable((plants, towns), nonneg=True)
    supplied = ce.EventConstraint(need.expr <= cp.sum(sent, axis=0, keepdims=True), need, 0.9)
    cost = cp.sum(cp.multiply(rng.uniform(1, 10, sent.shape), sent))
    return least(cost, cp.sum(sent, axis=1) <= 1.7 * usual.sum() / plants, supplied)


def blends(seed=0, n=4000, needs=15, goods=20):
    """Cover needs whose samples have uneven weights."""
    rng = np.random.default_rng(seed)
    need = ce.Samples(rng.lognormal(3, 0.4, (n, needs)), weights=rng.uniform(0.1, 1, n))
    content = rng.random((needs, goods)) * (rng.random((needs, goods)) < 0.4) + np.eye(needs, goods)
    bought = cp.Variable(goods, bounds=[0, 200])
    return least(
        rng.uniform(1, 3, goods) @ bought,
        ce.EventConstraint(need.expr <= (content @ bought)[None], need, 0.85),
    )


def agents(seed=0, n=80, hours=24):
    """Whole numbers of agents on eight-hour shifts, enough at all hours but two of most days."""
    rng = np.random.default_rng(seed)
    calls = ce.Samples(rng.poisson(20 + 12 * np.sin(np.arange(hours) / 4), (n, hours)))
    starts = cp.Variable(hours, integer=True, bounds=[0, 30])
    enough = ce.at_least(hours - 2, calls.expr <= _at_work(starts, 8))
    return least(rng.uniform(1, 1.5, hours) @ starts, ce.EventConstraint(enough, calls, 0.9))


def tardiness(seed=0, jobs=30):
    """Order jobs on one machine for the least weighted lateness."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(2, 15, jobs)
    due, (i, j) = rng.uniform(0.2, 0.7, jobs) * lengths.sum(), np.triu_indices(jobs, 1)
    starts = cp.Variable(jobs, bounds=[0, lengths.sum()])
    ends = starts + lengths
    apart = ce.any_of(ends[i] <= starts[j], ends[j] <= starts[i], each=True)
    return least(rng.integers(1, 6, jobs) @ cp.pos(ends - due), ce.EventConstraint(apart))


def appointments(seed=0, n=80, patients=8):
    """The shortest slots such that, on most days, all patients but one wait ten minutes at most."""
    visit = ce.Samples(np.random.default_rng(seed).lognormal(3, 0.4, (n, patients)))
    slots = cp.Variable(patients, bounds=[0, 80])
    wait = visit.variable(patients + 1, bounds=[0, 300])
    prompt = ce.EventConstraint(ce.at_least(patients - 1, wait[:, 1:] <= 10), visit, 0.9)
    return least(cp.sum(slots), wait[:, 1:] >= wait[:, :-1] + visit.expr - slots[None], prompt)


def workshop(seed=0, jobs=7):
    """An open shop: each job visits each machine, in any order, and neither does two things at
    once.
    """
    takes = np.random.default_rng(seed).integers(1, 99, (jobs, jobs))
    starts, (i, j) = cp.Variable((jobs, jobs), bounds=[0, takes.sum()]), np.triu_indices(jobs, 1)
    ends = starts + takes
    in_turn = (
        ce.any_of(e[i] <= s[j], e[j] <= s[i], each=True)
        for s, e in ((starts, ends), (starts.T, ends.T))
    )
    return least(cp.max(ends), *map(ce.EventConstraint, in_turn))


def floor_plan(seed=0, rooms=12):
    """Place rooms that do not overlap, with the least traffic between their centres."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(rooms, 1)
    sides, corners = rng.uniform(2, 6, (rooms, 2)), cp.Variable((rooms, 2), bounds=[0, 22])
    traffic = rng.integers(0, 9, len(i)) * (rng.random(len(i)) < 0.5)
    far, centres = corners + sides, corners + sides / 2
    apart = ce.any_of(far[i] <= corners[j], far[j] <= corners[i], axis=1)
    return least(traffic @ cp.norm1(centres[i] - centres[j], axis=1), ce.EventConstraint(apart))


def hubs(seed=0, n=200, sites=12, towns=30):
    """Open depots and ship ahead of demand.

    A shortage has a price, so the service level is a variable.
    """
    rng = np.random.default_rng(seed)
    demand, level = ce.Samples(rng.gamma(3, 5, (n, towns))), cp.Variable(bounds=[0.5, 1])
    is_open, sent = cp.Variable(sites, boolean=True), cp.Variable((sites, towns), nonneg=True)
    cost = rng.uniform(300, 600, sites) @ is_open + cp.sum(
        cp.multiply(rng.uniform(1, 6, (sites, towns)), sent)
    )
    served = ce.EventConstraint(demand.expr <= cp.sum(sent, axis=0)[None], demand, level)
    return least(cost + 6000 * (1 - level), cp.sum(sent, axis=1) <= 220 * is_open, served)


def theatres(seed=0, n=25, cases=14, rooms=4):
    """Assign operations to rooms, so that on most days no room runs late."""
    rng = np.random.default_rng(seed)
    takes = ce.Samples(rng.uniform(1, 3, cases) * rng.lognormal(0, 0.3, (n, cases)))
    put = cp.Variable((cases, rooms), boolean=True)
    on_time = ce.EventConstraint(takes.expr @ put <= 7, takes, 0.85)
    return least(
        -cp.sum(cp.multiply(rng.uniform(5, 20, put.shape), put)), cp.sum(put, axis=1) <= 1, on_time
    )


def berths(seed=0, ships=14):
    """Give each ship a place at the quay and a time, with the least waiting."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(ships, 1)
    length = rng.uniform(15, 40, ships)
    stay = rng.uniform(4, 12, ships)
    due = rng.uniform(0, 1.8 * ships, ships)
    place = cp.Variable(ships, bounds=[0, 100 - length])
    start = cp.Variable(ships, bounds=[due, due + 60])
    sides = [
        (x + size)[a] <= x[b]
        for x, size in ((place, length), (start, stay))
        for a, b in ((i, j), (j, i))
    ]
    return least(cp.sum(start - due), ce.EventConstraint(ce.any_of(*sides, each=True)))


def zones(seed=0, units=15, hours=6):
    """Dispatch units that each have two bands of output in which they must not run."""
    rng = np.random.default_rng(seed)
    most = rng.uniform(100, 400, (units, 1)) * np.ones(hours)
    power = cp.Variable((units, hours), bounds=[0.1 * most, most])
    outside = [
        ce.any_of(power <= a * most, power >= (a + 0.17) * most, each=True) for a in (0.3, 0.62)
    ]
    cost = cp.sum(rng.uniform(8, 12, units) @ power + rng.uniform(0.004, 0.012, units) @ power**2)
    load = most.sum(axis=0) * rng.uniform(0.45, 0.7, hours)
    rules = [cp.sum(power, axis=0) == load, cp.abs(cp.diff(power, axis=1)) <= 0.22 * most[:, 1:]]
    return least(cost, *rules, *map(ce.EventConstraint, outside))


def stocks(seed=0, n=200, weeks=20):
    """Order in batches, so that in most seasons nothing runs out, at the expected cost of what is
    left each week.
    """
    rng = np.random.default_rng(seed)
    sold = ce.Samples(np.cumsum(rng.poisson(rng.uniform(10, 40, weeks), (n, weeks)), axis=1))
    batches = cp.Variable(weeks, integer=True, bounds=[0, 6])
    left = 25 * cp.cumsum(batches)[None] - sold.expr
    cost = rng.uniform(40, 90, weeks) @ batches + 0.3 * sold.expect(cp.sum(cp.pos(left), axis=1))
    return least(cost, ce.EventConstraint(left >= 0, sold, 0.9))


def setups(seed=0, items=8, weeks=12):
    """Plan the lots of several items on one machine.

    Each lot needs a setup, which costs time and money.
    """
    rng, shape = np.random.default_rng(seed), (items, weeks)
    made, is_set_up = cp.Variable(shape, bounds=[0, 600]), cp.Variable(shape, bounds=[0, 1])
    stock = cp.cumsum(made - rng.uniform(20, 120, shape), axis=1)
    cost = cp.sum(stock) + rng.uniform(200, 600, items) @ cp.sum(is_set_up, axis=1)
    in_lots = ce.EventConstraint(ce.any_of(made <= 0, is_set_up >= 1, each=True))
    return least(cost, stock >= 0, cp.sum(made + 20 * is_set_up, axis=0) <= 115 * items, in_lots)


def plants(seed=0, units=25, hours=36):
    """Run each generator above its least output, or not at all. To start one has a price."""
    rng = np.random.default_rng(seed)
    most = rng.uniform(80, 400, (units, 1)) * np.ones(hours)
    power, is_on = cp.Variable(most.shape, bounds=[0, most]), cp.Variable(most.shape, bounds=[0, 1])
    running = ce.all_of(power >= 0.35 * most, is_on >= 1, each=True)
    idle = ce.all_of(power <= 0, is_on <= 0, each=True)
    cost = cp.sum(rng.uniform(10, 30, units) @ power + rng.uniform(300, 900, units) @ is_on)
    cost += cp.sum(rng.uniform(1000, 4000, units) @ cp.pos(cp.diff(is_on, axis=1)))
    load = most.sum(axis=0) * (0.55 + 0.25 * np.sin(np.arange(hours) / 3.8))
    rules = [cp.sum(power, axis=0) == load, cp.sum(cp.multiply(most, is_on), axis=0) >= 1.1 * load]
    return least(cost, *rules, ce.EventConstraint(ce.any_of(running, idle, each=True)))


def thermostat(seed=0, hours=192):
    """Heat a room at the least cost, so that it is comfortable for most of the time."""
    rng, time = np.random.default_rng(seed), ce.Interval(0, hours - 1, hours)
    outside = 8 + 6 * np.sin(time.points / 3.82) + rng.normal(size=hours)
    price = 2 + np.sin(time.points / 3.82 + 1) + 0.3 * rng.random(hours)
    inside, heat = time.variable(bounds=[5, 35]), time.variable(bounds=[0, 3])
    follows = inside[1:] == (inside + 0.1 * (outside - inside) + 0.7 * heat)[:-1]
    return least(
        price @ heat,
        inside[0] == 20,
        follows,
        ce.EventConstraint([inside >= 19, inside <= 23], time, 0.9),
    )


def switched(seed=0, steps=30):
    """Track a path with a system whose law depends on its state.

    Each step is an event of its own, made in a loop.
    """
    rng, state = np.random.default_rng(seed), cp.Variable((steps + 1, 2), bounds=[-10, 10])
    push, path = cp.Variable(steps, bounds=[-1, 1]), rng.normal(size=state.shape)
    turns = [0.9 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (1.0, -0.7)]
    rules = [state[0] == rng.uniform(-5, 5, 2)]
    for t in range(steps):
        right, left = (
            state[t + 1] == turn @ state[t] + np.array([0, 1]) * push[t] for turn in turns
        )
        law = ce.any_of(ce.all_of(state[t, 0] >= 0, right), ce.all_of(state[t, 0] <= 0, left))
        rules.append(ce.EventConstraint(law))
    return least(cp.sum(cp.abs(state - path)) + 0.1 * cp.norm1(push), *rules)


def clusters(seed=0, n=30, count=3):
    """k-means: centres with the least sum of squared distances from each point to its nearest."""
    rng = np.random.default_rng(seed)
    centres = cp.Variable((count, 2), bounds=[-4, 7])
    distance = cp.Variable(n)
    points = rng.normal(size=(n, 2)) + 3 * rng.integers(0, 2, (n, 2))
    near = [cp.sum(cp.square(points - centres[[k]]), axis=1) <= distance for k in range(count)]
    rules = [
        distance >= 0,
        cp.diff(centres[:, 0]) >= 0,
        ce.EventConstraint(ce.any_of(*near, each=True)),
    ]
    return least(cp.sum(distance), *rules)


def tracker(seed=0, days=100, assets=60, held=8):
    """Follow an index with a few of its assets."""
    rng, w = np.random.default_rng(seed), cp.Variable(assets, bounds=[0, 1])
    returns = rng.normal(size=(days, assets)) + rng.normal(size=(days, 1)) * rng.uniform(
        0.5, 1.5, assets
    )
    few = ce.EventConstraint(ce.at_least(assets - held, w <= 0))
    return least(cp.sum_squares(returns @ w - returns.mean(axis=1)), cp.sum(w) == 1, few)


def alarms(seed=0, n=1000, zones=200, sites=1000):
    """Probabilistic set covering: crews near enough to every zone that raises an alarm, on most
    days.
    """
    rng, chosen = np.random.default_rng(seed), cp.Variable(sites, boolean=True)
    reaches = 1.0 * (
        (rng.random((zones, sites)) < 0.04) | (np.arange(zones)[:, None] == np.arange(sites))
    )
    raised = ce.Samples(1.0 * (rng.random((n, zones)) < rng.uniform(0, 0.08, zones)))
    covered = ce.EventConstraint(raised.expr <= (reaches @ chosen)[None], raised, 0.9)
    return least(rng.integers(1, 100, sites) @ chosen, covered)


def crate(seed=0, boxes=18, fill=0.8):
    """Fit rectangles into a square that they nearly fill. It is hard to find any way at all."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(boxes, 1)
    sides = rng.uniform(2, 7, (boxes, 2))
    corners = cp.Variable((boxes, 2), bounds=[0, np.sqrt(sides.prod(axis=1).sum() / fill) - sides])
    apart = ce.any_of(
        (corners + sides)[i] <= corners[j], (corners + sides)[j] <= corners[i], axis=1
    )
    return least(cp.sum(rng.uniform(1, 3, boxes) @ corners), ce.EventConstraint(apart))


def neurons(seed=0, width=20, layers=3):
    """The least output of a network of rectified linear units, over a box of inputs."""
    rng, out, rules = np.random.default_rng(seed), cp.Variable(5, bounds=[-1, 1]), []
    for _ in range(layers):
        drive = rng.normal(0, out.size**-0.5, (width, out.size)) @ out + rng.normal(0, 0.2, width)
        out = cp.Variable(width, bounds=[0, 20])
        rules += [out >= drive, ce.EventConstraint(ce.any_of(out <= 0, out <= drive, each=True))]
    return least(rng.normal(size=width) @ out, *rules)


def expansion(seed=0, n=150, kinds=8, years=12):
    """Build plants ahead of an uncertain growth.

    Each has a least size, and a cost that does not start at 0.
    """
    rng, shape = np.random.default_rng(seed), (kinds, years)
    load = ce.Samples(100 * np.cumprod(rng.lognormal(0.08, 0.08, (n, years)), axis=1))
    built, cost = cp.Variable(shape, bounds=[0, 120]), cp.Variable(shape, bounds=[0, 3000])
    fixed, rate = (
        rng.uniform(*ends, (kinds, 1)) * 0.9 ** np.arange(years) for ends in ((200, 600), (5, 12))
    )
    priced = _one_of([[built <= 0], [built >= 15, cost >= fixed + cp.multiply(rate, built)]])
    enough = ce.EventConstraint(
        load.expr <= cp.cumsum(rng.uniform(0.5, 1, kinds) @ built)[None], load, 0.9
    )
    return least(cp.sum(cost), ce.EventConstraint(priced), enough)


def technologies(seed=0, sites=40, kinds=3, towns=12):
    """Each site stays empty or gets one of a few plants.

    Its fuel and its cost have no upper bound.
    """
    rng, out = np.random.default_rng(seed), cp.Variable(sites, bounds=[0, 100])
    fuel = cp.Variable(sites, nonneg=True)
    cost = cp.Variable(sites, nonneg=True)
    sides = [[out <= 0]]
    for size in range(1, kinds + 1):
        most, burn, fixed, rate = (
            rng.uniform(*ends, sites) for ends in ((20, 33), (1, 3), (80, 160), (1, 4))
        )
        sides += [
            [
                out <= size * most,
                fuel >= cp.multiply(burn, out),
                cost >= size * fixed + cp.multiply(rate, out),
            ]
        ]
    reach = rng.random((towns, sites)) * (rng.random((towns, sites)) < 0.3)
    rules = [reach @ out >= 25 * reach.sum(axis=1), cp.sum(fuel) <= 45 * sites]
    return least(cp.sum(cost + fuel), *rules, ce.EventConstraint(_one_of(sides)))


def catchments(seed=0, n=200, sites=12, towns=20):
    """Open sites and give each town to one, so that on most days no site is overloaded."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(5, 30, towns)
    need = ce.Samples(usual * rng.lognormal(0, 0.25, (n, towns)))
    opened, given = cp.Variable(sites, boolean=True), cp.Variable((towns, sites), boolean=True)
    distance = np.linalg.norm(rng.random((towns, 1, 2)) - rng.random((sites, 2)), axis=2)
    cost = rng.uniform(100, 250, sites) @ opened + 40 * cp.sum(cp.multiply(distance, given))
    fits = (
        need.expr @ given <= cp.multiply(rng.uniform(0.22, 0.35, sites) * usual.sum(), opened)[None]
    )
    return least(
        cost, cp.sum(given, axis=1) == 1, given <= opened[None], ce.EventConstraint(fits, need, 0.9)
    )


def boilers(seed=0, count=50, towns=12):
    """Each is off, or has a fixed cost and one that grows with the square of its output."""
    rng = np.random.default_rng(seed)
    out = cp.Variable(count, bounds=[0, 10])
    cost = cp.Variable(count, nonneg=True)
    reach = rng.random((towns, count)) * (rng.random((towns, count)) < 0.3)
    fired = cost >= rng.uniform(10, 30, count) + cp.multiply(
        rng.uniform(0.5, 2, count), cp.square(out)
    )
    return least(
        cp.sum(cost),
        reach @ out >= 2 * reach.sum(axis=1),
        ce.EventConstraint(_one_of([[out <= 0], [fired]])),
    )


def thrusters(seed=0, count=30, loads=10):
    """Each is off, or has a fixed cost and one in proportion to the length of its force."""
    rng, force = np.random.default_rng(seed), cp.Variable((count, 3), bounds=[0, 10])
    cost = cp.Variable(count, bounds=[0, 500])
    reach = rng.random((loads, count)) * (rng.random((loads, count)) < 0.3)
    fired = cost >= rng.uniform(10, 30, count) + cp.multiply(
        rng.uniform(2, 5, count), cp.norm(force, axis=1)
    )
    priced = ce.EventConstraint(ce.any_of(ce.all_of(force <= 0, axis=1), fired, each=True))
    return least(cp.sum(cost), reach @ force >= 2 * reach.sum(axis=1, keepdims=True), priced)
