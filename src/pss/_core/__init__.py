"""The three parts of every fit: reading the problem, solving it, and reporting."""
