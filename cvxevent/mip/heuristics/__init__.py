"""Each file looks for a better incumbent: `run(state)`."""
