"""What is predicted: some terms of the covariance, at new rows beside the observed ones."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .._covariance.base import Covariance, Sum
from .._covariance.noise import Noise
from .._covariance.point_checks import check_points
from .._covariance.points import Points
from .._covariance.terms import Expansion, Kind
from .._inputs.problem import Problem
from .._inputs.rows import internal_order
from .._linalg.tall import substitute
from .._runtime.cached import cached_property
from .._runtime.records import replace
from .._runtime.types import Array


class Trend(NamedTuple):
    """X β at the new rows, where β has the dispersion root rootᵀ."""

    problem: Problem
    X: Array
    params: Array
    root: Array

    def residuals(self, *, with_spread: bool) -> Array:
        """Return y - X β at the observed rows; `with_spread`, X times the root beside that."""
        problem = self.problem
        weights = np.hstack([self.params, -self.root]) if with_spread else self.params
        return substitute(problem.X, None, problem.y, weights, problem.points.threads)[1]

    def added(self, kriged: Array) -> tuple[Array, Array]:
        """From the kriged `residuals`, return the mean and what each unit error of β adds."""
        k = self.params.shape[1]
        weights = np.hstack([-self.params, self.root])[:, : kriged.shape[1]]
        combined = substitute(self.X, None, kriged, weights, self.problem.points.threads)[1]
        return np.ascontiguousarray(combined[:, :k]), combined[:, k:]


class RowNoise(NamedTuple):
    """The white noise of the joint rows."""

    variances: Array  # of what each row has alone
    shared: Noise | None  # what the components of a site have in common


class Predictor(Protocol):
    def krige(self, values: Array) -> Array:
        """Return kᵀ K⁻¹ Z at the new rows, for Z the values."""

    def mean(self, trend: Trend) -> Array:
        """Return the mean of the trend and the signal together."""

    def mean_and_variance(self, trend: Trend) -> tuple[Array, Array]:
        """The variance is at unit scale, and includes that of the trend."""

    def errors(self, count: int, rng: np.random.Generator, white: bool) -> Array:
        """Return draws (new rows, count) of what `krige` misses."""


def added_terms(cov: Covariance, first: int) -> list[tuple[Covariance, frozenset[int]]]:
    """Return the terms of the sum as it was written, and the numbers of their leaves."""
    if isinstance(cov, Sum):
        first_of_right = first + len(cov.left._leaves())
        return added_terms(cov.left, first) + added_terms(cov.right, first_of_right)
    return [(cov, frozenset(range(first, first + len(cov._leaves()))))]


def _form(cov: Covariance) -> tuple[type, list[type]]:
    return type(cov), [type(leaf) for leaf in cov._leaves()]


def chosen_leaves(given: Covariance, start: object, part: Covariance) -> frozenset[int]:
    """Return the leaves of the terms that `part` names, by their estimated or starting values."""
    terms, chosen = added_terms(given, 0), frozenset[int]()
    earlier = added_terms(start, 0) if isinstance(start, Covariance) else terms
    for wanted, _ in added_terms(part, 0):
        unused = [(term, leaves) for term, leaves in terms + earlier if not leaves <= chosen]
        alike = {leaves for term, leaves in unused if _form(term) == _form(wanted)}
        matches = [leaves for term, leaves in unused if term == wanted]
        if not matches and len(alike) == 1:
            matches = list(alike)
        if not matches:
            raise ValueError(
                f"part has {wanted!r}, which does not name one term of the covariance; choose "
                f"from {[term for term, _ in terms]}"
            )
        chosen |= matches[0]
    return chosen


class Target:
    """`joint` is K over the n observed rows and then the new ones, which share no white noise."""

    def __init__(self, problem: Problem, new: Points, leaves: frozenset[int] | None) -> None:
        self.problem, self.new, self.n = problem, new, problem.points.n
        if Kind.STORED in problem.noise.original.kinds:
            raise ValueError(
                "a stored matrix or band says nothing about other times, nor which part of it is "
                "white; fit with a covariance function to predict or smooth"
            )
        correlated = problem.cov._correlated
        self.is_whole = leaves is None or leaves >= correlated
        self.leaves = correlated if leaves is None else correlated & leaves
        terms = (
            term
            for cov, its_leaves in added_terms(problem.cov, 0)
            if leaves is None or its_leaves <= leaves
            for term in cov._terms()
        )
        self.expansion = Expansion([term for term in terms if not term.is_white])

    @cached_property
    def joint(self) -> Noise:
        noise, new = self.problem.noise, self.new
        if (site := noise.points.site) is not None:
            new_site = np.arange(new.n) if new.site is None else new.site
            new = replace(new, site=new_site + site.max() + 1)
        yerr = None if noise.yerr is None else np.append(noise.yerr, np.zeros(new.n))
        return Noise(noise.original, noise.points.joined(new), yerr, tabulate=False)

    @cached_property
    def order(self) -> Array:
        """The numbers of the joint rows, in the order that the engines need."""
        points = self.joint.points
        sites, site = points.sites
        order = internal_order(sites)
        if order is None or sites.n == points.n:
            return np.arange(points.n) if order is None else order
        return np.argsort(np.argsort(order)[site], kind="stable")

    @cached_property
    def rank(self) -> Array:
        """The place of each joint row in `order`."""
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        return rank

    @cached_property
    def points(self) -> Points:
        """The joint points, in `order`."""
        points = self.joint.points.take(self.order)
        self.check(points)
        return points

    def check(self, points: Points) -> None:
        """Raise if the covariance does not suit the joint points."""
        expansion = self.problem.noise.original
        check_points(expansion, points)
        if not expansion.compiled:
            for leaf in self.problem.cov._leaves():
                leaf._check_rows(points, points.n)

    @cached_property
    def prior(self) -> Array:
        """The variance of the signal at each new row."""
        return Noise(self.expansion, self.new, tabulate=False).diagonal()

    def _white(self, points: Points) -> Noise:
        whole = self.problem.noise.original
        expansion = Expansion([term for term in whole.terms if term.is_white], whole.white)
        return Noise(expansion, points, tabulate=False)

    @cached_property
    def white(self) -> Array:
        """The variance of the white terms at each new row."""
        return self._white(replace(self.new, site=np.arange(self.new.n))).diagonal()

    def row_noise(self, white: bool) -> RowNoise:
        """The new rows have variances of their own only if the draws are to be `white`."""
        noise, shared = self._white(self.joint.points), None
        if noise.points.component is not None and noise.expansion.terms:
            variances = np.full(noise.points.n, noise.expansion.white)
            shared = Noise(Expansion(noise.expansion.terms), self.points)
        else:
            variances = noise.diagonal()
        if not white:
            variances[self.n :] = 0
        if self.joint.yerr is not None:
            variances += self.joint.yerr**2
        return RowNoise(variances, shared)
