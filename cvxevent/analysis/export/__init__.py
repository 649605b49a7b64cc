"""A problem as a file for another solver."""
