"""What is written is what is fitted, or else a warning or an error says otherwise."""

import re

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
from arpanel._input.formula.parse import parse_formula
from support import FIRM_YEAR, close

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")
POOLED = {"effects": "none", "rho": 0.5, **FIRM_YEAR}


@pytest.fixture
def data(grunfeld):
    rng = np.random.default_rng(0)
    columns = dict(zip("xzw", rng.random((3, len(grunfeld))) + 1, strict=True))
    return grunfeld.assign(**columns, g=rng.choice([*"abc"], len(grunfeld)), one="only")


def combined(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from([*"++-:*/", " %in% "]), parts).map("".join),
        parts.map("({})".format),
        st.tuples(parts, st.sampled_from(["**2", "^3", "**1"])).map("({0[0]}){0[1]}".format),
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from([*"abcd102", "f(a)", "`e f`", " . "]), combined, max_leaves=7))
def test_terms_are_those_of_formulaic(right):
    formula, names = f"y ~ {right}", ("a", "y", "b", "e f")
    try:
        terms = formulaic.Formula(
            formula, _context={"__formulaic_variables_available__": names}
        ).rhs
    except Exception:
        with pytest.raises(ap.InputError):
            parse_formula(formula, names)
        return
    expected = [[f.expr for f in term.factors if not f.expr.isdigit()] for term in terms]
    scales = [np.prod([int(f.expr) for f in term.factors if f.expr.isdigit()]) for term in terms]
    if len({frozenset(term) for term in expected}) < len(expected) or any(
        not term and len(written.factors) > 1 for term, written in zip(expected, terms, strict=True)
    ):
        with pytest.raises(ap.InputError, match="Arithmetic goes inside"):
            parse_formula(formula, names)
        return
    found = parse_formula(formula, names)[1]
    assert [[atom.expr for atom in term.atoms] for term in found] == expected
    assert [term.scale for term in found] == scales


@pytest.mark.parametrize(
    "left", ["inv - x", "inv - 1", "inv + 1", "inv*2", "2:inv", "inv**2", "inv*inv", "inv + inv"]
)
def test_arithmetic_in_the_response_is_refused(data, left):
    formula = f"{left} ~ value"
    for call in (
        lambda: ap.fit(formula, data, **POOLED),
        lambda: ap.fit_many(formula, data, "g", **POOLED),
        lambda: ap.fit_system([formula, "x ~ z"], data),
    ):
        with pytest.raises(ap.InputError, match=re.escape(f"I({left.replace(':', '*')}) ~")):
            call()


def test_a_difference_as_the_response(data):
    with pytest.raises(ap.InputError, match="one response"):
        ap.fit("np.log(inv) - np.log(capital) ~ np.log(value)", data, **FIRM_YEAR)
    with pytest.warns(ap.ArpanelWarning, match="boundary"):
        res = ap.fit("I(np.log(inv) - np.log(capital)) ~ np.log(value)", data, **FIRM_YEAR)
    close(res.params, [-3.831, 0.529], rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("value + value**2", "I(value**2)"),
        ("x^3", "I(x**3)"),
        ("np.log(x)**2", "I(np.log(x)**2)"),
        ("x:x", "I(x**2)"),
        ("x*z*x", "I(x**2)"),
        ("x - z", '"- z" does nothing'),
        ("(x - 3)**2", '"- 3" does nothing'),
        ("x*z - x:w", '"- x:w" does nothing'),
        ("-z + x", '"- z" does nothing'),
        ("x/z", "I(x / z)"),
        ("(x - 1)", "leave the intercept in"),
        ("I(year > 1940 & (x > 1.5))", "Each condition needs parentheses"),
        ("x + one", "one is 'only' in every complete row"),
        ("x + x:one", "x:one gives no column"),
        ("I((x > 1.5) ^ 2)", "A power is written **"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_what_is_discarded_is_named(data, right, advice):
    with pytest.warns(ap.ArpanelWarning) as caught:
        ap.fit(f"inv ~ {right}", data, **POOLED)
    assert any(advice in str(warning.message) for warning in caught)


def test_every_fitter_warns(data):
    dd = pytest.importorskip("dask.dataframe")
    res = ap.fit("inv ~ value", data, **POOLED)
    for call in (
        lambda: ap.fit("inv ~ x**2", dd.from_pandas(data, 3), **POOLED),
        lambda: ap.fit_many("inv ~ x**2", data, "g", **POOLED),
        lambda: ap.fit_system(["inv ~ x**2", "z ~ w"], data),
        lambda: res.gnr_test("x**2", data=data),
    ):
        with pytest.warns(ap.ArpanelWarning, match=r"I\(x\*\*2\)"):
            call()


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("(x + z)**2", 4),
        ("(x + z)*(x + z + w)", 7),
        ("x*z - z:x", 3),
        (". - g", 4),
        (". - g - inv - firm", 4),
        ("x*(. - g)", 6),
        ("g/x", 6),
        ("x + x*z", 4),
        ("0 + x - 1", 1),
        ("2:w + z %in% x", 4),
        ("I((x > 1.5) ^ (z > 1.5))", 2),
    ],
)
def test_ordinary_formulas_are_quiet(data, right, columns):
    data = data.set_index(["firm", "year"])[["inv", "x", "z", "w", "g"]]
    assert len(ap.fit(f"inv ~ {right}", data, effects="none").params) == columns


