"""Clause learning by CP-SAT (Perron, Didier and Gay 2023), for linear logic whose relaxation is
weak.
"""
