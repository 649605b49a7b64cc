"""The convex stack: one standard form, its scaling, and a thin adapter for each solver."""
