"""Kernels run over the rows of tall matrices."""
