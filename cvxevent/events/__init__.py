"""Event logic: the tree that users write, its normal form, and its value at a solution."""
