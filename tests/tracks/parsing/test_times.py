import numpy as np
import pandas as pd
import pytest

from geohmm import GeohmmError, GeohmmWarning
from tests.tracks.tables import read_fixes


def read(times, **options):
    columns = times if isinstance(times, dict) else {"time": times}
    table = pd.DataFrame(columns).assign(lat=50, lon=lambda rows: 10 + rows.index / 100)
    return list(read_fixes(table, quiet=True, **options)["time"].dt.tz_localize(None))


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y %H.%M.%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m-%d-%y %H:%M",
        "%H:%M:%S %d-%b-%Y",
        "%d%b%Y:%H:%M:%S",
        "%d-%b-%y %H:%M",
        "%A, %B %d, %Y at %I:%M %p",
        "%a %b %d %H:%M:%S GMT %Y",
    ],
)
def test_layouts(layout):
    times = pd.date_range("2023-12-09 00:30", periods=200, freq="6h")
    assert read(times.strftime(layout)) == list(times)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-03-05T10:00:00+05:30", "2024-03-05 04:30"),
        ("2024-03-05 10:00:00 -0800", "2024-03-05 18:00"),
        ("2024-03-05 10:00+02", "2024-03-05 08:00"),
        ("2024-03-05 10:00 GMT+2", "2024-03-05 08:00"),
        ("5. März 2024 10:00", "2024-03-05 10:00"),
        ("5 août 2024 10:00", "2024-08-05 10:00"),
        ("March 5th, 2024 12:15 a.m.", "2024-03-05 00:15"),
        ("2024-03-05 24:00", "2024-03-06"),
        ("2024-03-05 10:00:00,25", "2024-03-05 10:00:00.25"),
        ("2024-03-05", "2024-03-05"),
    ],
)
def test_spellings(cell, expected):
    assert read([cell, cell.replace("2024", "2025")])[0] == pd.Timestamp(expected)


def test_numbers():
    times = pd.date_range("2024-05-01 00:07:11", periods=30, freq="37min")
    seconds = (times - pd.Timestamp(0)).total_seconds().to_numpy()
    excel = (seconds / 86400 + 25569).round(5)
    for counts in (seconds, seconds.astype(int) * 1000, seconds.astype(int) * 10**9, excel):
        assert read(counts) == list(times)
    assert read(seconds, timezone="Asia/Tokyo") == list(times)


def test_times_in_several_columns():
    times = pd.date_range("2024-05-12 22:00", periods=30, freq="h")
    dates, clocks = times.strftime("%d/%m/%Y"), times.strftime("%H:%M")
    for columns in (
        {"Date": dates, "Time": clocks},
        {"UTC_Date": times.normalize(), "UTC_Time": times.time},
        {"date": times.date, "time": times - times.normalize()},
        {"date": dates, "time": times.strftime("%H%M%S")},
        {"date": dates, "time": times.strftime("%H%M")},
        {"date": dates, "time": times.hour / 24},
        {"date": dates, "time": "1899-12-30 " + clocks},
        {"date": dates, "time": times.strftime("%Y-%m-%d %H:%M")},
        {"date": dates, "hour": times.hour},
        {"date": times, "hour": 3},
        {"year": times.year, "month": times.month, "day": times.day, "hour": times.hour},
        {"Zeitpunkt": dates + " " + clocks},
    ):
        assert read(columns) == list(times), list(columns)


@pytest.mark.parametrize(
    ("times", "cause", "options", "first"),
    [
        (["01/02/2024", "01/03/2024"], "dayfirst=", {"dayfirst": True}, "2024-02-01"),
        (["01/02/2024", "01/03/2024"], "dayfirst=", {"dayfirst": False}, "2024-01-02"),
        (["24/05/01", "24/05/02"], "year could", {"time_format": "%y/%m/%d"}, "2024-05-01"),
        (["2024-12-05", "13/05/2024"], "spreadsheet", {"dayfirst": True}, "2024-05-13"),
        (
            ["2024-05-01 10:00 CST", "2024-05-01 11:00 CST"],
            "CST",
            {"timezone": "+08"},
            "2024-05-01 02:00",
        ),
        (
            ["2024-05-01 10:00", "2024-05-01 15:00+02:00"],
            "offset",
            {"timezone": "+02"},
            "2024-05-01 08:00",
        ),
        (
            {"local_time": ["2024-05-01 10:00", "2024-05-01 11:00"]},
            "local",
            {"timezone": "-03:00"},
            "2024-05-01 13:00",
        ),
        (
            {"a": ["2024-05-01", "2024-05-02"], "b": ["2024-06-01", "2024-06-02"]},
            "time=",
            {"time": "b"},
            "2024-06-01",
        ),
    ],
)
def test_an_ambiguity_is_refused_and_then_settled(times, cause, options, first):
    with pytest.raises(GeohmmError, match=cause):
        read(times)
    assert read(times, **options)[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (["13/01/2024", "01/14/2024"], "cannot be read"),
        (["2024-02-28", "2024-02-30"], "2024-02-30"),
        (["2024-02-28 10:00", "2024-02-28 25:00"], "25:00"),
        (["10:00", "11:00"], "without a date"),
        ([0, 1, 2], "time=False"),
        ({"Time (EST)": ["2024-05-01 10:00", "2024-05-01 11:00"]}, "timezone="),
        ({"date": ["2024-05-01"] * 2, "time": ["130", "1330"]}, "'130'"),
        (["2024-05-01"] * 4 + ["2024-05-02"] * 4, "dates alone"),
    ],
)
def test_what_is_no_time(times, cause):
    with pytest.raises(GeohmmError, match=cause):
        read(times)


def wall_clock(times, zone):
    return times.tz_localize("UTC").tz_convert(zone).strftime("%Y-%m-%d %H:%M")


@pytest.mark.parametrize("spacing", ["15min", "1h", "2h", "3h"])
@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/Berlin", "2024-10-26"), ("America/Denver", "2024-11-02")]
)
def test_the_hour_that_comes_twice(spacing, zone, start):
    times = pd.date_range(start, periods=200, freq=spacing)
    assert read(wall_clock(times, zone), timezone=zone) == list(times)
    assert read(wall_clock(times, zone)[::-1], timezone=zone) == list(times)
    with pytest.raises(GeohmmError, match=r"daylight saving.*timezone="):
        read(wall_clock(times, zone))


def test_the_hour_that_is_skipped():
    times = pd.date_range("2024-03-30", periods=48, freq="h")
    local = wall_clock(times, "Europe/Berlin")
    assert read(local, timezone="Europe/Berlin") == list(times)
    with pytest.warns(GeohmmWarning, match="daylight saving"):
        read(local)
    with pytest.raises(GeohmmError, match="does not exist"):
        read(times, timezone="Europe/Berlin")


def test_utc_with_missed_fixes_is_not_taken_for_local_time(no_warning):
    times = pd.date_range("2024-01-01", "2024-12-31", freq="h")
    times = times[np.random.default_rng(0).random(len(times)) > 0.1]
    assert read(times) == list(times)


def test_a_time_that_could_be_either_hour_is_dropped_and_counted():
    cells = ["2024-10-26 20:11", "2024-10-27 02:30", "2024-10-27 11:50"]
    with pytest.warns(GeohmmWarning, match="Could not place 1 time"):
        assert len(read(cells, timezone="Europe/Berlin")) == 2
