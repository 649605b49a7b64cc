"""State that belongs to the whole process.

It is borrowed while any solve runs, and given back after the last.
"""
