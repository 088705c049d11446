"""The experiment of Brimkulov, Jumabaeva and Baryktabasov, on 16 points in [-1, 1].

Prints median D-efficiencies, and draws det and trace of the dispersion against m. The paper does
not give its sampling points, so its own digits cannot be reproduced. Needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np

import markovgls as mg

ORDERS = range(6)


def gaussian(a):
    return mg.Gaussian((2 * a) ** -0.5)


def cosine(b):
    return mg.Cosine(2 * np.pi / b)


FAMILIES = {
    "exp(−aτ²)": [gaussian(a) for a in (3, 5, 10, 20, 50)],
    "exp(−aτ²) cos bτ": [
        gaussian(a) * cosine(b)
        for a, b in [(3, 10), (3, 20), (3, 50), (10, 10), (10, 30), (50, 20), (50, 50)]
    ],
    "exp(−aτ) cos bτ": [
        mg.Exponential(1 / a) * cosine(b) for a, b in [(1, 10), (1, 30), (5, 10), (5, 40), (25, 20)]
    ],
}
EVEN = np.linspace(-1, 1, 16)
POINTS = {
    "equidistant": EVEN,
    "uneven": EVEN + np.r_[0, np.random.default_rng(0).uniform(-0.05, 0.05, 14), 0],
}
MEANS = {
    "polynomials": lambda t: [mg.design.polynomial(t, degree) for degree in range(4)],
    "bells": lambda t: [mg.design.bell(t, theta**-0.5) for theta in (1, 3, 10)],
}

studies = {
    (spacing, mean, family): [mg.accuracy(X, cov, t, m=ORDERS) for cov in covs for X in designs(t)]
    for spacing, t in POINTS.items()
    for mean, designs in MEANS.items()
    for family, covs in FAMILIES.items()
}

print("| points | means | covariance |", " | ".join(f"m = {m}" for m in ORDERS), "| not monotone |")
print("| --- " * (len(ORDERS) + 4) + "|")
for key, found in studies.items():
    efficiency = np.array([study.efficiency[2:-1] for study in found])
    falls = (np.diff(efficiency) < -1e-6).any(axis=1)
    medians = (f"{value:.3f}" for value in np.median(efficiency, axis=0))
    print("|", " | ".join([*key, *medians, f"{falls.sum()} of {len(found)}"]), "|")

for spacing in POINTS:
    figure, panels = plt.subplots(2, 3, figsize=(10, 5.5), sharex=True, layout="constrained")
    for column, family in zip(panels.T, FAMILIES, strict=True):
        for axes, measure in zip(column, ("det", "trace"), strict=True):
            for mean, color in zip(MEANS, ("C0", "C1"), strict=True):
                values = np.array([getattr(s, measure) for s in studies[spacing, mean, family]])
                ratios = values[:, 2:-1] / values[:, -1:]
                axes.semilogy(ORDERS, ratios.T, color=color, alpha=0.3, linewidth=0.8)
                axes.semilogy(ORDERS, np.median(ratios, axis=0), "o-", color=color, label=mean)
            axes.set_ylabel(f"{measure} over BLUE's")
        column[0].set_title(family)
        column[1].set_xlabel("m")
    panels[0, 0].legend(title="median of")
    figure.suptitle(f"16 {spacing} points")
    figure.savefig(f"paper-{spacing}.png", dpi=80)
