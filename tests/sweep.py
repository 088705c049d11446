"""The differential sweep: a seed draws a problem, a route and an entry point, and dense algebra
judges the answer. A warning, or a refusal for a stated reason, is counted apart from the passes.
"""

import pickle
import warnings
from types import SimpleNamespace

import dense
import numpy as np
import routes
import scipy.stats
from scipy.linalg import solve_triangular

import markovgls as mg

# On both sides of every size at which a route changes, and how often each is drawn.
SIZES = {9: 6, 34: 8, 97: 8, 104: 8, 199: 8, 203: 8, 590: 4, 610: 4, 1010: 2, 1490: 1, 1520: 1}
LARGE = {2050: 1, 3100: 0.3}


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def walk_from(t, d):
    k = np.arange(1, int(t.max()) + 5)
    root = scipy.linalg.toeplitz(np.cumprod(np.r_[1, (k - 1 + d) / k]), np.zeros(len(k) + 1))
    rows = root[np.rint(t).astype(int) + 2]
    return rows @ rows.T


def serial_term(rng, t, lattice):
    """A covariance and its matrix."""
    name = pick(
        rng, [*dense.CONTINUOUS, *dense.UNSTEADY, *list(dense.LATTICE) * 2 * lattice, "new"]
    )
    if name == "new" and lattice and t.max() < 3000 and rng.random() < 0.5:
        d = pick(rng, [0.5, 1.0, 1.2])
        return mg.PowerLaw(d, variance=0.05, start=-2), 0.05 * walk_from(t, d)
    if name == "new" and lattice:
        cov = mg.ARIMA((1, 0, 0), (1, 0, 0, 4), ar=0.5, seasonal_ar=0.7)
        return cov, dense.arma(dense.distances(t), (0.5, 0, 0, 0.7, -0.35), ())
    if name == "new":
        nu = pick(rng, [1.2, 1.5, 2.5])
        return mg.Matern(5, nu, estimate_nu=True), dense.matern(dense.distances(t), 5, nu)
    if name == "brownian product":
        name = "brownian"
    cov, formula = (dense.CONTINUOUS | dense.LATTICE | dense.UNSTEADY)[name]
    if name in dense.UNSTEADY:
        return cov, formula(t[:, None], t)
    lags, which = np.unique(dense.distances(t), return_inverse=True)
    return cov, formula(lags)[which].reshape(len(t), -1)


def spatial_term(rng, t, lattice):
    name = pick(
        rng, ["exponential", "gaussian", "matern32", "rational", "user", "turned", "sphere"]
    )
    if name == "sphere":
        r = np.minimum(dense.distances(t) / 9, 1)
        return mg.Spherical(9), 1 - 1.5 * r + 0.5 * r**3
    if name != "turned":
        return dense.CONTINUOUS[name][0], dense.CONTINUOUS[name][1](dense.distances(t))
    lengths, z = (8.0, 2.0, 4.0)[: t.shape[1]], (t[:, 0] + 1j * t[:, 1]) * np.exp(-0.6j)
    scaled = np.column_stack([z.real, z.imag, t[:, 2:]]) / lengths
    return mg.Rotated(mg.Exponential(lengths), 0.6), np.exp(-dense.distances(scaled))


def with_columns(rng, cov, K, table):
    """Perhaps a panel term, and perhaps a scale."""
    x, level, kind = table["x"], table["level"], rng.integers(12)
    z, B = np.column_stack([x**0, x]), np.array([[1, 0.3, 0.1], [0.3, 2, 0.4], [0.1, 0.4, 0.7]])
    if kind < 4:
        extra = [
            (mg.Constant(0.7), 0.7 + 0 * K),
            (mg.Constant(0.7, by="level"), 0.7 * (level[:, None] == level)),
            (mg.Random("x", B[:2, :2]), z @ B[:2, :2] @ z.T),
            (mg.Unstructured("level", B, [0, 1, 2]), B[np.ix_(level, level)]),
        ][kind]
        cov, K = cov + extra[0], K + extra[1]
    if (kind := rng.integers(12)) < 3:
        scale, s = [
            (mg.ScaleBy("level", {0: 1, 1: 2, 2: 0.5}), np.array([1, 2, 0.5])[level]),
            (mg.ScalePower("x", 0.7), x**0.7),
            (mg.ScaleExp("x", -0.4), np.exp(-0.4 * x)),
        ][kind]
        cov, K = scale * cov, K * np.outer(s, s)
    return cov, K


