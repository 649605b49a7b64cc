"""The tolerances and settings that several methods share. Those of one method stand beside it.

Numbers are in scaled units, and work is in weighted LP iterations (see `Meter`).
"""

from typing import Any

# With no time_limit, "auto" gives up a proof after so many seconds.
DEFAULT_EFFORT = 120.0
# How far a mixed-integer solve branches when it is one of many.
FEW_NODES = 200
# Large arrays are worked on in pieces of so many entries.
ENTRIES_AT_ONCE = 2_000_000
# From so many linear programs, two threads share them.
WORTH_A_THREAD = 12

# Options of HiGHS for a solve in a loop, whose rows gain little from strong branching.
LEAN: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_find_analytic_centre": False,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}
# A good point makes its heuristics idle.
NO_HEURISTICS: dict[str, Any] = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
# On mixing sets and on dense rows, its own cuts only slow the nodes down.
FEW_CUTS = {"mip_pool_soft_limit": 1, "mip_lp_age_limit": 2}

# A row is violated by this much: a little over a solver's tolerance, and well inside the check's.
VIOLATED = 3e-7
# An integer this near to a whole number is whole.
WHOLE = 1e-6
# A sum that cancels to this share of its terms is 0.
NOISE = 1e-11
# A smaller M is not worth lowering, and the master rounds it up to this.
LEAST_M = 1e-5
# A point this far out stands in for a ray.
FAR = 1e6
# The share of the gap that is left to rounding and to the outer approximation.
GAP_MARGIN = 0.1

# A plugin's gain under this share counts as none; but any better point counts as this much.
LEAST_GAIN = 0.02
# This share of all M cancels a debt, and this share of the gap lets a neighbourhood search go on.
GOOD_GAIN = 0.1
# An expensive plugin waits for this much credit. With less, it only delays a proof.
EXPENSIVE_CALL = 10_000

# The most rounds of separation at a time.
LP_ROUNDS = 60
# Up to so many rows that logic can do without, or that have columns of their own, are all loaded.
FEW_OPTIONAL_ROWS = 20_000
# A mixing set that is not whole starts with so many steps, which then double.
FIRST_STEPS = 8
# In one round, so many cuts join; and under logic, at least so many points.
JOINING = 10
# Points are tested in batches of these sizes, and a failure in one spares the rest.
TEST_BATCHES = 30, 60, 150, 800
# A bound needs no solve once a solution has come within this share of its range.
REACHED = 0.02
# So many rows are ranked for precedence, or put in order for their linear programs.
MOST_COMPARED = 2000
