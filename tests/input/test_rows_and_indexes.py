"""Each value stays with its row, in any library and order, and no index is ignored in silence."""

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
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "chunks": lambda frame: pa.concat_tables(
        pa.Table.from_pandas(part, preserve_index=False) for part in (frame[:70], frame[70:])
    ),
    "series": lambda frame: dict(frame.items()),
    "lists": lambda frame: frame.to_dict("list"),
}
TERMS = ["value", "np.log(capital)", "I(a + b)", "C(sic.map(str).str[-1:])", "g:value", "I(sic**6)"]


def panel():
    data, rng = ap.datasets.grunfeld(), np.random.default_rng(0)
    n = len(data)
    extra = {"sic": rng.choice([3571, 2834, 3674, 2911], n), "g": rng.choice([*"pqr"], n)}
    data = data.assign(**extra, a=rng.random(n) < 0.5, b=rng.random(n) < 0.5)
    return data.assign(inv=data["inv"].mask(data.index % 37 == 5))


@given(
    st.lists(st.sampled_from(TERMS), min_size=1, unique=True),
    st.sampled_from(sorted(LIBRARIES)),
    st.integers(0, 1000),
)
def test_any_library_and_order_give_one_fit_and_each_row_its_figures(terms, library, seed):
    data, formula = panel(), "inv ~ " + " + ".join(terms)
    shuffled = data.sample(frac=1, random_state=seed)
    keywords = {"rho": 0.5, "variance_ratio": 1.0, **FIRM_YEAR}
    expected = ap.fit(formula, data, **keywords)
    found = ap.fit(formula, LIBRARIES[library](shuffled), **keywords)
    assert list(found.params.index) == list(expected.params.index)
    close(found.params, expected.params, rtol=1e-7)
    figures, own = found.diagnostics(), expected.diagnostics().loc[shuffled.index]
    np.testing.assert_allclose(figures["cooks_distance"], own["cooks_distance"], 1e-6, 1e-12)
    assert figures.index.equals(shuffled.index) == (library in ("pandas", "series"))
    means = found.predict(LIBRARIES[library](shuffled), kind="mean")
    close(means, expected.predict(data, kind="mean")[shuffled.index], atol=1e-7)


def test_series_in_another_order_are_refused(grunfeld, result):
    columns, turned = dict(grunfeld.items()), grunfeld["value"][::-1]
    keyed = grunfeld.set_index(["firm", "year"])
    swapped = {"inv": keyed["inv"], "value": keyed["value"].swaplevel().sort_index()}
    mixed = columns | {"value": turned}
    for call in (
        lambda: ap.fit(GRUNFELD, mixed, **FIRM_YEAR),
        lambda: ap.fit("inv ~ value", swapped),
        lambda: ap.fit("inv ~ capital", columns, grunfeld["firm"][::-1], "year"),
        lambda turned=turned: ap.fit("inv ~ turned", columns, **FIRM_YEAR),
        lambda: ap.fit_many(GRUNFELD, mixed, "firm", time="year"),
        lambda: ap.fit_system([GRUNFELD, "capital ~ year"], mixed),
        lambda: result.predict(mixed, kind="mean"),
        lambda: result.gnr_test({"square": turned**2}),
        lambda: result.gnr_test("I(value**2)", data=mixed),
    ):
        with pytest.raises(ap.InputError, match="another order"):
            call()
    unused = {"other": turned} | columns
    close(ap.fit(GRUNFELD, unused, **FIRM_YEAR).params, result.params)


def test_an_ignored_index_is_named(grunfeld):
    three = grunfeld.assign(country=grunfeld.index // 100).set_index(["country", "firm", "year"])
    two, gappy = three.droplevel(0), grunfeld[:20].drop([4, 9])
    dates = pd.to_datetime(gappy["year"].astype(str)).rename(None)
    y, x = two["inv"], two[["value"]]
    for call in (
        lambda: ap.fit(GRUNFELD, three),
        lambda: ap.fit(GRUNFELD, three, entity="firm"),
        lambda: ap.fit(GRUNFELD, dict(two.items())),
        lambda: ap.fit(GRUNFELD, grunfeld.set_index("firm")),
        lambda: ap.fit(GRUNFELD, grunfeld.set_index("year")),
        lambda: ap.fit(GRUNFELD, grunfeld.drop([4]).set_index("year"), entity="firm"),
        lambda: ap.fit(GRUNFELD, gappy.set_index(dates)),
        lambda: ap.fit_many(GRUNFELD, three, "country"),
        lambda: ap.fit_arrays(y, x),
        lambda: ap.fit_nonlinear(lambda b: b[0] * x["value"].to_numpy(), y, [0.1]),
    ):
        with pytest.warns(ap.ArpanelWarning, match="looks like keys"):
            call()


def test_an_ignored_index_of_a_dask_frame(grunfeld):
    frame = pytest.importorskip("dask.dataframe").from_pandas(grunfeld.set_index("firm"), 2)
    with pytest.warns(ap.ArpanelWarning, match="looks like keys"):
        ap.fit(GRUNFELD, frame)


def test_an_index_with_the_time_first(grunfeld):
    data = grunfeld.assign(firm=grunfeld.index // 20).set_index(["year", "firm"])
    with pytest.warns(ap.ArpanelWarning, match="Swap the levels"):
        ap.fit(GRUNFELD, data, effects="none")


def test_ordinary_indexes_are_quiet(grunfeld, result):
    three = grunfeld.assign(country=grunfeld.index // 100).set_index(["country", "firm", "year"])
    close(ap.fit(GRUNFELD, three, **FIRM_YEAR).params, result.params)
    close(ap.fit(GRUNFELD, grunfeld.set_index("year"), entity="firm").params, result.params)
    assert len(ap.fit_many(GRUNFELD, three, ["country", "firm"], time="year")) > 1
    one = grunfeld[:20]
    expected = ap.fit(GRUNFELD, one, time="year").params
    for data in (
        one,
        one.set_index("year"),
        one.set_index(pd.to_datetime(one["year"].astype(str))),
        one.set_index(pd.period_range("2000Q1", periods=20, freq="Q")),
        one.set_index(pd.Index(np.arange(20) ** 2, name="row")),
        pd.concat([one[:10], one[10:].reset_index(drop=True)]),
    ):
        close(ap.fit(GRUNFELD, data).params, expected)
    assert ap.fit(GRUNFELD, one[one["year"] != 1940]).nobs == 19


@pytest.mark.parametrize("ordered", [False, True])
def test_arrow_chunks_with_other_categories(ordered):
    rng = np.random.default_rng(0)
    units = np.repeat([f"u{j:03}" for j in range(200)], 3)
    data = pd.DataFrame({"unit": units, "t": np.arange(600) % 3, "y": rng.normal(size=600)})
    data.loc[7, "unit"] = None
    parts = [
        pa.table(part.assign(unit=pd.Categorical(part["unit"], ordered=ordered)))
        for part in (data[:300], data[300:])
    ]
    keywords = {"time": "t", "effects": "none", "rho": 0.2}
    found = ap.fit("y ~ unit", pa.concat_tables(parts), "unit", **keywords)
    expected = ap.fit("y ~ unit", data, "unit", **keywords)
    assert found.params.index.equals(expected.params.index)
    close(found.params, expected.params)
