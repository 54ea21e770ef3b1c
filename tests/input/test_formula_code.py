"""The Python inside a formula: integers, booleans, precision, and terms that read other rows."""

import math
import pickle
import types

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.special import expit  # noqa: F401

import arpanel as ap
from arpanel._input.columns.table import as_table
from arpanel._input.formula import scope
from arpanel._input.formula.design import DesignSpec, build_design
from arpanel._input.matrices import precision_of
from support import FIRM_YEAR, close

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")
RNG = np.random.default_rng(1)
N = 48
FRAME = pd.DataFrame(
    {
        "y": RNG.normal(size=N),
        "x": RNG.random(N) + 1,
        "z": RNG.normal(size=N),
        "a": RNG.random(N) < 0.5,
        "b": RNG.random(N) < 0.5,
        "sic": RNG.choice([3571, 2834, 3674, 111], N),
        "n": RNG.integers(3_000_000_000, 4_000_000_000, N),
        "small": RNG.integers(100, 128, N).astype("int8"),
        "count": RNG.integers(0, 3, N).astype("uint8"),
        "big": 2**60 + RNG.integers(0, 5, N),
        "day": pd.Timestamp("2001-01-01") + pd.to_timedelta(RNG.integers(0, 4, N) * 366, "D"),
        "g": RNG.choice(["u", "s", "t"], N),
        "unit": np.arange(N) // 6,
        "t": np.arange(N) % 6,
    }
)
KINDS = [lambda f: f, pl.from_pandas, pa.Table.from_pandas, lambda f: dict(f.items())]
PRICES = np.array([1.5, 2.5, 4.0])
SINGLE, HALF = 2.0**-23, 2.0**-10


def design(formula, data=FRAME):
    return build_design(formula, as_table(data))


def matrix(built):
    return np.column_stack(built.blocks)


def restored(spec):
    return DesignSpec.from_state(pickle.loads(pickle.dumps(spec.to_state())))


def cube(v):
    return v * v * v


def ending(v):
    return v.astype(str).str[-2:]


def digits(v):
    return v.astype(str).str.len()


def price(v):
    return PRICES[v]


def log_or_zero(v):
    out = np.zeros_like(v)
    out[v > 0] = np.log(v[v > 0])
    return out


@pytest.mark.parametrize(
    ("term", "exact"),
    [
        ("I(a + b)", lambda r: r.a + r.b),
        ("I(a - b)", lambda r: r.a - r.b),
        ("I(-a)", lambda r: -r.a),
        ("I(a * b + a)", lambda r: r.a * r.b + r.a),
        ("I((x > 1.5) + (z > 0))", lambda r: (r.x > 1.5) + (r.z > 0)),
        ("np.add(a, b)", lambda r: r.a + r.b),
        ("a.add(b)", lambda r: r.a + r.b),
        ("np.exp(a)", lambda r: math.exp(r.a)),
        ("I(~(a + b))", lambda r: not (r.a or r.b)),
        ("I(~(a * b))", lambda r: not (r.a and r.b)),
        ("x.where(a + b, 0)", lambda r: r.x * (r.a or r.b)),
        ("I(n * n * n)", lambda r: r.n**3),
        ("I(n**3 - 1)", lambda r: r.n**3 - 1),
        ("I(n**3 > 4e28)", lambda r: r.n**3 > 4e28),
        ("I(n**-1 - 0)", lambda r: 1 / r.n),
        ("I(n.astype(int) ** 3)", lambda r: r.n**3),
        ("np.square(n.astype(int))", lambda r: r.n**2),
        ("I(n.astype(int).rmul(n.astype(int)))", lambda r: r.n**2),
        ("n.map(lambda v: v**3)", lambda r: r.n**3),
        ("n.map(np.square)", lambda r: r.n**2),
        ("cube(n)", lambda r: r.n**3),
        ("cube(n - 1)", lambda r: (r.n - 1) ** 3),
        ("np.reciprocal(sic // 100)", lambda r: 1 / (r.sic // 100)),
        ("log_or_zero(count)", lambda r: math.log(max(r.count, 1))),
        ("I(small + small - count)", lambda r: 2 * r.small - r.count),
        ("I(count - 2)", lambda r: r.count - 2),
        ("I(day.dt.year ** 3)", lambda r: r.day.year**3),
        ("I(big % 2)", lambda r: r.big % 2),
        ("I(big - 2**60)", lambda r: r.big - 2**60),
        ("I(big == 2**60 + 1)", lambda r: r.big == 2**60 + 1),
        ("I(PRICES[2 - count])", lambda r: PRICES[2 - r.count]),
        ("price(count)", lambda r: PRICES[r.count]),
        ("np.gcd(sic, 6)", lambda r: math.gcd(r.sic, 6)),
        ("digits(sic)", lambda r: len(str(r.sic))),
    ],
)
def test_arithmetic_is_that_of_python_numbers(term, exact):
    expected = [float(exact(row)) for row in FRAME.itertuples()]
    for kind in KINDS:
        built = design(f"y ~ 0 + {term}", kind(FRAME))
        close(matrix(built)[:, 0], expected, rtol=1e-14)
    close(matrix(restored(built.spec).apply(FRAME[:2]))[:, 0], expected[:2], rtol=1e-14)


@given(
    st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-9, 9), min_size=2, max_size=2),
    st.sampled_from(["p + q", "p - q", "p * q", "-p", "p**2", "p * q * p"]),
)
def test_integers_never_wrap(values, code):
    p, q = values
    built = design(f"y ~ 0 + I(({code}).astype(float))", {"y": [1.0], "p": [p], "q": [q]})
    rounding = 0 if abs(p) + abs(q) < 2**63 else 4096
    close(matrix(built)[0, 0], float(eval(code)), rtol=1e-15, atol=rounding)


