"""A figure per row lands on its row, whatever the frame and whatever is done to it afterwards."""

from collections import Counter
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
from partitioned import (
    FRAMES,
    HELD,
    MODEL,
    cut,
    fit_both,
    in_files,
    numbered_panel,
    on_own_rows,
    panel,
    pieces,
    shuffled,
    with_figures,
)
from support import close

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")
FEWER = settings(max_examples=settings().max_examples // 5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return in_files(numbered_panel(), tmp_path_factory.mktemp("files"), 6)


def fitted(frame):
    """The fit on Dask, and by row number the figures of the same rows in memory."""
    rows = frame.compute().reset_index().set_index("row", drop=False)
    return ap.fit(MODEL, frame, **HELD), ap.fit(MODEL, rows, **HELD).diagnostics()


@pytest.mark.parametrize("kind", FRAMES)
def test_figures_land_on_their_rows(kind, folder):
    frame = FRAMES[kind](folder)
    result, expected = fitted(frame)
    wider = with_figures(frame, result)
    on_own_rows(wider[wider.x > 0][["row", "leverage", "dffits"]].compute(), expected, whole=False)
    on_own_rows(wider.compute(), expected)
    augmented = result.augment().compute()
    assert list(augmented) == [*frame.columns, *expected.columns]
    on_own_rows(augmented, expected)


@pytest.mark.parametrize("kind", ["repartitioned", "set_index"])
def test_further_steps(kind, folder):
    frame = FRAMES[kind](folder)
    result, expected = fitted(frame)
    frame["leverage"] = result.leverage()
    frame["cooks_distance"] = result.diagnostics()["cooks_distance"]
    for wider in (frame, result.augment()):
        on_own_rows(wider[["row", "cooks_distance"]].repartition(npartitions=2).compute(), expected)
        for some in (wider.head(), wider.tail(), wider.nlargest(3, "leverage").compute()):
            on_own_rows(some, expected, whole=False)


@pytest.mark.parametrize("kind", ["filtered", "merged"])
def test_every_vector_and_what_is_computed_from_it(kind, folder):
    frame = FRAMES[kind](folder)
    result, expected = fitted(frame)
    wider = frame.assign(
        fitted=result.fitted,
        whitened_resid=result.whitened_resid,
        high_pooled_leverage=result.high_leverage("pooled"),
        twice=np.abs(2 * result.resid).astype(float),
        large=result.influence()["cooks_distance"] > 0.01,
    )
    expected = expected.assign(twice=2 * expected.resid.abs(), large=expected.cooks_distance > 0.01)
    on_own_rows(wider[["row", *wider.columns[-5:]]].compute(), expected)


def test_selected_partitions_and_a_frame_beside_another(folder):
    frame = FRAMES["no index"](folder)
    result, expected = fitted(frame)
    figures = result.diagnostics()
    on_own_rows(with_figures(frame, result).partitions[[3, 1]].compute(), expected, whole=False)
    alone, rows = figures.partitions[2].compute(), frame.partitions[2].compute().row
    on_own_rows(alone.assign(row=rows), expected, whole=False)
    both = dd.concat([frame, figures], axis=1, ignore_unknown_divisions=True)
    on_own_rows(both[["row", "resid"]].compute(), expected)
    for other in (result.augment(), figures.persist()):
        on_own_rows(frame.assign(resid=other.resid).compute(), expected)
    on_own_rows(frame.compute().assign(resid=figures.resid.values.compute()), expected)


CHANGES = {
    "persisted": lambda frame: frame.persist(),
    "repartitioned": lambda frame: frame.repartition(npartitions=4),
    "renumbered": lambda frame: frame[frame.x > 0].reset_index(drop=True),
    "reversed": lambda frame: frame.map_partitions(lambda part: part[::-1]),
    "without keys": lambda frame: frame[["row"]],
}


@pytest.mark.parametrize("change", CHANGES)
def test_an_array_finds_its_rows_in_a_frame_that_was_changed_later(change, folder):
    frame = FRAMES["no index"](folder)
    result, expected = fitted(frame)
    found = CHANGES[change](frame).assign(resid=result.resid).compute()
    on_own_rows(found, expected, whole=change != "renumbered")


@pytest.mark.parametrize("change", ["persisted", "repartitioned"])
def test_an_unrelated_frame_needs_unique_labels(change, folder):
    frame = FRAMES["no index"](folder)
    figures = fitted(frame)[0].diagnostics()
    with pytest.raises(ap.InputError, match=r"labels repeat.*augment"):
        CHANGES[change](frame).assign(large=figures.resid > 1).compute()
    frame = FRAMES["unsorted index"](folder)
    result, expected = fitted(frame)
    on_own_rows(CHANGES[change](frame).assign(resid=result.diagnostics().resid).compute(), expected)


def test_rows_that_cannot_be_found_are_an_error(folder):
    frame = FRAMES["no index"](folder)
    resid = fitted(frame)[0].resid
    for other in (
        frame.shuffle("t"),
        frame.assign(t=frame.t + 1),
        frame[frame.x > 0][["id", "x"]],
        frame[frame.x > 0].repartition(npartitions=2),
    ):
        with pytest.raises(ap.InputError, match="cannot be put beside their rows"):
            other.assign(resid=resid).compute()


def test_an_alignment_that_the_fit_does_not_read(folder):
    frame = FRAMES["index"](folder)
    frame["z"] = frame.groupby("id").w.transform("mean", meta=("w", float))
    result, expected = fitted(frame)
    on_own_rows(result.augment()[["row", "resid"]].compute(), expected)
    wider = with_figures(frame, result)
    on_own_rows(wider.compute(), expected)
    with pytest.raises(ap.InputError, match="in two ways"):
        wider[["row", "leverage"]].compute()
    with pytest.raises(ap.InputError, match="Fit with time="):
        ap.fit(MODEL, frame, **HELD | {"time": None}).augment()


def test_partitions_whose_rows_come_in_a_new_order_each_time():
    data, rng = numbered_panel(), np.random.default_rng(0)
    frame = cut(data).map_partitions(lambda part: part.take(rng.permutation(len(part))))
    frame = frame.reset_index(drop=True)
    result, expected = fitted(frame)
    on_own_rows(with_figures(frame, result).compute(), expected)
    on_own_rows(result.augment().compute(), expected)


def test_vectors_are_arrays_unless_the_frame_is_shuffled(folder):
    resid = fitted(FRAMES["repartitioned"](folder))[0].resid
    assert isinstance(resid, da.Array)
    values = resid.compute()
    close(np.nansum(resid**2).compute(), np.nansum(values**2))
    close(resid[resid > 0].compute(), values[values > 0])
    np.testing.assert_array_equal(pd.DataFrame({"a": values}).assign(b=resid).b, values)
    with pytest.raises(ap.InputError, match="is a Dask"):
        ap.transform(resid, rho=0.5)
    assert isinstance(fitted(FRAMES["shuffled"](folder))[0].resid, dd.Series)


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
def test_augment_and_the_figures_alone_take_one_pass(order):
    data, seen = order(panel()), []
    parts = pieces(data)

    def read(i, columns=None):
        seen.append(len(columns or data.columns))
        return parts[i][columns or data.columns]

    result = ap.fit(MODEL, dd.from_map(read, range(4), meta=data.iloc[:0]), **HELD)
    for ask, width in ((result.augment, 7), (result.diagnostics, 5)):
        seen.clear()
        lazy = ask()
        assert not seen
        lazy[lazy.resid > 0].compute()
        assert Counter(seen) == {width: 4}


def test_augment_keeps_the_frame_as_it_was_fitted():
    data = panel().assign(resid=Decimal(1)).set_index("t")
    frame = cut(data)
    result = ap.fit(MODEL, frame, **HELD)
    frame["x"] = 0
    expected = ap.fit(MODEL, data, **HELD).augment(prefix="fit_")
    pd.testing.assert_frame_equal(result.augment(prefix="fit_").compute(), expected)
    fit_both(expected, result.augment(prefix="fit_").persist(), "fit_resid ~ np.log(w)")
    with pytest.raises(ap.InputError, match="already has 1 of the columns"):
        result.augment()
    with pytest.raises(ap.InputError, match="without data"):
        result.augment(data)


def test_a_fit_without_a_time_and_a_fit_of_its_residuals(folder):
    frame, options = FRAMES["narrowed"](folder), HELD | {"time": None}
    frame["e"] = ap.fit(MODEL, frame, **options).resid
    data = numbered_panel()
    data["e"] = ap.fit(MODEL, data, **options).resid
    fit_both(data, frame, "e ~ np.log(w)")


@st.composite
def partitionings(draw):
    """A panel in some row order, with some index, cut anywhere."""
    data = numbered_panel(draw(st.integers(0, 999)))
    order = draw(st.sampled_from([["id", "t"], ["t"], ["region", "id"], ["id"], []]))
    data = shuffled(data, draw(st.integers(0, 999))).sort_values(order, kind="stable")
    data.index = np.arange(len(data)) % draw(st.sampled_from([1, 7, 1000]))
    return data, sorted(draw(st.lists(st.integers(0, len(data)), max_size=5)))


@FEWER
@pytest.mark.filterwarnings("default")
@given(
    partitionings(),
    st.sampled_from([{}, {"effects": "fixed"}, {"method": "fgls"}, {"cluster": "region"}]),
)
def test_a_fit_is_the_same_from_any_partitions_and_row_order(case, options):
    data, cuts = case
    fit_both(data.sort_values("row"), cut(data, cuts), "y ~ x + w + g", **options)


STEPS = {
    "filter": lambda frame: frame[frame.w > 1.3],
    "select": lambda frame: frame[["row", "id", "t", "x", "w", "y"]],
    "assign": lambda frame: frame.assign(x=2 * frame.x),
    "repartition": lambda frame: frame.repartition(npartitions=3),
    "shuffle": lambda frame: frame.shuffle("t"),
    "renumber": lambda frame: frame.reset_index(drop=True),
    "persist": lambda frame: frame.persist(),
}


@FEWER
@given(partitionings(), st.lists(st.sampled_from([*STEPS]), max_size=3))
def test_a_figure_always_lands_on_its_row(tmp_path_factory, case, steps):
    data, cuts = case
    frame = dd.read_parquet(in_files(data, tmp_path_factory.mktemp("any"), cuts))
    for step in steps:
        frame = STEPS[step](frame)
    result, expected = fitted(frame)
    assigned = with_figures(frame, result)[["row", "leverage", "dffits"]]
    for found in dask.compute(assigned, result.augment()):
        on_own_rows(found, expected)
