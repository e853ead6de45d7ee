"""The steps that `method="adaptive"` adds to the paper's."""
