"""Bad input gets the message that it gets in memory, with the whole frame's rows and counts."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from partitioned import KEYS, MODEL, cut, lazy, panel, pieces, same_error, shuffled

ROWS = [61, 62, 130, 210]


def spoiled(column, value, rows=ROWS):
    data = panel()
    data[column] = data[column].astype(object if isinstance(value, str) else float)
    data.loc[rows, column] = value
    return data


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
def test_duplicates_within_and_across_partitions(order):
    data = panel()
    data = order(data.take(sorted([*range(len(data)), 54, 130, 200])))
    assert "3 duplicate" in same_error(data, cut(data, [55, 120]))


def test_a_panel_taken_for_one_series():
    assert "pass entity=" in same_error(panel(), entity=None)


@pytest.mark.parametrize(
    ("column", "value", "options", "said"),
    [
        ("x", np.inf, {}, "4 infinite value(s), the first at row 61"),
        ("x", np.nan, {"missing": "raise"}, "x has 4 missing"),
        ("id", np.nan, {"missing": "raise"}, "entity (id) has 4 missing"),
        ("t", np.nan, {"missing": "raise"}, "time (t) has 4 missing"),
        ("t", np.inf, {}, "in 4 row(s); the first is row 61"),
        ("w", 0.0, {"formula": "y ~ np.log(w)"}, "4 row(s), first at row 61"),
        ("w", 9.0, {"formula": "y ~ pd.cut(w, [0, 3, 6])"}, "no category in 4 row(s)"),
        ("g", "z", {"formula": "y ~ C(g, levels=['a', 'b', 'c'])"}, "'z', in 4 row(s)"),
        ("y", "oops", {}, "in 4 place(s)"),
        ("region", "r9", {"cluster": "region"}, "changes within 3 of them"),
        ("x", 1e200, {}, "too large"),
    ],
)
def test_bad_cells(column, value, options, said):
    assert said in same_error(spoiled(column, value), **options)


def test_bad_cells_in_the_first_rows_and_in_rows_of_no_order():
    assert "first at row 0" in same_error(spoiled("w", -1.0, [0, 1, 99]), formula="y ~ np.log(w)")
    assert "4 infinite" in same_error(shuffled(spoiled("y", -np.inf)))


def test_a_stray_word_among_numbers_stored_as_text():
    data = panel().astype({"x": str})
    data.loc[130, "x"] = "oops"
    assert "'oops' in 1 row(s), first at row 130" in same_error(data)
    # No partition has enough values to tell, so the row is unknown, and none is named.
    few = data.iloc[100:160]
    with pytest.raises(ap.InputError, match=r"has text such as 'oops'\. Convert"):
        ap.fit(MODEL, cut(few), **KEYS)


def test_the_earlier_check_wins_whichever_partition_fails_it():
    data = spoiled("x", np.inf, [3])
    data.loc[200, "t"] = data.t[199]
    assert "duplicate" in same_error(data)


def test_faults_of_the_whole_frame():
    data = panel()
    assert "gap(s)" in same_error(data, time_step=2)
    assert "no rows" in same_error(data.iloc[:0])
    assert "No rows are left" in same_error(data.assign(x=np.nan))
    assert "lacks its entity" in same_error(data.assign(t=np.nan))
    assert "Did you mean" in same_error(data, formula="y ~ xx")
    assert "no column" in same_error(data, entity="firm")
    assert "perfect" in same_error(data.assign(y=data.x))
    assert "needs a time column" in same_error(data, time=None, time_step=1)
    assert "one column" in same_error(data, time=["t", "w"])
    assert "time_step" in same_error(data.assign(t=data.t + data.w / 7))


@pytest.mark.parametrize(
    "term", ["center(x)", "poly(x, 2)", "bs(x, df=4)", "I(x - x.mean())", "pd.qcut(x, 3)"]
)
def test_terms_that_depend_on_the_sample_are_refused_by_name(term):
    with pytest.raises(ap.InputError, match="depends on other rows") as caught:
        ap.fit(f"y ~ np.log(w) + {term}", cut(panel()), **KEYS)
    assert f"of {term} in" in str(caught.value)


@pytest.mark.parametrize("term", ["I(v - v.mean())", "np.minimum(v, v.quantile(0.95))"])
def test_even_if_the_first_partition_hides_it(term):
    data = panel().assign(v=lambda d: d.x.where(d.index > 80, 0))
    with pytest.raises(ap.InputError, match="depends on other rows") as caught:
        ap.fit(f"y ~ np.log(w) + {term}", cut(data), **KEYS)
    assert f"of {term} in" in str(caught.value)


def test_too_many_levels():
    data = pd.DataFrame({"id": np.arange(6000), "y": 1.0})
    with pytest.raises(ap.InputError, match='effects="fixed"'):
        ap.fit("y ~ C(id)", cut(data), entity="id")


def test_what_cannot_be_done_by_partition_is_refused():
    data = panel()
    frame, outside = cut(data), data.x.to_numpy()
    with pytest.raises(ap.InputError, match='cov="pcse" needs all the rows'):
        ap.fit(MODEL, frame, **KEYS, cov="pcse")
    for values in (outside, frame.id, list(outside)):
        with pytest.raises(ap.InputError, match="entity must name columns"):
            ap.fit(MODEL, frame, entity=values)
    with pytest.raises(ap.InputError, match="reads no column"):
        ap.fit("y ~ I(outside)", frame, **KEYS)
    with pytest.raises(ap.InputError, match="must be a data frame"):
        ap.fit(MODEL, frame.y)


def test_nothing_else_collects_a_dask_frame(result):
    frame = cut(panel())
    for call in (
        lambda: ap.fit_many(MODEL, frame, by="region", **KEYS),
        lambda: ap.fit_arrays(frame.y, frame[["x"]]),
        lambda: ap.fit_arrays(np.ones(9), da.ones((9, 2))),
        lambda: ap.transform(frame[["x"]], rho=0.5, variance_ratio=1),
        lambda: ap.fit_system({"a": MODEL}, frame),
        lambda: result.predict(frame),
    ):
        with pytest.raises(ap.InputError, match=r"is a Dask .*\.compute\(\)"):
            call()


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.iloc[1:],
        lambda part: part.assign(id=part.id + 100),
        lambda part: part.assign(y=part.y + 1e-4),
        lambda part: part.assign(t=part.t * 2),
        lambda part: part.assign(x=np.inf),
    ],
)
def test_a_source_that_changes_is_noticed(change):
    parts = pieces(panel(holes=0.1))
    result = ap.fit(MODEL, lazy(parts), **KEYS)
    parts[2] = change(parts[2])
    for ask in (result.resid.compute, lambda: result.entity_effects):
        with pytest.raises(ap.InputError, match="changed between two passes"):
            ask()
    assert "Observations" in str(result.summary())


def test_rows_that_only_change_places_are_no_change():
    parts = pieces(panel())
    result = ap.fit(MODEL, lazy(parts), **KEYS)
    before = result.entity_effects
    parts[:] = map(shuffled, parts)
    pd.testing.assert_series_equal(result.entity_effects, before)
