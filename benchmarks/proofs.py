"""Global proofs of reliability designs, by the default route."""

import cvxevent as ce
from benchmarks import reliability_models
from benchmarks.timing import row, table

CALLS = [
    "youn_choi()",
    "youn_choi(joint=True)",
    "youn_choi(sigma=0.6, beta=2)",
    "youn_choi(1_000_000)",
    "cantilever()",
]

if __name__ == "__main__":
    table("Proofs", "model", "status", "value", "bound", "seconds")
    for call in CALLS:
        result = ce.solve(eval(call, vars(reliability_models)).problem(), time_limit=60)
        row(f"`{call}`", result.status, result.value, result.bound, f"{result.time:.1f}")
