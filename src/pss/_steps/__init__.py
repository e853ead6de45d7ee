"""The steps that both methods use, one in each file."""
