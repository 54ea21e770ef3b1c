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
