"""ce.write: HiGHS, SCIP, CBC and GLPK read the files back."""

import re
import resource
import shutil
import subprocess
from collections import defaultdict

import cvxpy as cp
import highspy
import numpy as np
import pyscipopt
import pytest
from models import stores, two_stage_model

import cvxevent as ce


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.setOptionValue("time_limit", 10.0)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue(), dict(
        zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True)
    )


def by_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParam("limits/time", 10)
    model.setParam("limits/gap", 1e-6)
    model.optimize()
    assert model.getStatus() in ("optimal", "gaplimit")
    return model.getObjVal(), {v.name: model.getVal(v) for v in model.getVars()}


def by_cbc(path):
    subprocess.run(
        ["cbc", path, "ratio", "1e-7", "solve", "solu", f"{path}.out"],
        capture_output=True,
        check=True,
    )
    head, *lines = path.with_name(f"{path.name}.out").read_text().splitlines()
    assert head.startswith("Optimal")
    return float(head.split()[-1]), defaultdict(
        float, {line.split()[1]: float(line.split()[2]) for line in lines}
    )


def by_glpk(path):
    kind = "--lp" if path.suffix == ".lp" else "--freemps"
    subprocess.run(["glpsol", kind, path, "-o", f"{path}.out"], capture_output=True, check=True)
    text = path.with_name(f"{path.name}.out").read_text()
    assert re.search(r"Status: +(INTEGER )?OPTIMAL", text)
    columns = re.findall(
        r"^ +\d+ (\S+)\s+(?:\*|B|N[LUFS])? +(\S+)", text.split("Column name")[1], re.MULTILINE
    )
    return float(re.search(r"Objective:.*= (\S+)", text)[1]), {
        name: float(value) for name, value in columns
    }


READERS = [
    by_highs,
    by_scip,
    *[by_cbc] * bool(shutil.which("cbc")),
    *[by_glpk] * bool(shutil.which("glpsol")),
]


@pytest.fixture(params=["lp", "mps"])
def path(request, tmp_path):
    return tmp_path / f"model.{request.param}"


def assert_read_back(problem, path, method=None, readers=READERS):
    """Both the optimum, and the design that the returned names pick out of the solver's answer."""
    names, best = ce.write(problem, path, method), ce.solve(problem, method, gap=1e-7).value
    for reader in readers:
        value, columns = reader(path)
        for variable, table in names.items():
            variable.save_value(np.vectorize(columns.__getitem__, otypes=[float])(table))
        if path.suffix == ".mps" and isinstance(problem.objective, cp.Maximize):
            value = -value
        assert [value, problem.objective.value] == pytest.approx([best, best], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("method", [None, "gdp_big_m", "hull", "cvar", "hard"])
def test_each_linear_form(path, method):
    assert_read_back(stores().problem, path, method)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_two_stage_models(path, seed):
    if ce.solve(problem := two_stage_model(seed).problem).status == "optimal":
        assert_read_back(problem, path)


@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_odd_units(path, scale):
    assert_read_back(stores(scale=scale).problem, path)


def test_maximisation_constants_and_every_kind_of_variable(path):
    free = cp.Variable((2, 2))
    whole = cp.Variable(integer=True)
    up = cp.Variable(integer=True, nonneg=True)
    below = cp.Variable(bounds=[None, -2])
    on = cp.Variable(2, boolean=True)
    price = cp.Parameter(value=3.0)
    fixed, unused = cp.Variable(bounds=[4, 4]), cp.Variable(3)
    goal = (
        1000.5
        - cp.sum(cp.abs(free - np.array([[-1, 2], [3, -4]])))
        - whole
        + up
        + below
        + price * (on[0] - on[1])
        + fixed
    )
    rules = [
        whole >= -7.5,
        up + on[0] <= 9.5,
        free[0, 1] <= 1,
        unused[0] <= 1,
        0 * up <= 1,
        up <= np.inf,
    ]
    assert_read_back(cp.Problem(cp.Maximize(goal), rules), path)


def test_bounds_alone_and_fractional_bounds_of_integers(path):
    whole = cp.Variable(2, integer=True, bounds=[-2.5, 7.5])
    negative = cp.Variable(integer=True, bounds=[None, -3])
    assert_read_back(cp.Problem(cp.Minimize(whole[0] - whole[1] - negative + 1 / 3)), path)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_quadratic_cost(path, sense):
    model, y = stores(k=3), cp.Variable(2, bounds=[-9, 9])
    cost = (
        cp.sum_squares(model.stock - 20) / 7
        + cp.quad_form(y - 1, np.array([[2, 1], [1, 3]]))
        + y[0]
        + 5
    )
    problem = cp.Problem(
        cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), [model.event, y[1] >= 2]
    )
    assert_read_back(problem, path, "hard", [by_highs, by_scip])
    assert_read_back(problem, path, readers=[by_scip])  # HiGHS takes no squares beside integers.


