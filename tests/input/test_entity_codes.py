"""Entity labels to codes and back."""

import datetime as dt
import pickle
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from arpanel._errors import InputError
from arpanel._input.columns import distinct
from arpanel._input.entity import EntityCodebook, encode_entity

CONTAINERS = [
    list,
    lambda x: pd.Series(x, dtype=object),
    pd.array,
    pd.Categorical,
    pl.Series,
    pa.array,
]
LABELS = [
    ["007", "NA", "é"],
    [-(2**62), 2**62, 2**62 + 1],
    [-0.5, 0.25, 1e300],
    [dt.datetime(2020, 1, day) for day in (1, 2, 3)],
    [dt.datetime(2020, 1, day, tzinfo=dt.timezone.utc) for day in (1, 2, 3)],
]


def restored(codebook):
    state = pickle.dumps(codebook.to_state())
    assert b"pandas" not in state
    assert b"arpanel" not in state
    return EntityCodebook.from_state(pickle.loads(state))


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("make", CONTAINERS)
def test_codes_ascend_with_labels(make, labels):
    a, b, c = labels
    found = encode_entity(make([c, a, None, b, a]), "id")
    assert_array_equal(found.missing, [False, False, True, False, False])
    codes = found.codes[[1, 3, 0]]
    assert codes[0] == found.codes[4]
    assert codes[0] < codes[1] < codes[2]
    codebook = restored(found.codebook)
    assert codebook.labels(codes).tolist() == labels
    again, known = codebook.lookup([b, None, c])
    assert_array_equal(known, [True, False, True])
    assert_array_equal(again[known], codes[1:])


@pytest.mark.parametrize(
    "values",
    [
        np.array([2**64 - 1, 2**64 - 2], dtype=np.uint64),
        pd.array([2**64 - 1, 2**64 - 2], dtype="UInt64"),
        [2**63 + 1, -1],
        [10**30 + 1, 10**30],
        [True, False],
        [b"b", b"a"],
        ["1", 1],
        [uuid.UUID(int=2), uuid.UUID(int=1)],
        pd.PeriodIndex(["2020Q2", "2020Q1"], freq="Q"),
        pd.Categorical(["z", "a"], categories=["z", "unused", "a"]),
        pl.Series(["z", "a"], dtype=pl.Enum(["z", "a"])),
        pl.Series(["z", "a"], dtype=pl.Categorical),
        pa.array(["z", "a"]).dictionary_encode(),
        np.array([["a", "y"], ["a", "x"]]),
        [("a", 2), ("a", 1)],
        pd.MultiIndex.from_tuples([("a", 2), ("a", 1)]),
        pl.DataFrame({"a": [1, 1], "b": ["y", "x"]}),
    ],
)
def test_other_labels(values):
    found = encode_entity(values, "id")
    assert_array_equal(found.codes, [1, 0])
    codes, known = restored(found.codebook).lookup(values)
    assert known.all()
    assert_array_equal(codes, [1, 0])
    assert found.codebook.labels(codes).is_unique


def test_int64_passes_through():
    ids = np.array([5, -3, 2**60])
    assert encode_entity(ids, "id").codes is ids
    assert np.shares_memory(encode_entity(pd.Series(ids, copy=False), "id").codes, ids)
    codes, known = encode_entity(ids, "id").codebook.lookup([5.0, 5.5, None])
    assert (codes[0], known.tolist()) == (5, [True, False, False])


@pytest.mark.parametrize(
    "make",
    [
        *CONTAINERS,
        lambda x: pl.Series(x, dtype=pl.String),
        lambda x: pl.Series(x, dtype=pl.Categorical),
        lambda x: pa.array(x, pa.string()),
    ],
)
def test_no_labels(make):
    assert encode_entity(make([None, None]), "id").missing.all()
    assert len(encode_entity(make([]), "id").codes) == 0


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.booleans()), min_size=1))
def test_several_columns(rows):
    found = encode_entity(tuple(map(np.array, zip(*rows, strict=True))), "a, b, c")
    assert found.codes.tolist() == [sorted(set(rows)).index(row) for row in rows]
    labels = restored(found.codebook).labels(found.codes)
    assert (labels.tolist(), labels.names) == (rows, ["a", "b", "c"])
    assert found.codebook.describe(found.codes[0]) == repr(rows[0])
    new = [(a, b, c) for a in "abz" for b in (0, 1, 9) for c in (False, True)]
    assert found.codebook.lookup(new)[1].tolist() == [row in rows for row in new]


@pytest.mark.parametrize("dtype", ["i1", "i8", "u8", "f4", "f8", "U9", "S9", "M8[s]", "?"])
@pytest.mark.parametrize("spread", [1, 100_003])
def test_distinct_agrees_with_numpy(dtype, spread):
    values = (np.random.default_rng(1).integers(-500, 500, 5000) * spread).astype(dtype)
    for ours, theirs in zip(
        distinct.distinct(values), np.unique(values, return_inverse=True), strict=True
    ):
        assert_array_equal(ours, theirs)


def test_text_whose_hashes_collide(monkeypatch):
    monkeypatch.setattr(distinct, "_MIXER", np.uint64(1))
    assert distinct.distinct(np.array(["ab", "ba"] * 2000))[0].tolist() == ["ab", "ba"]
    monkeypatch.setattr(pl.Series, "hash", lambda self: pl.zeros(len(self), pl.UInt64, eager=True))
    assert encode_entity(pl.Series(["b", "a", "b"]), "id").codes.tolist() == [1, 0, 1]


def test_bad_entities():
    for values in ([1j], (np.arange(2), np.arange(3)), np.zeros((2, 2, 2)), [{}, {}], "firm", 3):
        with pytest.raises(InputError):
            encode_entity(values, "id")
    with pytest.raises(InputError, match="held numbers"):
        encode_entity([1, 2], "id").codebook.lookup(["1"])
    with pytest.raises(InputError, match="held text"):
        encode_entity(["1"], "id").codebook.lookup([1])
