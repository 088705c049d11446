"""Noise as the reading of a hidden Markov state, in the form that the state kernels run."""
