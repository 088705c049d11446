"""Compiled kernels: numbers in, numbers and a status out."""
