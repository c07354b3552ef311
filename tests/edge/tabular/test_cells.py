from datetime import UTC, datetime
from math import isnan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.errors import InputError
from edge.tabular.replay import parse_time, to_number
from edge.tabular.stamps import is_stamp, settle_order

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
NUMBERS = {"1.5": 1.5, " -2e3 ": -2000, "1,5": 1.5, "1,234.5": 1234.5, "1.234,5": 1234.5, "1\xa0234,5": 1234.5}
NUMBERS |= {"1'234.5": 1234.5, "12,34,567.5": 1234567.5, "−3": -3, "3.5-": -3.5, "(3.5)": -3.5, "０．５": 0.5}
NUMBERS |= {"12.5 bar": 12.5, "45%": 45, "21,5 °C": 21.5, "2 m³/h": 2, "1,5E-03": 0.0015, "0,123": 0.123}
NUMBERS |= {"ON": 1, "Closed": 0, "TRUE": 1, "false": 0, "Running": 1, "Not Running": 0, "Opening": 0.5}


@pytest.mark.parametrize(("text", "value"), NUMBERS.items())
def test_a_number_or_a_state_is_read(text, value):
    assert to_number(text) == value


@pytest.mark.parametrize(
    "text", ["", "Bad", "I/O Timeout", "#N/A", "inf", "1e999", "1_000", "about 5", "5 pumps", "1,234", "1.2.3", "12:30"]
)
def test_anything_else_is_missing(text):
    assert isnan(to_number(text))


def test_the_decimal_mark_settles_only_what_is_open():
    assert [to_number(text, ",") for text in ("1,234", "1.234", "1.25")] == [1.234, 1234, 1.25]
    assert [to_number(text, ".") for text in ("1,234", "1.234", "1,25")] == [1234, 1.234, 1.25]


@seeded
@given(st.floats(-1e12, 1e12), st.integers(0, 6), st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", ".")]))
def test_every_grouping_reads_back(value, digits, marks):
    text = f"{value:,.{digits}f}".translate({ord(","): marks[0], ord("."): marks[1]})
    assert to_number(text, marks[1]) == float(f"{value:.{digits}f}")


@seeded
@given(st.text("0123456789.,:-+/ TZeEaPMr٣²年", max_size=24) | st.text(max_size=12))
def test_no_text_breaks_a_parser(text):
    assert isinstance(to_number(text, ","), float)
    assert isinstance(is_stamp(text), bool)
    assert isinstance(parse_time(text), datetime | None)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-14T13:05:09", "2024/3/14 13:05:09", "14.03.2024 13:05:09", "3/14/24 1:05:09 PM", "20240314130509"),
        *("14-Mar-24 13:05:09", "14 March 2024, 13:05:09", "Mar 14, 2024 1:05:09 p.m.", "Thu Mar 14 13:05:09 2024"),
        *("Thursday, March 14th, 2024 1:05:09 PM", "14MAR2024:13:05:09", "14. Mär 2024 13:05:09", "20240314T130509"),
        *("2024年3月14日 13:05:09", "2024-03-14-13.05.09", "2024-03-14 13:05:09,000", "2024-03-14_13-05-09"),
    ],
)
def test_a_local_time_is_read_as_written(text):
    assert parse_time(text) == datetime(2024, 3, 14, 13, 5, 9)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-14T13:05:09.25Z", "2024-03-14 18:35:09.250+05:30", "2024-03-14T08:05:09.250000000-0500"),
        *("14.03.2024 14:05:09.25 CET", "Thu, 14 Mar 2024 13:05:09.25 GMT", "2024-03-14 14:05:09.25+01"),
        *("1710421509.25", "1710421509250", "1710421509250000", "1710421509250000000"),
    ],
)
def test_a_zone_or_an_epoch_gives_utc(text):
    assert parse_time(text) == datetime(2024, 3, 14, 13, 5, 9, 250_000, UTC)


@pytest.mark.parametrize("text", ["", "ON", "soon", "2024-02-30 10:00", "2024-03-14 25:00", "01/02/2024", "-5", "1e30"])
def test_a_wrong_or_doubtful_time_is_none(text):
    assert parse_time(text) is None


@seeded
@given(st.datetimes(datetime(1971, 1, 1), datetime(2100, 1, 1)))
def test_iso_times_read_back(time):
    assert parse_time(time.isoformat()) == time


def test_the_whole_column_settles_day_against_month():
    assert settle_order(["01/02/2024", "13/02/2024"]) == "dmy"
    assert settle_order(["04/01/17", "05/01/17"]) == "dmy"
    assert settle_order(["04/01/17", "04/02/17"]) == "mdy"
    assert settle_order(["24-03-14", "24-03-15"]) == "ymd"
    assert settle_order(["01.02.2024"]) == "dmy"
    with pytest.raises(InputError, match="01/02/2024"):
        settle_order(["01/02/2024"])