def draw_points(rng, n, new):
    """Observed times or positions, then new ones: on them, between them and beyond them."""
    kind = pick(rng, ["regular", "gappy", "irregular", "clustered", "tied", "plane", "raster"])
    if kind in ("plane", "raster"):
        dim = 2 + (rng.random() < 0.3)
        side = int((1.3 * (n + new)) ** (1 / dim)) + 1
        cells = rng.choice(side**dim, n + new, replace=False)
        t = np.column_stack(np.unravel_index(cells, (side,) * dim)) * 1.0
        return kind, t + rng.random(t.shape) * (kind == "plane")
    t = dense.times(kind, n, rng)
    t = np.sort(t[rng.integers(0, n, n)]) if kind == "tied" else t
    others = rng.uniform(0, 1.1 * t[-1] + 3, new)
    others = np.where(rng.random(new) < 0.2, rng.choice(t, new), others)
    return kind, np.append(t, np.rint(others) if kind in ("regular", "gappy") else others)


def draw_case(rng, sizes):
    weights = np.array(list(sizes.values()))
    n, new = int(rng.choice(list(sizes), p=weights / weights.sum())), pick(rng, [3, 40, 260])
    kind, t = draw_points(rng, n, new)
    term = spatial_term if t.ndim > 1 else serial_term
    cov, K = term(rng, t, kind in ("regular", "gappy"))
    if (way := rng.random()) < 0.4:
        other, L = term(rng, t, kind in ("regular", "gappy"))
        cov, K = (cov + other, K + L) if way < 0.25 else (cov * other, K * L)
    table = {"x": rng.uniform(0.5, 2, n + new), "level": rng.integers(0, 3, n + new)}
    table["level"][:3] = range(3)
    d = 2 if n < 1000 and rng.random() < 0.12 else 1
    cov, K = with_columns(rng, cov, K, table) if d == 1 else (cov, K)
    groups = rng.integers(0, pick(rng, [2, n // 6 + 1]), n + new) if rng.random() < 0.3 else None
    white = pick(rng, [1.0, 0.1, 0.01])
    yerr = rng.uniform(0.05, 0.5, n) if rng.random() < 0.3 else None
    case = build_case(rng, cov, K, t, n, table, d=d, groups=groups, white=white, yerr=yerr)
    case.text = f"n={n} {kind} groups={groups is not None} yerr={yerr is not None} {case.cov!r}"
    return case


def build_case(rng, cov, K, t, n, table, d=1, groups=None, white=0.1, yerr=None):
    """The first n points are observed. `taken` collects the routes that its calls take."""
    new = len(t) - n
    K = K if groups is None else K * (groups[:, None] == groups)
    diagonal = white + (np.zeros(n) if yerr is None else yerr**2)
    X = np.column_stack([np.ones(n + new), t.reshape(n + new, -1)[:, 0] / t.max(), table["x"]])
    if d == 1:
        cov, wide = cov + mg.White(white), X
    else:
        B = np.array([[1, 0.6], [0.6, 2]])
        cov = mg.Coupling(B) * cov + mg.Coupling(np.eye(2)) * mg.White(white)
        K, wide, diagonal = np.kron(K, B), np.kron(X, np.eye(2)), np.repeat(diagonal, 2)
    old, fresh = slice(n * d), slice(n * d, None)
    c = SimpleNamespace(cov=cov, d=d, n=n, white=white, t=t[:n], X=X[:n], wide=wide[old])
    c.K, c.cross, c.prior = K[old, old] + np.diag(diagonal), K[fresh, old], K[fresh, fresh]
    c.flat = c.wide.sum(axis=1) + dense.draw(c.K, rng)
    c.y, c.wide_new = c.flat.reshape((n, 2) if d == 2 else n), wide[fresh]
    c.options, c.new_options = (
        {
            "covariates": {name: x[rows] for name, x in table.items()},
            "groups": None if groups is None else groups[rows],
        }
        for rows in (slice(n), slice(n, None))
    )
    c.options["yerr"], c.new = yerr, (X[n:], t[n:])
    c.taken = set()

    def fit(**options):
        res = mg.fit(c.y, c.X, cov, c.t, **c.options, **options)
        c.taken |= {routes.route_of(res)} if res.method != "markov" else set()
        return res

    c.fit = fit
    c.is_plain = t.ndim == 1 and d == 1 and groups is None
    return c


def within(actual, expected, allowed):
    worst = np.max(np.abs(np.ravel(actual) - np.ravel(expected)) / np.ravel(allowed))
    assert worst <= 1, f"{worst:.3g} times what is allowed"


def assert_blue(c, res, loose):
    params, dispersion, _ = dense.gls(c.flat, c.wide, c.K)
    errors = dense.errors(dispersion)
    within(res.params, params, errors * (0.15 if loose else 1e-4))
    within(res.bse, errors, errors * (1e-3 if loose else 1e-5))
    if res.efficiency is not None:
        assert res.efficiency <= (errors / np.ravel(res.bse)).min() ** 2 + 1e-4
    if res.llf_error is not None:
        leeway = 2 if routes.route_of(res) == "iterative" else 1  # an estimate, or a bound
        within(res.llf, dense.loglikelihood(c.flat, c.wide, c.K), leeway * res.llf_error + 1e-5)


def fit(c, rng):
    m = pick(rng, ["auto", "exact"])
    res = c.fit(m=m)
    assert_blue(c, res, m == "auto")
    if c.t.ndim == 1:
        assert res.llf_error < 0.01 or "approximate" in str(res.summary())


def markov(c, rng):
    m = pick(rng, [0, 1, 3, 8])
    res = c.fit(m=m)
    if c.is_plain:
        params, dispersion, _ = dense.gls(c.flat, c.wide, c.K, dense.precision(c.K, m))
        within(res.params, params, 1e-6 * res.bse)
        within(res.bse, dense.errors(dispersion), 1e-6 * res.bse)
    assert (np.ravel(res.bse) > 0.9999 * dense.errors(dense.gls(c.flat, c.wide, c.K)[1])).all()


def likelihood(c, rng):
    reml = rng.random() < 0.5
    llf = mg.Likelihood(c.y, c.X, c.cov, c.t, m="exact", reml=reml, **c.options)
    c.taken.add(routes.route_of_likelihood(llf))
    value, gradient = llf.value_and_gradient(llf.start)
    within(value, dense.loglikelihood(c.flat, c.wide, c.K, reml), 0.01)
    way = llf.start * rng.standard_normal(len(gradient))
    way[[name.endswith(("period", "phi")) for name in llf.names]] *= 1e-3
    slope = (llf(llf.start + 1e-4 * way) - llf(llf.start - 1e-4 * way)) / 2e-4
    within(gradient @ way, slope, 2e-3 * np.abs(gradient * way).sum() + 0.02)


def kriged(c):
    return dense.kriging(c.flat, c.wide, c.K, c.wide_new, c.cross, c.prior)


def predict(c, rng):
    white, (mean, covariance) = rng.random() < 0.3, kriged(c)
    std = np.sqrt(np.diag(covariance) + white * c.white)
    res = pickle.loads(pickle.dumps(c.fit())) if rng.random() < 0.2 else c.fit()
    found = res.predict(*c.new, return_std=True, white=white, **c.new_options)
    within(found[0], mean, 2e-3 * std)
    within(found[1], std, 0.01 * std)


def simulate(c, rng):
    """Whitened by the true covariance, the draws must pass for independent normal numbers."""
    (mean, covariance), count = kriged(c), 12 if len(c.prior) > 100 else 300
    draws = c.fit().simulate(*c.new, count, rng=rng, white=True, **c.new_options)
    lower = np.linalg.cholesky(covariance + c.white * np.eye(len(mean)))
    z = solve_triangular(lower, (draws.reshape(count, -1) - mean).T, lower=True)
    assert 1e-6 < scipy.stats.chi2.sf(np.square(z).sum(), z.size) < 1 - 1e-6
    assert scipy.stats.chi2.sf(count * np.square(z.mean(axis=1)).sum(), len(z)) > 1e-6


def stream(c, rng):
    if not c.is_plain:
        return fit(c, rng)
    pieces = []
    for rows in np.split(np.arange(c.n), np.unique(rng.integers(1, c.n, 4))):
        if not pieces or rng.random() < 0.5:
            pieces.append(mg.Stream(c.cov, "exact"))
        table = {name: x[rows] for name, x in c.options["covariates"].items()}
        yerr = None if c.options["yerr"] is None else c.options["yerr"][rows]
        pieces[-1].update(c.y[rows], c.X[rows], c.t[rows], yerr=yerr, covariates=table)
    while len(pieces) > 1:
        i = rng.integers(len(pieces) - 1)
        pieces[i : i + 2] = [pickle.loads(pickle.dumps(pieces[i])).merge(pieces[i + 1])]
    return assert_blue(c, pieces[0].result(), False)


def projector(c):
    inverse = np.linalg.inv(c.K)
    V = inverse @ c.wide
    return inverse - V @ np.linalg.solve(c.wide.T @ V, V.T)


def loo(c, rng):
    P, found = projector(c), c.fit().loo()
    std = np.diag(P) ** -0.5
    within(found.mean, c.flat - P @ c.flat * std**2, 0.01 * std)
    within(found.std, std, 0.01 * std)


def scans(c, rng):
    if c.t.ndim > 1:
        return loo(c, rng)
    P, res = projector(c), c.fit()
    scan = res.scan_steps() if (steps := rng.random() < 0.5) else res.periodogram([0.013, 0.21])
    for i in rng.integers(0, len(scan.at), 3):
        angles = 2 * np.pi * scan.at[i] * c.t
        Z = np.c_[c.t >= scan.at[i]] if steps else np.c_[np.cos(angles), np.sin(angles)]
        Z = np.kron(Z, np.eye(c.d))
        if np.linalg.eigvalsh(Z.T @ P @ Z)[0] < 1e-7 * np.trace(Z.T @ np.linalg.solve(c.K, Z)):
            continue  # X holds it, to within rounding
        along = Z.T @ P @ c.flat
        fall = along @ np.linalg.solve(Z.T @ P @ Z, along)
        within(scan.statistic[i], fall, 1e-3 * (fall + 1))
    return None


def each(c, rng):
    if c.d > 1:
        return fit(c, rng)
    Y = np.column_stack([c.y, np.where(np.arange(c.n) % 5 == 4, np.nan, c.y)])
    fits = mg.fit_each(Y, c.X, c.cov, c.t, **c.options)
    for i, rows in enumerate(~np.isnan(Y.T)):
        params, dispersion, _ = dense.gls(c.y[rows], c.X[rows], c.K[np.ix_(rows, rows)])
        within(fits.params[:, i], params, 0.15 * dense.errors(dispersion))
        within(fits.bse[:, i], dense.errors(dispersion), 1e-3 * dense.errors(dispersion))
    return None


ENTRIES = [fit, fit, markov, likelihood, predict, predict, simulate, stream, loo, scans, each]
REFUSALS = ("a hidden state", "a stream cannot know", "has no exact factor")


def check(seed, sizes=SIZES):
    """Returns "right", "warned" or "refused", and the routes taken. A wrong answer raises."""
    rng = np.random.default_rng(seed)
    case, entry = draw_case(rng, sizes), pick(rng, ENTRIES)
    route = [None, "iterative", None, "band", "iterative"][seed % 5]
    with warnings.catch_warnings(action="error", category=mg.AccuracyWarning), routes.taking(route):
        try:
            entry(case, rng)
        except mg.AccuracyWarning:
            return "warned", case.taken
        except Exception as error:
            if isinstance(error, ValueError) and any(text in str(error) for text in REFUSALS):
                return "refused", case.taken
            raise AssertionError(
                f"seed {seed}, {entry.__name__}, route {route}, {case.text}: {error!r}"
            ) from error
    return "right", case.taken
