"""The signatures of the compiled kernels, for mypy. A test compares them with the sources."""
