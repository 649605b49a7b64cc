"""Local search over where the event holds."""
