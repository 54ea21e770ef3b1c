"""Text never equals a number, so a formula that compares them is a mistake."""

import pytest

import arpanel as ap
from support import FIRM_YEAR, close


@pytest.fixture
def data(grunfeld):
    text = grunfeld.firm.astype(str)
    return grunfeld.assign(text=text, coded=text.astype("category"))


@pytest.mark.parametrize(
    "test",
    ["text == 3", "3 != coded", "firm == '3'", "text.isin([3])", "firm.eq('3')", "firm == text"],
)
def test_text_against_numbers_is_refused(data, test):
    with pytest.raises(ap.InputError, match="compares text with numbers"):
        ap.fit(f"inv ~ np.where({test}, value, capital)", data, **FIRM_YEAR)


@pytest.mark.parametrize("test", ["text == '3'", "coded.isin(['3'])", "firm.eq(3.0)"])
def test_like_against_like_is_quiet(data, test):
    found = ap.fit(f"inv ~ value + I({test})", data, **FIRM_YEAR)
    close(found.loglik, ap.fit("inv ~ value + I(firm == 3)", data, **FIRM_YEAR).loglik)


def test_an_error_shows_control_characters_escaped(data):
    with pytest.raises(ap.InputError) as caught:
        ap.fit("inv ~ np.log(`a\x1b[2J`)", data.assign(**{"a\x1b[2J": -1.0}), **FIRM_YEAR)
    assert "\x1b" not in str(caught.value)
    assert r"\x1b" in str(caught.value)
