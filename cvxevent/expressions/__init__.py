"""Tools for CVXPY expression trees. They know nothing of domains, events or solvers."""
