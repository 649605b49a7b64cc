"""Which algorithms run on a model, and in what order."""
