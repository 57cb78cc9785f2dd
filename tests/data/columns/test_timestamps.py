from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from symid import DataError

BERLIN = ZoneInfo("Europe/Berlin")


def log(stamps, header="when"):
    return f"{header};u;y\n" + "".join(f"{stamp};1;2\n" for stamp in stamps)


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S,000 +0530",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
    ],
)
def test_spellings_give_the_same_elapsed_time(experiment, layout):
    moments = [datetime(2024, 2, 28, 20) + timedelta(hours=8 * step) for step in range(6)]
    read = experiment(log((moment.strftime(layout) for moment in moments), "time"))
    assert read.elapsed.tolist() == [28800.0 * step for step in range(6)]


@pytest.mark.parametrize("header", ["Date Time u y", "stamp u y", "Date,Time,u,y"])
def test_date_and_clock_may_stand_apart(experiment, header):
    body = "2024-05-06 23:59:59.9 1 2\n2024-05-08 00:00:00.2 1 2\n"
    assert experiment(f"{header}\n{body.replace(' ', ',') if ',' in header else body}").time.tolist() == [0, 86400.3]


def test_day_or_month_first_is_asked_only_when_it_matters(experiment):
    content = log(["01/02/2024 10:00", "02/02/2024 10:00"])
    with pytest.raises(DataError, match=r"line 2, column 'when': '01/02/2024 10:00' is an ambiguous.*--date-order"):
        experiment(content)
    assert experiment(content, date_order="dmy").time[1] == 86400
    assert experiment(content, date_order="mdy").time[1] == 31 * 86400
    assert experiment(log(["01/02/2024 10:00", "01/02/2024 10:01"])).time[1] == 60


@pytest.mark.parametrize("day", [(3, 30), (10, 26)])
@pytest.mark.parametrize("minutes", [10, 60])
def test_daylight_saving_change(experiment, day, minutes):
    start = datetime(2024, *day, 22, tzinfo=UTC)
    moments = [(start + timedelta(minutes=minutes * step)).astimezone(BERLIN) for step in range(30)]
    expected = [60.0 * minutes * step for step in range(30)]
    assert experiment(log(moment.isoformat() for moment in moments)).time.tolist() == expected
    assert experiment(log(f"{moment:%Y-%m-%d %H:%M %Z}" for moment in moments)).time.tolist() == expected
    local = log(f"{moment:%Y-%m-%d %H:%M}" for moment in moments)
    with pytest.raises(DataError, match=r"daylight-saving.*--timezone"):
        experiment(local)
    assert experiment(local, timezone="Europe/Berlin").time.tolist() == expected


def test_two_clock_fields_need_a_format(experiment):
    content = log(["10:00", "10:30"])
    with pytest.raises(DataError, match="--time-format"):
        experiment(content)
    assert experiment(content, time_format="%M:%S").elapsed[1] == 30
    assert experiment(content, time_format="%H:%M").elapsed[1] == 1800
    assert experiment(log(["10:00.5", "10:30.5"])).elapsed[1] == 30


def test_unusual_form_is_read_with_a_format(experiment):
    content = log(["2024 day 059", "2024 day 061"])
    assert experiment(content, time_format="%Y day %j").time.tolist() == [0, 172800]


def test_day_numbers_of_a_spreadsheet_are_pointed_out(experiment):
    assert "in days" in experiment(log([45352.916667, 45352.958333], "time")).notes[0]


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("2024-02-30 10:00", {}, "line 3, column 'when': '2024-02-30 10:00' is not a date"),
        ("2024-02-03 25:00", {}, "is not a date"),
        ("", {}, "line 3, column 'when': the time is missing"),
        ("2024-02-03 10:00Z", {}, "--timezone"),
        ("2024-03-31 02:30", {"timezone": "Europe/Berlin"}, "does not exist in Europe/Berlin"),
    ],
)
def test_bad_timestamp_is_refused(experiment, second, options, message):
    with pytest.raises(DataError, match=message):
        experiment(log(["2024-02-01 10:00", second]), **options)
