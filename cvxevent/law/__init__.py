"""Solves for a normal law that have no closed form."""
