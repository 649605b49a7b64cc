"""The settings: which method a model gets, and how much effort. A tolerance of one method alone stays with it.

Numbers are in scaled units, and work is in weighted LP iterations (see `Meter`).
"""

from typing import Any

# Routing
DEFAULT_EFFORT = 120.0  # With no time_limit, "auto" gives up a proof after so many seconds.
LONG_TAIL = 200  # If so many points may be given up, no exchange of a few gains much, and branching may not end.
LAZY_ENTRIES, LAZY_ROWS_PER_VARIABLE = 200_000, 10  # From here, rows are evaluated and not compiled.
MOST_PARAMETERS = 20_000  # To compile for all values of the Parameters pays up to so many entries.

# The judge tries to refute a solver by so many nodes: more where they are cheap, or under indicators.
REFUTING_NODES = {True: 40, False: 12}
REFUTING_WORK = 10_000  # In nodes times entries.

# The smoothed quantile
QUANTILE_POINTS = {True: 2000, False: 200}  # By whether the model is convex. With fewer, exchanges do as well.
SLSQP_VARIABLES, SLSQP_ROWS = 500, 1000  # It is dense, so it takes no more variables and ordinary rows.
QUANTILE_STARTS = {True: 3, False: 24}  # By whether the logic is AND.
QUANTILE_STARTS_ROWS = 2_000_000  # The rows of all starts together.
QUANTILE_PATIENCE = 10  # Starts in a row that gain nothing.

# The search
SHAKES = 12  # It ends after so many in a row that gain nothing.
BRIEF_SOLVES = 12  # Those that follow the starts, if it is one of many or branching follows; with integers, none.
SMALL_MODEL_SOLVES = 200  # The least on few variables, where they are cheap.
WAYS_ROUND, RANDOM_STARTS = 14, 8  # Its starts under OR logic, and on a small nonconvex model.
RANDOM_VARIABLES, RANDOM_POINTS = 50, 600  # Random starts pay up to these; the points count only if it is convex.
HARD_BINARIES, FIRST_HARD_BINARIES = 150, 10_000  # The most in the hard form; and if it is convex and has no point.
BASELINE_ROWS = 3000  # With more rows, the plain CVaR form costs more than the whole search.
TAIL_ROUNDS = 30  # Of the cuts that show CVaR to be no better.
MOST_LEVELS, MOST_TANGENTS = 30, 20  # Of a variable alpha, and of a concave cost.
FEW_NODES = 200  # How far a mixed-integer solve branches when it is one of many.

# Logic-based outer approximation
LOA_CHOICES, LOA_VARIABLES = 120, 300  # The most that it takes,
LOA_TINY = 10  # and the most variables if there is no choice.
LOA_PATIENCE = 40  # Patterns in a row that gain nothing.
LOA_PATTERNS, LOA_RESTARTS = 4, 12  # At the end, the best patterns share these random starts.

# Seconds, and shares of the time that is left, for steps whose work cannot be counted
BASELINE_SHARE, FIRST_BASELINE_SHARE = 0.4, 0.7  # A one-shot form on a local solver; the second with no point yet.
ONE_SOLVE_SHARE = 0.5  # One pattern on a local solver.
TANGENT_SECONDS, TANGENT_SHARE = 30.0, 0.6  # The first tangent of a concave cost, over all patterns.
CERTIFYING_SECONDS = 10.0  # The judge's own branching, or as long again as the run has taken.
PROBE = 1.0  # The look for a nearly feasible point after a proof of infeasibility, likewise.
DETAILS_SECONDS, DIAGNOSIS_SHARE = 3.0, 0.5  # A diagnosis's entries or amounts, and one of its solves.

