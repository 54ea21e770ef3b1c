"""Arrays, tables and limits."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from arpanel._errors import InputError
from arpanel._input import limits
from arpanel._input.columns.arrays import as_floats
from arpanel._input.columns.table import as_table

DATA = {"firm": ["a", "b", "c"], "year": [1, 2, 3], "value": [0.5, 1.5, 2.5]}


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 0],
        (1.0, np.nan, 0.0),
        [True, pd.NA, False],
        [Decimal(1), None, Decimal(0)],
        np.array([1, np.nan, 0], dtype=">f8"),
        np.array([1, np.nan, 0], dtype=np.float32),
        np.ma.array([1, 7, 0], mask=[False, True, False]),
        np.ma.array([1, "x", 0], mask=[False, True, False], dtype=object),
        *(
            pd.Series([1, None, 0], dtype=dtype)
            for dtype in ("Int8", "Float64", "boolean", "int64[pyarrow]", "category", object)
        ),
        pd.Series(pd.arrays.SparseArray([1, np.nan, 0])),
        pl.Series([1, None, 0]),
        pl.Series([1.0, None, 0.0]),
        pl.Series([True, None, False]),
        pl.Series([Decimal(1), None, Decimal(0)]),
        pa.array([1, None, 0]),
        pa.array([True, None, False]),
        pa.chunked_array([[1.0], [None, 0.0]]),
        nw.from_native(pl.Series([1, None, 0]), series_only=True),
    ],
)
def test_missing_numbers_become_nan(values):
    result = as_floats(values, "y", ndim=(1,))
    assert result.dtype == np.float64
    assert_array_equal(result, [1, np.nan, 0])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_become_matrices(make):
    frame = make({"a": [1, None], "b": [True, False]})
    assert_array_equal(as_floats(frame, "X", ndim=(2,)), [[1, 1], [np.nan, 0]])
    with pytest.raises(InputError, match="'firm' of X"):
        as_floats(make(DATA), "X", ndim=(2,))


def test_float64_is_not_copied():
    base = np.arange(24.0).reshape(6, 4)
    for view in (base, base.T, base[::-2, 1::2], base[:, 0]):
        assert as_floats(view, "X", ndim=(1, 2)) is view
    for make in (pd.DataFrame, pl.DataFrame, pa.table, dict):
        table = as_table(make({"x": np.arange(5.0)}))
        assert np.shares_memory(table.floats("x"), np.asarray(table.column("x")))


def test_unaligned_numbers_are_realigned():
    packed = np.array([(1, 2.5), (2, 3.5)], dtype="i1,f8")["f1"]
    result = as_floats(packed, "y", ndim=(1,))
    assert result.flags.aligned
    assert_array_equal(result, [2.5, 3.5])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1j, 2], "complex"),
        ([1.5, "oops", 2], "'oops' at row 1"),
        ([[1, 2], [3, "oops"]], "'oops' at row 1"),
        (["1", "2"], "text"),
        ([1, 10**400], "real numbers"),
        (np.array(["2020-01-01"], dtype="M8[D]"), "dates"),
        ([dt.date(2020, 1, 1)], "dates"),
        (pd.period_range("2020", periods=2, freq="Y"), "dates"),
        ([[1, 2], [3]], "rectangular"),
        (pl.Series([[1, 2], [3]]), "one plain value"),
        (scipy.sparse.eye(2), "sparse"),
        (np.zeros((1, 1, 1)), "shape"),
        (3.0, "shape"),
        (None, "array"),
        ("y", "array"),
        ((x for x in [1]), "generator"),
    ],
)
def test_what_is_not_numbers_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        as_floats(values, "y", ndim=(1, 2))


@pytest.mark.parametrize(
    "make",
    [
        dict,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        pa.RecordBatch.from_pydict,
        lambda data: nw.from_native(pl.DataFrame(data)),
        lambda data: pd.DataFrame(data).to_records(index=False),
    ],
)
def test_every_kind_of_table(make):
    table = as_table(make(DATA))
    assert (table.n_rows, table.names, table.index_keys()) == (3, tuple(DATA), None)
    assert_array_equal(table.floats("year"), [1, 2, 3])
    with pytest.raises(InputError, match="Did you mean 'value'"):
        table.column("Valeu")


def test_index_levels_are_columns():
    table = as_table(pd.DataFrame(DATA).set_index(["firm", "year"]))
    assert [list(key) for key in table.index_keys()] == [DATA["firm"], DATA["year"]]
    assert table.index_labels() == ("firm", "year")
    assert_array_equal(table.floats("year"), [1, 2, 3])


def test_resolve():
    frame = pd.DataFrame(DATA)
    table = as_table(frame)
    assert table.resolve("firm", "entity")[1] == "firm"
    columns, label = table.resolve(["firm", "year"], "entity")
    assert (len(columns), label) == (2, "firm, year")
    assert table.resolve(["x", "y", "z"], "entity") == (["x", "y", "z"], "entity")
    assert table.resolve(frame["year"], "time")[1] == "year"
    for key, message in [
        (np.arange(4), "4 values"),
        (["firm", "yaer"], "Did you mean 'year'"),
        (frame["firm"][::-1], "another order"),
        (1.5, "column name or an array"),
    ]:
        with pytest.raises(InputError, match=message):
            table.resolve(key, "entity")


def test_bad_tables():
    with pytest.raises(InputError, match="2 columns named 'x'"):
        as_table(pd.DataFrame([[1, 2]], columns=["x", "x"])).column("x")
    for data in ({"a": [1], "b": [1, 2]}, {"a": 1}, {}, "data.csv", np.zeros((2, 2)), None):
        with pytest.raises(InputError):
            as_table(data)


def test_limits(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 10**9)
    limits.check_design_size(10_000, 5_000)
    limits.check_design_size(10**9, 10, allocated=0)
    with pytest.raises(InputError, match="5,001 columns"):
        limits.check_design_size(10, 5_001)
    with pytest.raises(InputError, match=r"8\.0 GB"):
        limits.check_design_size(10**6, 1_000)


def test_numpy_input_needs_numpy_alone():
    script = """
import sys
import numpy as np
from arpanel._input import entity
from arpanel._input.formula import design as formula
from arpanel._input.columns import table
from arpanel._input.time import encode as time

ids = np.random.default_rng(0).integers(0, 3000, 9000)
for labels in (ids * 2**40 / 3, ids.astype(str), ids.astype(str).astype(object)):
    codes = entity.encode_entity(labels, "id").codes
    assert (codes == np.unique(labels, return_inverse=True)[1]).all()
for times in (ids / 12, ids.astype("M8[M]").astype("M8[s]"), ids.astype("M8[D]").astype(str)):
    assert np.ptp(time.encode_time(times, "t").ticks - ids) == 0
formula.build_design("y ~ 0 + `a b`", table.as_table({"y": ids, "a b": ids}))
assert not {"pandas", "scipy", "formulaic", "narwhals"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
