import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pandas.testing import assert_frame_equal

import geohmm as gh
from geohmm import GeohmmError, GeohmmWarning
from geohmm.tracks import as_fixes, coordinates, to_collection
from tests.tracks.tables import read_fixes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:movingpandas")


def test_unusable_rows_are_dropped_and_counted(simulated, assert_holds):
    table = simulated()
    late = (
        table.iloc[[0] * 6]
        .assign(time=pd.date_range("2024-07-01", periods=6))
        .reset_index(drop=True)
    )
    late.loc[0, "id"], late.loc[1, "time"], late.loc[2, "lat"] = None, pd.NaT, np.nan
    late.loc[3, ["lon", "lat"]], late.loc[4, "id"] = 0, "once"
    late["visible"] = [True] * 5 + [False]
    messy = pd.concat([table, late]).sample(frac=1, random_state=0)
    counts = (
        r"of 54: 1 without an id; 1 without a time; 1 without a position; 1 flagged.*; "
        r"1 at \(0, 0\); 1 of animals with only one fix \(once\)"
    )
    with pytest.warns(GeohmmWarning, match=counts):
        assert_holds(as_fixes(messy), table)


def test_a_fix_marked_valid_overrules_an_outlier_flag(simulated):
    table = simulated().assign(algorithm_marked_outlier=False, manually_marked_valid=False)
    table.loc[[1, 2], "algorithm_marked_outlier"] = True
    table.loc[2, "manually_marked_valid"] = True
    assert list(as_fixes(table)["temp"]) == list(table["temp"].drop(1))


@pytest.mark.parametrize(
    ("column", "worse", "better"),
    [
        ("lc", "B", "A"),
        ("argos:lc", "A", "0"),
        ("Loc. quality", 1, 3),
        ("Error radius", 900, 150),
        ("Error radius", 0, 150),
        ("gps:hdop", np.nan, 4.0),
        ("gps:satellite-count", 3, 8),
    ],
)
def test_the_better_of_two_fixes_is_kept(simulated, assert_holds, column, worse, better):
    good = simulated().assign(**{column: better})
    bad = good.assign(lat=good["lat"] + 1, **{column: worse})
    assert_holds(as_fixes(pd.concat([bad[::2], good, bad[1::2]])), good)


def test_the_origin_is_a_place_for_a_track_that_goes_there():
    assert len(as_fixes(pd.DataFrame({"lon": [0, 1, 1, 0], "lat": [0, 0, 1, 1]}))) == 4


def test_a_stand_in_for_no_position_is_not_a_long_step():
    table = pd.DataFrame({"x": [5e5, -9999, 500_100, 500_200], "y": [6e6, -9999, 6e6, 6e6]})
    with pytest.warns(GeohmmWarning, match=r"1 at \(-9999, -9999\)"):
        assert gh.prepare(table)["step"].dropna().tolist() == [100]


def test_longitudes_up_to_360():
    fixes = as_fixes(pd.DataFrame({"lon": [179.5, 180.5, 359], "lat": 10}))
    assert list(coordinates(fixes)[0]) == [179.5, -179.5, -1]


@pytest.mark.parametrize(
    ("lon", "lat", "cause"),
    [
        ([10, 11, 12], [45, 91, 46], "latitude 91"),
        ([45, 46, 47], [120, 121, 122], "swapped"),
        ([5e5, 5.1e5, 5.2e5], [6e6] * 3, "metres"),
    ],
)
def test_impossible_degrees_are_refused_by_name(lon, lat, cause):
    with pytest.raises(GeohmmError, match=cause):
        as_fixes(pd.DataFrame({"lon": lon, "lat": lat}))


def test_small_coordinates_are_degrees_unless_declared_planar():
    table = pd.DataFrame({"x": [1, 4], "y": [1, 5]})
    with pytest.warns(GeohmmWarning, match="taken as longitude and latitude"):
        assert as_fixes(table).crs == "EPSG:4326"
    steps = gh.prepare(gh.read_tracks(table, crs="planar"))
    assert (steps["step"][0], steps.attrs["geohmm"]["units"]["step"]) == (5, "map units")


