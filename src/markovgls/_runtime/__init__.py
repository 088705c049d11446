"""Threads, the choice of kernels, errors, and other things that all layers use."""
