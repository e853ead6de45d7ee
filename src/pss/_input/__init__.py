"""Turn the user's containers and options into validated data sets and settings."""
