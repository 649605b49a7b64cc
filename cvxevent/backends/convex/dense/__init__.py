"""An interior-point method for linear and quadratic programs with many dense rows.

Sparse factorisations get a small share of a processor's speed on those. Here nearly all the work is
one dense matrix product for each step.
"""