@pytest.mark.parametrize("term", ["I(sic // count)", "I(sic.values % count.values)", "I(~count)"])
def test_integers_hide_no_error(term):
    with pytest.raises(ap.InputError, match=r"not finite|cannot be computed"):
        design(f"y ~ {term}")


@pytest.mark.parametrize(
    "code",
    [
        "sic.map(str).str[-2:]",
        "sic.apply(lambda v: str(v)[-2:])",
        "(sic % 100).astype(str)",
        "(sic + 100).abs().map('{:04d}'.format).str[2:]",
        "[f'{v}'[-2:] for v in sic]",
        "ending(sic)",
        "np.char.mod('%s', sic % 100)",
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_codes_keep_their_digits(code, kind):
    built = design(f"y ~ 0 + C({code})", kind(FRAME))
    assert [name[-3:-1] for name in built.names] == ["11", "34", "71", "74"]
    assert_array_equal(matrix(built), pd.get_dummies(FRAME["sic"] % 100))
    assert_array_equal(matrix(restored(built.spec).apply(FRAME[:1])), matrix(built)[:1])


@pytest.mark.parametrize(
    "code",
    [
        "np.log(X / 100) - np.sin(2 * np.pi * T)",
        "log(X) ** 2 + expit(-z)",
        "np.maximum(T, 2.5) * (z > 0)",
        "(T - 3) // 2 + X % 0.3 + (T == 2) - A",
        "np.logical_and(A, T) + np.exp(A)",
        "np.bitwise_or(A, T)",
    ],
)
def test_arithmetic_gives_the_same_on_arrays_as_on_series(code):
    def column(form):
        names = {"X": "x", "T": "t", "A": "a"}
        term = "".join(form.format(names[c]) if c in names else c for c in code)
        return matrix(design(f"y ~ 0 + I({term})"))

    assert_array_equal(column("{}"), column("{}.copy()"))


def test_arithmetic_builds_no_series(monkeypatch):
    monkeypatch.setattr(scope, "pd", None)
    monkeypatch.setattr(scope, "reads_other_rows", None)
    assert design("np.log(x) ~ I(z**2 / SINGLE) + expit(t - 1)").spec.stateful_terms == ()


def test_names_are_looked_up_in_every_call():
    data, module = as_table(FRAME), types.ModuleType("module")
    for f, k, stateful in [(np.log, 2, 0), (np.exp, 3.0, 0), (since_start, 2, 1), (np.log, 4, 0)]:
        module.f = f
        for term in ("f(x * k)", "module.f(x * k)"):
            built = build_design(f"y ~ 0 + {term}", data)
            assert_array_equal(matrix(built)[:, 0], f(FRAME["x"] * k))
            assert len(built.spec.stateful_terms) == stateful
    built = design("y ~ 0 + I(x * SINGLE)", FRAME.assign(SINGLE=FRAME["z"]))
    assert_array_equal(matrix(built)[:, 0], FRAME["x"] * FRAME["z"])


def in_format_1(spec):
    state = spec.to_state()
    del state["precision"]
    for factor in state["factors"].values():
        del factor["integers"], factor["precision"]
        factor["rowwise"] = True
    return restored(DesignSpec.from_state(state))


def test_stored_terms_keep_the_meaning_that_they_had():
    spec = in_format_1(design("y ~ 0 + I(a + b) + I(sic.map(str).str.len())").spec)
    as_floats = FRAME["sic"].astype(float).astype(str).str.len()
    assert_array_equal(matrix(spec.apply(FRAME)).T, [FRAME["a"] | FRAME["b"], as_floats])
    with pytest.warns(ap.ArpanelWarning, match="other rows"):
        in_format_1(design("y ~ I(t - t.min())").spec).apply(FRAME)


def since_start(v):
    return v - v.min()


def capped(v):
    return np.minimum(v, v.mean() + 100 * v.std())  # binds in no row of the sample


def in_numpy(v):
    values = np.asarray(v)
    return values - values.min()


def if_series(v):
    return v - v.min() if isinstance(v, pd.Series) else v


def by_loop(v):
    assert (v > 0).all()
    return np.array([math.log(item) for item in v])


ACROSS = [
    "I(t - t.min())",
    "I(t / np.max(t))",
    "I(t - min(t))",
    "I(t - t[0])",
    "I(x.clip(upper=x.max() + 1))",
    "I(t > t.median())",
    "I(x.groupby(unit).transform('mean'))",
    "x.apply('cumsum')",
    "x.where(lambda v: v < v.max() + 1, 0)",
    "if_series(t)",
    "t.map(t.value_counts())",
    "t.map(lambda v: v - t.min())",
    "I(t.isin(count))",
    "np.maximum.accumulate(t)",
    "I(np.arange(len(x)))",
    "I(g.astype('category').cat.codes)",
    "C(pd.qcut(x, 2, labels=False))",
    "C(pd.cut(x, 2, labels=False))",
    "since_start(t)",
    "capped(x)",
    "in_numpy(t)",
]
ROWWISE = [
    "np.log(x)",
    "expit(z)",
    "cube(x)",
    "by_loop(x)",
    "log_or_zero(count)",
    "x.map(math.sqrt)",
    "g.map({'u': 1, 's': 2, 't': 5})",
    "np.select([x > 1.5, z > 0], [1, x], 0)",
    "np.max([x, z], axis=0)",
    "I(g.str.count('u') + day.dt.year)",
    "C(pd.cut(x, [1, 1.5, 2]))",
    "C(ending(sic))",
    "C(g, levels=sorted(set(g)))",
]


@pytest.mark.parametrize("term", ACROSS)
def test_terms_that_read_other_rows(term):
    with pytest.warns(ap.ArpanelWarning, match="other rows"):
        restored(design(f"y ~ {term}").spec).apply(FRAME)


@pytest.mark.parametrize(
    "term", [*ROWWISE, "center(np.log(x))", "bs(x, knots=[x.median()])", "C(t, Treatment(t.max()))"]
)
def test_terms_that_do_not(term):
    built = design(f"y ~ {term}")
    close(matrix(built.spec.apply(FRAME[3:5])), matrix(built)[3:5], atol=1e-14)


def test_on_dask():
    frame = pytest.importorskip("dask.dataframe").from_pandas(FRAME, 2)
    keys = {"entity": "unit", "time": "t", "effects": "none", "rho": 0.3}
    for term in ACROSS:
        with pytest.raises(ap.InputError, match="other rows"):
            ap.fit(f"y ~ {term}", frame, **keys)
    narrow = ap.fit("y ~ np.log(x) + z", frame.astype({"x": "float32"}), **keys)
    assert narrow._fit.labels.spec.precision == (0, SINGLE, 0, 0)
    formula = "y ~ cube(x) + by_loop(x) + C(ending(sic)) + I(a + b) + price(count)"
    close(ap.fit(formula, frame, **keys).params, ap.fit(formula, FRAME, **keys).params)


def test_a_trend_from_the_first_year(grunfeld):
    new = grunfeld[grunfeld["year"] == 1954].assign(year=1955)
    res = ap.fit("inv ~ value + capital + I(year - year.min())", grunfeld, **FIRM_YEAR)
    with pytest.warns(ap.ArpanelWarning, match="other rows"):
        res.predict(new)
    res = ap.fit("inv ~ value + capital + I(year - 1935)", grunfeld, **FIRM_YEAR)
    close(res.predict(new)[0], 1439.96, rtol=0, atol=0.005)


def test_a_term_that_reorders_its_rows():
    term = "x.groupby(g).rolling(2, min_periods=1).mean()"
    with pytest.raises(ap.InputError, match="another order"):
        design(f"y ~ I({term})")
    expected = FRAME.groupby("g")["x"].transform(lambda v: v.rolling(2, min_periods=1).mean())
    close(design(f"y ~ I({term}.sort_index(level=-1))").blocks[1], expected)


@pytest.mark.parametrize(
    ("column", "base"),
    [
        (FRAME["day"], "pd.Timestamp('2002-01-02')"),
        (FRAME["day"], "np.datetime64('2002-01-02')"),
        (FRAME["day"], "'2002-01-02'"),
        (FRAME["day"].dt.date, "pd.Timestamp('2002-01-02').date()"),
        (FRAME["day"].dt.tz_localize("Asia/Tokyo"), "pd.Timestamp('2002-01-02')"),
        (FRAME["day"].dt.tz_localize("Asia/Tokyo"), "pd.Timestamp('2002-01-01 15:00Z')"),
        (FRAME["day"].dt.to_period("Y"), "pd.Period('2002')"),
        (FRAME["day"] - FRAME["day"].min(), "pd.Timedelta(days=366)"),
        (pd.cut(FRAME["day"].dt.year, range(2000, 2005)), "pd.Interval(2001, 2002)"),
    ],
)
def test_a_base_level_of_any_type(column, base):
    built = design(f"y ~ C(d, contr.treatment({base}))", FRAME.assign(d=column))
    expected = pd.get_dummies(FRAME["day"].dt.year).drop(columns=2002)
    assert_array_equal(matrix(built)[:, 1:], expected)


@pytest.mark.parametrize("kind", [*KINDS, lambda f: f.astype({"x": "Float32"})])
def test_precision_of_each_column(kind):
    data = kind(FRAME.astype({"x": "float32"}))
    built = design("y ~ x + z + I(x > 1.5) + C(x > 1.2) + poly(x, 2) + I(x * z) + t + x:g", data)
    assert built.precision == (0, SINGLE, 0, 0, 0, SINGLE, SINGLE, SINGLE, 0, SINGLE, SINGLE, 0)
    assert restored(built.spec).apply(data).precision == built.precision
    assert design("x ~ z", data).precision == (0, 0, SINGLE)
    assert design("y ~ z + t + g", data).precision == ()


def test_precision_of_arrays():
    frame = FRAME[["x", "z", "t"]].astype({"x": "float32"})
    y = FRAME["y"].to_numpy()
    for x in (
        frame,
        pl.from_pandas(frame),
        pa.table(frame),
        frame.convert_dtypes(dtype_backend="pyarrow"),
    ):
        assert precision_of(y, x) == (SINGLE, 0, 0, 0)
    assert precision_of(y.astype("f2"), frame.to_numpy("f4")) == (SINGLE, SINGLE, SINGLE, HALF)
    assert precision_of(pa.array(y, pa.float32()), frame.to_numpy().tolist()) == (0, 0, 0, SINGLE)
    assert precision_of(y.tolist(), frame.to_numpy()) == ()
    assert design("y ~ x:z", FRAME.astype({"x": "f4", "z": "f2"})).precision == (0, HALF, 0)
