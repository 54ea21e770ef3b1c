"""A fit on partitions is the fit in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
from partitioned import KEYS, MODEL, cut, fit_both, in_files, lazy, panel, pieces, shuffled
from support import FIRM_YEAR, GRUNFELD, close


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ml", "effects": "fixed"},
        {"effects": "none", "cov": "robust"},
        {"method": "fgls", "cov": "cluster"},
        {"method": "fgls", "effects": "fixed", "first_observation": "drop", "cov": "cr3"},
        {"method": "fgls", "effects": "fixed", "rho_method": "baltagi-li"},
        {"cov": "driscoll-kraay", "bandwidth": 2},
        {"cluster": "region"},
        {"cluster": "id"},
        {"cluster": ["region", "id"], "cov": "cr3"},
    ],
    ids=str,
)
def test_every_estimator_and_covariance(options):
    data = panel(holes=0.15)
    data.loc[[3, 50, 51], "x"] = np.nan
    fit_both(data, **options)


@pytest.mark.parametrize("effects", ["random", "fixed"])
@pytest.mark.parametrize("how", ["reml", "dw", "regress", "freg", "tscorr", "baltagi-li"])
def test_a_partition_in_which_no_rows_are_one_step_apart(how, effects):
    """With enough entities to be summed several at a time, which the tiny partitions are not."""
    data = panel(200, 6)
    data.loc[data.id >= 100, "t"] *= 2
    options = {"effects": effects} | (
        {} if how == "reml" else {"method": "fgls", "rho_method": how}
    )
    ours = fit_both(data, cut(data, [600]), **options)[0]
    close(ours.rho, ap.fit(MODEL, cut(data, 8), **KEYS, **options).rho, 1e-6)


def test_gls_agrees_with_dense_matrices():
    data = shuffled(panel(holes=0.2))
    result = ap.fit(MODEL, cut(data), **KEYS, rho=0.6, variance_ratio=2.0)
    who, when = data.id.to_numpy(), data.t.to_numpy()
    cov = (who[:, None] == who) * (2 + 0.6 ** abs(when[:, None] - when) / (1 - 0.36))
    x = np.column_stack([np.ones(len(data)), data.x, data.w])
    weighted = np.linalg.solve(cov, x).T
    close(result.params, np.linalg.solve(weighted @ x, weighted @ data.y), 1e-11)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    order=st.sampled_from(["entity", "runs", "time", "none"]),
    cuts=st.lists(st.integers(0, 100), max_size=5).map(sorted),
    cov=st.sampled_from(["classical", "cluster", "driscoll-kraay"]),
)
def test_any_cuts_and_order(seed, order, cuts, cov):
    rng = np.random.default_rng(seed)
    data = panel(20, 7, seed, holes=0.15)
    for column in ("id", "t", "y"):
        data[column] = data[column].mask(rng.random(len(data)) < 0.04)
    if order == "runs":
        data["id"] = data.id * 7 % 20
    data = {"time": data.sort_values("t"), "none": shuffled(data, seed)}.get(order, data)
    ours, expected = fit_both(data, cut(data, cuts), rho=0.4, variance_ratio=1.5, cov=cov)
    close(ours.params, expected.params, 1e-10)
    np.testing.assert_allclose(ours.whitened_resid.compute(), expected.whitened_resid, atol=1e-10)


def test_the_callers_way_to_open_files_is_kept(tmp_path):
    data, folder = panel(), tmp_path / "données 1"
    folder.mkdir()
    fit_both(data, dd.read_parquet(in_files(data, folder, 1)))
    other = data.assign(y=data.y + data.x)
    other.to_parquet(tmp_path / "other", index=False)
    options = {"open_file_func": lambda _: (tmp_path / "other").open("rb")}
    fit_both(other, dd.read_parquet(folder, open_file_options=options))


def test_from_pandas_and_parquet(grunfeld, result, tmp_path):
    frame = dd.from_pandas(grunfeld, npartitions=7)
    frame.to_parquet(tmp_path)
    for source in (frame, dd.read_parquet(tmp_path), frame.shuffle("firm")):
        assert str(ap.fit(GRUNFELD, source, **FIRM_YEAR).summary()) == str(result.summary())


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
@pytest.mark.parametrize(
    "label",
    [
        lambda i: "firm " + i.astype(str),
        lambda i: ("é" + i.astype(str)).astype(object),
        lambda i: pd.Categorical(i.astype(str)),
        lambda i: i / 4 - 1,
        lambda i: i + 2**62,
        lambda i: pd.to_datetime(i, unit="D"),
        lambda i: i.map(lambda v: v if v % 2 else f"n{v}"),
    ],
)
def test_entity_labels(label, order):
    data = order(panel(70, 4).assign(id=lambda d: label(d.id)))
    ours, expected = fit_both(data, cut(data, 3))
    pd.testing.assert_series_equal(ours.entity_effects, expected.entity_effects, atol=1e-5)


def test_entity_of_several_columns():
    data = panel().assign(a=lambda d: d.id // 5)
    ours, expected = fit_both(data, entity=["a", "region"])
    pd.testing.assert_series_equal(ours.theta, expected.theta, atol=1e-6)


def test_pieces_leave_behind_the_categories_of_other_entities(monkeypatch):
    monkeypatch.setattr("arpanel._dask.parcels.MAX_COLUMNS", 5)
    ours, expected = fit_both(shuffled(panel().astype({"id": "category"})))
    pd.testing.assert_series_equal(ours.theta, expected.theta, atol=1e-6)


def test_partitions_that_depend_on_the_columns_read():
    data = panel()
    narrow, wide = pieces(data, [20, 90]), pieces(data, [70, 150])

    def read(i, columns=None):
        return (wide if "y" in columns else narrow)[i][columns]

    fit_both(data, dd.from_map(read, range(3), meta=data.iloc[:0]))


def test_keys_in_the_index():
    data = panel().set_index("id")
    fit_both(data, dd.from_pandas(data, npartitions=3))
    fit_both(data, dd.from_pandas(data, npartitions=3), "y ~ x + id", time=None)
    both = panel().set_index(["id", "t"])
    fit_both(both, entity=None, time=None)
    fit_both(both.rename_axis([None, None]), entity=None, time=None)


@pytest.mark.parametrize("time", ["t", None])
def test_one_long_series(time):
    data = panel(1, 300, holes=0.1)
    data.loc[100, "y"] = np.nan
    for entity in ("id", None):
        assert fit_both(data, cut(data, 11), entity=entity, time=time)[0].effects == "none"


def test_rows_count_on_across_partitions_without_a_time():
    fit_both(panel(), time=None)
    fit_both(panel().sort_values("t", kind="stable"), time=None)


@pytest.mark.parametrize("formula", [MODEL, "y ~ np.log(w) + g"])
def test_empty_and_all_missing_partitions(formula):
    parts = pieces(panel(40), [0, 0, 40, 100, 100, 150, 200, 250, 360])
    parts[2] = parts[2].assign(y=np.nan)
    parts[5] = parts[5].assign(id=None, t=None, g=None, w=None)
    parts[7] = parts[7].assign(w=None, g=np.nan)
    data = pd.concat([part.astype(object) for part in parts]).astype({"y": float, "x": float})
    assert fit_both(data, lazy(parts), formula)[0].n_dropped == 140


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
def test_types_that_differ_among_partitions(order):
    data = order(panel().assign(w=lambda d: d.w.round(), k=lambda d: d.id % 3))
    kinds = ["int32", "float64", "Int64", "int64[pyarrow]"]
    parts = [
        part.astype(dict.fromkeys(["id", "t", "w", "k"], kind))
        for part, kind in zip(pieces(data), kinds, strict=True)
    ]
    fit_both(data, lazy(parts), "y ~ x + w + C(k)", cluster="k")


def test_levels_are_those_of_the_whole_frame():
    data = panel()
    data.loc[:60, "g"] = "c"
    data.loc[200:, "g"] = "A"
    fit_both(data, formula="y ~ x * g + C(t)")
    fit_both(data, formula="y ~ 0 + C(g, contr.treatment('A')) + pd.cut(w, [0, 2, 4, 9])")
    fit_both(data, formula="y ~ C(g, contr.sum) + C(id // 8)", effects="none")


def test_categories_that_differ_among_partitions():
    data = panel()
    data.loc[:60, "g"] = "c"
    frame = lazy([part.astype({"g": "category"}) for part in pieces(data)])
    ours, _ = fit_both(frame.compute(), frame, "y ~ x + g")
    assert list(ours.params.index) == ["Intercept", "x", "g[T.a]", "g[T.b]"]


def test_a_level_of_incomplete_rows_is_no_level():
    data = panel()
    data.loc[[5, 150], ["g", "x"]] = "A", np.nan
    data.loc[70, ["g", "t"]] = "z", np.nan
    assert "g[T.a]" not in fit_both(data, formula="y ~ x + g")[0].params
    fit_both(data, formula="y ~ x + C(g, levels=['c', 'b', 'a'])")


def test_formulas_see_the_caller_and_the_dot():
    def halve(values):
        return values / 2

    data, power = panel(), 3
    formula = "np.exp(y / 9) ~ halve(x) + I(w ** power)"
    ours, expected = ap.fit(formula, cut(data), **KEYS), ap.fit(formula, data, **KEYS)
    close(ours.params, expected.params, 1e-6)
    assert halve(power) == 1.5
    fit_both(data.drop(columns="region"), formula="y ~ . - id")


def test_ill_conditioned_and_collinear_designs():
    data = panel().assign(year=lambda d: d.t + 2000.0, twice=lambda d: 2 * d.x)
    data["y"] += 1e9
    ours, _ = fit_both(data, formula="y ~ x + twice + year + I(year**2)", rho=0.5)
    assert ours.dropped_terms == ["twice"]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (lambda d: d.t * np.where(d.id < 12, 4, 6), None),
        (lambda d: 2 * d.t + d.id % 2, None),
        (lambda d: 2000 + d.t * np.where(d.id < 12, 1, 0.25), None),
        (lambda d: pd.Timestamp("2020") + pd.to_timedelta(d.t * (1 + d.id // 12), unit="h"), None),
        (lambda d: pd.date_range("2020", periods=30, freq="ME")[d.t * (3 - d.id // 12)], None),
        (lambda d: pd.period_range("2020", periods=9, freq="Q")[d.t], None),
        (lambda d: (d.t + 1 + d.id // 20 * 9).map("{:02}/03/2020".format), None),
        (lambda d: pd.bdate_range("2020", periods=9)[d.t], None),
        (lambda d: pd.bdate_range("2020", periods=9)[d.t], "business day"),
        (lambda d: np.array([*range(202008, 202013), *range(202101, 202105)])[d.t], None),
        (lambda d: d.t**2 + d.id // 12, "observed"),
        (lambda d: 4 * d.t, 2),
        (lambda d: pd.date_range("2020-03-25", periods=9, tz="Europe/Paris")[d.t], None),
        (lambda d: pd.Categorical.from_codes(d.t, list("zyxwvutsr"), ordered=True), "observed"),
    ],
)
def test_one_time_axis_and_its_advice(times, step):
    fit_both(panel().assign(t=times), time_step=step)


def test_the_step_counts_edges_and_dropped_rows():
    data = panel().assign(t=lambda d: 2 * d.t)
    edge = data.assign(t=data.t + ((data.id == 5) & (data.index >= 50)))
    assert fit_both(edge, cut(edge, [50]), rho=0.5)[0].time_step == 1
    data.loc[8, ["t", "y"]] = 15, np.nan
    assert fit_both(data, rho=0.5)[0].time_step == 1


def test_many_distinct_integer_times(monkeypatch):
    monkeypatch.setattr("arpanel._dask.clock._ENOUGH_INTEGERS", 10)
    data = panel().assign(t=lambda d: d.t * np.where(d.id < 23, 6, 3) + 600 * d.id)
    assert fit_both(data)[0].time_step == 3


def test_the_same_bits_with_any_threads():
    frame = cut(shuffled(panel(60)), 10)
    first, second = (ap.fit(MODEL, frame, **KEYS, cov="cluster", threads=n) for n in (1, 3))
    assert first.to_dict() == second.to_dict()
