"""Looking at a model before and after it is solved."""
