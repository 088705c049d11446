"""The terms of a model: tests of the fixed ones, and predictions of the random ones."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._covariance.base import Covariance
from .._covariance.covariates import read
from .._covariance.panels import Constant, Random
from .._prediction.iterative import WARNING_MARGIN
from .._prediction.target import added_terms
from .._runtime.errors import optional_module, warn_of
from .._runtime.types import Array
from .fit import Fit
from .hypothesis import Estimate, WaldTest, wald_test

_TITLES = {None: "as coded", 2: "type II"}


def _apart_from(own: Array, others: Array, root: Array) -> Array:
    """Return the contrasts `own`, less the part that is correlated with the `others`."""
    weights = np.linalg.lstsq((others @ root).T, (own @ root).T, rcond=None)[0]
    return own - weights.T @ others


def anova(fit: Fit, estimate: Estimate, typ: int | None) -> Any:
    pandas = optional_module("pandas", "formula")
    if fit.curve is not None:
        raise ValueError("a curve has no terms to test; use wald_test, or compare two fits")
    if fit.params.shape[1] > 1:
        raise ValueError("anova takes one response; fit each alone, or use wald_test")
    if typ not in _TITLES:
        raise ValueError(f"typ must be None or 2, not {typ!r}; for type III, code with contr.sum")
    # The components of a vector field may each have their own coefficient for a column.
    p, d = len(fit.coefficients), (fit.labels.components or 1) if fit.labels.own else 1
    names = fit.labels._replace(own=False).coefficient_names(p // d)
    terms = fit.transform.terms if fit.transform else {name: [i] for i, name in enumerate(names)}
    factors, rows = fit.transform.factors if fit.transform and typ == 2 else {}, []

    def picking(columns: list[int]) -> Array:
        return np.eye(p).reshape(-1, d, p)[columns].reshape(-1, p)

    for name, columns in terms.items():
        above = [i for x in factors if factors[name] < factors[x] for i in terms.get(x, ())]
        matrix = picking(columns)
        if above:
            matrix = _apart_from(matrix, picking(above), fit.root)
        test = wald_test(estimate, matrix, 0.0)
        statistic = np.sum(test.statistic) / (test.df_num if test.df_denom == math.inf else 1)
        rows.append((statistic, np.sum(test.pvalue), test.df_num, test.df_denom))
    return pandas.DataFrame(rows, list(terms), pandas.Index(WaldTest._fields, name=_TITLES[typ]))


def _is_group_effect(term: Covariance) -> bool:
    return isinstance(term, Random) or (isinstance(term, Constant) and term.by is None)


def random_effects(fit: Fit) -> dict[Any, Any]:
    """Return G Zᵀ K⁻¹ r for each group, which is the best linear unbiased prediction."""
    points, labels, cov = fit.data.problem.points, fit.labels, fit.covariance
    added = added_terms(cov, 0) if isinstance(cov, Covariance) else []
    terms: list[Any] = [term for term, _ in added if _is_group_effect(term)]
    if not terms or points.group is None or labels.groups is None:
        raise ValueError(
            "random_effects needs groups, and a Constant or Random term that is added to the rest; "
            "smooth(part=...) predicts any other term. After an average it is the best form that "
            "needs one, so fit a form with a Constant yourself"
        )
    solver = fit.data.solver()
    solved = solver.solve(np.array(fit.residuals), solver.finest)
    warn_of(solved.cautions(WARNING_MARGIN * solver.finest, "the random effects"))
    firsts, parts, names = points.group_edges[:-1], [], []
    for term in terms:
        columns = [1.0, *(read(points, need)[:, None] for need in term._own_needs())]
        sums = np.array([np.add.reduceat(column * solved.V, firsts) for column in columns])
        G = term._matrix if isinstance(term, Random) else np.array([[term.variance]])
        parts.append(np.tensordot(G, sums, 1))
        names += ["Intercept", *getattr(term, "columns", ())]
    effects = np.concatenate(parts).swapaxes(0, 1)
    index = optional_module("pandas", "formula").Index(names) if labels.pandas else None
    groups = labels.groups[points.group[firsts].astype(int)]
    keys = list(groups) if groups.dtype.kind in "mM" else groups.tolist()
    pairs = zip(keys, effects[..., 0] if labels.flat else effects, strict=True)
    return {group: labels.wrap(effect, index) for group, effect in pairs}
