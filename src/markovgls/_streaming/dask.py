"""A fit over Dask collections."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Literal

from numpy.typing import ArrayLike

from .._convert.options import check_choice, check_count
from .._covariance.base import Covariance
from .._covariance.covariates import named_columns
from .._results.entry import announced, refuse_without_search
from .._results.fit import Fit
from .._results.result import Result
from .._runtime.errors import optional_module, warn_of
from .._runtime.float_errors import guarded
from .._runtime.records import replace
from .._runtime.types import Bounds, Columnar, CovType, Missing, TimesLike
from .estimation import fit_in_passes
from .overlaps import true_root
from .partitions import Partitions
from .stream import Stream


@guarded
def fit_dask(
    y: ArrayLike,
    X: ArrayLike | None,
    cov: Covariance,
    t: TimesLike | None = None,
    *,
    m: int | Literal["exact"],
    yerr: ArrayLike | None = None,
    estimate: Literal["scale", "ml", "reml"] | None = None,
    cov_type: CovType = "sandwich",
    missing: Missing = "raise",
    overlap: int = 10_000,
    covariates: Columnar | None = None,
    fixed: Iterable[str] | str = (),
    bounds: Mapping[str, Bounds] | None = None,
    df_method: Literal["satterthwaite", "residual"] = "satterthwaite",
) -> Result:
    """The fit of Dask arrays, or of columns of a Dask DataFrame, in time order.

    It runs on the current Dask scheduler. Partitions may be empty or shorter than m.

    Parameters
    ----------
    y, X, t, yerr : Dask collections
        Such as ``ddf["y"], ddf[["a", "b"]], ddf["t"]``, or ``ddf.index`` for t.
    overlap : int
        The rows that each partition sees on either side for ``cov_type="sandwich"`` at an integer
        m, which takes a second pass. It is an error if the covariance has not died out in them.
    estimate : None, "scale", "ml" or "reml"
        ML and REML need ``m="exact"``, and read the collections up to ten times.
    cov, m, cov_type, missing, covariates, fixed, bounds, df_method
        As in `Stream` and `fit`.

    Returns
    -------
    Result
        Without values a row.
    """
    optional_module("dask", "dask")
    check_choice(cov_type, "cov_type", "sandwich", "markov")
    check_choice(df_method, "df_method", "satterthwaite", "residual")
    is_search = check_choice(estimate, "estimate", None, "scale", "ml", "reml") in ("ml", "reml")
    overlap = check_count(overlap, "overlap")
    scale: Literal["scale"] | None = "scale" if estimate == "scale" else None
    empty = Stream(cov, m, estimate=scale, missing=missing, threads=1)
    if not is_search:
        refuse_without_search(fixed=fixed, bounds=bounds)
    elif m != "exact":
        raise ValueError(
            f"estimate={estimate!r} over Dask needs m='exact', and so a covariance with a hidden "
            "state; for any other, estimate the noise by fit on some of the rows"
        )
    given = {"y": y, "X": X, "t": t, "yerr": yerr}
    arguments = {name: value for name, value in given.items() if value is not None}
    partitions = Partitions(arguments, named_columns(cov._needs, covariates))
    if is_search:
        fit = fit_in_passes(
            partitions, empty, estimate, fixed=fixed, bounds=bounds, df_method=df_method
        )
        warn_of(fit.cautions)
        return Result(Fit.from_state(fit.state()))  # which holds on to no collection
    scan = partitions.scan(empty)
    fit = scan.whole._fit()
    if cov_type == "markov" or isinstance(m, str) or X is None:
        return announced(fit)
    root = true_root(partitions, scan, fit, m=int(m), overlap=overlap, missing=missing)
    return announced(replace(fit, outcome=fit.outcome._replace(root=root, cov_type="sandwich")))