# The options of HiGHS. A loop's rows gain little from its strong branching, and a good point makes its heuristics idle.
LEAN: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_find_analytic_centre": False,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
    "mip_allow_cut_separation_at_nodes": False,
}
NO_HEURISTICS: dict[str, Any] = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
}
# On mixing sets and on dense rows, its own cuts only slow the nodes down.
FEW_CUTS = {"mip_pool_soft_limit": 1, "mip_lp_age_limit": 2}
BRANCHING = LEAN | {"mip_pscost_minreliable": 3, "mip_allow_restart": False}
# A pattern's integer design need not be the best, since the master goes on to find that.
COMPLETION, COMPLETION_GAP = LEAN | {"mip_max_nodes": 50, "mip_allow_restart": False}, 0.01
ANY_POINT: dict[str, Any] = {"mip_max_improving_sols": 1, "mip_heuristic_run_feasibility_jump": True}
RINS = LEAN | NO_HEURISTICS | {"mip_max_nodes": FEW_NODES}
NEAR = LEAN | FEW_CUTS | {"mip_max_nodes": 100, "parallel": "off"}

# The mixed-integer engine's tolerances
VIOLATED = 3e-7  # A little over a solver's own tolerance, and well inside the final check's.
WHOLE = 1e-6  # An integer this near to a whole number is whole.
NOISE = 1e-11  # A sum that cancels to this share of its terms is 0.
SAFETY = 1e-7  # A derived bound is widened by this share.
LEAST_M, LARGEST_M = 1e-5, 1e8
LARGE_M, M_PER_SIZE = 1e5, 1e4  # An M above the first must be within so many times its row's terms.
WIDEST_BLOCK = 1e7  # The largest ratio of two coefficients in a subproblem.
NO_BOUND = 1e30  # Stands for an infinite M in sums, which are then capped or far below any bound.
FAR = 1e6  # A point this far out stands in for a ray.
GAP_MARGIN = 0.1  # The share of the gap that is left to rounding and to the outer approximation.

# The scheduler: what branching is expected to cost
WORK_PER_BINARY = 300  # In iterations of the master, for each free binary.
FEW_BINARIES, AS_IF_BINARIES = 30, 120  # Nothing up to the first count, and then at least that of the second.
WORK_PER_LP = 25  # At least so many solves of the linear relaxation.
MOST_EXPECTED, MOST_GRANTED = 5e6, 1e6  # At most, for rewards and for the common share.
NODE_ITERATIONS = 40  # What a node counts as, since HiGHS tells no iterations while it runs.
LEAST_ITERATIONS = 1600  # What lies between two pauses counts as at least so many, as a round of cuts at the root does.
PAUSE_NODES, PAUSE_SHARE = 40, 0.1  # SCIP pauses after so many nodes and this share of those so far; at first, sooner.

# The scheduler: a plugin's credit
SHARE = 0.03  # Each gets this share of branching's work, expected or done, whatever it gains.
HEURISTIC_SHARE = {True: 0.5, False: 0.05}  # More, times the share of the gap left; by whether the model has choices.
FIRST_ROUNDS = 4  # Where they suit, the solver has so many rounds of cuts before a heuristic is rewarded.
WORTH_OF_M = 0.25  # To remove all M counts as closing this share of the gap.
RENEWED = 0.3  # Once points close this share of the gap, a propagator has its common share again.
LEAST_GAIN = 0.02  # Less counts as none; but any better point counts as this much.
GOOD_GAIN = 0.1  # Of the sum of all M, it cancels a debt; of the gap, it lets a neighbourhood search go on.
LEAST_BUDGET = 1000  # A plugin waits until it has this much,
DEAR_CALL = 10_000  # and a dear one this much. With less, it only delays a proof.

# The loop
LP_ROUNDS = 60  # Of separation, at a time.
FLAT = 0.01  # Separation stops when three rounds close less than this share of the gap.
CORNERS, SHORT_CONE = 32, 5  # In a hull, polygons with so many corners stand for the cones up to this length.
WORTH_STEPS = 0.1  # Steps under logic must close this share of the gap that big-M rows leave.
RESTART = 0.6  # Branching starts again once the sum of all M has fallen to this share,
NEARLY_DONE = 0.25  # unless only this share of its gap is left.
STRONG_ROOT, TIGHT_ROOT = 0.8, 0.2  # A root with less of its first gap, or of the value, to close is not interrupted.

