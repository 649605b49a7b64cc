"""Each file narrows bounds and lowers M, for the points under the cutoff: `run(state)`."""
