"""An undocumented offset in simulated positions with flicker noise. Needs matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

import markovgls as mg

rng = np.random.default_rng(0)
days = np.flatnonzero(rng.random(3000) > 0.1)
noise = mg.PowerLaw(0.5, 0.9995, variance=0.5) + mg.White(1.0)
y = days / 120 + 5.0 * (days >= 1800) + mg.factor(noise, days, "exact").sample(rng=rng)

X = mg.design.polynomial(days, 1, unit=365.25)
res = mg.fit(y, X, noise, days, estimate="reml", fixed="powerlaw.phi")
scan = res.scan_steps()
found = scan.at[scan.statistic.argmax()]
print(f"a step on day {found:.0f}, p = {scan.pvalue:.2g}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
top.plot(days, res.resid, ".", markersize=2)
top.set_ylabel("residual, mm")
scan.plot(bottom).set_xlabel("day")
figure.savefig("step-search.png", dpi=80)
