"""A map and its error, from scattered points of a simulated field. Needs matplotlib."""

import matplotlib.pyplot as plt
import numpy as np

import markovgls as mg

rng = np.random.default_rng(0)
points = rng.random((3000, 2))
points = points[np.hypot(*(points - [0.65, 0.4]).T) > 0.15]  # a lake without stations
truth = mg.Matern((0.15, 0.07), 1.5) + mg.White(0.1)
y = 5 + mg.factor(truth, points, m=50).sample(rng=rng)

start = mg.Matern((0.1, 0.1), 1.5) + mg.White(1)
res = mg.fit(y, np.ones(len(y)), start, points, estimate="reml")
print(res.summary())

grid = np.dstack(np.meshgrid(*[np.linspace(0, 1, 80)] * 2)).reshape(-1, 2)
mean, std = res.predict(np.ones(len(grid)), grid, return_std=True)

figure, panels = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
limits = {"vmin": y.min(), "vmax": y.max()}
square = {"origin": "lower", "extent": (0, 1, 0, 1)}
panels[0].scatter(*points.T, c=y, s=5, **limits)
figure.colorbar(panels[1].imshow(mean.reshape(80, 80), **square, **limits))
figure.colorbar(panels[2].imshow(std.reshape(80, 80), cmap="magma", **square))
for axes, title in zip(panels, ("Data", "Kriged map", "Its standard deviation"), strict=True):
    axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
figure.savefig("kriged-map.png", dpi=80)
