"""The adaptive method: the steps that are its own."""
