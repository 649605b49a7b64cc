"""The model as numbers: what the engine, the search and the smoothed quantile read."""
