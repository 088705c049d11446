"""A trend and a cycle in a million unevenly spaced, correlated points."""

import numpy as np

import markovgls as mg

rng = np.random.default_rng(0)
t = np.cumsum(rng.uniform(0.5, 1.5, 1_000_000))
X = np.hstack([mg.design.polynomial(t, 1, unit=1e6), mg.design.harmonics(t, period=365.25)])
cov = mg.Matern(length=300.0, nu=1.5) + mg.White(0.1)
truth = [10.0, 2.0, 0.5, 0.0]
y = X @ truth + mg.factor(cov, t, "exact").sample(rng=rng)

guess = mg.Matern(length=10.0, nu=1.5) + mg.White(1.0)
res = mg.fit(y, X, guess, t, estimate="reml")
print(res.summary())
