from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srstac import UsageError
from srstac.catalog.period import Period

END = "T23:59:59.999999Z"


@pytest.mark.parametrize(
    ("text", "interval"),
    [
        ("2024", f"2024-01-01T00:00:00Z/2024-12-31{END}"),
        ("2024-2", f"2024-02-01T00:00:00Z/2024-02-29{END}"),
        ("2024-06 / 2024-12", f"2024-06-01T00:00:00Z/2024-12-31{END}"),
        ("20240615", f"2024-06-15T00:00:00Z/2024-06-15{END}"),
        ("2024-06/..", "2024-06-01T00:00:00Z/.."),
        ("2024-06/", "2024-06-01T00:00:00Z/.."),
        ("../2023", f"../2023-12-31{END}"),
        ("2024-06-15T12:00:00+02:00/..", "2024-06-15T10:00:00Z/.."),
        ((date(2024, 6, 1), None), "2024-06-01T00:00:00Z/.."),
    ],
)
def test_periods_as_people_write_them(text, interval):
    assert str(Period.parse(text)) == interval


@pytest.mark.parametrize("text", ["31/31/2024", "2024-13", "June", "2024/2023", "2024/13", "24"])
def test_what_is_no_period_is_refused(text):
    with pytest.raises(UsageError, match="period"):
        Period.parse(text)


@given(st.datetimes(datetime(1970, 1, 1), datetime(2100, 1, 1)), st.sampled_from([4, 7, 10, 19]))
def test_a_shortened_time_holds_the_time_and_ends_where_the_next_begins(moment, length):
    period = Period.parse(moment.isoformat()[:length])
    assert period.start <= moment.replace(tzinfo=UTC) <= period.end
    following = period.end + timedelta(microseconds=1)
    assert Period.parse(following.isoformat()[:length]).start == following


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        *((day, "2024-06-15") for day in ("2024/06/15", "2024.6.15", "15.06.2024", "15/06/2024")),
        *(
            (day, "2024-06-15")
            for day in ("6/15/2024", "15 Jun 2024", "June 15th, 2024", "15-JUN-2024")
        ),
        ("03.04.2024", "2024-04-03"),
        ("Sept 2024", "2024-09"),
        ("2024/06", "2024-06"),
        ("2024/2025", "2024-01/2025-12"),
        ("2024/06/15/2024/08/31", "2024-06-15/2024-08-31"),
        ("15.06.2024/31 Aug 2024", "2024-06-15/2024-08-31"),
        ("../15.06.2024", "../2024-06-15"),
    ],
)
def test_dates_as_people_type_them(typed, clean):
    assert Period.parse(typed) == Period.parse(clean)


def test_a_date_that_could_be_two_days_is_refused():
    with pytest.raises(UsageError, match="ambiguous: it could be 2024-04-03 or 2024-03-04"):
        Period.parse("03/04/2024")


def test_a_pair_is_checked_as_a_text_is():
    with pytest.raises(UsageError, match="ambiguous"):
        Period.parse(("03/04/2024", None))
    with pytest.raises(UsageError, match="not a date or period"):
        Period.parse(("2022", "2023", "2024"))
