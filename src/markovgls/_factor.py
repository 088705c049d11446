"""The Markov factor of a covariance, and its band inverse."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._convert.arrays import as_finite
from ._convert.options import check_count, sample_shape
from ._covariance.base import Covariance
from ._covariance.points import Points
from ._covariance.stored import clear_unused_corner
from ._engines.sliding import SlidingEngine
from ._inputs.labels import read_only, to_caller_order
from ._inputs.problem import Problem, prepare
from ._inputs.stages import ABSENT
from ._linalg.dense import symmetrized
from ._linalg.markov import Markov
from ._runtime.float_errors import guarded
from ._runtime.limits import refuse_if_large
from ._runtime.pickling import checked_state
from ._runtime.types import Array, Columnar, Ordering, Seed, TimesLike
from ._solve.exact_factor import ExactFactor
from ._solve.route import Purpose, choose_route

if TYPE_CHECKING:
    from scipy.sparse import sparray

_NOT_BANDED = (
    "the inverse for points in space is sparse, not banded; use factor(...).precision() for a "
    "scipy.sparse array"
)


def _band_storage(shape: tuple[int, ...], lower: bool, out: Array | None) -> Array:
    """Return `out`, or a new array, ready for the band of a gamma of shape (n, width).

    It is (width + 1, n) in Fortran order, with the unused corner zero.
    """
    n, width = shape
    if out is None:
        refuse_if_large(f"a band of {width + 1:,} × {n:,}", "use a smaller m", doubles=n * width)
        out = np.empty((width + 1, n), order="F")
    elif not isinstance(out, np.ndarray) or out.dtype != np.float64:
        raise TypeError("out must be a float64 array; make one with numpy.empty(shape, order='F')")
    elif out.shape != (width + 1, n) or not (out.flags.f_contiguous and out.flags.behaved):
        raise ValueError(
            f"out must be writable, in Fortran order and of shape {(width + 1, n)}; make one "
            f"with numpy.empty({(width + 1, n)}, order='F')"
        )
    clear_unused_corner(out, lower)
    return out


def _in_caller_order(markov: Markov, points: Points) -> Markov:
    """Positions are reordered internally; a public factor speaks of the caller's rows."""
    if points.dim == 1:
        return markov
    internal = to_caller_order(np.arange(points.n), points)
    number = np.argsort(internal)
    columns = markov.columns()[internal]
    neighbors = np.where(columns < 0, -1, number[np.maximum(columns, 0)]).astype(np.int32)
    order = number if markov.order is None else number[markov.order]
    return Markov(markov.gamma[internal], markov.alpha[internal], neighbors, order, markov.threads)


