"""Inference by resampling the rows: the permutation test, and the stability of a fit."""
