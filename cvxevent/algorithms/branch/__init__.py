"""Branch and cut for any convex model: big-M rows and mixing sets, tightened under the cutoff."""
