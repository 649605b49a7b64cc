"""Each kind of model against the first release and textbook big-M: python -m benchmarks.kinds [FOLDER]

FOLDER holds the .ndp files of github.com/N-Wouda/CC-NDP (MIT licence; Wouda, Romeijnders and Ursavas,
arXiv:2403.03567), which are Canad networks with the scenarios of Rahmaniani et al.
"""

import sys
from pathlib import Path

from power_grid import SWEEP
from test_cases import EPIDEMIC, PLATE

from benchmarks.apart import measure, measure_in_turn
from benchmarks.timing import row, table

PROOFS = {
    "steering()": "quadratic cost",
    "reserves()": "several events",
    "dispatch()": "a cost at each point",
    "portfolio()": "varying coefficients",
    "least_risk()": "a free level",
    "drone()": "an OR at every time",
    "battery()": "coupled in time",
    "balancing()": "one random factor",
    "transport()": "600,000 rows",
    "yields()": "recourse with varying coefficients",
    "knapsacks()": "ten rows with varying coefficients",
    "mean_variance()": "a dense quadratic cost",
    "portfolio(1000, alpha=0.95)": "varying coefficients, 50 points given up",
    "battery(8760)": "coupled in time, a year",
    "dose()": "dose-volume limits",
    "grid(100_000, 0.99)": "100,000 samples",
}
SEARCHES = [
    "battery(8760)",
    "windy()",
    "quartic()",
    "least_risk()",
    "dispatch()",
    "drone()",
    "outbreak()",
    "discount()",
]
# A single MIP's time is partly luck, so each study is timed over all its alphas.
STUDIES = {
    "joint grid, 1,000 samples": ("grid(1000, alpha)", SWEEP, None),
    "(4, 19) grid, 1,000 samples": ("grid(1000, alpha, (4, 19))", SWEEP, None),
    "joint grid, 10,000 samples": ("grid(10_000, alpha)", [0.95, 0.99], None),
    "epidemic": ("epidemic(alpha)", EPIDEMIC, "search"),
    "plate": ("plate(alpha)", PLATE, "search"),
    "linear plate": ("plate(alpha, linear=True)", PLATE, "search"),
}


def outcome(found):
    if found is None:
        return "crash or overrun"
    if found.status == "optimal":
        return f"{found.seconds:.1f} s"
    if found.status == "does not apply":
        return None
    return "no point" if found.value is None else "no bound" if found.gap is None else f"gap {found.gap:.2%}"


def proofs(folder=None):
    table("Proofs, 60 s", "model", "kind", "value", "now", "release", "textbook", "time over release", "peak (MB)")
    models = [(call, call, kind) for call, kind in PROOFS.items()]
    for name in ("r04-7-512", "r07-7-64") if folder else ():
        models.append((name, f"network({str(Path(folder).resolve())!r}, {name!r})", "integer network design"))
    for name, call, kind in models:
        now, old, plain = (measure(call, way) for way in ("now", "release", "textbook"))
        ratio = f"{now.seconds / old.seconds:.2f}" if old and now.status == old.status == "optimal" else None
        row(f"`{name}`", kind, now.value, *map(outcome, (now, old, plain)), ratio, now.megabytes)


def searches():
    table('"search", 30 s', "model", "value", "seconds", "release's value", "its seconds")
    for call in SEARCHES:
        runs = (measure(call, way, "search", 30) for way in ("now", "release"))
        row(f"`{call}`", *(cell for r in runs for cell in ((r.value, f"{r.seconds:.1f}") if r else (None, None))))


def studies():
    table("The paper's studies, best of three", "study", "solves", "seconds", "over release", "worst change of value")
    for name, (call, alphas, method) in STUDIES.items():
        calls = [call.replace("alpha", str(alpha)) for alpha in alphas]
        turns = [[measure_in_turn(calls, way, method) for way in ("now", "release")] for _ in range(3)]
        now, old = (min(sum(run.seconds for run in runs) for runs in way) for way in zip(*turns, strict=True))
        change = max((a.value - b.value) / max(abs(b.value), 1e-3) for a, b in zip(*turns[0], strict=True))
        row(name, len(calls), f"{now:.1f}", f"{now / old:.2f}", f"{change:+.3%}")


if __name__ == "__main__":
    studies()
    searches()
    proofs(*sys.argv[1:])