def test_doubtful_coordinate_systems_are_reported(simulated, as_points):
    with pytest.warns(GeohmmWarning, match="look like degrees"):
        as_fixes(as_points(simulated()).set_crs(32633, allow_override=True))
    with pytest.warns(GeohmmWarning, match="latitude in x"):
        as_fixes(pd.DataFrame({"x": [30, 30.01], "y": 120}))
    with pytest.warns(GeohmmWarning, match="1 position of 3 cannot be degrees"):
        as_fixes(pd.DataFrame({"x": [10, 11, 999], "y": 50}))


@pytest.mark.parametrize(
    ("tracks", "cause"),
    [
        ("tracks.csv", "gh.read_tracks first"),
        (pd.DataFrame({"a": [1], "b": [2]}), "no coordinates"),
        (pd.DataFrame({"x": [], "y": []}), "no rows"),
        (pd.DataFrame({"id": [1, 2], "lon": [3, 4], "lat": 5}), "id=False"),
        (gpd.GeoDataFrame(geometry=[shapely.LineString([(0, 0), (1, 1)])]), "LineString"),
    ],
)
def test_what_is_not_a_track(tracks, cause):
    with pytest.raises(GeohmmError, match=cause):
        as_fixes(tracks)


def test_ids_and_times_in_the_index(simulated, assert_holds):
    table = simulated()
    assert_holds(as_fixes(table.set_index(["id", "time"])), table)
    assert_holds(as_fixes(table.set_index("time").rename_axis(None)), table)
    assert_holds(as_fixes(table.astype({"id": "category"})), table)


@pytest.mark.parametrize("by", [["Tier", "time"], ["time", "Tier"]])
def test_animals_under_an_unknown_name_are_not_merged(simulated, assert_holds, by):
    table = simulated()
    table.loc[24:, "lat"] += 1
    renamed = table.rename(columns={"id": "Tier"}).sort_values(by)
    with pytest.raises(GeohmmError, match="id='Tier'"):
        as_fixes(renamed)
    assert_holds(read_fixes(renamed, id="tier"), table)
    with pytest.raises(GeohmmError, match="several tracks"):
        as_fixes(table.drop(columns="id"))


def test_a_row_number_called_id_gives_way_to_the_animal(simulated, assert_holds):
    table = simulated()
    assert_holds(as_fixes(table.rename(columns={"id": "animal"}).assign(ID=range(48))), table)


def test_a_trajectory_keeps_the_zone_that_movingpandas_strips(simulated, as_points, assert_holds):
    import movingpandas

    table = simulated()
    local = as_points(table).assign(
        time=table["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    )
    collection = movingpandas.TrajectoryCollection(local.set_index("time"), "id")
    assert_holds(as_fixes(collection), table)
    assert_holds(as_fixes(collection.trajectories[0]), table[:24])


def test_a_trajectory_from_columns_is_read_and_left_unchanged(simulated, assert_holds):
    import movingpandas

    table = simulated()[:24]
    trajectory = movingpandas.Trajectory(table.copy(), "007", "id", t="time", x="lon", y="lat")
    before = trajectory.df.copy()
    assert_holds(as_fixes(trajectory), table)
    assert_frame_equal(trajectory.df, before)
    with pytest.raises(GeohmmError, match="only relabels"):
        as_fixes(trajectory.to_crs(32633))


def test_metres_that_movingpandas_labelled_as_degrees(simulated):
    import movingpandas

    table = simulated()[:3].assign(lon=[5000, 5300, 5300], lat=[7000, 7000, 7400])
    trajectory = movingpandas.Trajectory(table, "007", "id", t="time", x="lon", y="lat")
    with pytest.warns(GeohmmWarning, match="taken as planar"):
        assert gh.prepare(trajectory)["step"][:2].tolist() == [300, 400]


def test_a_steps_table_survives_movingpandas(simulated):
    steps = gh.prepare(simulated().drop(index=5))
    collection = to_collection(steps)
    assert [len(trajectory.df) for trajectory in collection] == [23, 24]
    assert_frame_equal(gh.prepare(collection), steps)


def test_rows_declared_untimed_stay_so(simulated):
    table = simulated().rename(columns={"time": "date"})
    table.loc[3, "lon"] = np.nan
    steps = gh.prepare(read_fixes(table, time=False))
    assert "time" not in steps and steps["padded"].sum() == 1
    assert_frame_equal(gh.prepare(gh.read_tracks(table, time=False)), steps)
