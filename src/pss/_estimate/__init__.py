"""The steps of the estimators, one a file."""
