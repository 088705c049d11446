import functools
import itertools
import pickle
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from dense import close

import markovgls as mg

COV = mg.Matern(3, 1.5) + mg.White(0.05)


def cuts(n, rng):
    edges = np.r_[0, 1, 2, 2, np.sort(rng.integers(2, n, 25)), n - 1, n]
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def same(res, expected, tolerance=1e-10):
    for name in ("params", "bse", "llf", "nobs", "scale", "m"):
        close(getattr(res, name), getattr(expected, name), tolerance)


@pytest.mark.parametrize("m", [0, 1, 8, 40, 500])
@pytest.mark.parametrize("name", ["matern32", "arma", "brownian", "user"])
def test_chunks_and_merges_give_the_one_shot_answer(name, m, rng):
    cov, t, _ = dense.case(name, 300, rng)
    X, y, yerr = dense.design(t), rng.standard_normal((300, 2)), rng.random(300)
    expected = mg.fit(y, X, cov, t, m=m, yerr=yerr, cov_type="markov", estimate="scale")
    whole, pieces = mg.Stream(cov, m, estimate="scale"), []
    for rows in cuts(300, rng):
        pieces.append(mg.Stream(cov, m, estimate="scale"))
        for stream in (whole, pieces[-1]):
            stream.update(y[rows], X[rows], t[rows], yerr=yerr[rows])
    same(whole.result(), expected)
    same(functools.reduce(mg.Stream.merge, pieces).result(), expected)
    same(functools.reduce(lambda b, a: a.merge(b), pieces[::-1]).result(), expected)


def test_row_numbers_run_on_through_dropped_rows(rng):
    X, y = rng.random((200, 2)), rng.random(200)
    y[:3] = y[50:70] = np.nan
    expected = mg.fit(y, X, COV, m=5, cov_type="markov", missing="drop")
    single, pieces = mg.Stream(COV, 5, missing="drop"), []
    for i in range(200):
        single.update(y[i], X[i])
    for rows in cuts(200, rng):
        pieces.append(mg.Stream(COV, 5, missing="drop"))
        pieces[-1].update(y[rows], X[rows])
    same(single.result(), expected)
    same(functools.reduce(lambda b, a: a.merge(b), pieces[::-1]).result(), expected)


def test_ill_conditioned_design_in_constant_state(rng):
    t = 1.7e9 + 300 * dense.times("irregular", 100_000, rng)
    X, y, cov = np.vander(t, 4), 1e6 + rng.standard_normal(len(t)), mg.Exponential(900)
    stream, sizes = mg.Stream(cov, 3), set()
    for rows in np.array_split(np.arange(len(t)), 37):
        stream.update(y[rows], X[rows], t[rows])
        sizes.add(len(pickle.dumps(stream)))
    expected = mg.fit(y, X, cov, t, m=3, cov_type="markov")
    assert np.abs((stream.result().params - expected.params) / expected.bse).max() < 1e-4
    close(stream.result().bse, expected.bse, 1e-7)
    assert max(sizes) - min(sizes) < 10


def test_a_rejected_chunk_changes_nothing(rng):
    t, X, y = np.arange(60.0), rng.random((60, 2)), rng.random(60)
    stream = mg.Stream(mg.ARMA(0.5), 4)
    stream.update(y[:30], X[:30], t[:30])
    before = pickle.dumps(stream)
    for chunk, match in [
        ((np.where(t == 31, np.nan, y)[30:], X[30:], t[30:]), "missing value .* row 1"),
        ((np.where(t == 55, np.inf, y)[30:], X[30:], t[30:]), "infinite in row 25"),
        ((y[30:], X[30:], t[:30]), "time order"),
        ((y[30:], X[30:], t[29:59]), "rows 29 and 30 have the same t"),
        ((y[30:], X[30:], t[30:] + 0.5), "lattice"),
        ((y[30:], X[30:, 0], t[30:]), "same columns"),
        ((y[30:], X[30:]), "t is given for some"),
    ]:
        with pytest.raises(ValueError, match=match):
            stream.update(*chunk)
        assert pickle.dumps(stream) == before
    with pytest.raises(ValueError, match="same"):
        stream.merge(mg.Stream(mg.ARMA(0.5), 3))


def defined_apart(source, **names):
    """A covariance whose function has globals of its own, as after a pickle by value."""
    names["np"] = np
    exec(source, names)
    return mg.Stationary(names["f"])


NESTED = "def f(x): return (lambda u: np.exp(-u / length))(x)"
MUTUAL = """
def f(x, n=2): return (f(x, n - 1) + g(x, n - 1)) / 2 if n else np.exp(-x / length)
def g(x, n): return (f(x, n - 1) + g(x, n - 1)) / 2 if n else np.exp(-x / length)
"""


@pytest.mark.parametrize("source", [NESTED, MUTUAL], ids=["nested", "mutual"])
def test_functions_are_merged_only_if_the_globals_that_they_read_agree(source, rng):
    t, y = np.arange(40.0), rng.standard_normal(40)
    first = mg.Stream(defined_apart(source, length=3.0), 1)
    second = mg.Stream(defined_apart(source, length=3.0, exp="is never read"), 1)
    first.update(y[:20], t[:20], t[:20])
    second.update(y[20:], t[20:], t[20:])
    expected = dense.gls(y, t[:, None], np.exp(-dense.distances(t) / 3))[0]
    close(first.merge(second).result().params, expected)
    with pytest.raises(ValueError, match="only if cov"):
        first.merge(mg.Stream(defined_apart(source, length=9.0), 1))


