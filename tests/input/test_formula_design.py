"""Designs, compared with those that formulaic builds from complete pandas rows."""

import pickle
from math import sqrt

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from arpanel._errors import ArpanelWarning, InputError
from arpanel._input.columns.table import as_table
from arpanel._input.formula.design import DesignSpec, build_design

RNG = np.random.default_rng(0)
N = 60
FRAME = pd.DataFrame(
    {
        "y": RNG.random(N) + 1,
        "x": RNG.random(N) + 1,
        "z": RNG.normal(size=N),
        "a b": RNG.normal(size=N),
        "flag": RNG.random(N) < 0.5,
        "g": RNG.choice(["u", "s", "t"], N),
        "h": RNG.choice(["q", "p"], N),
        "year": RNG.integers(2000, 2004, N),
    }
)
KINDS = [lambda f: f, pl.from_pandas, pa.Table.from_pandas, lambda f: f.to_dict("list")]


def design(formula, data=FRAME, **kwargs):
    return build_design(formula, as_table(data), **kwargs)


def matrix(built):
    return np.column_stack([np.empty((len(built.y), 0)), *built.blocks])


def restored(spec):
    state = pickle.dumps(spec.to_state())
    assert not any(name in state for name in (b"pandas", b"formulaic", b"arpanel"))
    return DesignSpec.from_state(pickle.loads(state))


