"""The result of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import _hypothesis, _plots, _summary
from ._cached import cached_property
from ._columns import substitute
from ._engines import engine_for
from ._gls import Outcome
from ._held import Held
from ._inputs.labels import Labels, read_only
from ._inputs.new_points import prepare_new
from ._inputs.options import check_count, check_number, check_version
from ._inputs.problem import Problem
from ._points import Points
from ._reduced import Reduced, norms
from ._typing import Array

if TYPE_CHECKING:
    from ._kriging import Kriging


class Filtered(NamedTuple):
    """One-step forecasts of y, what they missed by, and the standard deviation of that."""

    forecast: Any
    innovation: Any
    std: Any


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Coefficients, their errors, and what follows from them. Immutable and picklable.

    Names follow statsmodels. With k responses, `params` is (p, k), and a number for each response
    is (k,). Values a row come in the caller's order, and are computed when first asked for.
    With pandas input, arrays are labelled.
    """

    _params: Array  # (p, k)
    _outcome: Outcome
    _labels: Labels
    _nobs: int
    _covariance: Any
    _estimate: str | None
    _sigma: Array | None  # √scale for each response, if it was estimated
    _known_pass: Reduced | None
    _held: Held | None
    _covariance_bse: Mapping[str, Any] = field(default_factory=dict)
    _transform: Any = None  # turns a table into a design, for a fit from a formula

    def __repr__(self) -> str:
        return f"<markovgls.Result of {self.nobs} rows, {len(self._params)} columns, m={self.m}>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": 1,
            "params": self._params,
            "outcome": self._outcome._asdict(),
            "labels": self._labels._asdict(),
            "nobs": self._nobs,
            "covariance": self._covariance,
            "estimate": self._estimate,
            "sigma": self._sigma,
            "markov_fit": self._pass._asdict(),
            "data": self._held and self._held.problem.state(),
            "covariance_bse": dict(self._covariance_bse),
            "transform": self._transform,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        outcome = Outcome(**state["outcome"])
        held = state["data"] and Held(Problem.from_state(state["data"]), outcome.m)
        Result.__init__(
            self,
            state["params"],
            outcome,
            Labels(**state["labels"]),
            state["nobs"],
            state["covariance"],
            state["estimate"],
            state["sigma"],
            Reduced(**state["markov_fit"]),
            held,
            state["covariance_bse"],
            state["transform"],
        )

    @property
    def m(self) -> int:
        """The order of the Markov model behind `llf`, `wresid` and `filter`."""
        return self._outcome.m

    @property
    def method(self) -> str:
        """``"markov"`` for the m-connected estimate, else ``"auto"`` or ``"exact"``."""
        return self._outcome.method

    @property
    def cov_type(self) -> str:
        """``"sandwich"`` or ``"markov"``."""
        return self._outcome.cov_type

    @property
    def efficiency(self) -> float | None:
        """A lower bound on BLUE's variance over ours for any coefficient; None if not assessed."""
        return self._outcome.efficiency

    @property
    def iterations(self) -> int:
        """Conjugate-gradient steps taken beyond the m-connected estimate."""
        return self._outcome.iterations

    @property
    def nobs(self) -> int:
        """Rows used; for a vector field, observed components."""
        return self._nobs

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self._nobs - len(self._params)

    @property
    def covariance(self) -> Any:
        """As given, or as estimated by ML or REML. It can be passed to another fit."""
        return self._covariance

    @property
    def covariance_bse(self) -> dict[str, Any]:
        """Standard errors of the estimated `covariance.parameters`; NaN for one at a bound."""
        return dict(self._covariance_bse)

    @property
    def _sigmas(self) -> Array:
        return np.ones(self._params.shape[1]) if self._sigma is None else self._sigma

    @property
    def _errors(self) -> Array:
        return norms(self._outcome.root)[:, None] * self._sigmas

    @property
    def _df(self) -> float:
        """Of the reference distribution: Student's t if anything about K was estimated."""
        return math.inf if self._estimate is None else self.df_resid

    @property
    def _ratios(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._params / self._errors

    @property
    def params(self) -> Any:
        """The coefficients."""
        return self._labels.by_coefficient(self._params)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._labels.by_coefficient(self._errors)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self._labels.by_coefficient(self._ratios)

    @property
    def pvalues(self) -> Any:
        """Two-sided: normal if K is known, else Student's t with `df_resid`."""
        return self._labels.by_coefficient(_hypothesis.two_sided(self._ratios, self._df))

    @property
    def scale(self) -> Any:
        """The factor on K: estimated with ``estimate="scale"``, else 1."""
        return self._labels.by_response(self._sigmas**2)

    def cov_params(self) -> Any:
        """The dispersion of `params`: (p, p), or (k, p, p) for k responses.

        For a vector field it is that of ``params.ravel()``.
        """
        roots = self._sigmas[:, None, None] * self._outcome.root
        return self._labels.by_coefficient_rows(roots @ roots.transpose(0, 2, 1))

    def _interval(self, alpha: float) -> Array:
        if not 0 < check_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha}")
        half = _hypothesis.critical_value(alpha, self._df) * self._errors
        return np.stack([(self._params - half).T, (self._params + half).T], axis=-1)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Lower and upper limits at level 1 - alpha: (p, 2), or (k, p, 2) for k responses."""
        return self._labels.by_coefficient_rows(self._interval(alpha), [0, 1])

    def wald_test(self, R: Any, value: Any = 0.0) -> _hypothesis.WaldTest:
        """Test ``R @ params == value``: by χ² if K is known, else by F.

        `R` is (q, p) or (p,), or one or more column names, which stand for their coefficients.
        """
        return _hypothesis.wald_test(
            R, value, self._params, self._outcome.root, self._sigmas, self._df, self._labels
        )

    @cached_property
    def _pass(self) -> Reduced:
        return self._known_pass or self._data.reduced()

    @property
    def _llf(self) -> Array:
        reduced = self._pass
        if self._estimate != "scale":
            return reduced.loglikelihood(self._estimate == "reml")
        sigma = reduced.residual_norms / math.sqrt(self._nobs)
        return np.where(sigma > 0, reduced.loglikelihood(False, sigma + (sigma == 0)), np.inf)

    @property
    def llf(self) -> Any:
        """The maximised log-likelihood of the Markov model at `m`, restricted under REML.

        It is that of K itself only where the model is exact, as at m = n - 1.
        """
        return self._labels.by_response(self._llf)

    def _criterion(self, penalty: float) -> Any:
        count = len(self._params) + len(self._covariance_bse)
        return self._labels.by_response(-2 * self._llf + penalty * count)

    @property
    def aic(self) -> Any:
        """It counts the coefficients, and the noise parameters estimated by ML or REML."""
        return self._criterion(2.0)

    @property
    def bic(self) -> Any:
        """Like `aic`, with log `nobs` a parameter; log `df_resid` under REML."""
        return self._criterion(math.log(self.df_resid if self._estimate == "reml" else self._nobs))

    @property
    def _data(self) -> Held:
        if self._held is None:
            raise ValueError(
                "this result comes from a stream or from Dask and keeps no rows; compute "
                "y - X @ params yourself, or use markovgls.fit on the rows of interest"
            )
        return self._held

    @cached_property
    def _residuals(self) -> Array:
        problem = self._data.problem
        return read_only(
            substitute(problem.X, None, problem.y, self._params, problem.points.threads)[1]
        )

    @cached_property
    def _whitened(self) -> Array:
        return read_only(self._data.markov().whiten(self._residuals))

    def _by_row(self, values: Array) -> Any:
        return self._labels.by_row(values, self._data.problem.points)

    @property
    def resid(self) -> Any:
        """``y - X @ params``."""
        return self._by_row(self._residuals)

    @property
    def wresid(self) -> Any:
        """`resid` whitened at `m`: independent, with variance `scale`, if the model is right."""
        return self._by_row(self._whitened)

    @property
    def fittedvalues(self) -> Any:
        """``X @ params``."""
        return self._by_row(self._data.problem.X @ self._params)

    def _kriging(self, points: Points, X: Array) -> Kriging:
        from ._kriging import Kriging  # on first use, which keeps the import short

        return Kriging(self._data, self._outcome, self._params, self._sigmas, points, X)

    def predict(
        self, X_new: Any, t_new: Any, return_std: bool = False, *, groups: Any = None
    ) -> Any:
        """The mean plus the correlated noise at new times, given all the data (universal kriging).

        White noise and `yerr` are left out. The standard deviation includes the uncertainty of
        `params`, but not of estimated noise parameters. If the fit had groups, `groups` says which
        series each new row belongs to; an unseen label is a new, independent series.

        Returns the mean, or with `return_std` the mean and its standard deviation.
        """
        new = prepare_new(self._data.problem, X_new, t_new, groups, self._transform)
        kriging = self._kriging(new.points, new.X)
        mean = new.labels.by_row(kriging.mean(), new.points)
        if not return_std:
            return mean
        return mean, new.labels.by_row(kriging.std(), new.points)

    def smooth(self, return_std: bool = False) -> Any:
        """`predict` at the observed rows: the data with their white noise removed."""
        problem = self._data.problem
        kriging = self._kriging(problem.points, problem.X)
        mean = self._by_row(kriging.mean())
        return (mean, self._by_row(kriging.std())) if return_std else mean

    def filter(self, m: int | None = None) -> Filtered:
        """Forecast each y from the m rows before it, with `params` taken as known.

        By default m is that of the fit.
        """
        problem = self._data.problem
        if m is None:
            markov = self._data.markov()
        else:
            markov = engine_for(problem.noise, check_count(m, "m")).factor(problem.noise)
        std = np.sqrt(markov.alpha)[:, None]
        innovation = markov.whiten(self._residuals) * std
        return Filtered(
            *map(self._by_row, (problem.y - innovation, innovation, std * self._sigmas))
        )

    def simulate(
        self,
        X_new: Any,
        t_new: Any,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        white: bool = False,
        groups: Any = None,
    ) -> Array:
        """Draws of what `predict` estimates, conditional on the data, with `size` leading axes.

        With `white` they include White noise, as new observations would. `rng` is a
        `numpy.random.Generator` or a seed. For unconditional draws see `Factor.sample`.
        """
        new = prepare_new(self._data.problem, X_new, t_new, groups, self._transform)
        kriging = self._kriging(new.points, new.X)
        draws = kriging.draws(size, np.random.default_rng(rng), white)
        if self._labels.components:
            return draws.reshape(*draws.shape[:-2], -1, self._labels.components)
        return draws[..., 0] if self._labels.flat else draws

    def summary(self, alpha: float = 0.05) -> _summary.Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook."""
        return _summary.summarize(self, alpha)

    def plot(self, response: int = 0) -> Any:
        """A matplotlib figure: the fit, the residuals, and autocorrelations before and after
        whitening, for one response or one component."""
        return _plots.diagnostics(self, response)
