"""Fits that never hold all their rows: streams, their checkpoints, and Dask."""
