"""Panels cut into partitions in chosen ways, and comparisons with the fit in memory."""

import uuid
import warnings
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from support import close

KEYS = {"entity": "id", "time": "t"}
MODEL = "y ~ x + w"
HELD = KEYS | {"rho": 0.5, "variance_ratio": 2.0}  # no search, so figures agree to rounding


def panel(entities=24, periods=9, seed=0, holes=0.0):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((entities, periods))
    for t in range(1, periods):
        errors[:, t] += 0.5 * errors[:, t - 1]
    rows = entities * periods
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(entities), periods),
            "t": np.tile(np.arange(periods), entities),
            "x": rng.standard_normal(rows),
            "w": rng.uniform(1, 5, rows),
            "g": rng.choice(["b", "c", "a"], rows),
        }
    )
    noise = errors + 1.5 * rng.standard_normal((entities, 1))
    data["y"] = 1 + 2 * data.x - data.w + noise.ravel()
    data["region"] = "r" + (data.id % 5).astype(str)
    return data[rng.random(rows) >= holes].reset_index(drop=True)


def shuffled(data, seed=1):
    return data.sample(frac=1, random_state=seed)


def pieces(data, cuts=4):
    """`cuts` is a number of partitions, which end anywhere, or the rows at which they start."""
    if isinstance(cuts, int):
        cuts = np.linspace(0, len(data), cuts + 1).astype(int)[1:-1] + 1
    return [data.iloc[a:b] for a, b in pairwise([0, *cuts, len(data)])]


def lazy(parts):
    """The partitions exactly as given, whatever their types."""
    with dask.config.set({"dataframe.convert-string": False}):
        # Dask would take two frames of equal content for one, even if a test changes the second.
        places = [(i, uuid.uuid4().hex) for i in range(len(parts))]
        return dd.from_map(
            lambda place: parts[place[0]], places, meta=parts[0].iloc[:0], enforce_metadata=False
        )


def cut(data, cuts=4):
    return lazy(pieces(data, cuts))


def fit_both(data, frame=None, formula=MODEL, **options):
    """The fit on Dask and in memory, checked to agree in every figure and every warning."""
    results, said = [], []
    for source in (cut(data) if frame is None else frame, data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(ap.fit(formula, source, **(KEYS | options)))
        said.append([str(w.message) for w in caught if w.category is not ResourceWarning])
    assert said[0] == said[1]
    ours, expected = results
    same_record(ours.to_dict(), expected.to_dict())
    close(ours.cov, expected.cov, 1e-5, 1e-7 * np.diag(expected.cov).min())
    return ours, expected


def same_record(ours, expected):
    """The optimum is found to about 1e-7, so sums in another order move it by that much."""
    if isinstance(expected, dict):
        assert list(ours) == list(expected)
        for key in set(expected) - {"pvalues"}:
            same_record(ours[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(ours, expected, strict=True):
            same_record(*pair)
    elif isinstance(expected, float):
        close(ours, expected, 1e-5, 1e-7)
    else:
        assert ours == expected


def same_error(data, frame=None, formula=MODEL, **options):
    messages = []
    for source in (cut(data) if frame is None else frame, data):
        with pytest.raises(ap.ArpanelError) as caught:
            ap.fit(formula, source, **(KEYS | options))
        messages.append((caught.type, str(caught.value)))
    assert messages[0] == messages[1]
    return messages[0][1]


def numbered_panel(seed=0):
    """With a number for each row, and some rows that the fit drops."""
    data = panel(12, 8, seed, holes=0.1)
    data.loc[[3, 40], "x"] = np.nan
    return data.assign(row=np.arange(len(data)))


def in_files(data, folder, cuts):
    """Parquet files without an index, so that each partition counts its rows from 0."""
    for i, part in enumerate(pieces(data, cuts)):
        part.to_parquet(folder / f"part.{i}.parquet", index=False)
    return folder


def with_figures(frame, result):
    """One figure from an array, and one from a frame."""
    frame = frame.copy()
    frame["leverage"] = result.leverage()
    frame["dffits"] = result.diagnostics()["dffits"]
    return frame


def on_own_rows(found, expected, whole=True):
    """`expected` has figures by row number, and `found` has some of them beside that number."""
    names = [name for name in found if name in expected]
    assert names
    assert found.row.is_unique
    assert len(found) == len(expected) if whole else 0 < len(found) < len(expected)
    ours = found[names].reset_index(drop=True)
    theirs = expected.loc[found.row, names].reset_index(drop=True)
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-10)


def _files(step):
    return lambda folder: step(dd.read_parquet(folder))


def _with_index(folder, **options):
    dd.from_pandas(numbered_panel(), npartitions=5).to_parquet(folder.parent / "indexed")
    return dd.read_parquet(folder.parent / "indexed", **options)


_SIZES = pd.DataFrame({"id": range(12), "size": range(12)})

# Kinds of frame, from a folder of `numbered_panel`.
FRAMES = {
    "from_pandas": lambda _: dd.from_pandas(numbered_panel(), npartitions=3),
    "duplicate index": lambda _: dd.from_pandas(numbered_panel().set_index("t"), npartitions=3),
    "unsorted index": lambda _: cut(shuffled(numbered_panel()), 3),
    "index": _with_index,
    "divisions": lambda folder: _with_index(folder, calculate_divisions=True)[
        ["row", "id", "t", "x", "w", "y"]
    ],
    "no index": dd.read_parquet,
    "arrow": lambda folder: dd.read_parquet(folder, filesystem="arrow"),
    "narrowed": _files(lambda f: f[["row", "id", "t", "x", "w", "y"]]),
    "filtered": _files(lambda f: f[f.w > 1.5]),
    "empty partitions": _files(lambda f: f[(f.id > 2) & ~f.id.between(5, 8)]),
    "repartitioned": _files(lambda f: f.drop(columns=["g", "region"]).repartition(npartitions=8)),
    "by size": _files(lambda f: f.repartition(partition_size="3kB")),
    "one partition": _files(lambda f: f.repartition(npartitions=1)),
    "assigned": _files(lambda f: f.assign(x=f.x - f.x.mean(), z=f.w.cumsum())),
    "concatenated": _files(lambda f: dd.concat([f[f.id > 5], f[f.id <= 5]])),
    "merged": _files(lambda f: f.merge(dd.from_pandas(_SIZES, 3), on="id", broadcast=False)),
    "shuffled": _files(lambda f: f.shuffle("id")),
    "set_index": _files(lambda f: f.assign(key=f.id).set_index("key", npartitions=3)),
    "persisted": _files(lambda f: f[f.w > 1.5].persist()),
}
