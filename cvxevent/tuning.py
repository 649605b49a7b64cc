"""The settings: which method a model gets, and how much effort. A tolerance of one method alone stays with it.

Numbers are in scaled units, and work is in weighted LP iterations (see `Meter`).
"""

from typing import Any

# Routing
DEFAULT_EFFORT = 120.0  # With no time_limit, "auto" gives up a proof after so many seconds.
SEARCH_FROM_BINARIES = 60  # Up to here, plain branch and bound is quicker than a search for its start.
BRIEF_SEARCH, SEARCH_PER_VARIABLE = 30_000, 20  # The work of that search, once it has a point.
MUCH_LOGIC = 1000  # From so many binaries under logic, it is thorough.
CROWD, CROWD_PER_VARIABLE = 600, 10  # Among so many points, a neighbourhood gains little over exchanges.
CUTS_FROM_POINTS = 500  # From here, Benders' cuts are quicker than the whole linear program.
LONG_TAIL = 200  # If so many points may be given up, no exchange of a few gains much, and branching does not end,
WIDE_EVENT = 10  # unless the event has fewer variables than this.
LAZY_ENTRIES, LAZY_ROWS_PER_VARIABLE = 200_000, 10  # From here, rows are evaluated and not compiled.
CVAR_ROWS, CVAR_ROWS_PER_VARIABLE = 2500, 3  # Below either, the plain CVaR form is as quick as its cuts.
CVAR_VARIABLES, CVAR_ROUNDS = 1000, 400  # The most for those cuts.
MOST_PARAMETERS = 20_000  # To compile for all values of the Parameters pays up to so many entries.
SCIP_VARIABLES, SCIP_ROWS = 40, 400  # Unasked, SCIP takes so many nonlinear variables and events' rows.

# The judge tries to refute a solver by so many nodes: more where they are cheap, or under indicators.
REFUTING_NODES, REFUTING_WORK = {True: 40, False: 12}, 10_000  # The second is in nodes times entries.

# The smoothed quantile
QUANTILE_POINTS = {True: 2000, False: 200}  # By whether the model is convex. With fewer, exchanges do as well.
SLSQP_VARIABLES, SLSQP_ROWS = 500, 1000  # It is dense, so it takes no more variables and ordinary rows.
SLSQP_PER_WORK = 40  # Its work is the cube of the variables' number over this.
QUANTILE_STARTS = {True: 3, False: 24}  # By whether the logic is AND.
QUANTILE_STARTS_ROWS, QUANTILE_PATIENCE = 2_000_000, 10  # The rows of all starts; and starts in a row with no gain.

# The search
SHAKES = 12  # It ends after so many in a row that gain nothing.
BRIEF_SOLVES = 12  # Those that follow the starts, if it is one of many or branching follows; with integers, none.
SMALL_MODEL_SOLVES = 200  # The least on few variables, where they are cheap.
WAYS_ROUND, RANDOM_STARTS = 14, 8  # Its starts under OR logic, and on a small nonconvex model.
RANDOM_VARIABLES, RANDOM_POINTS = 50, 600  # Random starts pay up to these; the points count only if it is convex.
HARD_BINARIES, FIRST_HARD_BINARIES = 150, 10_000  # The most in the hard form; and if it is convex and has no point.
BASELINE_ROWS, TAIL_ROUNDS = 3000, 30  # With more rows, the plain CVaR form costs more than the whole search.
MOST_LEVELS, MOST_TANGENTS = 30, 20  # Of a variable alpha, and of a concave cost.
FEW_NODES = 200  # How far a mixed-integer solve branches when it is one of many.

# Logic-based outer approximation
LOA_CHOICES, LOA_VARIABLES, LOA_TINY = 120, 300, 10  # The most; the last is for variables if there is no choice.
LOA_PATIENCE = 40  # Patterns in a row that gain nothing.
LOA_PATTERNS, LOA_RESTARTS = 4, 12  # At the end, the best patterns share these random starts.

# Seconds, and shares of the time that is left, for steps whose work cannot be counted
BEFORE_SCIP, SHARE_BEFORE_SCIP, SCIP_SECONDS = 2.0, 0.2, 10.0  # A local search, and then a global solve.
BASELINE_SHARE, FIRST_BASELINE_SHARE, ONE_SOLVE_SHARE = 0.4, 0.7, 0.5  # On a local solver; the second with no point.
TANGENT_SECONDS, TANGENT_SHARE = 30.0, 0.6  # The first tangent of a concave cost, over all patterns.
CERTIFYING_SECONDS = 10.0  # The judge's own branching, or as long again as the run has taken.
PROBE = 1.0  # The look for a nearly feasible point after a proof of infeasibility, likewise.
DETAILS_SECONDS, DIAGNOSIS_SHARE = 3.0, 0.5  # A diagnosis's entries or amounts, and one of its solves.
RERUN_SECONDS = 10.0  # To serve as much of a product as one table of new samples allows.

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

# The mixed-integer engine's tolerances
VIOLATED = 3e-7  # A little over a solver's own tolerance, and well inside the final check's.
WHOLE = 1e-6  # An integer this near to a whole number is whole.
NOISE = 1e-11  # A sum that cancels to this share of its terms is 0.
SAFETY = 1e-7  # A derived bound is widened by this share.
LEAST_M, LARGEST_M = 1e-5, 1e5  # A larger M times a solver's tolerance on binaries is no longer negligible.
WIDEST_BLOCK = 1e7  # The largest ratio of two coefficients in a subproblem.
NO_BOUND = 1e30  # Stands for an infinite M in sums, which are then capped or far below any bound.
FAR = 1e6  # A point this far out stands in for a ray.
GAP_MARGIN = 0.1  # The share of the gap that is left to rounding and to the outer approximation.

