"""CVaR with many points, without a row for each."""
