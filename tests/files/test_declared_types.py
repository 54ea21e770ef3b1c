"""A declared type is kept, and labels give way to numbers where a formula needs them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from saving import TYPED, expected, save

import arpanel as ap

pytestmark = pytest.mark.filterwarnings("ignore:sigma_mu", "error:Column")


@pytest.fixture
def coded(panel):
    rng = np.random.default_rng(1)
    data = panel.assign(sat=rng.integers(1, 6, 60), union=rng.integers(0, 2, 60))
    labels = {
        "sat": dict(enumerate(["awful", "bad", "ok", "good", "yes"], 1)),
        "union": {0: "no", 1: "yes"},
    }
    data.to_stata("data.dta", value_labels=labels, write_index=False)
    return data


@pytest.mark.parametrize(
    ("formula", "with_codes"),
    [
        ("y ~ x + I((sat==5)|(x>6))", None),
        ("union ~ x", None),
        ("y ~ log(sat) + I(union * x)", None),
        ("y ~ I(sat.isin([4, 5])) + I(3 > `sat`) + I(Q('union') == 1)", None),
        ("y ~ I(sat > x)", None),
        ("y ~ C(sat) + I(sat > 3):x", None),
        ("y ~ sat", "y ~ C(sat)"),
        ("y ~ I((sat == 5) | (union == 'yes'))", "y ~ I((sat == 5) | (union == 1))"),
        ("y ~ I(sat.isin(['good', 'yes']))", "y ~ I(sat > 3)"),
        ("y ~ C(sat, contr.treatment('ok'))", "y ~ C(sat, contr.treatment(3))"),
    ],
)
def test_stata_codes_are_used_where_numbers_are_meant(coded, command, formula, with_codes):
    done = command("data.dta", formula)
    assert done.values == expected(coded, with_codes or formula)
    assert "Column" not in done.err


@pytest.mark.parametrize(
    "formula", ["y ~ sat + I(sat == 5):x", "y ~ I((sat == 1) | (sat == 'ok'))"]
)
def test_labels_and_codes_at_once_are_refused(coded, command, formula):
    done = command("data.dta", formula)
    assert done.status == 2
    assert "--numbers sat" in done.err


@pytest.mark.parametrize("kind", TYPED)
def test_stored_text_stays_text(panel, command, kind):
    data = panel.assign(sic=np.random.default_rng(1).choice(["2834", "3711", "7372"], 60))
    path = save(data, kind)
    assert ap.read_table(path)["sic"].tolist() == data["sic"].tolist()
    assert ap.read_table(path, numbers="sic")["sic"].tolist() == data["sic"].astype(int).tolist()
    bare, declared = command(path, "y ~ x + sic"), command(path, "y ~ x + C(sic)")
    assert bare.values == expected(data, "y ~ x + sic")
    assert declared.values == bare.values
    assert "--numbers sic" in bare.err
    assert declared.err == ""
    assert command(path, "y ~ I(sic == 3711)").values == expected(data, "y ~ I(sic == '3711')")


@pytest.mark.parametrize("kind", ["parquet", "feather", "dta"])
def test_stored_codes_may_mix_digits_and_letters(panel, command, kind):
    data = panel.assign(sic=np.random.default_rng(1).choice(["2834", "3711", "73XX"], 60))
    path = save(data, kind)
    assert command(path, "y ~ C(sic)").values == expected(data, "y ~ C(sic)")
    assert "in quotes" in command(path, "y ~ I(sic == 3711)").err


def test_padded_codes_compared_with_a_number(panel, command):
    data = panel.assign(code=np.resize(["01", "02", "10"], 60))
    assert command(save(data, "csv"), "y ~ I(code == 2)").values == expected(
        data, "y ~ I(code == '02')"
    )
    clashing = save(panel.assign(code=np.resize(["02", "2", "10"], 60)), "csv")
    assert "--numbers code" in command(clashing, "y ~ I(code == 2)").err


def test_measurements_stored_as_text(panel, command):
    path = save(panel.astype(str), "parquet")
    assert command(path, "y ~ log(x)").values == expected(panel, "y ~ log(x)")
    with pytest.warns(ap.ArpanelWarning, match="numbers='x'"):
        ap.read_table(path, text="y")


def test_keywords_convert_only_the_text_that_they_describe(panel):
    data = {"day": ["01/02/2020", "01/03/2020"], "x": ["1,5", "2"], "sic": ["10", "20"]}
    path = save(pd.DataFrame(data | {"exact": [Decimal("1.234")] * 2}), "parquet")
    first = ap.read_table(path, date_order="dmy", decimal=",").iloc[0]
    assert first.tolist() == [pd.Timestamp(2020, 2, 1), 1.5, "10", 1.234]


@pytest.mark.parametrize("test", ["sic == '3711'", "'3711' != sic", "sic.isin(['3711'])"])
def test_numbers_compared_with_text(panel, command, test):
    data = panel.assign(sic=np.resize(["2834", "3711", "7372"], 60))
    path, formula = save(data, "csv"), f"y ~ I(({test}) | (x > 6))"
    assert "--text sic" in command(path, formula).err
    assert command(path, formula, "--text", "sic").values == expected(data, formula)


def test_text_elsewhere_in_a_term_leaves_numbers_alone(panel, command):
    formula = "y ~ I(x * (id == 'F1')) + I(x.astype('int') > 3) + I(np.where(id == 'F2', x, 0))"
    assert command(save(panel, "csv"), formula).values == expected(panel, formula)
