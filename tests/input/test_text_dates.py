"""Dates written as text mean the same in a frame as in a file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import arpanel as ap
from arpanel._input.time.text import parse_times

YEAR_ENDS = pd.date_range("1960", "1980", freq="YE")
MONTHS = pd.date_range("1995-01", "2005-12", freq="MS")
HOURS = pd.date_range("2020-01-31", periods=30, freq="h")


def from_file(folder, texts):
    pd.DataFrame({"row": range(len(texts)), "t": texts}).to_csv(folder / "t.csv", index=False)
    return ap.read_table(folder / "t.csv")["t"]


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        *((YEAR_ENDS, f) for f in ("%d/%m/%y", "%m/%d/%y", "%y-%m-%d", "%d%b%y", "%A, %B %d, %Y")),
        *((MONTHS, f) for f in ("%b-%y", "%B %y", "%b%Y", "%Y %b", "%m/%Y", "%Y-%b-%d")),
        *((HOURS, f) for f in ("%Y-%m-%dT%H", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p")),
    ],
)
def test_frames_and_files_agree(tmp_path, dates, form):
    texts = dates.strftime(form).tolist()
    assert_array_equal(parse_times(texts, "t").values, dates.to_numpy())
    assert from_file(tmp_path, texts).tolist() == dates.tolist()


@pytest.mark.parametrize("form", ["%Y_%m_%d", "%d %m %Y", "%d_%b_%Y"])
def test_unusual_separators_are_dates_only_in_the_time_column(tmp_path, form):
    texts = YEAR_ENDS.strftime(form).tolist()
    assert_array_equal(parse_times(texts, "t").values, YEAR_ENDS.to_numpy())
    assert from_file(tmp_path, texts).tolist() == texts


def test_two_digit_years_leave_no_false_gap():
    data = ap.datasets.grunfeld()
    dated = data.assign(year=[f"31/12/{year - 1875}" for year in data["year"]])
    fits = [ap.fit("inv ~ value", each, entity="firm", time="year") for each in (data, dated)]
    assert_array_equal(fits[0].params, fits[1].params)


def test_offsets_give_the_instant():
    times = parse_times(["31/01/2020 10:00 -0330", "2020-02-01T10:00:00.5Z"], "t")
    assert_array_equal(times.utc, np.array(["2020-01-31T13:30", "2020-02-01T10:00:00.5"], "M8"))
    with pytest.raises(ap.InputError, match="one format"):
        parse_times(["2020-01-31 10:00+01:00", "2020-01-31 11:00"], "t")


@pytest.mark.parametrize(("first", "then"), [(2020, 2030), (1990, 2000), (1935, 1929)])
def test_new_two_digit_years_fall_near_the_fitted_ones(first, then):
    def written(years):
        return [f"31 Dec {year % 100:02}" for year in years]

    years, y = np.arange(first, first + 10), np.sin(np.arange(10.0))
    text, numbers = (ap.fit_arrays(y, np.ones(10), time=t) for t in (written(years), years))
    found = text.predict([[1.0]], time=written([then]))
    assert found == pytest.approx(numbers.predict([[1.0]], time=[then]), rel=1e-12)
