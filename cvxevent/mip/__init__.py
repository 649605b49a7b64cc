"""The mixed-integer engine: one master problem, one loop, and plugins that tighten it and find
points.
"""