def test_names_stay_names_and_never_collide(path):
    given = [
        "x",
        "x",
        "x#2",
        "a b",
        "a_b",
        "größe",
        "库存",
        "2nd",
        "e1",
        "inflow",
        "nan",
        "free",
        "End",
        "st",
        "min",
    ]
    given += [
        "x(0)",
        "+-*/<=:\\",
        "q" * 400,
        "q" * 401,
        "RHS",
        "BOUND",
        "obj",
        "aux",
        "a\nb",
        "s.t.",
    ]
    given += ["scenario", "ee", "one", "Generals", "MARKER"]
    xs = [cp.Variable(() if i % 3 else 2, name, bounds=[0, 99]) for i, name in enumerate(given)]
    for shape in (lambda x: x, cp.sum):
        rules = [(shape(x) >= i + 1).set_label(x.name()) for i, x in enumerate(xs)]
        assert_read_back(problem := cp.Problem(cp.Minimize(sum(map(cp.sum, xs))), rules), path)
    names = ce.write(problem, path)
    assert [names[x].tolist() for x in xs[:2]] == [["x(0)", "x(1)"], "x#2"] and names[
        xs[4]
    ] == "a_b#2"


def test_events_and_labels_name_their_rows_and_columns(path):
    demand, stock = ce.Samples([1.0, 2, 3, 4]), cp.Variable(name="stock", bounds=[0, 9])
    rules = [
        (stock <= 8).set_label("room"),
        ce.EventConstraint(demand.expr <= stock, demand, 0.5, name="served"),
    ]
    ce.write(cp.Problem(cp.Minimize(stock), rules), path)
    assert all(
        word in path.read_text() for word in ("room", "served_switch(3,0)", "served(0)", "stock")
    )
    assert stock.value is None


X = cp.Variable(2, name="x", bounds=[0, 9])
XI = ce.Samples(np.arange(8.0).reshape(4, 2))


@pytest.mark.parametrize(
    ("goal", "rule", "method", "cause"),
    [
        (X[0], cp.SOC(X[0], X), None, "SOC"),
        (X[0], cp.norm(X) <= 1, None, "norm"),
        (X[0], cp.sum_squares(X) <= 1, None, "quad_over_lin"),
        (X[0], X[0] * X[1] >= 1, None, r"x\[0\]"),
        (X[0], cp.abs(X) >= 1, None, "abs"),
        (cp.exp(X[0]), X >= 1, None, "exp"),
        (cp.square(cp.square(X[0])), X >= 1, None, "power"),
        (-cp.square(X[0]), X >= 1, None, "not convex"),
        (X[0], cp.Variable((2, 2), PSD=True)[0, 0] >= 1, None, "PSD"),
        (
            X[0],
            ce.EventConstraint(cp.norm(XI.expr - X, axis=1) <= 5, XI, 0.5),
            None,
            "norm.* in the event",
        ),
        (X[0], ce.EventConstraint(XI.expr <= X, XI, 0.5), "bernstein", '"bernstein" form'),
        (X[0], ce.EventConstraint(XI.expr <= X, XI, 0.5), "indicator", '"indicator"'),
        (
            X[0],
            ce.EventConstraint(XI.expr @ cp.Variable(2) <= 1, XI, 0.5),
            None,
            "Cannot derive big-M",
        ),
        (X[0], X[0] + 1e16 * X[1] <= 1, None, r"1e\+16 on x\(1\)"),
        (X[0], X[0] + 1e-10 * cp.Variable(name="far") >= 1, None, "1e-10 on far"),
    ],
)
def test_what_a_file_cannot_hold_is_refused_and_the_old_file_stays(path, goal, rule, method, cause):
    path.write_text("old")
    with pytest.raises(ce.EventError, match=cause):
        ce.write(cp.Problem(cp.Minimize(goal), [rule]), path, method)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_a_file_that_is_cut_short_does_not_replace_the_old_one(path):
    path.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write"):
            ce.write(stores().problem, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_a_bad_path_is_named(tmp_path):
    with pytest.raises(ce.EventError, match=r"\.lp or \.mps"):
        ce.write(stores().problem, tmp_path / "model.txt")
    with pytest.raises(ce.EventError, match="missing"):
        ce.write(stores().problem, tmp_path / "missing" / "model.lp")


def test_a_doubtful_m_is_written_with_a_warning(path):
    with pytest.warns(ce.EventWarning, match="not provably large enough"):
        ce.write(stores().problem, path, ce.BigM(M=1))
