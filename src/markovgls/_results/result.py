"""The result of a fit, as callers see it: labelled, and in their own order of rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._convert.options import check_choice, check_count, sample_shape
from .._covariance.base import Covariance
from .._inputs.new_points import NewRows, design_of, prepare_new
from .._inputs.stages import ABSENT, Arguments
from .._prediction.forecasts import innovations
from .._prediction.kriging import Kriging
from .._prediction.leave_one_out import leave_one_out
from .._prediction.target import Target, chosen_leaves
from .._runtime.errors import optional_module
from .._runtime.float_errors import guarded
from .._runtime.types import Array, Columnar, Duration, Labelled, Seed, TimesLike
from .._solve.route import Purpose, choose_route
from . import hypothesis, plots, scans, terms
from .average import Average
from .comparison import Comparison, candidates_of
from .fit import Fit
from .hypothesis import TTest, WaldTest
from .intervals import noise_intervals
from .summary import Summary, summarize


class Filtered(NamedTuple):
    """What `Result.filter` returns.

    Attributes
    ----------
    forecast, innovation, std : shaped like y
        Each y from the rows before it, what that missed by, and the standard deviation of the miss.
    """

    forecast: Labelled
    innovation: Labelled
    std: Labelled


class LeftOut(NamedTuple):
    """What `Result.loo` returns.

    Attributes
    ----------
    mean, std : shaped like y
        Of each y given all the others, its own white noise and `yerr` included.
    """

    mean: Labelled
    std: Labelled


@dataclass(frozen=True, repr=False, eq=False)
@guarded
class Result:
    """Coefficients, their errors, and what follows from them. Immutable and picklable.

    Names follow statsmodels. With k responses, `params` is (p, k), and a number for each response
    is (k,). Per-row values come in the caller's order, and are computed when first asked for.
    With pandas input, arrays are labelled.
    """

    _fit: Fit  # of an average, the best
    _average: Average | None = None

    @property
    def _estimate(self) -> Fit | Average:
        return self._average or self._fit

    def _forms(self) -> list[tuple[float, Result]]:
        assert self._average is not None
        return [(weight, Result(fit)) for weight, fit in self._average.weighted]

    def __repr__(self) -> str:
        columns = len(self._fit.coefficients)
        return f"<markovgls.Result of {self.nobs} rows, {columns} columns, m={self.m}>"

    def __getstate__(self) -> dict[str, Any]:
        return self._fit.state() | {"average": self._average and self._average.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit, average = Fit.from_state(state), state.get("average")
        Result.__init__(self, fit, average and Average.from_state(average, fit))

    @property
    def m(self) -> int:
        """The order of the Markov model. On an exact route, one that suits `factor` here."""
        return self._fit.outcome.m

    @property
    def method(self) -> str:
        """``"markov"`` for the m-connected estimate, else ``"auto"`` or ``"exact"``."""
        return self._fit.outcome.method

    @property
    def cov_type(self) -> str:
        """``"sandwich"``, ``"markov"`` or ``"cluster"``."""
        return self._fit.outcome.cov_type

    @property
    def efficiency(self) -> float | None:
        """A lower bound on BLUE's variance over ours for any coefficient; None if there is none."""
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
        """`nobs` less the number of coefficients, and of an ARIMA's unknown starting values."""
        return self._fit.df_resid

    @property
    def df(self) -> Labelled:
        """The degrees of freedom of each coefficient's t ratio, shaped like `params`.

        They are infinite if K is known, `df_resid` if only its scale was estimated, and
        Satterthwaite's after ML or REML; Bell and McCaffrey's for clusters. An average has the
        weighted harmonic mean of its forms'.
        """
        return self._fit.labels.by_coefficient(self._estimate.each.df)

    @property
    def covariance(self) -> Any:
        """As given, or as estimated by ML or REML. It can be passed to another fit."""
        return self._fit.covariance

    @property
    def candidates(self) -> Comparison | None:
        """After `average` or ``cov="auto"``, the forms of noise with their `weight`; else None."""
        return None if self._average is None else candidates_of(self._average)

    @property
    def converged(self) -> bool:
        """Whether the search for the noise parameters ended at a peak that has been checked.

        It is true if nothing was searched for. If it is false, `fit` has warned and said why.
        """
        return self._fit.converged

    @property
    def covariance_bse(self) -> dict[str, Any]:
        """Standard errors of the estimated `covariance.parameters`; NaN for one at an edge of its
        range, or that the data do not determine."""
        return dict(self._fit.covariance_bse)

    def covariance_conf_int(
        self, alpha: float = 0.05
    ) -> dict[str, tuple[float | Duration, float | Duration]]:
        """Intervals for the estimated noise parameters, inside their valid ranges.

        Parameters
        ----------
        alpha : float
            The level is 1 - alpha.

        Returns
        -------
        dict of name to (low, high)
            A parameter that the data do not determine gets its whole range. An infinite
            timedelta is NaT.
        """
        return noise_intervals(self._fit, alpha)

    @property
    def params(self) -> Labelled:
        """The coefficients."""
        return self._fit.labels.by_coefficient(self._estimate.coefficients)

    @property
    def bse(self) -> Labelled:
        """Their standard errors."""
        return self._fit.labels.by_coefficient(self._estimate.errors)

    @property
    def tvalues(self) -> Labelled:
        """`params` over `bse`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self._estimate.coefficients / self._estimate.errors
        return self._fit.labels.by_coefficient(ratios)

    @property
    def pvalues(self) -> Labelled:
        """Two-sided, by Student's t with `df`, or by the mean of such tails in an average."""
        return self._fit.labels.by_coefficient(self._estimate.each.pvalue())

    @property
    def scale(self) -> Labelled:
        """The factor on K: estimated with ``estimate="scale"``, else 1."""
        return self._fit.labels.by_response(self._fit.sigmas**2)

    def cov_params(self) -> Labelled:
        """The dispersion of `params`.

        Returns
        -------
        (p, p) array, or (k, p, p) for k responses
            For a vector field it is that of ``params.ravel()``.
        """
        roots = self._estimate.roots
        return self._fit.labels.by_coefficient_rows(roots @ roots.transpose(0, 2, 1))

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Intervals for the coefficients, by Student's t with `df`.

        Parameters
        ----------
        alpha : float
            The level is 1 - alpha.

        Returns
        -------
        (p, 2) array, or (k, p, 2) for k responses
        """
        interval = self._estimate.each.interval(alpha).swapaxes(0, 1)
        return self._fit.labels.by_coefficient_rows(interval, [0, 1])

    def wald_test(self, R: ArrayLike | str | Sequence[str], value: ArrayLike = 0.0) -> WaldTest:
        """Test ``R @ params == value``: by χ² if K is known, else by F.

        Parameters
        ----------
        R : (q, p) or (p,) array, or one or more names of coefficients
            Labelled columns are matched by name.
        value : float or (q,) array

        Returns
        -------
        WaldTest
        """
        return hypothesis.wald_test(self._estimate, R, value)

    def t_test(
        self, R: ArrayLike | Columnar | str | Sequence[str], value: ArrayLike = 0.0
    ) -> TTest:
        """Estimate each row of ``R @ params``, and test whether it equals `value`.

        Parameters
        ----------
        R : (q, p) or (p,) array, names of coefficients, or a table of rows
            After a formula, a table with its variables stands for the means of those rows.
        value : float or (q,) array

        Returns
        -------
        TTest
        """
        return hypothesis.t_test(
            self._estimate, design_of(R, self._fit.transform, self._fit.labels), value
        )

    def anova(self, typ: Literal[2] | None = None) -> Labelled:
        """An F test of each term of the formula; needs pandas.

        Without a formula, each column of X is a term.

        Parameters
        ----------
        typ : None or 2
            None tests each term's coefficients as they are coded, given all the others: under
            ``A * B``, that is A at B's first level. 2 tests a term given those that do not contain
            it, and does not depend on the coding.

        Returns
        -------
        DataFrame
            A row for each term, with the fields of `WaldTest` as columns. If `df_denom` is
            infinite, the statistic is χ² over `df_num`.
        """
        return terms.anova(self._fit, self._estimate, typ)

    @property
    def random_effects(self) -> dict[Any, Labelled]:
        """Each group's predicted `Constant` and `Random` effects: intercept, then slopes."""
        return terms.random_effects(self._fit)

    def to_frame(self, alpha: float = 0.05) -> Labelled:
        """The table of coefficients; needs pandas.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.

        Returns
        -------
        DataFrame
            With the columns params, bse, df, tvalues, pvalues, lower and upper. Several responses
            are stacked under a two-level index.
        """
        optional_module("pandas", "formula")
        fit, each = self._fit, self._estimate.each
        parts = each.effect, each.sd, each.df, each.ratio(), each.pvalue()
        values = np.concatenate([np.stack(parts).T, each.interval(alpha).swapaxes(0, 1)], axis=-1)
        columns = ["params", "bse", "df", "tvalues", "pvalues", "lower", "upper"]
        return fit.labels._replace(pandas=True).by_coefficient_rows(values, columns)

    @property
    def llf(self) -> Labelled:
        """The maximised log-likelihood, restricted under REML.

        It is that of K itself for a series or a stored matrix, where the first call may take a
        dense factor. In space and at an integer m it may be a Markov model's; see `llf_error`.
        """
        return self._fit.labels.by_response(self._fit.llf)

    @property
    def llf_error(self) -> Labelled:
        """How far `llf` may be from that of K itself; None if not assessed, as at an integer m.

        On an exact route it is a bound, and about 0. Elsewhere it is an estimate, which takes some
        products with K.
        """
        error = self._fit.llf_error
        return None if error is None else self._fit.labels.by_response(error)

    @property
    def aic(self) -> Labelled:
        """It counts the coefficients, and the noise parameters estimated by ML or REML."""
        return self._fit.labels.by_response(self._fit.aic)

    @property
    def bic(self) -> Labelled:
        """Like `aic`, with log `nobs` a parameter; log `df_resid` under REML."""
        return self._fit.labels.by_response(self._fit.bic)

    def _by_row(self, values: Array) -> Labelled:
        return self._fit.labels.by_row(values, self._fit.data.problem.points)

    @property
    def resid(self) -> Labelled:
        """``y - X @ params``."""
        return self._by_row(self._fit.deviations)

    @property
    def wresid(self) -> Labelled:
        """`resid` whitened by the fit's factor: white, with variance `scale`, if that is exact."""
        return self._by_row(self._fit.whitened)

    @property
    def fittedvalues(self) -> Labelled:
        """``X @ params``."""
        return self._by_row(self._fit.mean)

    def _new_rows(
        self, X: Any, t: Any, groups: Any, covariates: Any, *, only_mean: bool = False
    ) -> NewRows:
        fit = self._fit
        given = Arguments(ABSENT, X, t, groups=groups, covariates=covariates)
        return prepare_new(
            fit.data.problem,
            given,
            transform=fit.transform,
            curve=fit.curve,
            params=fit.params,
            only_mean=only_mean,
        )

    def _predicted(self, new: NewRows, return_std: bool, white: bool, part: Any) -> Labelled:
        fit, leaves, (points, X, labels, offset) = self._fit, None, new
        if isinstance(part, Covariance):
            leaves = chosen_leaves(fit.covariance, fit.start, part)
            has_start = any(fit.data.problem.cov._leaves()[i]._diffuse for i in leaves)
            kept = labels.diffuse if has_start else 0  # the start belongs to the ARIMA
            X, offset = np.where(np.arange(X.shape[1]) < kept, X, 0.0), 0.0
        if not isinstance(part, Covariance) and check_choice(part, "part", None, "mean"):
            X, roots = X[:, labels.diffuse :], fit.roots
            roots = roots if fit.curve is None else roots[:, fit.curve.is_free]
            variances = np.square(X @ roots).sum(axis=2).T
            if white and return_std:
                variances += Target(fit.data.problem, points, None).white[:, None] * fit.sigmas**2
            moments = X @ fit.params[labels.diffuse :], np.sqrt(variances)
        else:
            kriging = Kriging(fit.data, fit.params, fit.sigmas, points, X, leaves)
            moments = kriging.mean_and_std(white) if return_std else (kriging.mean(), np.empty(0))
        mean = labels.by_row(moments[0] if fit.curve is None else moments[0] + offset, points)
        return (mean, labels.by_row(moments[1], points)) if return_std else mean

    def _mixed(self, of_form: Callable[[Result], Any], has_std: bool, part: Any) -> Labelled:
        """Return a prediction, with the spread between the forms. Terms are those of the best."""
        if self._average is None or isinstance(part, Covariance):
            return of_form(self)
        outcomes = [(weight, of_form(form)) for weight, form in self._forms()]
        if not has_std:
            return sum(weight * mean for weight, mean in outcomes)
        mean = sum(weight * own for weight, (own, _) in outcomes)
        return mean, sum(w * (std**2 + (own - mean) ** 2) for w, (own, std) in outcomes) ** 0.5

    def predict(
        self,
        X_new: ArrayLike | Columnar | None,
        t_new: TimesLike | str | list[str] | None = None,
        return_std: bool = False,
        *,
        groups: ArrayLike | str | None = None,
        covariates: Columnar | None = None,
        white: bool = False,
        part: Literal["mean"] | Covariance | None = None,
    ) -> Labelled:
        """The mean plus the correlated noise at new rows, given all the data (universal kriging).

        Parameters
        ----------
        X_new : (n_new, p) array, or after a formula a table of its variables
            Labelled columns are matched by name. It is None if X was. After `curve_fit` it is the
            new x.
        t_new : (n_new,) times or (n_new, k) positions
            After a formula it may name columns, and by default those of the fit.
        return_std : bool
            The standard deviation includes the uncertainty of `params`, but not that of estimated
            noise parameters.
        groups : (n_new,) labels, or a column's name
            Needed if the fit had groups. An unseen label is a new, independent series.
        covariates : table
            Needed if the covariance names columns. After a formula it is `X_new` by default.
        white : bool
            Whether the standard deviation includes the White terms, as for a new observation.
            `yerr` is always left out.
        part : "mean", or one or more terms of the covariance, optional
            Predict only ``X_new @ params``, which needs no times or groups; or only those terms.

        Returns
        -------
        mean : shaped like y, with n_new rows
        std : likewise, if `return_std`
        """

        def of_form(form: Result) -> Labelled:
            only_mean = isinstance(part, str) and part == "mean" and not (white and return_std)
            new = form._new_rows(X_new, t_new, groups, covariates, only_mean=only_mean)
            return form._predicted(new, return_std, white, part)

        return self._mixed(of_form, return_std, part)

    def smooth(
        self,
        return_std: bool = False,
        *,
        white: bool = False,
        part: Literal["mean"] | Covariance | None = None,
    ) -> Labelled:
        """`predict` at the observed rows: the data with their white noise removed.

        Parameters
        ----------
        return_std, white, part
            As in `predict`.

        Returns
        -------
        mean : shaped like y
        std : likewise, if `return_std`
        """

        def of_form(form: Result) -> Labelled:
            fit, problem = form._fit, form._fit.data.problem
            own = NewRows(problem.points, problem.X, fit.labels, fit.offset)
            return form._predicted(own, return_std, white, part)

        return self._mixed(of_form, return_std, part)

    def filter(self, m: int | None = None) -> Filtered:
        """Forecast each y from the rows before it, with `params` taken as known.

        Parameters
        ----------
        m : int, optional
            How many of those rows to use. By default as many as the fit: all, on an exact route.

        Returns
        -------
        Filtered
            Under an ARIMA with differences, a row that depends on a start which the earlier rows
            leave open has a NaN forecast and an infinite `std`.
        """
        fit, problem = self._fit, self._fit.data.problem
        if m is None:
            factor = fit.data.route.factor()
        else:
            factor = choose_route(problem.noise, check_count(m, "m"), Purpose.LIKELIHOOD).factor()
        innovation, std = innovations(problem, factor, fit.deviations)
        return Filtered(*map(self._by_row, (fit.y - innovation, innovation, std * fit.sigmas)))

    def simulate(
        self,
        X_new: ArrayLike | Columnar | None,
        t_new: TimesLike | str | list[str] | None = None,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Seed = None,
        white: bool = False,
        groups: ArrayLike | str | None = None,
        covariates: Columnar | None = None,
    ) -> Array:
        """Draws of what `predict` estimates, conditional on the data.

        For unconditional draws see `Factor.sample`.

        Parameters
        ----------
        X_new, t_new, groups, covariates
            As in `predict`.
        size : int or tuple of ints, optional
        rng : numpy.random.Generator or seed, optional
        white : bool
            Whether the draws include the White terms, as new observations would.

        Returns
        -------
        array
            Shaped like the mean of `predict`, after the leading axes `size`.
        """
        if self._average is not None:
            (weights, forms), shape = zip(*self._forms(), strict=True), sample_shape(size)
            rng, others = np.random.default_rng(rng), {"groups": groups, "covariates": covariates}
            pairs = zip(forms, rng.multinomial(math.prod(shape), weights).tolist(), strict=True)
            draws = np.concatenate(
                [x.simulate(X_new, t_new, n, rng=rng, white=white, **others) for x, n in pairs if n]
                or [forms[0].simulate(X_new, t_new, 0, white=white, **others)]
            )
            return rng.permutation(draws).reshape(*shape, *draws.shape[1:])
        new, fit = self._new_rows(X_new, t_new, groups, covariates), self._fit
        kriging = Kriging(fit.data, fit.params, fit.sigmas, new.points, new.X)
        draws = kriging.draws(size, np.random.default_rng(rng), white) + new.offset
        if fit.labels.components:
            return draws.reshape(*draws.shape[:-2], -1, fit.labels.components)
        return draws[..., 0] if fit.labels.flat else draws

    def loo(self) -> LeftOut:
        """Leave one out: each y given all the others, with `params` fitted again without it.

        The noise parameters stay as they are. It is exact on an exact route; elsewhere it is within
        1% of a standard deviation, or warns.

        Returns
        -------
        LeftOut
            A row that alone determines a coefficient has a NaN mean and an infinite `std`.
        """
        fit = self._fit
        mean, std = leave_one_out(fit.data, fit.params, fit.sigmas)
        return LeftOut(self._by_row(mean + fit.offset), self._by_row(std))

    def scan_steps(self) -> scans.Scan:
        """The fall in χ² from a step in the mean at each observed time after the first.

        In a vector series all components step at once, each by its own amount. With groups, all
        step by the same amount.

        Returns
        -------
        Scan
        """
        return scans.scan_steps(self._fit)

    def periodogram(self, frequencies: ArrayLike | None = None) -> scans.Scan:
        """The fall in χ² from a sinusoid at each frequency, under the fitted noise and beside X.

        With white noise and a constant mean it is twice the Lomb-Scargle power.

        Parameters
        ----------
        frequencies : (count,) array, optional
            In cycles a unit of t, or a day if t is dated. By default five for each cycle in the
            span, as far as the sampling resolves them; on even steps, up to a cycle in two.

        Returns
        -------
        Scan
        """
        return scans.periodogram(self._fit, frequencies)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the fit, which prints as text and shows as HTML in a notebook.

        Parameters
        ----------
        alpha : float
            The level of the intervals is 1 - alpha.

        Returns
        -------
        Summary
        """
        return summarize(self._fit, alpha, self._average)

    def plot(self, response: int = 0) -> plots.Figure:
        """The fit and its residuals, their spectrum or variogram against the model's, and their
        autocorrelation before and after whitening.

        Parameters
        ----------
        response : int
            Which response, or which component of a vector field.

        Returns
        -------
        matplotlib figure
        """
        return plots.diagnostics(self._fit, response)
