"""What the user has chosen: the options of a fit, and the ranks and noise levels that are given."""