def test_the_index_of_a_dask_frame_can_be_taken_from_the_dot(data):
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(data.set_index("firm")[["inv", "x", "year"]], 3)
    assert len(ap.fit("inv ~ . - firm - year", frame, **POOLED).params) == 2


def test_the_dot_leaves_out_all_that_the_response_reads():
    terms = parse_formula("np.log(C) ~ .", ("C", "x"))[1]
    assert [atom.expr for term in terms for atom in term.atoms] == ["x"]


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        ("I(x^2)", "I(x**2)"),
        ("I(year^2)", "I(x**2)"),
        ("I((year - 1935)^2)", "I(x**2)"),
        ("factor(g)", "C(g)"),
        ("as.factor(g)", "C(g)"),
        ("i.year", "C(g)"),
        ("ib2.g", "contr.treatment"),
        ("relevel(g, ref='b')", "contr.treatment"),
        ("x + (1 | firm)", 'entity="id"'),
        ("x + (1 + x | firm)", 'random="x"'),
        ("x | year", 'effects="fixed"; for others, such as the year, add C(year)'),
        ("np.log(x) | firm + year", "absorb="),
        ("x + EntityEffects", 'effects="fixed"'),
        ("x + offset(z)", "I(y - z)"),
        ("c.x##c.z", "x*z"),
        ("L.x", "lag(x, 2)"),
        ("ln(x)", "np.log(x)"),
        ("ifelse(x > 1, 1, 0)", "np.where"),
        ("poly(x, 2, raw=TRUE)", "True and False"),
        ("I(x > 1 && z > 1)", "(x > 0) &"),
        ("I(year > 1940 & x > 1)", "Each condition needs parentheses"),
        ("x.abs().round()", "goes inside I(...)"),
        ("log(x, 10)", "np.log10(x)"),
        ("2*x", "I(2 * x)"),
        ("x/100", "I(x / 100)"),
        ("x**0.5", "I(x**0.5)"),
        ("(x + z)**(1 + 2)", "whole order"),
    ],
)
def test_foreign_habits_get_our_spelling(data, right, hint):
    with pytest.raises(ap.InputError, match=re.escape(hint)):
        ap.fit(f"inv ~ {right}", data, **POOLED)


@pytest.mark.parametrize("term", ["v{}", "np.log(v{})", "x:v{}"])
def test_thousands_of_terms(term):
    formula = "y ~ " + " + ".join(map(term.format, range(6000)))
    with pytest.raises(ap.InputError, match="6,000 columns"):
        ap.fit(formula, pd.DataFrame({"y": [1.0]}))
    with pytest.raises(ap.InputError, match="cannot be read") as caught:
        ap.fit(formula + " + (", pd.DataFrame({"y": [1.0]}))
    assert len(str(caught.value)) < 500
