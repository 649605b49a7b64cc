"""From CVXPY expressions to numbers, behind one interface that re-solves cheaply.

Knows nothing of events.
"""
