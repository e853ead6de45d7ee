"""Formulas of random matrix theory, with no checks of their arguments. `pss.rmt` is the public interface."""
