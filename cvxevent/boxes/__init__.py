"""Branch and bound on boxes of the design, for models with few variables and many points."""
