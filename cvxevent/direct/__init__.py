"""Solves of one form: a reformulation, a fixed pattern, a large CVaR, or a global solve by SCIP."""