def check_against_formulaic(formula):
    y, X = formulaic.model_matrix(formula, FRAME)
    built = design(formula)
    assert built.names == tuple(X.columns)
    assert_allclose(matrix(built), X.to_numpy(dtype=float), atol=1e-12)
    assert_allclose(built.y, y.to_numpy(dtype=float)[:, 0])
    again = restored(built.spec).apply(pl.from_pandas(FRAME[5:8]), response=True)
    assert_allclose(matrix(again), matrix(built)[5:8], atol=1e-12)
    assert_array_equal(again.y, built.y[5:8])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ 0",
        "y ~ -1 + x",
        "y ~ z + x + z - 1",
        "y ~ 0 + `a b` + flag + 1",
        "y ~ x + z - x",
        "y ~ g + x",
        "y ~ .",
        "np.log(y) ~ x:z + I(x**2) + {z + 1} + I(z > 0) + 2:year",
        "y ~ np.abs(`a b`) + Q('a b') + x.clip(1.2, 1.8)",
        "y ~ (x + g + h)**2",
        "y ~ g/x + C(year)",
        "y ~ 0 + C(g, contr.treatment('t')) + C(year, Treatment(2002))",
        "y ~ C(g, contr.sum)*x + C(year, contr.poly) + C(h, contr.SAS)",
        "y ~ C(g, contr.helmert):h + C(year, contr.diff)",
        "y ~ C(g, levels=['u', 't', 's']) + C(h, {'d': [1, -1]})",
        "y ~ center(x) + scale(z) + poly(x, 3):g + standardize(center(year))",
        "y ~ bs(x, df=5) + bs(z, df=4, include_intercept=True) + cr(`a b`, df=3)",
        "y ~ C(z > 0) + I(g == 'u') + g.str.upper()",
    ],
)
def test_same_as_formulaic(formula):
    check_against_formulaic(formula)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(
    st.lists(
        st.lists(st.sampled_from(["x", "z", "g", "h", "C(year)"]), min_size=1, unique=True),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from("01"),
)
def test_any_interactions_are_coded_as_formulaic_does(terms, intercept):
    check_against_formulaic(f"y ~ {intercept} + " + " + ".join(map(":".join, terms)))


def test_plain_columns_are_views():
    built = design("y ~ x + z")
    assert built.blocks[0].strides == (0,)
    assert np.shares_memory(built.blocks[1], FRAME["x"].to_numpy())
    assert built.spec.variables == ("y", "x", "z")


@pytest.mark.parametrize("kind", KINDS)
def test_incomplete_rows_shape_nothing(kind):
    holes = FRAME.astype({"year": float})
    holes.loc[0, ["g", "x"]] = ["only here", np.nan]
    holes.loc[1, ["g", "x"]] = [None, -1e6]
    holes.loc[2, "year"] = holes.loc[3, "y"] = np.nan
    holes.loc[4, "g"] = "excluded"
    formula = "y ~ center(x) + np.log(x):g + C(year) + z"
    built = design(formula, kind(holes), exclude=np.arange(N) == 4)
    clean = design(formula, FRAME[5:])
    assert built.names == clean.names
    assert_array_equal(np.isnan(built.y), np.arange(N) < 5)
    assert_allclose(matrix(built)[5:], matrix(clean))
    new = matrix(built.spec.apply(kind(holes[:4])))
    assert np.isnan(new).any(axis=1).tolist() == [True, True, True, False]
    assert np.isnan(matrix(built.spec.apply(kind(holes[:1])))).any()
    assert matrix(built.spec.apply(FRAME[:0])).shape == (0, len(built.names))


def test_declared_order_of_categories():
    order = ["u", "unused", "s", "t"]
    frame = FRAME.assign(g=pd.Categorical(FRAME["g"], order, ordered=True))
    enum = pl.from_pandas(FRAME).with_columns(pl.col("g").cast(pl.Enum(order)))
    for data in (frame, enum, pa.Table.from_pandas(frame)):
        assert design("y ~ g", data).names == ("Intercept", "g[T.s]", "g[T.t]")


def test_dates_as_categories():
    frame = FRAME.assign(day=pd.to_datetime(FRAME["year"].astype(str)))
    for data in (frame, pl.from_pandas(frame).with_columns(pl.col("day").dt.date())):
        built = design("y ~ C(day) + I(day.dt.year)", data)
        assert built.names[1] == "C(day)[T.2001-01-01]"
        assert_array_equal(matrix(restored(built.spec).apply(frame)), matrix(built))
        assert design("y ~ C(day)", frame[:2], levels=built.spec.levels).names == built.names[:4]
    with pytest.raises(InputError, match=r"C\(day\)"):
        design("y ~ day", frame)


@pytest.mark.parametrize("formula", ["y ~ C(year) + x", "y ~ 0 + C(year) + x"])
def test_absorbed_intercept(formula):
    built, usual = design(formula, absorb_intercept=True), design("y ~ C(year) + x")
    assert built.names == usual.names[1:]
    assert_array_equal(matrix(built), matrix(usual)[:, 1:])


def test_fixed_levels_and_stateful_terms():
    whole = design("y ~ g + C(year) + np.log(x)")
    part = design(whole.spec.formula, FRAME[:2], levels=whole.spec.levels)
    assert_array_equal(matrix(part), matrix(whole)[:2])
    assert whole.spec.stateful_terms == ()
    spec = design("y ~ center(x) + I(z - z.mean()) + poly(x, 2, raw=True)").spec
    assert spec.stateful_terms == ("center(x)", "I(z - z.mean())")
    with pytest.warns(ArpanelWarning, match="other rows"):
        spec.apply(FRAME)


def test_unseen_category():
    with pytest.raises(InputError, match=r"'new', in 1 row\(s\), first at row 1"):
        design("y ~ g").spec.apply(pl.DataFrame({"g": ["u", "new"]}))


def test_names_of_the_caller():
    powers, x, w = [2], None, np.arange(N, dtype=float)
    w[0] = np.nan
    built = build_design("y ~ I(x ** powers[0]) + expit(z) + x.map(sqrt) + w", as_table(FRAME))
    powers[0] = 3
    expected = np.column_stack([FRAME["x"] ** 2, expit(FRAME["z"]), FRAME["x"].map(sqrt), w])
    again = restored(built.spec).apply(FRAME.assign(w=w))
    assert_allclose(matrix(again)[1:, 1:], expected[1:])
    assert np.isnan(built.y[0])
    assert x is None
    with pytest.raises(InputError, match="no column 'w'"):
        built.spec.apply(FRAME)


def test_a_local_function_fails_only_after_pickling():
    def twice(values):
        return 2 * values

    spec = build_design("y ~ twice(x)", as_table(FRAME)).spec
    assert_array_equal(spec.apply(FRAME).blocks[1], twice(FRAME["x"]))
    spec = restored(restored(spec))
    with pytest.raises(InputError, match="'twice', which was not saved"):
        spec.apply(FRAME)


def test_columns_do_not_hide_functions_and_integers_do_not_wrap():
    data = {"y": [1.0, 2.0], "C": [3, 4_000_000], "I": [1, 2], "np": [0, 1]}
    built = design("y ~ 0 + I(C**3) + np.exp(np) + exp10(I)", data)
    assert_allclose(matrix(built), [[27, 1, 10], [6.4e19, np.e, 100]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.log(year - 2000)", r"np.log\(year - 2000\) is not finite \(-inf\)"),
        ("np.sqrt(z) ~ x", f"first at row {(FRAME['z'] < 0).argmax()}"),
        ("y ~ yaer", "Did you mean 'year'"),
        ("y ~ np.log(yaer)", "Did you mean 'year'"),
        ("y ~ nothing(x)", "not defined"),
        ("y ~ np.log(g)", "cannot be computed"),
        ("y ~ lag(x)", "needs each entity's rows"),
        ("y ~ x.mean()", "single"),
        ("y ~ I(x[:3])", "3 values"),
        ("y ~ C(g, levels=['u'])", "unknown category"),
        ("y ~ C(g, Treatment('none'))", "contrasts"),
        ("y ~ C(g, [[1], [2]])", "contrasts"),
        ("y ~ poly(x, 10**9)", "limit"),
        ("y ~ " + "*".join(f"v{j}" for j in range(40)), "too many terms"),
        ("y ~ (" + "+".join(f"v{j}" for j in range(40)) + ")**50", "too many terms"),
        ("g ~ x", "real numbers"),
        ("C(year) ~ x", "single column"),
        ("y + z ~ x", "one response"),
        ("y ~ x | g", "one response"),
        ("x + z", "one response"),
        ("", "one response"),
        ("y ~ (x", "cannot be read"),
        ("y ~ x z", "cannot be read"),
        (None, "string"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        design(formula)


def test_bad_data():
    with pytest.raises(InputError, match="x lacks 60"):
        design("y ~ x + g", FRAME.assign(x=np.nan))
    with pytest.raises(InputError, match="no rows"):
        design("y ~ C(g)", FRAME[:0])
    with pytest.raises(InputError, match="x:flag is not finite"):
        design("y ~ x:flag", FRAME.assign(x=np.inf))
    with pytest.raises(InputError, match=r"'n/a' in 1 row\(s\), first at row 59"):
        design("y ~ x", FRAME.assign(x=[*FRAME["x"][:-1].astype(str), "n/a"]))


@pytest.mark.parametrize("formula", ["y ~ C(id)", "y ~ C(id, contr.sum)", "y ~ C(a):C(b)"])
def test_huge_designs_are_refused(formula):
    ids = np.arange(1_000_000)
    with pytest.raises(InputError, match='effects="fixed"'):
        design(formula, {"y": ids, "id": ids, "a": ids // 1000, "b": ids % 1000})
