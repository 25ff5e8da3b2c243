"""Columns are chosen by what they hold as well as by their names, and bad rows are set aside."""

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm import GeohmmError, GeohmmWarning
from geohmm.tracks import as_fixes
from tests.tracks.tables import read_fixes


@pytest.fixture
def read(tmp_path):
    def from_file(content, **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_fixes(tmp_path / "a.csv", quiet=True, **options)

    return from_file


@pytest.mark.parametrize("name", ["N/A", "unknown", "0", "deer", ["Ada"] * 24 + ["-"] * 24])
def test_collars_are_not_merged_under_one_name(read, simulated, assert_holds, name):
    table = simulated()
    fixes = read(table.rename(columns={"id": "CollarID"}).assign(AnimalID=name))
    assert_holds(fixes, table)
    assert_holds(as_fixes(fixes), table)


def test_two_tracks_under_one_id_are_pointed_out(read, simulated):
    table = simulated().rename(columns={"id": "sender"}).assign(animal="deer")
    table.loc[24:, "lat"] += 1
    for rows in (table, table.sort_values("time", kind="stable")):
        with pytest.warns(GeohmmWarning, match="rows of deer seem to be several animals'"):
            read(rows)


def test_a_file_without_a_header(read, simulated, assert_holds):
    table = simulated()[:24]
    text = "".join(f"{r.time:%d/%m/%Y\t%H:%M:%S}\t{r.lat}\t{r.lon}\n" for r in table.itertuples())
    with pytest.raises(GeohmmError, match=r"no header.*x='column_4', y='column_3'"):
        read(text)
    assert_holds(read(text, x="column_4", y="column_3"), table.assign(id="a"))


def test_an_animal_keeps_its_name_over_two_tags(read, simulated):
    table = simulated().rename(columns={"id": "tag"})
    assert set(read(table.assign(DeployID="Ada"))["id"]) == {"Ada"}
    assert set(as_fixes(read(table.assign(animal="Ada"), id="animal"))["id"]) == {"Ada"}
    table.loc[24:, "time"] += pd.Timedelta("30D")
    with pytest.warns(GeohmmWarning, match="id='tag'"):
        assert set(read(table.assign(animal="Ada"))["id"]) == {"Ada"}


def test_the_finest_time_wins_whatever_its_name(read, simulated, assert_holds):
    table = simulated()
    time, rest = table["time"].dt, table.drop(columns="time")
    for columns in (
        {"timestamp": time.date, "date": time.date, "time": time.time},
        {"timestamp": "", "fixtime": range(48), "date": table["time"]},
        {"datetime": "2024-06-01 10:00", "time": table["time"]},
        {"timestamp": time.floor("h"), "date": time.date, "time": time.time},
        {"date": time.date, "Time (s)": time.hour * 3600 + time.minute * 60},
        {"date": time.date, "time": time.hour * 10_000 + time.minute * 100},
        {"Date (yy/mm/dd)": time.strftime("%y/%m/%d"), "time": time.time},
        {"date": time.date, "Uhr": time.time},
        {"date": time.date, "logged": table["time"]},
        {"date": time.date, "hour": time.hour, "minute": time.minute},
        {"Day": time.day, "Month": time.strftime("%b"), "Year": time.year, "Time": time.time},
        {"day": time.day, "month": time.month, "year": 24, "hour": time.hour, "min": time.minute},
        {"year": time.year, "doy": time.day_of_year + (time.hour + time.minute / 60) / 24},
    ):
        assert_holds(read(rest.assign(**columns)), table)


def test_named_parts_of_a_date_are_not_guessed_again(read):
    table = pd.DataFrame(
        {"day": 9, "month": 6, "year": 21, "hour": [1, 2], "lon": [1, 2], "lat": 5}
    )
    names = {"day": "a", "month": "b", "year": "c", "hour": "d"}
    for fixes in (
        read(table),
        read(table, time=["day", "month", "year", "hour"], dayfirst=False),
        read(table.rename(columns=names), time=list("abcd"), time_format="%d %m %y %H"),
    ):
        assert fixes["time"][0] == pd.Timestamp("2021-06-09 01:00Z")


@pytest.mark.parametrize("head", ["d_mm_dd_yyyy,x,y", "date,x,y\nmm/dd/yyyy,[m],[m]\n----,---,---"])
def test_a_layout_in_the_header_settles_the_order(read, head):
    assert read(f"{head}\n01/02/2024,500,700\n01/03/2024,600,700\n")["time"][0].month == 1


def test_elapsed_times(read):
    table = pd.DataFrame({"Time": [0.5, 2, 2.25], "lon": [1, 2, 3], "lat": 5})
    with pytest.raises(GeohmmError, match="time_unit='hours'") as refusal:
        read(table)
    assert "time=False" not in str(refusal.value)
    with pytest.warns(GeohmmWarning, match="counted from 1970"):
        assert read(table, time_unit="hours")["time"][2] == pd.Timestamp("1970-01-01 02:15Z")
    dated = read(table, time_unit="days since 2024-05-01", timezone="+02:00")
    assert dated["time"][0] == pd.Timestamp("2024-05-01 10:00Z")
    seconds = table.assign(Time=[30_000, 30_060, 30_300]).rename(columns={"Time": "Time (s)"})
    assert read(seconds)["time"].diff()[2] == pd.Timedelta("4min")
    with pytest.raises(GeohmmError, match="not a unit of time"):
        read(table, time_unit="m")


def test_bursts_break_a_track_without_times(read):
    table = pd.DataFrame({"id": list("abababab"), "x": np.arange(8) * 500.0, "y": 7e5})
    steps = gh.prepare(read(table.assign(burst=[1, 1, 1, 1, 2, 1, 2, 1])))
    assert steps["step"].notna().tolist() == [True, False, True, False, True, True, True, False]


def test_empty_fixed_and_rounded_positions_give_way(read, simulated, assert_holds):
    table = simulated()
    for x, y in ((np.nan, np.nan), (5.0, 6.0), (table["lon"].round(1), table["lat"].round(1))):
        renamed = table.rename(columns={"lon": "gps_lon", "lat": "gps_lat"})
        with pytest.warns(GeohmmWarning, match="Passed over 'longitude'"):
            assert_holds(read(renamed.assign(longitude=x, latitude=y)), table)


def test_degrees_west_in_a_header(read):
    assert read("Long (W),Lat (N)\n71.5,40\n71.6,40\n").geometry.x[0] == -71.5


def test_readings_do_not_pass_for_positions(read):
    rng = np.random.default_rng(0)
    tilt = rng.normal(0, 0.01, (2, 60)).cumsum(axis=1)
    counts = pd.DataFrame(rng.integers(0, 255, (60, 2)), columns=["X", "Y"])
    for table in (pd.DataFrame({"X": tilt[0], "Y": tilt[1], "Z": 0.98}), counts):
        with pytest.raises(GeohmmError, match=r"sensor's readings.*x=, y="):
            read(table)
        assert len(read(table, x="X", y="Y")) == 60
    assert len(read(counts + 500_000)) == 60  # a home range, visited once a week


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("time", "7.15"),
        ("time", "2024-05-32 10:00"),
        ("time", "2024-05-10 25:61"),
        ("lat", "#DIV/0!"),
        ("lat", "4x.2"),
        ("lat", "200"),
    ],
)
def test_an_unreadable_row_is_set_aside(read, simulated, assert_holds, column, cell):
    table = simulated()
    spoilt = table.astype(str)
    spoilt.loc[[0, 30], [column, "temp"]] = cell
    with pytest.warns(GeohmmWarning, match="Could not read 2 rows of 48"):
        fixes = read(spoilt)
    assert_holds(fixes, table.drop(index=[0, 30]))
    removed = gh.removed_fixes(fixes)
    assert list(removed["reason"]) == ["unreadable"] * 2 and cell in removed["unreadable"][0]
    assert fixes["temp"].dtype == float
    spoilt.loc[:20, column] = cell + spoilt["temp"][:21].str[-1]
    with pytest.raises(GeohmmError, match="cannot be"):
        read(spoilt)


