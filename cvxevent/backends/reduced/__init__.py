"""Fast re-solves of tasks with few degrees of freedom, on either stack."""
