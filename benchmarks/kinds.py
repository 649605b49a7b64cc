"""Each kind of model against the first release and textbook big-M: python -m benchmarks.kinds [FOLDER]

FOLDER holds the .ndp files of github.com/N-Wouda/CC-NDP (MIT licence; Wouda, Romeijnders and Ursavas,
arXiv:2403.03567), which are Canad networks with the scenarios of Rahmaniani et al.
"""

import sys
from pathlib import Path

from benchmarks.apart import measure
from benchmarks.timing import row, table

PROOFS = {
    "steering()": "quadratic cost",
    "reserves()": "several events",
    "dispatch()": "a cost at each point",
    "portfolio()": "varying coefficients",
    "least_risk()": "a free level",
    "drone()": "an OR at every time",
    "battery()": "coupled in time",
    "transport()": "600,000 rows",
    "yields()": "recourse with varying coefficients",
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
STUDIES = ["grid()", "grid(1000, 0.99, (4, 19))", "grid(10_000, 0.99)", "epidemic()", "plate()", "plate(linear=True)"]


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
    table("The paper's studies, best of three", "model", "value", "release's value", "seconds", "over release")
    for call in STUDIES:
        turns = [[measure(call, way) for way in ("now", "release")] for _ in range(3)]
        now, old = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
        row(f"`{call}`", now.value, old.value, f"{now.seconds:.2f}", f"{now.seconds / old.seconds:.2f}")


if __name__ == "__main__":
    studies()
    searches()
    proofs(*sys.argv[1:])
