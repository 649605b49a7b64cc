"""The check of points, the judge of claims, and the run that keeps what passes them."""
