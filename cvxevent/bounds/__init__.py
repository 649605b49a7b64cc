"""Valid bounds on expressions, from which every M is derived."""