# What is in the master from the start, and how fast the rest joins
FEW_ROWS = 1500  # Big-M rows that share their columns.
FEW_OPTIONAL_ROWS = 20_000  # Those that logic can do without, or that have columns of their own.
FEW_SETS, FEW_STEPS = 60, 8000  # Mixing sets are whole if they are this few, or have so few steps in all.
FIRST_STEPS = 8  # Otherwise each starts with so many, which then double.
JOINING = 10  # In one round, so many cuts join; and under logic, at least so many points.
COLUMNS_PER_ROUND = 30  # Of a table that is too large to compile.
ROWS_PER_GROUP = 20  # In one round of a pattern's completion.
MOST_SHARED_COLUMNS, DENSE = 1000, 0.2  # A group's rows share their columns if they are this few and this dense.

# Subproblems
SUBPROBLEM_ROWS = 1000  # Points are tested together up to so many rows,
TEST_BATCHES = 30, 60, 150, 800  # and a failure in one of these batches spares the rest.
DENSE_BLOCK, PROJECTED_AT_ONCE = 20_000, 1000  # The relaxation method takes so many entries, and points at a time.
PROJECTIONS, OVERSHOOT = 60, 1.8  # Its steps, and their length over the distance to a row.
EQUALITY_PENALTY = 100.0  # On missing an equality, beside 1 on the worst inequality.
WORTH_A_THREAD = 12  # From so many linear programs, two threads share them.
ENTRIES_AT_ONCE, ENTRIES_IN_CACHE = 2_000_000, 30_000  # Large arrays are worked on in pieces.

# Propagators
PAIRS, PAIRS_PER_WORK = 3_000_000, 200  # The most pairs of rows times columns; and those that count as one iteration.
WITNESSES = 2.5  # Rows are compared with the hardest points that weigh so many budgets.
REACHED = 0.02  # A bound needs no solve once a solution has come within this share of its range.
MANY_COLUMNS = 60  # With more, only the unbounded ones are tightened by solves.
COARSE = 0.25  # The share of the gap that such bounds may lose to fewer tangents.
PASS_WORK = 100_000  # Coefficient strengthening may take this much in one call: a few rows gain too little to show.
MOST_COMPARED = 2000  # So many rows are ranked for precedence, or put in order for their linear programs.
ORDERED = 0.8  # A group gets steps if this share of its pairs of rows are in order.

# Heuristics
DIVE_STEPS = 20, 3  # A dive fixes one in so many fractional binaries at a time; and once its budget is spent.
OVERDRAFT = 2.0  # It is broken off once it has spent so many budgets more.
PRICE_STEP, FADING = 2.0, 0.8  # In a round of the pump, a price rises by at most this; and the objective's factor.
NEIGHBOURS, PER_CHAIN = 60, 3  # A neighbourhood's first size, at least and for each mixing set.
SHRINK = 0.75  # Its factor if its branching does not finish,
GROWTH = {True: 1.15, False: 1.5}  # and otherwise, by whether it gained.
LEAST_CHANCE = 0.15  # It is drawn as if it gained at least this share of what the best one does.
BLUR, TIGHT_SHARE = 0.5, 0.05  # The deviation of a distance's logarithm; the nearest clauses that count as alike.
UNDECIDED = 0.2  # A relaxed binary within this of a half is free around the rounding.

# Tabu search
TABU_ENTRIES = 1e6  # It applies if a step compares no more values of rows, or pairs of variables, than this.
WORK_PER_TABLE, ENTRIES_PER_WORK = 4, 1000  # What a step counts as.
STALLS_PER_VARIABLE, MOST_STALLS = 30, 1200  # It ends after so many steps without a better point.
TENURE = 0.2  # A variable rests for up to this many steps, for each that could move the other way.