@guarded
class Factor:
    """The Markov approximation K^m of a covariance, as ``W = (K^m)⁻¹ = Bᵀ diag(1/α) B``.

    With ``m="exact"``, K^m is K itself, and there is no `gamma`, `neighbors` or precision matrix.

    Made by `factor`. B is unit triangular, and its row i holds ``-gamma[i]``. Methods take
    arrays of shape (n,) or (n, k). A vector field has n d rows: component a at time i is row
    ``i * d + a``.
    """

    __slots__ = ("_components", "_factor")

    def __init__(self, markov: Markov | ExactFactor, components: int | None) -> None:
        self._factor = markov
        self._components = components

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._factor, ExactFactor):
            return {
                "version": 2,
                "components": self._components,
                "data": self._factor.problem.state(),
            }
        names = ("gamma", "alpha", "neighbors", "order")
        arrays = {name: getattr(self._markov, name) for name in names}
        return {"version": 1, "components": self._components, **arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = checked_state(state)
        if "data" in state:
            self._factor = ExactFactor(Problem.from_state(state["data"]))
        else:
            self._factor = Markov(
                state["gamma"], state["alpha"], state["neighbors"], state["order"]
            )
        self._components = state["components"]

    @property
    def _markov(self) -> Markov:
        if isinstance(self._factor, ExactFactor):
            raise ValueError(
                "the exact factor has no Γ, neighbours or band, since each row depends on all "
                "before it; pass an integer m for those"
            )
        return self._factor

    def __repr__(self) -> str:
        if isinstance(self._factor, ExactFactor):
            return f"<markovgls.Factor of {len(self.alpha)} rows, exact>"
        return "<markovgls.Factor of {} rows, each given up to {}>".format(*self.gamma.shape)

    @property
    def gamma(self) -> Array:
        """(n, m): ``gamma[i, j]`` weighs row ``neighbors[i, j]``, in a series ``i - m + j``."""
        return read_only(self._markov.gamma)

    @property
    def alpha(self) -> Array:
        """(n,): the innovation variances."""
        return read_only(self._factor.alpha)

    @property
    def neighbors(self) -> Array:
        """(n, m): the rows that each row conditions on, -1 where there is none."""
        return np.maximum(self._markov.columns(), -1)

    @property
    def logdet(self) -> float:
        """log det K^m."""
        return float(np.log(self._factor.alpha).sum())

    def _apply(self, operation: Callable[[Array], Array], Z: ArrayLike) -> Array:
        values, n = as_finite(Z, "Z"), len(self._factor.alpha)
        if values.ndim not in (1, 2) or len(values) != n:
            raise ValueError(f"Z must have shape ({n},) or ({n}, k), not {values.shape}")
        if not values.size:
            return np.empty(values.shape)
        return operation(np.ascontiguousarray(values.reshape(n, -1))).reshape(values.shape)

    def whiten(self, Z: ArrayLike) -> Array:
        """``diag(α)^-½ B Z``, which turns noise of covariance K^m into unit white noise.

        Parameters
        ----------
        Z : (n,) or (n, k) array

        Returns
        -------
        array shaped like Z
        """
        return self._apply(self._factor.whiten, Z)

    def color(self, Z: ArrayLike) -> Array:
        """The inverse of `whiten`.

        Parameters
        ----------
        Z : (n,) or (n, k) array

        Returns
        -------
        array shaped like Z
        """
        return self._apply(self._factor.color, Z)

    def solve(self, Z: ArrayLike) -> Array:
        """``W Z``.

        Parameters
        ----------
        Z : (n,) or (n, k) array

        Returns
        -------
        array shaped like Z
        """
        return self._apply(self._factor.solve, Z)

    def dot(self, Z: ArrayLike) -> Array:
        """``K^m Z``.

        Parameters
        ----------
        Z : (n,) or (n, k) array

        Returns
        -------
        array shaped like Z
        """
        return self._apply(self._factor.dot, Z)

    def precision_banded(self, lower: bool = False) -> Array:
        """W in LAPACK banded storage; see `markovgls.precision_banded`.

        Parameters
        ----------
        lower : bool

        Returns
        -------
        (m + 1, n) array
        """
        if self._markov.neighbors is not None:
            raise ValueError(_NOT_BANDED)
        band = _band_storage(self._markov.gamma.shape, lower, None)
        self._markov.write_precision(band.reshape(-1, order="F"), lower)
        return band

    def precision(self) -> sparray:
        """W as a `scipy.sparse` array: CSR, or BSR with d × d blocks for a vector field."""
        from scipy import sparse

        n = len(self.alpha)
        columns = np.column_stack([self._markov.columns(), np.arange(n)])
        entries = np.column_stack([-self.gamma, np.ones(n)]) / np.sqrt(self.alpha)[:, None]
        used = (columns >= 0) & (entries != 0)
        ends = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
        root = sparse.csr_array((entries[used], columns[used], ends), shape=(n, n))
        inverse = sparse.csr_array(root.T @ root)
        inverse.sort_indices()
        return inverse.tobsr((self._components,) * 2) if self._components else inverse

    def to_dense(self) -> Array:
        """K^m as an (n, n) array. It equals K between each row and its neighbours in a series."""
        n = len(self.alpha)
        refuse_if_large(f"a dense {n:,} × {n:,} matrix", "use dot or precision", doubles=3 * n * n)
        dense = self._factor.dot(np.eye(n))
        return symmetrized(dense)

    def sample(self, size: int | tuple[int, ...] | None = None, *, rng: Seed = None) -> Array:
        """Zero-mean Gaussian draws with covariance K^m, of shape ``(*size, n)``.

        Parameters
        ----------
        size : int or tuple of ints, optional
        rng : numpy.random.Generator or seed, optional

        Returns
        -------
        array
        """
        n, shape = len(self.alpha), sample_shape(size)
        count = int(np.prod(shape))
        refuse_if_large(f"{count:,} draws of {n:,} rows", "draw fewer at a time", doubles=n * count)
        white = np.random.default_rng(rng).standard_normal((count, n))
        return self.color(white.T).T.reshape(*shape, n)


@guarded
def factor(
    cov: Covariance | ArrayLike,
    t: TimesLike | None,
    m: int | Literal["exact"],
    *,
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    threads: int | None = None,
    ordering: Ordering = "maxmin",
    covariates: Columnar | None = None,
) -> Factor:
    """Condition each point on the m before it, or on all of them.

    Parameters
    ----------
    cov : Covariance, (n, n) array or (n,) variances
    t : (n,) times in ascending order, or (n, k) positions
        With `groups`, each group's rows are adjacent and ascending.
    m : int or "exact"
        One above n - 1 means n - 1. "exact" factors K itself, if it has a hidden state or a short
        reach, or n is small.
    yerr, groups, threads, ordering, covariates
        As in `fit`.

    Returns
    -------
    Factor

    Raises
    ------
    NotPositiveDefiniteError
        With the first row whose window is not positive definite.

    Examples
    --------
    >>> cov, t = mg.Matern(2.0, 1.5), np.arange(6.0)
    >>> Km = mg.factor(cov, t, m=2).to_dense()
    >>> np.allclose(np.diag(Km, 2), np.diag(cov.matrix(t), 2))
    True
    """
    problem = prepare(
        ABSENT,
        ABSENT,
        cov,
        t,
        yerr=yerr,
        groups=groups,
        threads=threads,
        ordering=ordering,
        sort=False,
        covariates=covariates,
    )
    if isinstance(m, str) and m == "exact":
        return Factor(ExactFactor(problem), problem.labels.components)
    route = choose_route(problem.noise, check_count(m, "m"), Purpose.LIKELIHOOD)
    markov = route.engine.markov_factor(problem.noise)
    return Factor(_in_caller_order(markov, problem.points), problem.labels.components)


@guarded
def precision_banded(
    cov: Covariance | ArrayLike,
    t: TimesLike | None,
    m: int,
    *,
    lower: bool = False,
    out: Array | None = None,
    yerr: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    threads: int | None = None,
    covariates: Columnar | None = None,
) -> Array:
    """The band inverse W, written straight into LAPACK banded storage.

    For m = 2 and n = 5::

        upper                        lower
        0    0    W02  W13  W24      W00  W11  W22  W33  W44
        0    W01  W12  W23  W34      W10  W21  W32  W43  0
        W00  W11  W22  W33  W44      W20  W31  W42  0    0

    Parameters
    ----------
    cov, t, yerr, groups, threads, covariates
        As in `factor`, for a series.
    m : int
    lower : bool
        Which triangle to store.
    out : float64 array in Fortran order, optional

    Returns
    -------
    (m + 1, n) array in Fortran order
        A vector field has ((m + 1) d, n d).

    Examples
    --------
    >>> from scipy.linalg import solveh_banded
    >>> cov, t = mg.Exponential(3.0), np.arange(5.0)
    >>> np.allclose(solveh_banded(mg.precision_banded(cov, t, 1), np.eye(5)), cov.matrix(t))
    True
    """
    noise = prepare(
        ABSENT,
        ABSENT,
        cov,
        t,
        yerr=yerr,
        groups=groups,
        threads=threads,
        sort=False,
        covariates=covariates,
    ).noise
    if noise.points.dim > 1:
        raise ValueError(_NOT_BANDED)
    if isinstance(out, np.ndarray) and any(
        part is not None and np.may_share_memory(out, part) for part in (noise.points.t, noise.yerr)
    ):
        raise ValueError("out overlaps t or yerr; pass a separate array")
    engine = choose_route(noise, check_count(m, "m"), Purpose.LIKELIHOOD).engine
    if isinstance(engine, SlidingEngine):
        band = _band_storage((noise.points.n, engine.m), lower, out)
        engine.write_precision(noise, band.reshape(-1, order="F"), lower)
    else:
        markov = engine.markov_factor(noise)
        band = _band_storage(markov.gamma.shape, lower, out)
        markov.write_precision(band.reshape(-1, order="F"), lower)
    return band
