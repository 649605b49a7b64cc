"""The public names, the direction of imports, the manual's code, and the examples."""

import ast
import importlib
import re
from graphlib import TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxevent as ce

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Code, and the output that follows it.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
LAYERS = [
    "errors", "arrays", "labels", "methods", "result", "tuning", "expressions", "domains", "bounds",
    "events", "normal", "reformulations", "statement", "constraint", "numbers", "backends",
    "lowered", "certify", "direct", "local", "boxes", "cpsat", "mip", "law", "routing", "solving",
    "plain_solve", "analysis", "plot", "__init__",
]  # fmt: skip


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def words(output):
    return re.sub(r"\d+\.\d+ s\b", "seconds", output).split()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_public_names():
    assert set(ce.__all__) == {
        "indicator", "probability", "Samples", "Gaussian", "Interval", "Product", "Event", "all_of",
        "any_of", "at_least", "at_most", "exactly", "not_", "xor", "implies", "iff",
        "EventConstraint", "BigM", "Bonferroni", "SigVaR", "MPCC", "solve", "reformulate", "Result",
        "EventError", "EventWarning", "throughout", "rolling", "persists", "calibrate", "diagnose",
        "write", "explain", "pareto", "validate", "sample_size",
    }  # fmt: skip
    assert ce.plot.__all__ == ["calibration", "convergence", "field", "frontier", "trajectory"]
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(getattr(ce, name).__doc__ and f"`{name}" in reference for name in ce.__all__)


def test_imports_point_one_way():
    for path in (ROOT / "cvxevent").rglob("*.py"):
        layer = path.relative_to(ROOT / "cvxevent").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cvxevent."):
                target = node.module.split(".")[1]
                assert LAYERS.index(target) <= LAYERS.index(layer), path
                assert layer != "backends" or target not in (
                    "domains",
                    "events",
                    "reformulations",
                    "constraint",
                ), path


def test_no_modules_import_each_other():
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p
        for p in (ROOT / "cvxevent").rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    graph = {
        name: {
            whole if (whole := f"{node.module}.{alias.name}") in paths else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for name, path in paths.items()
    }
    assert paths.keys() <= set(TopologicalSorter(graph).static_order())


@pytest.mark.filterwarnings("error::cvxevent.EventWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_code_in_the_manual_prints_what_the_page_shows(page, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, "model.py", "exec"), names)
        assert words(capsys.readouterr().out) == words(shown), code
    plt.close("all")


def test_links_in_the_manual_resolve():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cvxevent.EventWarning")
@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        (
            "power_grid",
            ["--samples", "100", "--alpha", "0.9", "--time-limit", "5"],
            r"optimal +87\.2965",
        ),
        ("epidemic", ["--methods", "search", "hard"], r"hard +feasible +28\.809"),
        ("heated_plate", ["--linear", "--methods", "search", "hard"], r"hard +feasible +0\.94654"),
        ("portfolio", [], r"(?s)coverage 0.94\d+ on 50,000 new.*\ncertified: .* at least 0.95"),
        ("building", [], r"auto: optimal; .* on 9\d% of the days\ncoverage 0.[89]\d+ on 1,000 new"),
        ("reliability", [], r"(?s)optimal: value 6\.7008.*200,000 new samples.*certified"),
        ("radius", [], r"(?s) 0 .* 0\.8\d\d\n.* 1\.6 .* 0\.9\d\d\nThe least radius"),
        ("reservoir", [], r"Bonferroni +309\.5 +0\.98\d\nfor the law +350\.\d +0\.(899|90)"),
        ("supply_network", [], r"optimal: value 235\.46"),
    ],
)
def test_example_prints_its_result_and_saves_its_figure(name, flags, expected, tmp_path, capsys):
    importlib.import_module(name).main([*flags, "--figures", str(tmp_path)])
    plt.close("all")
    assert re.search(expected, capsys.readouterr().out)
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
