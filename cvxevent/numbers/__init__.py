"""Events as numbers, and how a problem that holds them becomes one that holds requirements."""
