"""Each family of models against textbook big-M: python -m benchmarks.kinds [FOLDER]

FOLDER holds the .ndp files of github.com/N-Wouda/CC-NDP (MIT licence; Wouda, Romeijnders and Ursavas,
arXiv:2403.03567), which are Canad networks with the scenarios of Rahmaniani et al.
"""

import sys
from pathlib import Path

from benchmarks.apart import mean_time, measure, outcome
from benchmarks.timing import row, table

LIMIT = 30
FAMILIES = {
    "steering()": "a quadratic cost",
    "reserves()": "several events",
    "dispatch()": "a cost at each point",
    "portfolio()": "varying coefficients",
    "least_risk()": "a free level",
    "drone()": "an OR at every time",
    "battery()": "coupled in time",
    "balancing()": "one random factor",
    "mean_variance()": "a dense quadratic cost",
    "depots()": "facility location",
    "roster()": "integer staffing",
    "projects()": "a binary knapsack",
    "feed()": "blending",
    "trimmed_fit()": "regression with outliers",
    "siren()": "a cone at each point",
    "backup()": "k of n at each point",
    "runway()": "sequencing, an event per pair",
    "tariffs()": "piecewise-linear costs",
    "pipes()": "a choice among sizes",
    "reservoirs()": "a rule on one random factor",
    "clinics()": "recourse for all towns but one",
    "chiller()": "comfort over a summer",
    "centres()": "an OR of boxes at each point",
    "holdings()": "a quadratic cost under either-ors",
    "supplies()": "300 points to give up",
    "blends()": "uneven weights",
    "agents()": "an integer design under k of n",
    "tardiness()": "sequencing on one machine",
    "appointments()": "a queue under k of n",
    "workshop()": "an open shop",
    "floor_plan()": "rooms that do not overlap",
    "hubs()": "facility location with a variable alpha",
    "theatres()": "assignment with random durations",
    "berths()": "packing in place and time",
    "zones()": "a quadratic cost with forbidden bands",
    "stocks()": "integer orders and a cost of holding",
    "grid(10_000, 0.95)": "recourse at many points",
    "grid(1000, 0.95, (5, 19))": "recourse under k of n",
}
LARGE = {
    "transport()": "600,000 rows",
    "yields()": "recourse with varying coefficients",
    "knapsacks()": "ten rows with varying coefficients",
    "portfolio(1000, alpha=0.95)": "50 points to give up",
    "battery(8760)": "a year of hours",
    "dose()": "dose-volume limits",
}


def main(folder=None):
    calls = {call: (call, kind) for call, kind in (FAMILIES | LARGE).items()}
    for name in ("r04-7-512", "r07-7-64") if folder else ():
        calls[name] = f"network({str(Path(folder).resolve())!r}, {name!r})", "integer network design"
    table(f"Proofs, {LIMIT} s", "model", "kind", "value", "`ce.solve`", "textbook big-M", "its value")
    pairs = []
    for name, (call, kind) in calls.items():
        pairs.append(pair := [measure(call, method, LIMIT) for method in (None, "textbook")])
        row(f"`{name}`", kind, pair[0].value, *map(outcome, pair), pair[1].value)
    sides = list(zip(*pairs, strict=True))
    row("proofs", None, None, *(sum(run.status == "optimal" for run in side) for side in sides), None)
    row("mean time", None, None, *(f"{mean_time(side, LIMIT):.1f} s" for side in sides), None)


if __name__ == "__main__":
    main(*sys.argv[1:])
