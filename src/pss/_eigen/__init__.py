"""The eigensolver. `routes.eigenpairs` is its entry point, and `small` has the matrix functions built on it."""
