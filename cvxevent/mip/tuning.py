"""The engine's settings. Numbers are in scaled units, and work in weighted LP iterations (see `Meter`)."""

from cvxevent.backends.convex.highs import LEAN, NO_HEURISTICS

# Tolerances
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
HEURISTIC_SHARE = 0.04  # a heuristic this much more of what is done,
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
DEAR = 15_000  # With less work, a local search and a neighbourhood only delay a proof.
RINS, NEAR = LEAN | NO_HEURISTICS | {"mip_max_nodes": 200}, LEAN | FEW_CUTS | {"mip_max_nodes": 50}
NEIGHBOURS, PER_CHAIN = 60, 3  # The second one's first size, at least and for each mixing set.
UNDECIDED = 0.2  # A relaxed binary within this of a half is free in it.
