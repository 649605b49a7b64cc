"""The probability of an event under a normal law, by the spherical-radial decomposition."""
