"""Search on the smoothed quantile, for few variables and many samples (Peña-Ordieres, Luedtke and
Wächter 2020).
"""
