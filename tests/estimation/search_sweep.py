"""The sweep of the search: a seed draws a problem, whose noise is then estimated.

The answer must be no lower than its start, as high as a dense optimiser from several starts, the
same in other units, origins and orders of rows, and the same from `fit_each`. A warning is counted
apart, and excuses nothing.
"""

import contextlib
import warnings
from types import SimpleNamespace

import dense
import noise_forms as forms
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal
from noise_forms import Units, sized

import markovgls as mg

SMALL = {30: 2, 60: 4, 100: 4, 160: 3, 280: 1}
SIZES = SMALL | {600: 0.4, 3000: 0.5, 20_000: 0.2}
DENSEST = 600  # rows; beyond that the reference climbs the library's own Likelihood
ALLOWED, ROUNDING = 0.05, 1e-4  # in the log-likelihood


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def some_matrix(rng, size, may_be_singular=False):
    rank = rng.integers(size + 1) if may_be_singular and rng.random() < 0.5 else size + 2
    root = rng.standard_normal((size, rank)) * np.exp(rng.uniform(-1, 0.3, (size, 1)))
    return root @ root.T / max(rank, 1)


def series_forms(rng, n):
    """By name, a function that gives the term. The mean step is about one."""
    length, period = between(rng, 1.5, min(n / 5, 200)), between(rng, 4, min(n / 5, 60))
    long, other = period * between(rng, 1.5, 8), between(rng, 0.05, 2)
    faint = rng.random() < 0.2
    white = forms.white(between(rng, 1e-7, 1e-3) if faint else between(rng, 0.02, 4))
    shapes = {
        "exponential": forms.exponential(length),
        "gaussian": forms.gaussian(length),
        "matern 1.5": forms.matern(length, 1.5),
        "matern 2.5": forms.matern(length, 2.5),
        "matern 0.8": forms.matern(length, 0.8),
        "matern, free": forms.free_matern(length, between(rng, 0.4, 3)),
        "rational": forms.rational(length, between(rng, 0.3, 3)),
        "spherical": forms.spherical(2 * length),
        "oscillator": forms.oscillator(period, between(rng, 0.4, 20)),
        "damped cosine": forms.exponential(long) * forms.cosine(period),
        "gaussian cosine": forms.gaussian(long) * forms.cosine(period),
        "periodic": forms.periodic(between(rng, 0.5, 2), period),
        "quasi-periodic": forms.periodic(between(rng, 0.5, 2), period) * forms.gaussian(long),
        "user's function": forms.user_function(),
    }
    red = sized(1, forms.exponential(length))
    return {name: sized(1, shape) + white for name, shape in shapes.items()} | {
        "exponential alone": red,
        "brownian": sized(between(rng, 0.01, 1), forms.brownian()) + white,
        "two lengths": red + sized(other, forms.exponential(length * 12)) + white,
        "a line": red + sized(between(rng, 20 / n, 1), forms.cosine(period)) + white,
        "red and ringing": red + sized(other, forms.oscillator(period, 8)) + white,
    }


def lattice_forms(rng, n):
    season, plain = int(rng.choice([4, 7, 12] if n < 250 else [4, 12, 24])), (0, 0, 0, 0)

    def arima(order, seasonal=plain):
        count = order[0] + order[2] + seasonal[0] + seasonal[2]
        return sized(1, forms.arima(order, seasonal, rng.normal(0, 0.9, count).clip(-2.3, 2.3)))

    white = forms.white(between(rng, 0.1, 3))
    orders = [(1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2), (1, 0, 1), (2, 0, 1), (2, 0, 2)]
    return {f"arima {order}": arima(order) for order in [*orders, (0, 1, 1), (1, 1, 1)]} | {
        "arima and white": arima((1, 0, 0)) + white,
        "seasonal": arima((1, 0, 1), (1, 0, 0, season)),
        "airline": arima((0, 1, 1), (0, 1, 1, season)),
        "power law": sized(1, forms.power_law(rng.uniform(0.1, 0.45), "stationary")),
        "damped power law": sized(1, forms.power_law(rng.uniform(0.3, 1), "damped")) + white,
        "started power law": sized(1, forms.power_law(rng.uniform(0.4, 1.2), "started")) + white,
    }


