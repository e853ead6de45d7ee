"""Linear algebra in the array API, over leading batch axes."""
