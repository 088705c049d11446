"""The entry points that take several results."""

from __future__ import annotations

from .._runtime.float_errors import guarded
from .average import Average
from .comparison import Comparison, comparison_of, refuse_other_means
from .result import Result


def _check_results(results: tuple[Result, ...], name: str) -> None:
    if len(results) < 2 or not all(isinstance(result, Result) for result in results):
        raise TypeError(f"{name} takes two or more results, as in {name}(first, second)")


@guarded
def compare(*results: Result) -> Comparison:
    """Log-likelihoods, information criteria and likelihood ratios of fits to the same rows.

    Parameters
    ----------
    *results : Result
        Two or more. Each is tested against the one before it.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        If the rows differ, if REML fits have different X or stand beside others, or if the
        likelihoods are too inexact to rank.

    Examples
    --------
    >>> y, X = 2 * np.sin(np.arange(60) / 3) + np.cos(np.arange(60) ** 2), np.ones(60)
    >>> fits = [mg.fit(y, X, cov, estimate="reml") for cov in (mg.White(1), mg.ARMA(0.1))]
    >>> bool(mg.compare(*fits).pvalue[1] < 0.05)
    True
    """
    _check_results(results, "compare")
    return comparison_of([result._fit for result in results])


@guarded
def average(*results: Result) -> Result:
    """One result from fits of one mean, to the same rows, under several forms of noise.

    The fits are weighed by ``exp(-AIC / 2)``. Coefficients, errors, intervals, tests and
    predictions allow for the spread between them. What belongs to one form, such as `covariance`,
    `llf`, residuals, `filter` and scans, is that of the best.

    Parameters
    ----------
    *results : Result
        Two or more. One that is an average itself brings all its forms.

    Returns
    -------
    Result
        Its `candidates` has the forms and their weights.

    Raises
    ------
    ValueError
        As `compare` does, and if the means differ.

    Examples
    --------
    >>> y, X = np.sin(np.arange(60) / 3) + np.cos(np.arange(60) ** 2), np.ones(60)
    >>> fits = [mg.fit(y, X, cov, estimate="reml") for cov in (mg.White(1), mg.ARMA(0.1))]
    >>> res = mg.average(*fits)
    >>> np.allclose(res.params, res.candidates.weight @ [fit.params for fit in fits])
    True
    """
    _check_results(results, "average")
    fits = [fit for x in results for fit in (x._average.fits if x._average else [x._fit])]
    comparison_of(fits)  # which raises if they cannot be ranked
    refuse_other_means(fits)
    mixed = Average(tuple(fits))
    return Result(mixed.best, mixed)
