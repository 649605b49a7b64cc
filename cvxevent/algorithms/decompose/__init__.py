"""Exact decomposition of linear models whose points differ only in their right-hand sides."""
