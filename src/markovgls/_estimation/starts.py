"""Where a search starts: the user's values, a grid that suits the data, and the leaves' guesses."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .._covariance.base import Leaf
from .._runtime.cached import cached_property
from .._runtime.types import Array
from .residuals import Residuals
from .transform import ParameterTransform

_SHARES = 5.0  # the range of the logarithm of a term's share in the variance


@functools.lru_cache(maxsize=32)
def even_points(count: int, dimensions: int) -> Array:
    """Return points that fill the unit cube evenly: multiples of the generalised golden ratio."""
    if dimensions == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


@functools.lru_cache(maxsize=32)
def nearest_points(count: int, dimensions: int) -> Array:
    """Return a few neighbours of each of the `even_points`."""
    cube = even_points(count, dimensions)
    distances = np.square(cube[:, None] - cube).sum(axis=2)
    return np.argsort(distances, axis=1, kind="stable")[:, : 2 + min(dimensions, 3)].copy()


@functools.lru_cache(maxsize=32)
def _grid(count: int, levels: tuple[float, ...], terms: int) -> tuple[Array, Array]:
    """Return places from 0 to 1 on axes with so many `levels`, and the terms' shares."""
    cube, steps = even_points(count, len(levels) + max(terms - 1, 0)), np.array(levels)
    places, shares = cube[:, : len(levels)], np.ones((count, terms))
    places = np.where(steps > 0, (np.floor(places * steps) + 0.5) / steps.clip(1), places)
    shares[:, :-1] = np.exp(_SHARES * (2 * cube[:, len(levels) :] - 1))
    return places, shares / shares.sum(axis=1, keepdims=True)


class _Guess(NamedTuple):
    leaf: int
    columns: list[int]  # of the working values
    values: list[float]


class Starts:
    """Each axis of a unit cube moves one coordinate over its spread, or the share of one term."""

    def __init__(self, transform: ParameterTransform, residuals: Residuals) -> None:
        self.transform, self.residuals = transform, residuals
        self._guesses: dict[int, list[_Guess]] = {}
        self.centre = np.where(np.isnan(transform.centre), transform.start, transform.centre)
        self.spread = np.full((2, transform.size), np.nan)
        self._sharpest = self.spread[0].copy()
        self._levels = np.zeros(transform.size)
        cycles = {i for i, leaf in enumerate(transform.cov._leaves()) if leaf._cycle()}
        for coordinates, leaf, own in transform.blocks:
            self._levels[own] = coordinates.levels
            if coordinates.spread is not None:
                self.spread[0, own], self.spread[1, own] = coordinates.spread
            if coordinates.sharpest is not None and cycles & transform.in_terms_with(leaf):
                self._sharpest[own] = coordinates.sharpest
        self.spread = self.spread.clip(transform.low[0], transform.high[0])
        self.axes = np.flatnonzero(~np.isnan(self.spread[0]))
        self.has_sharp_cycles = not np.isnan(self._sharpest).all()
        self.terms = np.array(sorted(set(transform.leaf_of[transform.carries].tolist())))
        self.dimensions = len(self.axes) + max(len(self.terms) - 1, 0)

    def given(self) -> Array:
        """Return the user's start (problems, 1 or 2, size), and that with the size of the data."""
        transform, start = self.transform, self.transform.start
        if transform.can_rescale or not len(self.terms):
            return start[:, None]
        sizes = np.abs(start[:, transform.carries]) ** (1 / transform.powers[transform.carries])
        largest = sizes.max(axis=1)
        resized = transform.chart.rescaled(start, 1 / np.where(largest > 0, largest, 1))
        return np.concatenate([start[:, None], resized[:, None]], axis=1)

    def _with_shares(self, x: Array, shares: Array) -> Array:
        """Multiply each term of x (problems, points, size) by its share (points, terms)."""
        if len(self.terms) < 2:
            return x
        term = np.searchsorted(self.terms, self.transform.leaf_of).clip(0, len(self.terms) - 1)
        return x * shares[:, term] ** self.transform.powers

    def middle(self) -> Array:
        """Return the centre (problems, 1, size), at which all terms have equal shares."""
        shares = np.ones((1, len(self.terms))) / max(len(self.terms), 1)
        return self._with_shares(self.centre[:, None], shares)

    def sharpened(self, x: Array) -> Array:
        """Return points (problems, count, size) at the shapes that show their cycles best."""
        return np.where(np.isnan(self._sharpest), x, self._sharpest)

    def grid(self, count: int) -> Array:
        """Return points (problems, count, size). What no axis moves stays at the centre."""
        places, shares = _grid(count, tuple(self._levels[self.axes].tolist()), len(self.terms))
        x = np.repeat(self.centre[:, None], count, axis=1)
        low, high = self.spread[:, self.axes]
        x[:, :, self.axes] = low + (high - low) * places
        return self._with_shares(x, shares)

    @cached_property
    def guessing_leaves(self) -> list[tuple[int, Leaf]]:
        leaves = enumerate(self.transform.cov._leaves())
        return [
            (i, leaf) for i, leaf in leaves if leaf._has_guesses and i in self.transform.leaf_of
        ]

    def _guesses_for(self, owner: int) -> list[_Guess]:
        if owner not in self._guesses:
            parameters = self.transform.cov._parameters.values()
            column_of = {(p.leaf, p.key): i for i, p in enumerate(parameters)}
            series = self.residuals.series(owner)
            guesses = (
                _Guess(number, [column_of[number, key] for key in guess], list(guess.values()))
                for number, leaf in self.guessing_leaves
                for guess in leaf._guesses(*series)
            )
            self._guesses[owner] = [x for x in guesses if self.transform.free[x.columns].any()]
        return self._guesses[owner]

    def guesses(self, bases: Array, owners: Array, leaf: int | None = None) -> tuple[Array, Array]:
        """Return the guesses of one leaf or of all, put into the bases (problems, count, size).

        The points are (guesses, count, size), and come with their owners.
        """
        transform, count = self.transform, bases.shape[1]
        chosen = [
            (place, guess)
            for place, owner in enumerate(owners.tolist())
            for guess in self._guesses_for(owner)
            if leaf in (None, guess.leaf)
        ]
        places = np.array([place for place, _ in chosen], dtype=int)
        each = owners[places].repeat(count)
        values = transform.values(bases[places].reshape(-1, transform.size), each)
        for i, (_, guess) in enumerate(chosen):
            values[i * count : (i + 1) * count, guess.columns] = guess.values
        return transform.locate(values, each).reshape(-1, count, transform.size), owners[places]
