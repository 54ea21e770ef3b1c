"""Diagnostics, predictions and pickles of a fit on partitions."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from partitioned import KEYS, MODEL, cut, fit_both, lazy, panel, pieces, shuffled
from support import close, run_python


@pytest.fixture(scope="module", params=["sorted", "shuffled"])
def case(request):
    data = panel(holes=0.1).assign(id=lambda d: d.id.map("f{:02}".format))
    data.loc[[4, 70], "x"], data.loc[9, "id"], data.loc[90, "t"] = np.nan, None, np.nan
    data.loc[data.id == "f12", "y"] = np.nan
    data.index = 3 * data.index + 7
    data = shuffled(data) if request.param == "shuffled" else data
    frame = cut(data, [50, 50, 104, 107])
    return data, frame, *fit_both(data, frame, "y ~ x + g", rho=0.5, variance_ratio=2.0)


def test_figures_per_row_are_lazy_and_in_the_callers_partitions(case):
    data, frame, ours, expected = case
    assert isinstance(ours.resid, da.Array)
    assert ours.resid.chunks == ((50, 0, 54, 3, len(data) - 107),)
    assigned = frame.assign(h=ours.leverage(), high=ours.high_leverage("pooled")).compute()
    wanted = data.assign(h=expected.leverage(), high=expected.high_leverage("pooled"))
    pd.testing.assert_frame_equal(assigned, wanted)
    figures = ours.diagnostics()
    assert isinstance(figures, dd.DataFrame)
    assert figures.npartitions == frame.npartitions
    pd.testing.assert_frame_equal(figures.compute(), expected.diagnostics())


def test_figures_per_entity(case):
    *_, ours, expected = case
    pd.testing.assert_frame_equal(ours.influence("entity"), expected.influence("entity"))
    pd.testing.assert_frame_equal(ours.leverage_path([0, 0.9]), expected.leverage_path([0, 0.9]))
    assert str(ours.first_observation()) == str(expected.first_observation())


def test_predictions(case):
    *_, ours, expected = case
    new = pd.DataFrame({"id": ["f06", "new", "f12", "f23", None], "t": 11, "x": 0.3, "g": "c"})
    pd.testing.assert_frame_equal(ours.predict_interval(new), expected.predict_interval(new))
    close(ours.predict(new[1:2]), expected.predict(new[1:2]))
    with pytest.raises(ap.InputError, match="held text in the fit"):
        ours.predict(new.assign(id=1))


@pytest.mark.parametrize("options", [{"cluster": "region"}, {"effects": "fixed", "time": None}])
def test_tests_and_forecasts(options):
    ours, expected = fit_both(panel(), **options)
    pd.testing.assert_frame_equal(ours.serial_tests(), expected.serial_tests())
    close(ours.lr_test("rho").statistic, expected.lr_test("rho").statistic, 1e-7)
    close(ours.mundlak_test().statistic, expected.mundlak_test().statistic, 1e-5)
    new = pd.DataFrame({"id": [6, 6, 99], "t": [9, 10, 9], "x": 0.3, "w": 2})
    close(ours.predict(new), expected.predict(new), 1e-5)
    with pytest.raises(ap.InputError, match="A simulated p-value needs all the rows"):
        ours.serial_tests(simulations=9)


def test_figures_align_with_a_parquet_frame(tmp_path):
    data = panel()
    dd.from_pandas(data, npartitions=5).to_parquet(tmp_path)
    for divisions in (False, True):
        frame = dd.read_parquet(tmp_path, calculate_divisions=divisions)
        ours, expected = fit_both(data, frame, "y ~ x")
        assert ours.influence().divisions == frame.divisions
        close(frame.assign(e=ours.resid).compute().e, expected.resid, atol=1e-6)


def test_a_partition_with_no_usable_row_is_all_nan():
    parts = pieces(panel(), [45, 90])
    parts[1] = parts[1].assign(y=np.nan)
    result = ap.fit(MODEL, lazy(parts), **KEYS)
    assert np.flatnonzero(np.isnan(result.fitted.compute())).tolist() == list(range(45, 90))
    assert not result.high_leverage()[45:90].any().compute()


def test_a_pickle_needs_neither_dask_nor_the_source(case, tmp_path):
    *_, ours, _ = case
    (path := tmp_path / "fit.pkl").write_bytes(pickle.dumps(ours))
    new = {"x": [1.0], "g": ["b"]}
    printed = run_python(
        "import pickle, sys; sys.modules['dask'] = None\n"
        f"result = pickle.loads(pickle.dumps(pickle.load(open({str(path)!r}, 'rb'))))\n"
        f"print(result.summary(), result.to_dict(), result.predict({new}, kind='mean'))"
    )
    assert printed == f"{ours.summary()} {ours.to_dict()} {ours.predict(new, kind='mean')}".strip()


@pytest.mark.parametrize("method", ["reml", "fgls"])
def test_a_pickle_says_what_needs_the_rows(method):
    data = panel(holes=0.1)
    result = ap.fit(MODEL, cut(data), **KEYS, method=method)
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.variance_components, result.variance_components)
    for ask in (
        *(loaded.leverage, loaded.influence, loaded.serial_tests, loaded.first_observation),
        *(loaded.mundlak_test, loaded.augment, lambda: loaded.theta, lambda: loaded.predict(data)),
    ):
        with pytest.raises(ap.InputError, match="needs the rows"):
            ask()
