"""The result of a fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._convert.options import check_choice, check_count
from .._covariance.base import Covariance
from .._covariance.points import Points
from .._inputs.labels import Labels
from .._inputs.new_points import NewRows, prepare_new
from .._prediction.kriging import Kriging
from .._prediction.target import Target, chosen_leaves
from .._runtime.errors import guarded
from .._runtime.types import Array
from .._solve.route import engine_for
from . import hypothesis, plots
from .fit import Fit
from .summary import Summary, summarize


class Filtered(NamedTuple):
    """One-step forecasts of y, what they missed by, and the standard deviation of that."""

    forecast: Any
    innovation: Any
    std: Any


@guarded
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Coefficients, their errors, and what follows from them. Immutable and picklable.

    Names follow statsmodels. With k responses, `params` is (p, k), and a number for each response
    is (k,). Values a row come in the caller's order, and are computed when first asked for.
    With pandas input, arrays are labelled.
    """

    _fit: Fit

    def __repr__(self) -> str:
        return (
            f"<markovgls.Result of {self.nobs} rows, {len(self._fit.params)} columns, m={self.m}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return self._fit.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Result.__init__(self, Fit.from_state(state))

    @property
    def m(self) -> int:
        """The order of the Markov model behind `llf`, `wresid` and `filter`."""
        return self._fit.outcome.m

    @property
    def method(self) -> str:
        """``"markov"`` for the m-connected estimate, else ``"auto"`` or ``"exact"``."""
        return self._fit.outcome.method

    @property
    def cov_type(self) -> str:
        """``"sandwich"`` or ``"markov"``."""
        return self._fit.outcome.cov_type

    @property
    def efficiency(self) -> float | None:
        """A lower bound on BLUE's variance over ours for any coefficient; None if not assessed."""
        return self._fit.outcome.efficiency

    @property
    def iterations(self) -> int:
        """Conjugate-gradient steps taken beyond the m-connected estimate."""
        return self._fit.outcome.iterations

    @property
    def nobs(self) -> int:
        """Rows used; for a vector field, observed components."""
        return self._fit.nobs

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self._fit.nobs - len(self._fit.params)

    @property
    def covariance(self) -> Any:
        """As given, or as estimated by ML or REML. It can be passed to another fit."""
        return self._fit.covariance

    @property
    def covariance_bse(self) -> dict[str, Any]:
        """Standard errors of the estimated `covariance.parameters`; NaN for one at a bound."""
        return dict(self._fit.covariance_bse)

    @property
    def params(self) -> Any:
        """The coefficients."""
        return self._fit.labels.by_coefficient(self._fit.coefficients)

    @property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._fit.labels.by_coefficient(self._fit.errors)

    @property
    def tvalues(self) -> Any:
        """`params` over `bse`."""
        return self._fit.labels.by_coefficient(self._fit.ratios)

    @property
    def pvalues(self) -> Any:
        """Two-sided: normal if K is known, else Student's t with `df_resid`."""
        return self._fit.labels.by_coefficient(hypothesis.two_sided(self._fit.ratios, self._fit.df))

    @property
    def scale(self) -> Any:
        """The factor on K: estimated with ``estimate="scale"``, else 1."""
        return self._fit.labels.by_response(self._fit.sigmas**2)

    def cov_params(self) -> Any:
        """The dispersion of `params`: (p, p), or (k, p, p) for k responses.

        For a vector field it is that of ``params.ravel()``.
        """
        roots = self._fit.sigmas[:, None, None] * self._fit.root
        return self._fit.labels.by_coefficient_rows(roots @ roots.transpose(0, 2, 1))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Lower and upper limits at level 1 - alpha: (p, 2), or (k, p, 2) for k responses."""
        return self._fit.labels.by_coefficient_rows(self._fit.interval(alpha), [0, 1])

    def wald_test(self, R: Any, value: Any = 0.0) -> hypothesis.WaldTest:
        """Test ``R @ params == value``: by χ² if K is known, else by F.

        `R` is (q, p) or (p,), or one or more column names, which stand for their coefficients.
        """
        return hypothesis.wald_test(
            R,
            value,
            self._fit.coefficients,
            self._fit.root,
            self._fit.sigmas,
            self._fit.df,
            self._fit.labels,
        )

    @property
    def llf(self) -> Any:
        """The maximised log-likelihood of the Markov model at `m`, restricted under REML.

        It is that of K itself only where the model is exact, as at m = n - 1.
        """
        return self._fit.labels.by_response(self._fit.llf)

    @property
    def llf_error(self) -> Any:
        """How far `llf` may be from that of K itself; None if not assessed, as at an integer m."""
        error = self._fit.llf_error
        return None if error is None else self._fit.labels.by_response(error)

    @property
    def aic(self) -> Any:
        """It counts the coefficients, and the noise parameters estimated by ML or REML."""
        return self._fit.labels.by_response(self._fit.aic)

    @property
    def bic(self) -> Any:
        """Like `aic`, with log `nobs` a parameter; log `df_resid` under REML."""
        return self._fit.labels.by_response(self._fit.bic)

    def _by_row(self, values: Array) -> Any:
        return self._fit.labels.by_row(values, self._fit.data.problem.points)

    @property
    def resid(self) -> Any:
        """``y - X @ params``."""
        return self._by_row(
            self._fit.data.problem.y - self._fit.mean
            if self._fit.labels.hidden
            else self._fit.residuals
        )

    @property
    def wresid(self) -> Any:
        """`resid` whitened at `m`: independent, with variance `scale`, if the model is right."""
        return self._by_row(self._fit.whitened)

    @property
    def fittedvalues(self) -> Any:
        """``X @ params``."""
        return self._by_row(self._fit.mean)

    def _predicted(
        self, points: Points, X: Array, labels: Labels, return_std: bool, white: bool, part: Any
    ) -> Any:
        fit, leaves = self._fit, None
        if isinstance(part, Covariance):
            leaves = chosen_leaves(fit.covariance, fit.start, part)
            diffuse = any(fit.data.problem.cov._leaves()[i]._hidden for i in leaves)
            X = X * (diffuse & (np.arange(X.shape[1]) < labels.hidden))
        if not isinstance(part, Covariance) and check_choice(part, "part", None, "mean"):
            X = X[:, labels.hidden :]
            variances = np.square(X @ fit.root).sum(axis=1)
            variances += Target(fit.data.problem, points, None).white if white else 0
            found = X @ fit.coefficients, np.sqrt(variances)[:, None] * fit.sigmas
        else:
            kriging = Kriging(fit.data, fit.params, fit.sigmas, points, X, leaves)
            if not return_std:
                return labels.by_row(kriging.mean(), points)
            found = kriging.mean_and_std(white)
        mean, std = (labels.by_row(values, points) for values in found)
        return (mean, std) if return_std else mean

    def predict(
        self,
        X_new: Any,
        t_new: Any = None,
        return_std: bool = False,
        *,
        groups: Any = None,
        covariates: Any = None,
        white: bool = False,
        part: Any = None,
    ) -> Any:
        """Predict."""
        return self._predicted(
            *self._new_rows(X_new, t_new, groups, covariates), return_std, white, part
        )

    def _new_rows(self, X: Any, t: Any, groups: Any, covariates: Any) -> NewRows:
        return prepare_new(
            self._fit.data.problem, X, t, groups, covariates, self._fit.transform, self._fit.params
        )

    def smooth(self, return_std: bool = False, *, white: bool = False, part: Any = None) -> Any:
        """`predict` at the observed rows: the data with their white noise removed."""
        problem = self._fit.data.problem
        return self._predicted(problem.points, problem.X, self._fit.labels, return_std, white, part)

    def filter(self, m: int | None = None) -> Filtered:
        """Forecast each y from the m rows before it, with `params` taken as known.

        By default m is that of the fit.
        """
        problem = self._fit.data.problem
        if m is None:
            markov = self._fit.data.markov()
        else:
            markov = engine_for(problem.noise, check_count(m, "m")).factor(problem.noise)
        std = np.sqrt(markov.alpha)[:, None]
        innovation = markov.whiten(self._fit.residuals) * std
        return Filtered(
            *map(self._by_row, (problem.y - innovation, innovation, std * self._fit.sigmas))
        )

    def simulate(
        self,
        X_new: Any,
        t_new: Any = None,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        white: bool = False,
        groups: Any = None,
        covariates: Any = None,
    ) -> Array:
        """Draws of what `predict` estimates, conditional on the data, with `size` leading axes.

        With `white` they include White noise, as new observations would. `rng` is a
        `numpy.random.Generator` or a seed. For unconditional draws see `Factor.sample`.
        """
        new, fit = self._new_rows(X_new, t_new, groups, covariates), self._fit
        kriging = Kriging(fit.data, fit.params, fit.sigmas, new.points, new.X)
        draws = kriging.draws(size, np.random.default_rng(rng), white)
        if self._fit.labels.components:
            return draws.reshape(*draws.shape[:-2], -1, self._fit.labels.components)
        return draws[..., 0] if self._fit.labels.flat else draws

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook."""
        return summarize(self._fit, alpha)

    def plot(self, response: int = 0) -> Any:
        """A matplotlib figure: the fit, the residuals, and autocorrelations before and after
        whitening, for one response or one component."""
        return plots.diagnostics(self._fit, response)
