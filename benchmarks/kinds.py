"""Branch and cut against textbook big-M, on each family: python -m benchmarks.kinds [FOLDER]

FOLDER holds the .ndp files of github.com/N-Wouda/CC-NDP (MIT licence; Wouda, Romeijnders and
Ursavas, arXiv:2403.03567), which are Canad networks with the scenarios of Rahmaniani et al.
"""

import sys
from itertools import chain
from pathlib import Path

from benchmarks.apart import mean_time, measure, outcome
from benchmarks.timing import row, table

LIMIT = 20
NETWORKS = ["r04-7-512", "r07-7-64"]
KINDS = {
    "Random constants": [
        "steering()",
        "reserves()",
        "supplies()",
        "blends()",
        "siren()",
        "transport()",
    ],
    "Random coefficients": [
        "portfolio()",
        "portfolio(1000, alpha=0.95)",
        "least_risk()",
        "mean_variance()",
        "feed()",
        "knapsacks()",
        "trimmed_fit()",
        "balancing()",
        "reservoirs()",
    ],
    "Recourse": [
        "dispatch()",
        "yields()",
        "clinics()",
        "grid(10_000, 0.95)",
        "grid(1000, 0.95, (5, 19))",
    ],
    "Coupled in time or space": [
        "battery()",
        "battery(8760)",
        "chiller()",
        "dose()",
        "thermostat()",
    ],
    "An integer design": [
        "depots()",
        "hubs()",
        "roster()",
        "projects()",
        "projects(1, 100, 50, 5)",
        "agents()",
        "theatres()",
        "stocks()",
        "alarms()",
        "catchments()",
    ],
    "Logic at each point": ["drone()", "backup()", "centres()", "appointments()"],
    "Fixed charges and pieces": [
        "setups(1, 20, 20)",
        "plants()",
        "tariffs()",
        "pipes()",
        "holdings()",
        "zones()",
        "switched()",
        "expansion()",
        "neurons()",
        "technologies()",
    ],
    "Curves under logic": ["clusters()", "tracker()", "boilers()", "thrusters()"],
    "Sequencing and layout": [
        "runway()",
        "tardiness()",
        "workshop()",
        "floor_plan()",
        "berths()",
        "crate()",
    ],
}
CALLS = [call for calls in KINDS.values() for call in calls]
HELD_OUT = [
    "bonds()",
    "classifier()",
    "courier()",
    "channels()",
    "crashing()",
    "ambulance()",
    "chargers()",
    "pumps()",
    "kits()",
    "overbooking()",
    "levels()",
    "antenna()",
    "presses()",
    "switching()",
]


def race(call):
    ours, textbook = pair = [measure(call, method, LIMIT) for method in ("engine", "textbook")]
    row(f"`{call}`", ours.value, *map(outcome, pair), textbook.value)
    return pair


def summary(runs):
    return f"{sum(run.status == 'optimal' for run in runs)} proved, {mean_time(runs, LIMIT):.1f} s"


def main(folder=None):
    networks = (
        [f"network({str(Path(folder).resolve())!r}, {name!r})" for name in NETWORKS]
        if folder
        else []
    )
    table(
        f"Each model, {LIMIT} s", "model", "value", "branch and cut", "textbook big-M", "its value"
    )
    pairs = {
        kind: list(map(race, calls))
        for kind, calls in (KINDS | {"Network design": networks}).items()
        if calls
    }
    pairs |= {"All of those": list(chain(*pairs.values())), "Held out": list(map(race, HELD_OUT))}
    table("Each kind", "kind", "models", "branch and cut", "textbook big-M")
    for kind, some in pairs.items():
        row(kind, len(some), *map(summary, zip(*some, strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