def panel_forms(rng, n):
    white, level = forms.white(1), sized(between(rng, 0.02, 5), forms.constant())
    scale, red = forms.scale_by(np.exp(rng.normal(0, 0.6, 3))), sized(1, forms.exponential(2))
    return {
        "intercept": level + white,
        "nested": level + sized(between(rng, 0.05, 2), forms.constant("level")) + white,
        "intercept and red": level + red + forms.white(0.3),
        "slope": forms.random_slopes(some_matrix(rng, 2, True)) + white,
        "two slopes": forms.random_slopes(some_matrix(rng, 3, True)) + white,
        "three slopes": forms.random_slopes(some_matrix(rng, 4, True)) + white,
        "slope and red": forms.random_slopes(some_matrix(rng, 2, True)) + red,
        "levels: unstructured": forms.unstructured(some_matrix(rng, 4)),
        "levels: scaled": scale * (level + white),
        "exponential scale": forms.scale_exp(rng.normal(0, 0.4)) * (level + white),
        "power scale": forms.scale_power(rng.normal(0, 0.7)) * red,
    }


def vector_forms(rng, n):
    coefs = rng.standard_normal((2, 2))
    coefs *= rng.uniform(0.2, 0.95) / np.abs(np.linalg.eigvals(coefs)).max()
    red = forms.coupling(some_matrix(rng, 2, True)) * forms.exponential(between(rng, 1.5, 10))
    same_site = forms.fixed_shape(lambda rows: rows.same_site, lambda _: mg.White(1))
    return {
        "levels: var": forms.var(coefs, some_matrix(rng, 2)),
        "levels: coupled": red + forms.coupling(some_matrix(rng, 2)) * same_site,
    }


def space_forms(rng, n):
    length = between(rng, 1, min(np.sqrt(n) / 3, 6))
    shapes = {
        "exponential field": forms.exponential(length),
        "matern field": forms.matern(length, 1.5),
        "gaussian field": forms.gaussian(length),
        "spherical field": forms.spherical(2 * length),
        "anisotropic": forms.anisotropic([2 * length, length / 1.5]),
        "rotated": forms.anisotropic([2 * length, length / 1.5], rng.uniform(0, 3)),
    }
    return {k: sized(1, shape) + forms.white(between(rng, 0.02, 1)) for k, shape in shapes.items()}


FAMILIES = {series_forms: 19, lattice_forms: 15, panel_forms: 12, vector_forms: 3, space_forms: 6}
# These have no fast exact likelihood, from which a long series would be drawn and judged.
SHORT_ONLY = ("quasi-periodic", "user's function", "spherical", "field", "anisotropic", "rotated")


def weighted(rng, weights):
    chances = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(weights), p=chances / chances.sum())]


