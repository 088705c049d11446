"""How uncertain the noise parameters are, and what that does to the coefficients' errors."""

from __future__ import annotations

import numpy as np

from .._runtime.cached import cached_property
from .._runtime.types import Array
from .search import Peaks, Search, determined


class Curvature:
    """Of the likelihood that was maximised, at the peak of each problem. It is found on demand."""

    def __init__(self, search: Search, peaks: Peaks) -> None:
        self.search, self.peaks, self.names = search, peaks, search.space.names

    @cached_property
    def observed(self) -> Array:
        """The information in the coordinates, from differences of the gradient."""
        search, (owners, x, *_) = self.search, self.peaks
        count, steps = x.shape[1], search.steps(x, owners, 1e-5)
        moved = x[:, None] + np.eye(count + 1, count, -1) * steps[:, None]
        found = search.evaluate(moved.reshape(-1, count), np.repeat(owners, count + 1), True)
        g, valid = found.gradient.reshape(moved.shape), found.llf.reshape(len(x), -1) > -np.inf
        rows = (g[:, :1] - g[:, 1:]) / steps[:, :, None] * valid[:, 1:, None]
        return (rows + rows.swapaxes(1, 2)) / 2

    @cached_property
    def dispersion(self) -> tuple[Array, Array]:
        """Of the coordinates that are determined, with zeros elsewhere; and which those are."""
        known = determined(
            self.observed, self.search.inside(self.peaks), self.search.space.variances
        )
        both = known[:, None] & known[:, :, None]
        return np.linalg.inv(np.where(both, self.observed, np.eye(known.shape[1]))) * both, known

    def errors(self) -> Array:
        """Of the parameters (problems, free); NaN for one that is not determined."""
        with np.errstate(all="ignore"):
            dispersion, known = self.dispersion
            slopes = self.search.space.slopes(self.peaks.x, self.search.offsets(self.peaks.owners))
            errors = np.sqrt(np.einsum("sia,sij,sja->sa", slopes, dispersion, slopes))
        return np.where(known, errors, np.nan)
