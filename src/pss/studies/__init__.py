"""The paper's simulation studies and comparison methods, behind `pss study`. Nothing here is public API."""
