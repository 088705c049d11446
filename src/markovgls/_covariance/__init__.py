"""Covariance functions. Each expands into `terms`, which is all that the rest of the code sees."""
