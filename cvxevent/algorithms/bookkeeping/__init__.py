"""The model, the check of points, and the state of a solve."""
