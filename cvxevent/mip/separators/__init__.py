"""Each file adds rows that a solution of the master violates: `separate(state, solution) ->
bool`.
"""
