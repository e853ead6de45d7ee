"""The entry points that fit, and the three parts of every fit: reading the problem, solving it, and reporting."""
