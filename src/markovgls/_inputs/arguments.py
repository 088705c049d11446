"""The shapes that cov, y, X and yerr may have, and their rows in internal order."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._convert.arrays import as_floats, check_symmetric
from .._convert.units import convert_columns, unit_of, units_of
from .._covariance.base import Covariance
from .._covariance.continuous import White
from .._covariance.covariates import Columns, Need, read_covariates
from .._covariance.points import Points
from .._covariance.stored import Dense, frozen
from .._runtime.types import Array
from . import rows

_NO_TERMS = White(0.0)


def as_covariance(cov: Any) -> tuple[Any, Covariance, Array | None]:
    """What to report, the covariance to use, and variances for the diagonal."""
    if isinstance(cov, Covariance):
        return cov, cov, None
    if cov is None or callable(cov) or isinstance(cov, str) or np.ndim(cov) == 0:
        raise TypeError(
            "cov must be a covariance such as markovgls.Matern(3.0, 1.5), an (n, n) matrix or n "
            f"variances, not {cov!r}; wrap a function in Stationary, and a number in White. Only "
            "fit, from_formula, fit_each and curve_fit take 'auto'"
        )
    if (unit := unit_of(cov)) is not None:
        raise TypeError(f"cov is in {unit}; pass plain numbers, in the square of the unit of y")
    array = as_floats(cov, "cov")
    if array.ndim == 1:
        variances = frozen(array)
        return variances, _NO_TERMS, variances
    if array.ndim != 2 or len(array) != array.shape[1]:
        raise ValueError(
            f"cov must be a square matrix or a vector of variances, not of shape {array.shape}; "
            "wrap a band in Banded"
        )
    dense = Dense(array)
    if np.count_nonzero(array) == np.count_nonzero(np.diagonal(array)):
        return dense.array, _NO_TERMS, np.diagonal(dense.array)
    check_symmetric(array, "cov")
    return dense.array, dense, None


def as_response(y: Any, components: int | None) -> Array:
    array = as_floats(y, "y")
    if components is not None and array.shape[1:] != (components,):
        raise ValueError(
            f"cov is a field with {components} components, so y must have shape "
            f"(n, {components}), not {array.shape}"
        )
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"y must have shape (n,) or (n, k), not {array.shape}")
    return array


def as_design(X: Any, name: str, components: int | None) -> Array:
    array = as_floats(X, name)
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if not (array.ndim == 2 or (array.ndim == 3 and array.shape[1] == components)):
        shared = f", or (n, {components}, p) for shared coefficients" if components else ""
        raise ValueError(f"{name} must have shape (n, p) or (n,){shared}, not {array.shape}")
    if array.shape[-1] == 0:
        raise ValueError(
            f"{name} has no columns; pass None for a zero mean, or ones for a constant"
        )
    return array


def design_rows(X: Array, points: Points, components: int | None) -> Array:
    """The design in internal order. Own coefficients interleave as ``params.ravel()`` does."""
    if components is None:
        return X if points.rows is None else X[points.rows]
    if X.ndim == 3:
        return X[points.rows, points.component]
    design = np.zeros((points.n, X.shape[1], components))
    design[np.arange(points.n), :, points.component] = X[points.rows]
    return design.reshape(points.n, -1)


def response_rows(y: Array, points: Points) -> Array:
    if points.component is not None:
        return y[points.rows, points.component][:, None]
    y = y if points.rows is None else y[points.rows]
    return y[:, None] if y.ndim == 1 else y


def as_errors(yerr: Any, components: int | None) -> Array:
    array = as_floats(yerr, "yerr")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim > 1 and array.shape[1:] != (components,):
        raise ValueError(f"yerr must have one value a row, not shape {array.shape}")
    rows.refuse_negative(np.atleast_1d(array), "yerr")
    return array


def errors_in_order(columns: dict[str, Array], points: Points) -> Array | None:
    yerr = columns.get("yerr")
    if "cov" in columns:
        rows.refuse_negative(columns["cov"], "the variance in cov")
        yerr = np.sqrt(columns["cov"]) if yerr is None else np.hypot(np.sqrt(columns["cov"]), yerr)
    if yerr is None or points.rows is None:
        return yerr
    return yerr[points.rows] if yerr.ndim == 1 else yerr[points.rows, points.component]


def converted_covariates(
    needs: list[Need], named: dict[Any, Any], units: dict[Any, Any], later: bool
) -> Columns:
    columns = read_covariates(needs, named)
    for (name, labelled), (values, _) in columns.items():
        if not labelled:
            if not later and (own_units := units_of(named[name])) is not None:
                units[f"covariate {name}"] = own_units
            known = units.get(f"covariate {name}")
            values = convert_columns(values, units_of(named[name]), known, repr(name))
            columns[name, labelled] = values, None
    return columns