def test_a_tags_marks_for_failed_fixes_may_be_many(read, simulated, assert_holds):
    table = simulated()
    spoilt = table.astype(str)
    spoilt.loc[::3, ["lon", "lat"]] = "200"
    spoilt.loc[::6, ["lon", "lat", "time"]] = ["No fix", "No fix", "0000-00-00 00:00"]
    assert_holds(read(spoilt), table[table.index % 3 > 0])


def test_a_garbled_date_does_not_settle_the_order(read):
    dates = [*(f"{day:02}/05/2024" for day in range(1, 13)), "45/45/2024"]
    with pytest.raises(GeohmmError, match="ambiguous"):
        read(pd.DataFrame({"date": dates, "lon": range(13), "lat": 50}))


def test_one_date_in_the_other_order_is_set_aside_once_the_order_is_given(read, simulated):
    table = simulated().assign(time=lambda rows: rows["time"].dt.strftime("%d/%m/%Y %H:%M"))
    table.loc[5, "time"] = "05/20/2024 10:00"
    with pytest.raises(GeohmmError, match="dayfirst=True"):
        read(table)
    assert len(read(table, dayfirst=True)) == 47


def test_garbled_lines_spoil_no_others(read, simulated, assert_holds):
    table = simulated()
    lines = table.to_csv(index=False).splitlines()
    lines[3], lines[9] = lines[3].replace(",", ',"', 1), lines[9] + lines[9]
    lines[20] = lines[20].replace("2024", "\0" * 40)
    with pytest.warns(GeohmmWarning, match=r"Skipped 2 lines .*\(4, 10\)"):
        assert_holds(read("\n".join(lines)), table.drop(index=[2, 8, 19]))


def test_without_times_an_unreadable_row_is_a_missed_fix(read):
    table = pd.DataFrame({"x": np.arange(20) * 100 + 5e5, "y": 6e6}).astype(str)
    table.loc[7, "x"] = "5OO"
    assert gh.prepare(read(table))["step"].max() == 100


@pytest.mark.filterwarnings("ignore::UserWarning:movingpandas")
def test_a_zone_that_movingpandas_lost_is_asked_for(simulated, as_points, assert_holds, recwarn):
    import movingpandas

    def split(tracks):
        return movingpandas.ObservationGapSplitter(tracks).split(gap=pd.Timedelta("9h"))

    table = simulated()
    local = as_points(table).set_index("time").tz_localize("UTC").tz_convert("Africa/Nairobi")
    lost = split(movingpandas.TrajectoryCollection(local, "id"))
    with pytest.warns(GeohmmWarning, match="taken as UTC.*timezone="):
        as_fixes(lost)
    recwarn.clear()
    own = split(gh.read_tracks(table, quiet=True).copy())
    for tracks in (gh.read_tracks(lost, timezone="Africa/Nairobi", quiet=True), own):
        assert_holds(as_fixes(tracks), table.assign(id=table["id"] + "_0"))
    assert not [each for each in recwarn if each.category is GeohmmWarning]