def test_the_result_says_what_one_pass_gives():
    stream = mg.Stream(COV, 2)
    with pytest.raises(ValueError, match="no rows"):
        stream.result()
    stream.update(np.sin(np.arange(9)), np.ones(9))
    assert stream.result().cov_type == "markov"
    assert "markovgls.accuracy" in str(stream.result().summary())
    with pytest.raises(ValueError, match="keeps no rows"):
        stream.result().resid  # noqa: B018


def stored_problem():
    """The data behind the files in tests/stored."""
    i = np.arange(40)
    t = pd.Series(
        np.datetime64("2020-01-01", "ns") + (i * 3_600_000_000_001 + i**2).astype("m8[ns]")
    )
    cov = mg.Matern(np.timedelta64(3, "h"), 1.5) * mg.Cosine(np.timedelta64(1, "D")) + mg.White(
        0.05
    )
    return pd.Series(np.sin(i)), pd.DataFrame({"one": 1.0, "i": i}), cov, t


def test_checkpoint_round_trip_and_version_1(tmp_path):
    y, X, cov, t = stored_problem()
    stream = mg.Stream(cov, 3, estimate="scale")
    stream.save(tmp_path / "s")
    assert mg.Stream.load(tmp_path / "s").nobs == 0
    stream.update(y[:25], X[:25], t[:25])
    stream.save(tmp_path / "s")
    assert [path.name for path in tmp_path.iterdir()] == ["s"]
    for path in (tmp_path / "s", Path(__file__).parents[1] / "stored" / "stream-1.checkpoint"):
        resumed = mg.Stream.load(path)
        resumed.update(y[25:], X[25:], t[25:])
        same(resumed.result(), mg.fit(y, X, cov, t, m=3, cov_type="markov", estimate="scale"))
        assert list(resumed.result().params.index) == ["one", "i"]


def test_bad_checkpoints_are_refused(tmp_path, monkeypatch):
    path, cov = tmp_path / "s", mg.Stationary(dense.cauchy) + mg.White(1)
    stream = mg.Stream(cov, 2)
    stream.update([1, 2, 3], [1, 1, 1])
    stream.save(path)
    good = path.read_bytes()
    same(mg.Stream.load(path, cov).result(), stream.result())
    with pytest.raises(ValueError, match="user's function"):
        mg.Stream.load(path)
    with pytest.raises(ValueError, match="not the covariance"):
        mg.Stream.load(path, COV)

    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mg.Stream(COV, 2).save(path)
    assert path.read_bytes() == good
    assert list(tmp_path.iterdir()) == [path]

    damaged = [(good[:size], "truncated") for size in (0, 10, 40, len(good) - 1)]
    for content, match in [*damaged, (good.replace(b"stream 1", b"stream 2"), "newer")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=match):
            mg.Stream.load(path, cov)


def test_an_exact_checkpoint_resumes(tmp_path):
    t = np.arange(400.0)
    y, X, cov = np.sin(t * t), np.c_[t**0, t], mg.PowerLaw(0.5, 0.99) + mg.White(1)
    stream = mg.Stream(cov, "exact")
    stream.update(y[:250], X[:250], t[:250])
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o640)
    link.symlink_to(real)
    stream.save(link)
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o640
    expected = dense.gls(y, X, dense.power_law(dense.distances(t), 0.5, 0.99) + np.eye(400))
    for path in (link, Path(__file__).parents[1] / "stored" / "stream-exact-2.checkpoint"):
        resumed = mg.Stream.load(path)
        resumed.update(y[250:], X[250:], t[250:])
        dense.close(resumed.result().cov_params(), expected[1], 1e-6)
        dense.close(resumed.result().params, expected[0], 1e-6)


@pytest.mark.parametrize(
    ("cov", "cause"),
    [
        (mg.PowerLaw(-0.8) + mg.White(0.3), "phi just below 1"),
        (mg.Gaussian(30.0), "White term"),
        (mg.Spherical(5.0) + mg.White(0.3), "hidden state"),
    ],
)
def test_an_exact_stream_names_the_cause_of_its_refusal(cov, cause):
    t = np.arange(70.0)
    with pytest.raises(ValueError, match=cause):
        mg.Stream(cov, m="exact").update(np.sin(t), t**0, t)


@pytest.mark.parametrize("d", [-0.2, 0.3, 0.49])
def test_an_exact_stream_takes_a_stationary_power_law(d):
    t, cov = np.arange(300.0), mg.PowerLaw(d) + mg.White(0.3)
    stream, expected = mg.Stream(cov, m="exact"), mg.fit(np.sin(t), t**0, cov.matrix(t))
    for piece in np.split(t, [1, 120]):
        stream.update(np.sin(piece), piece**0, piece)
    assert stream.result().bse == pytest.approx(expected.bse, rel=1e-5)
    assert stream.result().llf == pytest.approx(expected.llf, abs=1e-3)