def draw_rows(rng, family, name, n):
    """The rows of the dense matrix, a vector field's components among them."""
    rows = SimpleNamespace(groups=None, level=np.zeros(n, int), differences=[])
    if family is space_forms:
        rows.t = np.sqrt(n) * rng.random((n, 2))
    elif family is vector_forms:
        rows.t, rows.level = np.repeat(np.arange(n / 2), 2), np.arange(n) % 2
    elif family is panel_forms:
        size = 4 if "unstructured" in name else int(rng.integers(4, max(min(n // 7, 12), 4) + 1))
        kept = np.sort(rng.choice(n * 11 // 10, n, replace=False))
        rows.groups, rows.t, rows.level = kept // size, kept % size * 1.0, kept % size % 4
    else:
        is_whole = "airline" in name or ", 1, " in name
        on_lattice = family is lattice_forms or name in ("matern 0.8", "matern, free")
        kinds = ["regular", "holes"] + ["irregular"] * 3 * (not on_lattice)
        kind = "regular" if is_whole else rng.choice(kinds)
        rows.t = dense.times(kind, n, rng)
        if kind == "holes":
            rows.t = 1.0 * np.sort(rng.choice(n * 5 // 4, n, replace=False))
    rows.x, rows.positive = rng.standard_normal((n, 3)), rng.uniform(0.3, 3, n)
    if n <= DENSEST:
        lags, index = np.unique(dense.distances(rows.t), return_inverse=True)
        rows.lags, rows.lag_index = lags, index.reshape(n, n)
        is_vector = family is vector_forms
        rows.same_site = 1.0 * (rows.lag_index == 0) if is_vector else np.eye(n)
    return rows


def draw_problem(seed, sizes):
    rng = np.random.default_rng(seed)
    family, n = weighted(rng, FAMILIES), weighted(rng, sizes)
    options = family(rng, n)
    name = list(options)[rng.integers(len(options))]
    if any(word in name for word in SHORT_ONLY):
        n = min(n, DENSEST)
    if "slopes" in name or "unstructured" in name or "airline" in name:
        n = max(n, 100)
    c = SimpleNamespace(rng=rng, name=name, n=n, term=options[name], family=family)
    c.rows = rows = draw_rows(rng, family, name, n)
    c.reml, c.truth = bool(rng.random() < 0.6), np.array(c.term.truth)
    c.fixed = ["powerlaw.phi"] * (name == "damped power law")
    cov = c.term.cov(c.truth, Units())
    spacings = [1] * cov.order[1] if isinstance(cov, mg.ARIMA) else []
    c.spacings = spacings + ([cov.seasonal_order[3]] if name == "airline" else [])
    c.yerr = rng.uniform(0.1, 0.5, n) if family is series_forms and rng.random() < 0.2 else None
    trend = rows.t.reshape(n, -1)[:, 0] / rows.t.max()
    c.X = rows.x[:, :1] if c.spacings else np.c_[np.ones(n), trend]
    if family is panel_forms:
        c.X = np.c_[np.eye(4)[rows.level] if "levels" in name else np.ones(n), rows.x[:, 0]]
    if n <= DENSEST:
        c.y = np.linalg.cholesky(dense_matrix(c, c.truth)) @ rng.standard_normal(n)
        for spacing in c.spacings:
            c.y = scipy.signal.lfilter([1], np.r_[1, np.zeros(spacing - 1), -1], c.y)
    else:
        c.y = np.zeros(n)
        _, _, t, more = arguments(c, Units())
        c.y = mg.factor(cov, t, "exact", **more).sample(rng=rng)
    c.y = c.y + c.X.sum(axis=1)
    c.start = c.truth if rng.random() < 0.3 else rough_start(c)
    c.text = f"seed {seed}, {name}, n={n}, {'REML' if c.reml else 'ML'}"
    return c


def rough_start(c):
    """What a user might give: a period that is about right, and little else."""
    spread = {"period": 0.01, "length": 1.5, "variance": 3, "shape": 1, "nu": 0.7, "width": 0.5}
    return np.array(
        [
            z + spread[kind] * c.rng.uniform(-1, 1)
            if kind in spread
            else 1.0 * (kind == "diagonal")
            for z, kind in zip(c.truth, c.term.kinds, strict=True)
        ]
    )


def dense_matrix(c, z):
    K = c.term.matrix(z, c.rows)
    if c.rows.groups is not None:
        K = K * np.equal.outer(c.rows.groups, c.rows.groups)
    return K if c.yerr is None else K + np.diag(c.yerr**2)


def arguments(c, units, order=None):
    """y, X, t and the options of a fit. The rows of X are scaled with those of y, by level."""
    rows, by_level = c.rows, units.levels[c.rows.level]
    y, X, t = c.y * units.y * by_level, c.X * by_level[:, None], rows.t * units.t + units.t_origin
    if c.family is vector_forms:
        kept = slice(None) if order is None else order[order < c.n // 2]
        design = np.einsum("np,nd->npd", X, np.eye(2)[rows.level]).reshape(c.n // 2, 2, -1)
        return y.reshape(-1, 2)[kept], design[kept], t[::2][kept], {}
    order = slice(None) if order is None else order
    table = {f"x{i}": x * units.x + units.x_origin for i, x in enumerate(rows.x.T)}
    table |= {"level": rows.level, "positive": rows.positive * units.x}
    options = {
        "groups": None if rows.groups is None else rows.groups[order],
        "yerr": None if c.yerr is None else c.yerr[order] * units.y,
        "covariates": {name: column[order] for name, column in table.items()},
    }
    return y[order], X[order], t[order], options


def dense_objective(c):
    """The function from z to -llf and its gradient, and that to Fisher's information."""
    y, X, first = c.y, c.X, sum(c.spacings)
    if c.family is vector_forms:
        X = arguments(c, Units())[1].reshape(c.n, -1)
    for spacing in c.spacings:
        y, X = (a[spacing:] - a[:-spacing] for a in (y, X))

    def parts(z):
        K = dense_matrix(c, z)[first:, first:]
        lower = np.linalg.cholesky(K)
        inverse = scipy.linalg.lapack.dpotri(lower, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        Z, w = (scipy.linalg.solve_triangular(lower, a, lower=True) for a in (X, y))
        Q, R = np.linalg.qr(Z)
        residual = w - Q @ (Q.T @ w)
        solved = scipy.linalg.solve_triangular(lower.T, np.c_[residual, Q])
        logdet = 2 * np.log(np.diag(lower)).sum() + 2 * c.reml * np.log(np.abs(np.diag(R))).sum()
        count = len(y) - c.reml * X.shape[1]
        loss = (count * np.log(2 * np.pi) + logdet + residual @ residual) / 2
        steps = 1e-7 * np.eye(len(z))
        slopes = [(dense_matrix(c, z + step)[first:, first:] - K) / 1e-7 for step in steps]
        return loss, inverse - c.reml * solved[:, 1:] @ solved[:, 1:].T, solved[:, 0], slopes

    def objective(z):
        loss, P, solved, slopes = parts(z)
        weights = P - np.outer(solved, solved)
        return loss, np.array([np.vdot(weights, slope) / 2 for slope in slopes])

    def information(z):
        _, P, _, slopes = parts(z)
        products = [P @ slope for slope in slopes]
        return np.array([[np.vdot(a, b.T) / 2 for a in products] for b in products])

    return objective, information


def likelihood_of(c, cov):
    y, X, t, options = arguments(c, Units())
    return mg.Likelihood(y, X, cov, t, reml=c.reml, **options)


def own_objective(c):
    """The same for a long series, from the library's likelihood. Its information is observed."""
    llf = likelihood_of(c, c.term.cov(c.truth, Units()))

    def values(z):
        return np.array(list(c.term.cov(z, Units()).parameters.values()))

    def objective(z):
        value, gradient = llf.value_and_gradient(values(z))
        steps = 1e-6 * np.eye(len(z))
        return -value, -np.array([values(z + h) - values(z - h) for h in steps]) @ gradient / 2e-6

    def information(z):
        steps = np.diag([1e-8 if kind == "period" else 1e-4 for kind in c.term.kinds])
        rows = np.array([(objective(z + h)[1] - objective(z)[1]) / h.sum() for h in steps])
        return (rows + rows.T) / 2

    return objective, information


def random_start(c):
    rng, size = c.rng, np.log(np.var(c.y))
    span = np.ptp(c.rows.t)
    draws = {
        "length": lambda z: rng.uniform(np.log(0.5), np.log(span)),
        "variance": lambda z: rng.uniform(min(z, size) - 3, max(z, 0) + 1),
        "period": lambda z: z + rng.uniform(-0.03, 0.03),
        "coefficient": lambda z: rng.normal(0, 0.3),
        "diagonal": lambda z: between(rng, 0.1, 2),
        "off-diagonal": lambda z: rng.normal(0, 0.4),
        "correlation": lambda z: rng.normal(0, 1),
    }
    pairs = zip(c.truth, c.term.kinds, strict=True)
    return np.array([draws.get(kind, lambda z: z + rng.normal(0, 0.7))(z) for z, kind in pairs])


def reference(c):
    """The highest peak that L-BFGS-B finds, and whether the problem is well determined.

    That is when the information at the truth fixes each number, most of them logarithms, to ½.
    """
    objective, information = dense_objective(c) if c.n <= DENSEST else own_objective(c)
    ranges = {"length": (-4, 11), "variance": (-22, 12), "correlation": (-5, 5), "nu": (-2.5, 2.5)}
    ranges |= {"shape": (-4, 8), "width": (-2, 4)}
    bounds = [
        (z - 0.2, z + 0.2) if kind == "period" else ranges.get(kind, (-30, 30))
        for z, kind in zip(c.truth, c.term.kinds, strict=True)
    ]
    best = [np.inf, c.truth]

    def loss(z):
        with contextlib.suppress(ValueError):
            value, gradient = objective(z)
            if np.isfinite(gradient).all() and np.isfinite(value):
                best[:] = min(best, [value, z.copy()], key=lambda pair: pair[0])
                return value, gradient
        return best[0] + 1e3, np.zeros(len(z))

    count = 6 if c.n < 250 else 3 if c.n < 500 else 1
    for start in [c.truth, c.start, *(random_start(c) for _ in range(count))]:
        options = {"maxfun": 200, "ftol": 1e-8}
        scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    values, vectors = np.linalg.eigh(information(c.truth))
    errors = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-12)))
    return -best[0], bool(errors.max() < 0.5), best[1]


def other_units(c):
    rng, powers = c.rng, 10.0 ** c.rng.integers(-6, 7, 3)
    x, x_origin = [(powers[2], 0), (10, 170), (6, 2010)][rng.integers(3)]
    if "exponential scale" in c.name:  # or the variance at x = 0 would be out of range
        x_origin = min(x_origin, 170)
    levels = 10.0 ** rng.integers(-3, 4, 4) if "levels" in c.name else np.ones(4)
    return Units(powers[0], powers[1], 2000 * powers[1] * rng.integers(2), x, x_origin, levels)


def estimated(c, cov, y, X, t, options, call=mg.fit):
    """The result and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        res = call(y, X, cov, t, estimate="reml" if c.reml else "ml", fixed=c.fixed, **options)
    return res, [str(warning.message) for warning in heard]


def llf_in_other_units(c):
    """Converted back. Half the time the start has the new units only where it must."""
    units = other_units(c)
    knows_units = c.rng.random() < 0.5 or c.start is c.truth
    needed = units._replace(y=1.0, levels=np.ones(4), x=1.0, x_origin=0.0)
    cov = c.term.cov(c.start, units if knows_units else needed)
    res, _ = estimated(c, cov, *arguments(c, units, c.rng.permutation(c.n)))
    count = c.n - sum(c.spacings) - c.reml * res.params.size
    return res.llf + count * np.log(units.y) + np.log(units.levels[c.rows.level]).sum()


def gap_to_fit_each(c, cov, alone):
    """The greater difference from `fit`, for the response and for one with gaps."""
    y, X, t, options = arguments(c, Units())
    gappy = np.where(np.arange(c.n) % 11 == 7, np.nan, y)
    fits, _ = estimated(c, cov, np.c_[y, gappy], X, t, options, mg.fit_each)
    other, _ = estimated(c, cov, gappy, X, t, options | {"missing": "drop"})
    expected = np.array([res.llf if res.converged else np.inf for res in (alone, other)])
    found = np.where(fits.converged, fits.llf, np.inf)
    return max(0 if a == b else abs(a - b) for a, b in zip(found, expected, strict=True))


def check(seed, sizes=SMALL, find_reference=reference):
    """How far the answer is from each promise, which is to be at most `ALLOWED` or `ROUNDING`."""
    c = draw_problem(seed, sizes)
    with np.errstate(all="ignore"):
        highest, is_determined = find_reference(c)[:2]
    c.rng = np.random.default_rng([seed, 1])
    cov = c.term.cov(c.start, Units())
    res, heard = estimated(c, cov, *arguments(c, Units()))
    at_start = likelihood_of(c, cov)
    has_columns = c.family is not vector_forms and seed % 4 == 0
    return SimpleNamespace(
        text=c.text,
        below_start=at_start(at_start.start) - res.llf,
        below_reference=highest - res.llf,
        moved=abs(llf_in_other_units(c) - res.llf),
        from_each=gap_to_fit_each(c, cov, res) if has_columns else 0.0,
        has_columns=has_columns,
        warnings=heard,
        is_determined=is_determined,
        converged=res.converged,
    )
