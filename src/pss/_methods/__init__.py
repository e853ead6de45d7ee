"""The two estimators, the interface that they share, and the choice between them."""
