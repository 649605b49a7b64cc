"""What the examples share: their command line, saving a figure, and a table of methods."""

import argparse
from pathlib import Path

import cvxevent as ce


def figure_flag(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--figures", type=Path, metavar="FOLDER", help="save a figure there (needs matplotlib)"
    )
    return parser


def save(ax, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / f"{name}.png", dpi=100)


def parser_for(description, alpha):
    parser = figure_flag(description)
    parser.add_argument("--alpha", type=float, default=alpha)
    parser.add_argument(
        "--methods", nargs="+", default=["search", "hard", "cvar", "sigvar", "mpcc"]
    )
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each method")
    return parser


def compare(build, methods, time_limit):
    """Solve a fresh model by each method, and print its integral squared errors against the first.

    The paper measures them against big-M, whose values the search matches.
    """
    print(
        f"{'method':<8} {'status':<11} {'objective':>9} {'coverage':>8} "
        f"{'ISE state':>10} {'ISE event':>10} {'seconds':>7}"
    )
    solved = {}
    for method in methods:
        model = build()
        result = ce.solve(model.problem, method, time_limit=time_limit)
        if result.status not in ("optimal", "feasible"):
            print(f"{method:<8} {result.status:<11} {result.message}")
            continue
        solved[method] = model, result
        reference, _ = next(iter(solved.values()))
        state_error = model.domain.integral((model.state.value - reference.state.value) ** 2)
        event_error = model.domain.integral(model.event.satisfied != reference.event.satisfied)
        print(
            f"{method:<8} {result.status:<11} {result.value:9.5f} {model.event.coverage:8.4f} "
            f"{state_error:10.2e} {event_error:10.2e} {result.time:7.2f}"
        )
    return solved
