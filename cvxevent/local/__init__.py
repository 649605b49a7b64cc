"""Methods that look for good points and prove nothing: search, smoothed quantile, SigVaR and
MPCC.
"""
