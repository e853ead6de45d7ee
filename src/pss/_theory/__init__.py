"""Formulas of random matrix theory, unchecked; `pss.rmt` is their public face."""
