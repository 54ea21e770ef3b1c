"""`augment` in memory: the caller's own kind of frame, and never a figure beside another row."""

import pickle

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arpanel as ap
from support import FIRM_YEAR, GRUNFELD, close

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")
HELD = {"rho": 0.5, "variance_ratio": 2.0}
LIBRARIES = {
    "pandas": (lambda data: data, pd.DataFrame),
    "polars": (pl.from_pandas, pl.DataFrame),
    "lazy polars": (lambda data: pl.from_pandas(data).lazy(), pl.DataFrame),
    "arrow": (pa.Table.from_pandas, pa.Table),
    "batch": (pa.RecordBatch.from_pandas, pa.RecordBatch),
    "narwhals": (lambda data: nw.from_native(pl.from_pandas(data)), nw.DataFrame),
    "dict": (lambda data: {name: data[name].to_numpy() for name in data}, dict),
    "records": (lambda data: data.to_records(index=False), np.recarray),
}


def refused(result, *data, match="does not have the rows of the fit"):
    with pytest.raises(ap.InputError, match=match):
        result.augment(*data)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_frame_comes_back_in_its_own_library(library, grunfeld):
    grunfeld.loc[7, "value"] = np.nan
    convert, kind = LIBRARIES[library]
    result = ap.fit(GRUNFELD, convert(grunfeld), **FIRM_YEAR)
    found, expected = result.augment(), pd.concat([grunfeld, result.diagnostics()], axis=1)
    assert type(found) is kind
    for name in expected:
        np.testing.assert_array_equal(np.asarray(found[name]), expected[name])
    assert np.asarray(found["high_leverage"]).dtype == bool


@given(st.permutations(range(200)), st.sampled_from([1, 9, 200]))
def test_a_figure_lands_on_its_row_in_any_order_and_with_any_index(order, labels):
    data = ap.datasets.grunfeld()
    expected = ap.fit(GRUNFELD, data, **FIRM_YEAR, **HELD).diagnostics().take(order)
    data = data.take(order).set_axis(np.array(order) % labels)
    result = ap.fit(GRUNFELD, data, **FIRM_YEAR, **HELD)
    found = result.augment()
    pd.testing.assert_frame_equal(found[data.columns], data)
    close(found[expected.columns].astype(float), expected.astype(float), atol=1e-10)
    data["cook"], data["h"] = result.diagnostics()["cooks_distance"], result.leverage()
    close(data[["cook", "h"]], expected[["cooks_distance", "leverage"]], atol=1e-10)


def test_no_column_is_overwritten(grunfeld):
    result = ap.fit(GRUNFELD, grunfeld.assign(leverage=1.0), **FIRM_YEAR)
    refused(result, match="the first is 'leverage'.*prefix=")
    found = result.augment(prefix="fit_")
    assert (found.leverage == 1).all()
    close(found.fit_leverage, result.leverage())
    with pytest.raises(ap.InputError, match="prefix must be text"):
        result.augment(prefix=None)


def test_later_changes_to_the_frame_do_not_reach_it(grunfeld):
    result = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR)
    before = result.augment()
    for name, column in grunfeld.sort_values("inv").items():
        grunfeld[name] = column.to_numpy()
    grunfeld["resid"] = 0
    pd.testing.assert_frame_equal(result.augment(), before)


@pytest.mark.parametrize("keys", [FIRM_YEAR, {"entity": "firm"}, {}])
def test_arrays_that_were_reordered_in_place_are_refused(keys, grunfeld):
    data = {name: grunfeld[name].to_numpy(copy=True) for name in grunfeld}
    result = ap.fit("np.log(inv) ~ np.log(value)", data, **keys, rho=0.5)
    close(result.augment()["resid"], result.resid)
    for column in data.values():
        column[:2] = column[1::-1].copy()
    refused(result)


def test_the_fit_copies_no_column(grunfeld):
    held = ap.fit(GRUNFELD, grunfeld, **FIRM_YEAR)._fit.data.frame
    assert np.shares_memory(held["inv"].to_numpy(), grunfeld["inv"].to_numpy())


@pytest.mark.parametrize("indexed", [False, True])
def test_a_pickle_takes_the_frame(indexed, grunfeld):
    grunfeld.loc[5, "year"] = np.nan
    grunfeld["firm"] = "f" + grunfeld.firm.astype(str)
    data, keys = (grunfeld.set_index(["firm", "year"]), {}) if indexed else (grunfeld, FIRM_YEAR)
    result = ap.fit("inv ~ center(value) + C(capital > 99)", data, **keys, **HELD)
    loaded = pickle.loads(pickle.dumps(result))
    refused(loaded, match=r"result\.augment\(data\)")
    pd.testing.assert_frame_equal(loaded.augment(data), result.augment())
    np.testing.assert_array_equal(loaded.augment(data.drop(columns="value")).resid, result.resid)
    for other in (data[::-1], data[::-1].drop(columns="value"), data[1:], data.assign(inv=0.0)):
        refused(loaded, other)


def test_a_term_that_reads_other_rows_gives_no_warning(grunfeld):
    def demeaned(x):
        return x - x.mean()

    result = ap.fit("inv ~ demeaned(value)", grunfeld, entity="firm", **HELD)
    close(result.augment().resid, result.resid)
    refused(result, grunfeld.sort_values(["firm", "inv"], ignore_index=True))


@pytest.mark.parametrize("convert", [lambda values: values, np.asarray])
def test_fits_of_arrays_take_the_frame(convert, grunfeld):
    y, x = convert(np.log(grunfeld.inv)), convert(grunfeld[["value", "capital"]])
    result = ap.fit_arrays(y, x, convert(grunfeld.firm), convert(grunfeld.year), **HELD)
    refused(result, match="fitted on arrays")
    close(result.augment(grunfeld).resid, result.resid)
    refused(result, grunfeld[::-1])
    refused(result, grunfeld[::-1].reset_index(drop=True))


def test_keys_given_as_series_show_another_order(grunfeld):
    y, x = np.log(grunfeld.inv), np.log(grunfeld[["value"]])
    refused(
        ap.fit_arrays(y, x, grunfeld.firm, grunfeld.year, **HELD),
        grunfeld.sort_values("year", ignore_index=True),
    )
    shifted = ap.fit_arrays(y, x, grunfeld.firm + 1, grunfeld.year - 1900, **HELD)
    close(shifted.augment(grunfeld).resid, shifted.resid)


def test_a_nonlinear_fit_takes_the_frame(grunfeld):
    value = grunfeld.value.to_numpy()
    result = ap.fit_nonlinear(
        lambda b: b[0] * value ** b[1], grunfeld.inv, [0.1, 1], entity=grunfeld.firm, **HELD
    )
    close(result.augment(grunfeld).fitted, result.fitted)
    refused(result, grunfeld[::-1].reset_index(drop=True))
