"""The model as numbers, on which the engine, the search and the smoothed quantile work."""
