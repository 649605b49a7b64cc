"""Races against the tool that a user would pick for each kind of model."""
