"""A solved design on samples that it has not seen."""
