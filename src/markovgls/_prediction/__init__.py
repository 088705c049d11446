"""Kriging, filtering and simulation."""
