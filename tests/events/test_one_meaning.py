"""Whatever spelling is accepted has one meaning, and each that has two is refused with both."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxevent as ce

pytestmark = pytest.mark.filterwarnings("error::cvxevent.EventWarning")
WIDTH = 3
DESIGNS = np.array(list(itertools.product(range(3), repeat=WIDTH)))
RULES = {
    "all_of": lambda table, k: table.all(axis=-1),
    "any_of": lambda table, k: table.any(axis=-1),
    "at_least": lambda table, k: table.sum(axis=-1) >= k,
    "at_most": lambda table, k: table.sum(axis=-1) <= k,
    "exactly": lambda table, k: table.sum(axis=-1) == k,
    "not_": lambda table, k: ~table[..., 0],
    "xor": lambda table, k: table[..., 0] ^ table[..., 1],
    "iff": lambda table, k: table[..., 0] == table[..., 1],
    "implies": lambda table, k: ~table[..., 0] | table[..., 1],
}
ARITY = {"not_": 1, "xor": 2, "iff": 2, "implies": 2}


def truth_of(name, k, truths, each):
    """A truth has the axes designs, points and columns."""
    if each:
        return RULES[name](np.stack(np.broadcast_arrays(*truths), axis=-1), k)
    columns = [truth.all(axis=-1, keepdims=True) for truth in truths] if name in ARITY else truths
    return RULES[name](np.concatenate(columns, axis=-1), k)[..., None]


class Drawn:
    """Random logic on n samples.

    `has_two_meanings` if some call leaves `each` out, and it matters.
    """

    def __init__(self, seed, n):
        self.rng = rng = np.random.default_rng(seed)
        self.data = np.resize(rng.integers(0, 3, (2, WIDTH)), (n, WIDTH))
        self.samples, self.x = ce.Samples(self.data), cp.Variable(WIDTH)
        self.has_two_meanings = False
        self.event, self.truth = self.call(2)

    def atom(self):
        table, x, level = self.samples.expr, self.x, self.rng.integers(3)
        data, designs = self.data[None], DESIGNS[:, None]
        event, truth = [
            (table <= x, data <= designs),
            (table[:, 0] >= x[level], data[..., :1] >= designs[..., [level]]),
            (x >= level, designs >= level),
            (x[None] >= level, designs >= level),
            (cp.cumsum(x) <= 2 * level, designs.cumsum(axis=-1) <= 2 * level),
            (
                cp.sum(table, axis=1) <= cp.sum(x),
                data.sum(axis=-1, keepdims=True) <= designs.sum(-1, keepdims=True),
            ),
        ][self.rng.integers(6)]
        return event, np.broadcast_to(truth, (len(DESIGNS), len(self.data), truth.shape[-1]))

    def call(self, depth):
        rng = self.rng
        name, each = rng.choice(list(RULES)), rng.choice([None, None, True, False])
        count = ARITY.get(name, rng.integers(1, 4))
        parts = [
            self.call(1) if depth > 1 and rng.random() < 0.4 else self.atom() for _ in range(count)
        ]
        events, truths = zip(*parts, strict=True)
        k = int(rng.integers(count + 1))
        truth = truth_of(name, k, truths, each)
        if each is None and (count > 1 or name == "not_"):
            self.has_two_meanings |= (
                truth_of(name, k, truths, True).all(axis=-1) != truth[..., 0]
            ).any()
        return getattr(ce, name)(
            *[k] * (name in ("at_least", "at_most", "exactly")), *events, each=each
        ), truth


@pytest.mark.parametrize("n", [WIDTH, WIDTH + 1])
def test_whatever_is_accepted_has_one_meaning(n):
    accepted = 0
    for seed in range(300):
        drawn = Drawn(seed, n)
        try:
            constraint = ce.EventConstraint(drawn.event, drawn.samples, 0.5)
        except ce.EventError:
            continue
        accepted += 1
        assert not drawn.has_two_meanings, seed
        for index in range(seed % 5, len(DESIGNS), 5):
            drawn.x.value = DESIGNS[index]
            assert np.array_equal(constraint.satisfied, drawn.truth[index].all(axis=-1)), seed
    assert accepted > 60


w, other, flag = cp.Variable(4, bounds=[0, 1]), cp.Variable(2), cp.Variable(boolean=True)
grid = cp.Variable((4, 2))
week = ce.Interval(0, 6, 7)
pair, series = week.variable(2), week.variable()


@pytest.mark.parametrize(
    "write",
    [
        lambda **each: ce.any_of(w == 0, w >= 0.5, **each),
        lambda **each: ce.any_of(w == 0, flag, **each),
        lambda **each: ce.any_of(grid == 0, other >= 1, **each),
        lambda **each: ce.at_least(2, w <= 0.2, w >= 0.5, **each),
        lambda **each: ce.at_most(1, w <= 0.2, flag, **each),
        lambda **each: ce.implies(w >= 0.1, flag, **each),
        lambda **each: ce.implies([w >= 0.1, flag], w >= 0.5, **each),
        lambda **each: ce.iff(flag, w >= 0.5, **each),
        lambda **each: ce.xor(w >= 0.1, w >= 0.5, **each),
        lambda **each: ce.not_(w == 0, **each),
        lambda **each: ce.rolling(pair <= 0, week, 2, **each),
        lambda **each: ce.at_least(1, ce.all_of(w >= 0.1, w <= 0.5, **each)),
        lambda **each: ce.at_most(2, ce.implies(flag, w <= 0.5, **each)),
        lambda **each: ce.at_most(2, ce.all_of(pair >= 0, pair <= 1, **each), axis=0),
        lambda **each: ce.any_of(ce.all_of(w >= 0.1, w <= 0.2, **each), w <= 0, each=True),
        lambda **each: ce.persists(ce.all_of(pair >= 0, pair <= 1, **each), week, 2),
    ],
)
def test_a_call_with_two_meanings_shows_both_and_its_line(write):
    with pytest.raises(ce.EventError, match=r"each=True.*each=False") as caught:
        ce.EventConstraint(write(), week, 1)
    assert f"{__file__}, line {write.__code__.co_firstlineno}" in str(caught.value)
    for each in (True, False):
        ce.EventConstraint(write(each=each), week, 1)


table = ce.Samples(np.arange(9.0).reshape(3, 3))
tall = ce.Samples(np.arange(15.0).reshape(5, 3))
column = ce.Samples(pd.DataFrame({"d": [1, 5, 9.0]}))
y, z, own = cp.Variable(3), cp.Variable(), table.variable()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ce.any_of([z >= 1, z <= 2], z >= 7, each=False), "all_of.*unpack"),
        (lambda: ce.any_of([[z >= 1, z <= 2], [z >= 7, z <= 9]]), "all_of.*unpack"),
        (lambda: ce.at_least(1, ([z >= lo, z <= lo + 1] for lo in (1, 7))), "all_of.*unpack"),
        (lambda: ce.EventConstraint((w == 0) | ce.all_of(w >= 0.1, w <= 0.5)), "each=True.*all_of"),
        (lambda: ce.EventConstraint(ce.all_of(flag) ^ (w >= 0.5)), "each=True.*each=False"),
        (
            lambda: ce.EventConstraint(ce.all_of(tall.expr <= y, y <= 9), tall, 0.6, each=True),
            "each=True.*each=False",
        ),
        (
            lambda: ce.EventConstraint(ce.all_of(z >= 1) & (tall.expr <= y), tall, 0.6, each=True),
            "each=True",
        ),
        (lambda: ce.EventConstraint(ce.all_of(tall.expr <= y), tall, 0.6, each=True), "each=True"),
        (
            lambda: ce.EventConstraint(ce.throughout(pair <= 1, week), each=True),
            r"throughout\(..., each=True",
        ),
        (
            lambda: ce.EventConstraint([series >= 0, series <= 1], week, 0.6, each=True),
            "one column",
        ),
        (lambda: ce.EventConstraint(ce.any_of(series >= 5), week, 1), "axis=0.*each=True"),
        (lambda: ce.EventConstraint(ce.at_most(2, own >= 5), table, 1), "axis=0"),
        (lambda: ce.EventConstraint(ce.any_of(series >= 5)), "axis=0"),
        (
            lambda: ce.EventConstraint(ce.any_of(tall.expr <= y, axis=0), tall, 0.9),
            "same at every point.*axis=1",
        ),
        # Reductions over the points
        (
            lambda: ce.EventConstraint(cp.norm(tall.expr - y, "fro") <= 1, tall, 0.6),
            "axis=1.*expect",
        ),
        (lambda: ce.EventConstraint(cp.sum(cp.pos(tall.points - y)) <= 1, tall, 0.6), "axis=1"),
        (lambda: ce.EventConstraint(cp.sum(cp.pos(2 * tall.points - y)) <= 1, tall, 0.6), "axis=1"),
        (
            lambda: ce.EventConstraint([cp.max(tall.expr - y) <= 1, tall.expr >= y], tall, 0.6),
            "axis=1",
        ),
        (lambda: ce.EventConstraint(cp.sum_squares(tall.expr - y) <= 1, tall, 0.6), "axis=1"),
        (lambda: ce.EventConstraint(cp.sum(tall.expr) <= tall.variable(), tall, 0.6), "axis=1"),
        (lambda: ce.EventConstraint(cp.sum(table.expr, axis=0) <= z, table, 0.6), "axis=1|x.None"),
        (lambda: ce.EventConstraint(np.arange(5) @ tall.expr <= y, tall, 0.6), "expect"),
        # A length that is N by chance
        (lambda: ce.EventConstraint(y >= 1, table, 0.6), r"domain.variable\(\).*x\[None\]"),
        (lambda: ce.EventConstraint([table.expr <= y, y <= [7, 8, 9]], table, 0.6), r"x\[None\]"),
        (lambda: ce.EventConstraint([table.points <= y, y <= [7, 8, 9]], table, 0.6), r"x\[None\]"),
        (lambda: ce.EventConstraint([own <= z, cp.diff(w) <= 1], table, 0.6), r"x\[None\]"),
        (
            lambda: ce.EventConstraint([table.expr <= y, np.tri(3) @ y <= 9], table, 0.6),
            r"x\[None\]",
        ),
        (
            lambda: ce.EventConstraint([own <= z, table.expect(table.expr) <= z], table, 0.6),
            r"x\[None\]",
        ),
        (
            lambda: ce.EventConstraint(
                [own <= z, ce.Interval(0, 1, 3).variable() >= 1], table, 0.6
            ),
            r"x\[None\]",
        ),
        (lambda: ce.EventConstraint(z >= table.expr.T, table, 0.6), r"x\[None\]"),
        (lambda: ce.EventConstraint(column.expr <= y, column, 0.6), r"\[:, 0\].*v\[None, :\]"),
        (lambda: ce.EventConstraint(table.expr <= own, table, 0.6), r"v\[:, None\].*v\[None, :\]"),
        (lambda: ce.EventConstraint(cp.maximum(table.expr, own) <= z, table, 0.6), r"v\[:, None\]"),
        (
            lambda: ce.EventConstraint(
                ce.at_least([0, 1, 1], table.expr <= y, each=True), table, 1
            ),
            r"k\[None\]",
        ),
        (lambda: table.variable(3, bounds=[0, [1, 2, 3]]), r"\[None\].*\[:, None\]"),
        # Outside events
        (lambda: least(cp.sum(cp.abs(column.variable() - column.expr))), r"objective.*\[:, 0\]"),
        (lambda: least(cp.sum(cp.multiply(table.expr, own))), r"objective.*v\[:, None\]"),
        (lambda: least(z, table.variable(3) <= own), r"v\[:, None\]"),
        (lambda: least(z, column.expr <= y), r"\[:, 0\]"),
        (lambda: least(z, column.points <= column.variable()), r"\[:, 0\]"),
    ],
)
def test_what_has_two_readings_is_refused(build, words):
    with pytest.raises(ce.EventError, match=words):
        build()


def least(cost, *rules):
    result = ce.solve(cp.Problem(cp.Minimize(cost), list(rules)))
    assert result.status == "optimal"
    return pytest.approx(result.value, abs=1e-3)


@pytest.mark.parametrize(
    ("event", "domain", "satisfied"),
    [
        (ce.at_least(2, table.expr <= y), table, [1, 1, 0]),
        (ce.at_least(3, table.expr <= y, table.expr >= y), table, [1, 1, 1]),
        (ce.any_of(table.expr <= y, other >= 9), table, [1, 1, 0]),
        (ce.at_most(0, table.expr >= 6 * z, table.expr >= y + 3), table, [1, 1, 0]),
        (ce.implies(z >= 1, table.expr <= y), table, [1, 0, 0]),
        (ce.all_of(z >= 2) | (table.expr <= y), table, [1, 0, 0]),
        (ce.not_(ce.all_of(table.expr <= y)), table, [0, 1, 1]),
        (
            ce.any_of(ce.all_of(table.expr <= y, table.expr >= 0), ce.all_of(table.expr >= y)),
            table,
            [1, 0, 1],
        ),
        (ce.rolling(table.expr <= y + 1, table, 2, at_least=2), table, [1, 1, 0]),
        (ce.any_of(table.expr[:, 0] <= z), table, [1, 0, 0]),
        ([table.expr <= y, y[None] <= 9], table, [1, 0, 0]),
        ([table.expr[:, 0] <= y, y >= 4], table, [1, 1, 0]),
        ([table.points @ y <= 60, cp.sum(y) <= 20], table, [1, 1, 0]),
        (2 * table.points @ y <= 120, table, [1, 1, 0]),
        (y @ table.expr.T <= 60, table, [1, 1, 0]),
        (np.array([3, 5, 3]) <= y, ce.Interval(0, 2, 3), [1, 0, 1]),
        (table.expr <= own[:, None], table, [1, 0, 0]),
        (table.expr @ y <= own + 50, table, [1, 1, 0]),
        (table.expr <= cp.max(table.expr, axis=0) - 1, table, [1, 1, 0]),
        ([own <= 3, ce.any_of(y >= 4, axis=0)], table, [1, 1, 0]),
        (tall.expect(tall.expr @ y) <= 90, tall, [1] * 5),
        (tall.integral(cp.abs(tall.expr - y)) <= 1, tall, [0] * 5),
        (cp.norm(tall.expr - y, axis=1) <= cp.sum(y), tall, [1, 1, 1, 1, 0]),
    ],
)
def test_a_spelling_with_one_sensible_reading_is_taken(event, domain, satisfied):
    y.value, z.value, own.value, other.value = [4, 4, 4], 1, [2, 3, 4], [0, 0]
    assert ce.EventConstraint(event, domain, 0.5).satisfied.tolist() == satisfied


def test_a_column_against_a_vector_is_read_point_by_point_where_both_are_the_domains():
    level = column.variable(bounds=[0, 20])
    assert (
        least(
            cp.sum(level),
            column.expr <= 2 * level,
            ce.EventConstraint(column.expr <= level, column, 0.6),
        )
        == 10.5
    )


@pytest.mark.parametrize(
    "given", [lambda domain: (), lambda domain: (domain, 1)], ids=["no domain", "its domain"]
)
@pytest.mark.parametrize("units", [(), (2,)])
def test_counting_along_the_points(given, units):
    day = ce.Interval(0, 5, 6)
    price = np.random.default_rng(0).normal(size=(6, *units))
    on = day.variable(units, boolean=True)
    for count, holds in [
        (ce.any_of(on, axis=0), lambda total: total >= 1),
        (ce.at_most(2, on, axis=0), lambda total: total <= 2),
        (ce.exactly(4, on == 0, axis=0), lambda total: total == 2),
        (~ce.at_least(2, on, axis=0), lambda total: total < 2),
    ]:
        plans = np.array([plan for plan in itertools.product([0, 1], repeat=6) if holds(sum(plan))])
        constraint = ce.EventConstraint(count, *given(day))
        assert (
            least(cp.sum(cp.multiply(price, on)), constraint) == (plans @ price).min(axis=0).sum()
        )
        assert constraint.satisfied.shape == (6 if given(day) else 1,)


def test_a_count_along_the_points_beside_what_varies():
    day = ce.Interval(0, 4, 5)
    on, price = day.variable(boolean=True), np.array([-3, 1, -2, 2, 0.5])
    rule = ce.EventConstraint(ce.implies(on, ce.at_least(4, on, axis=0)), day, 1)
    assert least(price @ on, rule) == -3.5


def test_logic_under_a_count_along_the_points_stays_point_by_point():
    day = ce.Interval(0, 3, 4)
    a, b = day.variable(boolean=True), day.variable(boolean=True)
    rule = ce.EventConstraint(ce.at_most(2, ce.any_of(a, b), axis=0), day, 1)
    assert least(-np.array([1, 2, 3, 4]) @ a - np.array([4, 1, 1, 1]) @ b, rule) == -10


def test_a_count_along_a_year_has_one_binary_for_each_hour():
    year = ce.Interval(0, 8759, 8760)
    rule = ce.EventConstraint(ce.at_least(3, year.variable(bounds=[0, 9]) >= 5, axis=0), year, 1)
    assert sum(variable.size for variable in rule.variables()) < 3 * 8760


def test_windows_column_by_column():
    days = ce.Interval(0, 3, 4)
    work = days.variable(2, boolean=True)
    rest = ce.EventConstraint(ce.rolling(work == 0, days, 2, each=True), days, 1)
    assert least(-cp.sum(work), cp.sum(work, axis=1) >= 1, rest) == -4


def test_shares_column_by_column():
    days = ce.Samples(np.arange(4))
    work = days.variable(2, boolean=True)
    for each, most in [(True, 4), (False, 2)]:
        rest = ce.EventConstraint(ce.throughout(work == 0, days, alpha=0.5, each=each))
        assert least(-cp.sum(cp.minimum(cp.sum(work, axis=1), 1)), rest) == -most


def test_columns_broadcast_as_in_numpy():
    flow, is_open = cp.Variable((2, 3), bounds=[0, 1]), cp.Variable(2, boolean=True)
    rule = ce.EventConstraint(ce.implies(flow >= 0.5, is_open[:, None], each=True))
    assert least(np.array([1, 2]) @ is_open - cp.sum(flow), rule) == -3.5