# The scheduler
WORK_PER_BINARY = 300  # What branching is expected to cost, in iterations of the master per free binary;
FEW_BINARIES, AS_IF_BINARIES = 30, 120  # nothing up to the first count, and then at least that of the second;
MOST_EXPECTED, MOST_GRANTED = 5e6, 1e6  # at most, for rewards and for the common share;
WORK_PER_LP = 25  # and at least, in solves of its linear relaxation.
SHARE = 0.03  # Of branching's work, expected or done, each plugin gets this share whatever it gains,
# a heuristic this much more of what is done, times the share of the gap that is left (more under logic or integers),
HEURISTIC_SHARE = {True: 0.5, False: 0.05}
REWARD = 1.0  # and this times the share of the gap, or of the sum of all M, that it removes.
WORTH_OF_M = 0.25
RENEWED, RENEWAL = 0.3, 0.03  # Once points close this share of the gap, a propagator has at least that credit.
LEAST_GAIN = 0.02  # Less counts as none; but any better point counts as this much.
GOOD_GAIN = 0.1  # After so much, a plugin is called again at once, and a neighbourhood moves on.
LEAST_BUDGET = 1000  # A plugin waits until it has this much.

# The loop
LP_ROUNDS = 60
FLAT = 0.01  # Separation stops when three rounds close less than this share of the gap.
WORTH_STEPS = 0.1  # Steps under logic must close this share of the gap that big-M rows leave.
RESTART = 0.6  # Branching starts again once the sum of all M has fallen to this share,
NEARLY_DONE = 0.25  # unless only this share of its gap is left.
# The options of HiGHS. Its own cuts pay on logic and on the user's integers, and otherwise slow the nodes down.
BRANCHING = LEAN | {"mip_pscost_minreliable": 3, "mip_allow_restart": False}
FEW_CUTS = {"mip_pool_soft_limit": 1, "mip_lp_age_limit": 2}
# A pattern's integer design need not be the best, since the master goes on to find that.
COMPLETION = LEAN | {"mip_max_nodes": 50, "mip_allow_restart": False}
COMPLETION_GAP, FIRST_POINT_WORK = 0.01, 30_000
FEW_SQUARES = 300  # Beyond so many, points are left to the search.
NODE_ITERATIONS = 40  # What a node counts as, since HiGHS tells no iterations while it runs.
LEAST_NODES = 40  # What lies between two of its pauses counts as at least so many, as a round of cuts at the root does.

# What is in the master from the start, and how fast the rest joins
FEW_ROWS, FEW_OPTIONAL_ROWS, FEW_SETS, FEW_STEPS = 1500, 20_000, 60, 8000
FIRST_STEPS, POINTS_PER_ROUND, CUTS_PER_ROUND, COLUMNS_PER_ROUND, ROWS_PER_GROUP = 8, 10, 10, 30, 20
MOST_SHARED_COLUMNS, DENSE = 1000, 0.2  # A group's rows share their columns if they are this few and this dense.

# Subproblems
SUBPROBLEM_ROWS = 1000  # Points are tested together up to so many rows,
TEST_BATCHES = 30, 60, 150, 800  # and a failure in one of these batches spares the rest.
DENSE_BLOCK, PROJECTED_AT_ONCE = 20_000, 1000  # The relaxation method takes so many entries, and points at a time.
PROJECTIONS, OVERSHOOT = 60, 1.8  # Its steps, and their length over the distance to a row.
EQUALITY_PENALTY = 100.0
WORTH_A_THREAD = 12  # From so many linear programs, two threads share them.
ENTRIES_AT_ONCE, ENTRIES_IN_CACHE = 2_000_000, 30_000

# Plugins
PAIRS, WITNESSES = 3_000_000, 2.5  # Pairs of rows times columns; the budgets that the hardest points weigh.
PAIRS_PER_WORK = 200
REACHED = 0.02  # A bound needs no solve once a solution has come within this share of its range.
MANY_COLUMNS = 60  # To tighten.
COARSE = 0.05  # The share of the gap that such bounds may lose to fewer tangents.
DIVE_STEPS = 20, 3  # A dive fixes one in so many fractional binaries at a time; and once its budget is spent.
OVERDRAFT = 2.0  # It is broken off once it has spent so many budgets more.
MOST_COMPARED = 2000  # So many rows are compared with each other.
ORDERED = 0.8  # A group gets steps if this share of its pairs of rows are in order.
SOFTNESS = 0.3, 0.1, 0.05, 0.02, 0.01, 0.003  # Reweighting charges 1 / (value + softness).
SPREAD = 1.3  # It applies if the relaxation gives up some of so many budgets' worth of points.
NEIGHBOURHOOD_WORK = 10_000  # With less, a neighbourhood only delays a proof.
RINS, NEAR = LEAN | {"mip_max_nodes": 200}, LEAN | FEW_CUTS | {"mip_max_nodes": 50}
NEIGHBOURS, PER_CHAIN = 60, 3  # A neighbourhood's first size, at least and for each mixing set.
SHRINK, GROWTH = 0.75, {True: 1.15, False: 1.5}  # If its branching does not finish; else by whether it gained.
LEAST_CHANCE = 0.15  # It is drawn as if it gained at least this share of what the best one does.
BLUR, TIGHT_SHARE = 0.5, 0.05  # The deviation of a distance's logarithm; the nearest clauses that count as alike.
UNDECIDED = 0.2  # A relaxed binary within this of a half is free around the rounding.
