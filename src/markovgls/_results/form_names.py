"""Short names for the forms of noise in an average."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from .._covariance.arima import ARMA
from .._covariance.base import Covariance, Leaf, Sum
from .._covariance.continuous import Matern
from .average import Average
from .fit import Fit
from .tables import format_number


def form_of(cov: object, free: Container[str] | None = None) -> str:
    """Return a covariance without its values, but for shapes that are not `free`."""
    if not isinstance(cov, Covariance):
        return "stored"
    held: list[list[str]] = [[] for _ in cov._leaves()]
    for name, parameter in cov._parameters.items():
        if free is not None and name not in free:
            held[parameter.leaf].append(parameter.key)

    def named(node: Any, first: int) -> str:
        if isinstance(node, Leaf):
            details = ", ".join(_details(node, held[first]))
            return type(node).__name__ + (f"({details})" if details else "")
        leaves = node._leaves()
        if isinstance(node, Sum) and len(leaves) > 2 and len(set(map(type, leaves))) == 1:
            return f"{len(leaves)} {type(leaves[0]).__name__} terms"
        parts = (node.left, first), (node.right, first + len(node.left._leaves()))
        if isinstance(node, Sum):
            return " + ".join(named(*part) for part in parts)
        factors = [f"({named(x, i)})" if isinstance(x, Sum) else named(x, i) for x, i in parts]
        return " * ".join(factors)

    return named(cov, 0)


def _details(leaf: Leaf, held: list[str]) -> list[str]:
    """Return what tells a leaf from others of its class."""
    if isinstance(leaf, ARMA):
        return [str(len(leaf.ar)), str(len(leaf.ma))]
    shapes = [
        f"{key}={format_number(getattr(leaf, key), 3)}" for key in held if key in ("d", "length")
    ]
    return [f"nu={leaf.nu:g}", *shapes] if isinstance(leaf, Matern) else shapes


def form_name(fit: Fit) -> str:
    free = fit.estimates.transform.names if fit.estimates else fit.covariance_bse
    return form_of(fit.covariance, free)


def failure_notes(average: Average) -> tuple[str, ...]:
    if not average.failed:
        return ()
    return (f"These forms could not be fitted: {'; '.join(average.failed)}.",)
