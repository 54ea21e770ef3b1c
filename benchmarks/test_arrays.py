"""Array input, beside NumPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import arpanel as ap
from conftest import THREADS
from panels import simulate


@pytest.mark.parametrize(
    ("work", "shape"),
    [
        ("1,000,000 x 10, C order", (1_000_000, 10)),
        ("1,000,000 x 10, Fortran order", (1_000_000, 10, 10, 0, "F")),
        ("1,000,000 x 10, 15% missing", (1_000_000, 10, 10, 0.15)),
        ("1,000 x 1,000", (1_000, 1_000)),
        ("one series of 5,000,000", (1, 5_000_000)),
        ("100,000 x 10, k = 50", (100_000, 10, 50)),
    ],
    ids=["c", "fortran", "unbalanced", "square", "series", "wide"],
)
def test_reml(race, work, shape):
    panel = simulate(*shape)
    res, _ = race(f"REML, {work}", lambda: ap.fit_arrays(*panel), "Gram", panel.gram)
    assert abs(res.rho - 0.6) < 0.01
    assert (np.abs(res.params - 1) < 5 * res.std_errors)[1:].all()


def test_summary(race):
    panel = simulate(1_000_000, 10)
    work = "REML and `summary()`, 1,000,000 x 10, C order"
    text, _ = race(work, lambda: ap.fit_arrays(*panel).summary(), "Gram", panel.gram)
    assert f"{len(panel.y):,}" in text


def test_first_observation(race):
    panel = simulate(1_000_000, 10)
    found, _ = race(
        "`first_observation()`, 1,000,000 x 10",
        lambda res: res.first_observation(),
        "Gram",
        panel.gram,
        rounds=3,
        fresh=lambda: ap.fit_arrays(*panel),
    )
    assert (np.abs(found.params - 1) < 5 * found.std_errors).all()


def test_floor(race):
    panel = simulate(1_000_000, 10)
    pieces = [part for array in panel for part in np.array_split(array, THREADS)]

    def read():
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(np.max, pieces))

    race("REML, 1,000,000 x 10", lambda: ap.fit_arrays(*panel), "reading the arrays", read)


def test_leverage(race):
    panel = simulate(50_000, 20, 11)
    model = {"rho": 0.6, "variance_ratio": 1}
    blocks = ap.transform(*panel[1:], **model).reshape(50_000, 20, 11)
    ours, (Q, _) = race(
        "Individual leverage, 50,000 x 20, k = 11",
        lambda: ap.leverage(*panel[1:], **model),
        "batched NumPy QR",
        lambda: np.linalg.qr(blocks),
    )
    np.testing.assert_allclose(ours, (Q**2).sum(axis=2).ravel(), rtol=1e-9)


@pytest.mark.parametrize("level", ["observation", "entity"])
def test_influence(race, level):
    panel = simulate(100_000, 10)
    res = ap.fit_arrays(*panel)
    work = f"Influence by {level}, 100,000 x 10"
    race(work, lambda: res.influence(level), "the fit", lambda: ap.fit_arrays(*panel))


@pytest.mark.parametrize(
    ("what", "small", "large"),
    [("N", (100_000, 10), (1_000_000, 10)), ("T", (1_000, 1_000), (1_000, 10_000))],
    ids=["n", "t"],
)
def test_ten_times_the_rows(race, what, small, large):
    small, large = simulate(*small), simulate(*large)
    race(
        f"REML, ten times the rows in {what}",
        lambda: ap.fit_arrays(*large),
        "1,000,000 rows",
        lambda: ap.fit_arrays(*small),
    )


@pytest.mark.skipif(THREADS < 2, reason="two threads against one: there is one CPU")
def test_two_threads(race):
    panel = simulate(1_000_000, 10)
    two, one = race(
        "REML, 1,000,000 x 10, two threads",
        lambda: ap.fit_arrays(*panel, threads=2),
        "one thread",
        lambda: ap.fit_arrays(*panel, threads=1),
    )
    assert two.params.equals(one.params)
