"""From what users hold to checked data sets."""
