"""The choice of route, and the way from a problem to coefficients and their dispersion."""
