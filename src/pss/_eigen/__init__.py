"""The eigensolver: `routes.eigenpairs` is its one door, and `small` has the matrix functions built on that."""
