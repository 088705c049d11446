"""Formulas mean what formulaic says, and every table library means the same."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.nddata import NDData, NDDataArray
from astropy.table import Table
from dense import close

import markovgls as mg

N, WHITE = 60, mg.White(1)
K = np.arange(N)
Y, X = np.sin(K * K * 1.0), np.cos(K) + 2
SITES = np.array(["a", "b", "c"])[K % 3]
GAP, DROP = K % 7 == 3, {"missing": "drop"}
DOSES = ["low", "mid", "high"]
ENUM = {"dose": pl.Enum(DOSES)}


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([y**0, *columns]), y, rcond=None)[0]


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("y ~ `x value`", X),
        ("y ~ Q('x value')", X),
        ("y ~ I(site == 'x')", SITES == "a"),
        ("y ~ I(np.clip(`x value`, a_min=2, a_max=None))", np.maximum(X, 2)),
        ("y ~ I(x.fillna(0))", np.where(GAP, 0, X)),
        ("y ~ . - x - a_min - site", X),
    ],
)
def test_only_gaps_that_reach_a_term_drop_rows(formula, column):
    gappy, site = np.where(GAP, np.nan, X), np.where(SITES == "a", "x", SITES)
    data = pd.DataFrame({"y": Y, "x value": X, "x": gappy, "a_min": gappy, "site": site})
    res = mg.from_formula(formula, data, WHITE)
    close(res.params, least_squares(Y, column))
    close(res.predict(data), res.fittedvalues)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize(
    ("term", "kept", "column"),
    [
        ("np.sqrt(x - 2)", X >= 2, np.abs(X - 2) ** 0.5),
        ("lag(x)", K > 0, np.roll(X, 1)),
        ("center(gappy)", ~GAP, X - X[~GAP].mean()),
    ],
)
def test_rows_are_missing_after_each_term_is_evaluated(term, kept, column):
    site = pd.Categorical(np.where(kept, SITES, "only in dropped rows"))
    data = pd.DataFrame({"y": Y, "x": X, "gappy": np.where(GAP, np.nan, X), "site": site})
    for factor in ("site", "C(site)", "C(site.astype(str))"):
        res = mg.from_formula(f"y ~ {term} + {factor}", data, WHITE, missing="drop")
        others = (SITES[kept] == level for level in "bc")
        close(res.params, least_squares(Y[kept], column[kept], *others))
    with pytest.raises(ValueError, match=f"(term|column) .* in row {kept.argmin()};"):
        mg.from_formula(f"y ~ {term}", data, WHITE)


def test_a_formula_without_terms_is_a_zero_mean():
    data, cov = {"y": np.where(GAP, np.nan, Y), "t": K}, mg.Exponential(3)
    res, plain = (
        mg.from_formula("y ~ 0", data, cov, "t", **DROP),
        mg.fit(data["y"], None, cov, **DROP),
    )
    close(res.predict(data), plain.predict(None, K))


def test_a_keyword_is_no_variable():
    df = pd.DataFrame({"x": X, "y": Y})
    res = pickle.loads(pickle.dumps(mg.from_formula("y ~ bs(x, df=4)", df, WHITE)))
    close(res.predict(df.iloc[:3]), res.fittedvalues[:3])


@pytest.mark.parametrize("term", ["I(dose.cat.codes)", "I(dose > 'low')", "C(dose, contr.poly)"])
@pytest.mark.parametrize("table", [pd.DataFrame, pa.table, lambda x: pl.DataFrame(x).cast(ENUM)])
def test_new_rows_keep_the_levels_and_their_order(term, table):
    dose = pd.Categorical(np.array(DOSES)[K % 3], DOSES, ordered=True)
    given = dose if table in (pd.DataFrame, pa.table) else list(dose)
    res = mg.from_formula(f"y ~ {term}", table({"y": Y, "dose": given}), WHITE)
    close(res.params, mg.from_formula(f"y ~ {term}", {"y": Y, "dose": dose}, WHITE).params)
    for new in (["high", "mid"], pd.Categorical(["high", "mid"])):
        close(pickle.loads(pickle.dumps(res)).predict({"dose": new}), res.fittedvalues[[2, 1]])
    with pytest.raises(ValueError, match="has not seen, 'none'"):
        res.predict({"dose": ["none"]})


WITH_NULLS = np.where(GAP, None, SITES).tolist()
LABELS = {
    "dictionary": pa.array(WITH_NULLS).dictionary_encode(),
    "null in the dictionary": pa.array(WITH_NULLS).dictionary_encode(null_encoding="encode"),
    "chunks": pa.chunked_array([WITH_NULLS[:9], WITH_NULLS[9:]]).dictionary_encode(),
    "numbers": pa.chunked_array([pa.array(K % 3, mask=GAP).dictionary_encode()]),
    "polars": pl.Series(WITH_NULLS, dtype=pl.Categorical),
    "pandas on arrow": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(WITH_NULLS))),
    "masked": np.ma.array(SITES, mask=GAP),
}
if hasattr(np.dtypes, "StringDType"):
    LABELS["numpy strings"] = np.array(WITH_NULLS, np.dtypes.StringDType(na_object=None))


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize(
    "call",
    [
        lambda data: mg.from_formula("y ~ site", data, WHITE, missing="drop"),
        lambda data: mg.from_formula("y ~ 1", data, mg.Constant(1) + WHITE, groups="site", **DROP),
        lambda data: mg.from_formula("y ~ 1", data, mg.Unstructured("site") + WHITE, **DROP),
    ],
)
def test_a_null_label_is_missing_in_every_role(name, call):
    res = call({"y": Y, "site": LABELS[name]})
    whole = pd.Categorical(K % 3) if name == "numbers" else SITES
    assert res.llf == pytest.approx(call({"y": Y[~GAP], "site": whole[~GAP]}).llf)


@pytest.mark.parametrize("kind", [NDData, NDDataArray])
def test_the_mask_of_nddata_counts(kind):
    res = mg.fit(kind(np.where(GAP, -9999, Y), mask=GAP), X, WHITE, missing="drop")
    close(res.params, mg.fit(Y[~GAP], X[~GAP], WHITE).params)


def structured(columns):
    return np.array(list(zip(*columns.values(), strict=True)), [(x, float) for x in columns])


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table, Table, structured])
def test_columns_of_errors_and_designs_are_matched_by_name(table):
    ys, errors = {"a": Y, "b": X}, {"b": 0 * X + 5, "a": 0 * X + 0.1}
    in_order = np.c_[errors["a"], errors["b"]]
    fits = mg.fit_each(table(ys), K**0, WHITE, yerr=table(errors))
    close(fits.bse, mg.fit_each(np.c_[Y, X], K**0, WHITE, yerr=in_order).bse)
    field = mg.Coupling(np.eye(2)) * WHITE
    res = mg.fit(table(ys), K**0, field, yerr=table(errors))
    close(res.bse, mg.fit(np.c_[Y, X], K**0, field, yerr=in_order).bse)
    with pytest.raises(ValueError, match="reorder"):
        mg.Estimator(K**0, field, yerr=table(errors)).fit(table(ys))
    res = mg.fit(K * 1.0, table(ys), WHITE)
    close(res.predict(table({"b": X, "a": Y})), res.fittedvalues)


def test_a_dataset_is_a_table_of_its_variables():
    data = xr.Dataset({"y": ("time", Y), "x": ("time", X)}, {"time": K * 2.0, "lon": [1, 2]})
    expected = mg.fit(Y, X, mg.Exponential(3), K * 2.0).params
    close(mg.fit(data.y, data[["x"]], mg.Exponential(3), data.time).params, expected)
    close(mg.from_formula("y ~ x - 1", data, mg.Exponential(3), "time").params, expected)
    with pytest.raises(TypeError, match="choose one of its variables"):
        mg.fit_each(data, X, WHITE)


def test_an_empty_chunk_has_no_columns(rng):
    block = rng.standard_normal((N, 5))
    fits = mg.fit_each(da.from_array(block, (N, (2, 0, 3))), X, mg.ARMA(0.1), estimate="reml")
    close(fits.params, mg.fit_each(block, X, mg.ARMA(0.1), estimate="reml").params)


@pytest.mark.parametrize("estimate", [None, "reml"])
def test_a_repeated_visit_is_named(estimate):
    data = {"y": Y, "subject": K // 3, "visit": np.where(K == 5, "b", SITES)}
    with pytest.raises(mg.NotPositiveDefiniteError, match=r"rows 4 and 5 .* 'b' in .* 'visit'"):
        mg.from_formula(
            "y ~ 1", data, mg.Unstructured("visit"), groups="subject", estimate=estimate
        )
