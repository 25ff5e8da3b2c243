"""Centres, polygons, sensors and the clock."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import geohmm as gh

GEOD = pyproj.Geod(ellps="WGS84")
HOURS = pd.date_range("2020-01-01", periods=4, freq="h")
NONE = np.nan


def test_a_centre_in_another_crs_is_measured_along_geodesics(points):
    track = points([179, 179.5, -179.5], [60, 60.2, 60.1])
    steps = gh.prepare(track, {"c": gh.Center(points(-178, 62).to_crs(3413))})
    azimuth, _, distance = GEOD.inv(179.5, 60.2, -178, 62)
    arrival = GEOD.inv(179, 60, 179.5, 60.2)[1] + 180
    assert steps["c_distance"][1] == pytest.approx(distance)
    assert steps["c_angle"][1] == pytest.approx(np.radians(arrival - azimuth))


def test_lines_and_polygons_on_a_plane_equal_shapely(points):
    rng = np.random.default_rng(4)
    lake = shapely.Point(3e3, 3e3).buffer(2e3).difference(shapely.Point(3e3, 3e3).buffer(900))
    shapes = [lake, shapely.LineString(rng.uniform(0, 1e4, (9, 2))), shapely.Point(9e3, 100)]
    track = points(*rng.uniform(-2e3, 12e3, (2, 500)), crs=32633)
    steps = gh.prepare(track, {"c": gh.Center(gpd.GeoSeries(shapes, crs=32633))})
    ways = shapely.shortest_line(track.geometry.array, shapely.GeometryCollection(shapes))
    assert_allclose(steps["c_distance"], shapely.length(ways), atol=1e-6)
    dx, dy = np.diff(shapely.get_coordinates(ways), axis=0)[::2].T
    turn = np.nan_to_num(np.arctan2(dy, dx) - steps["heading"].shift()) * (steps["c_distance"] > 0)
    assert (steps["c_distance"] == 0).sum() > 5
    assert_allclose(np.exp(1j * steps["c_angle"]), np.exp(1j * turn), atol=1e-6)


def test_the_nearest_point_of_a_line_is_nearest_on_the_globe(points):
    along = np.linspace(0, 1, 100_001)
    lon, lat = 170 + 20 * along, 70 + 8 * along
    coast = gh.Center(shapely.LineString([(170, 70), (190, 78)]))
    found = gh.prepare(points([-172, 175], [72, 76]), {"c": coast})["c_distance"]
    nearest = [
        GEOD.inv(lon, lat, 0 * lon + x, 0 * lat + y)[2].min() for x, y in [(-172, 72), (175, 76)]
    ]
    assert_allclose(found, nearest, atol=0.5)


def test_a_line_across_the_edge_of_a_projection_does_not_span_the_map(points):
    lines = shapely.MultiLineString([[(179.005, 0), (181, 0)], [(1, -1), (1, 1)]])
    steps = gh.prepare(points([0, 1000], 5, crs=3857), {"c": gh.Center(lines, crs=4326)})
    assert_allclose(steps["c_distance"], np.radians(1) * GEOD.a - np.array([0, 1000]))


def test_a_moving_centre_is_interpolated_and_never_extrapolated(points, tmp_path):
    track = points(1000, 0, HOURS, 32633)
    boat = points([1000, 1600], 0, HOURS[[0, 2]], 32633)
    boat.to_file(tmp_path / "boat.gpkg")
    for target in (boat, boat.to_crs(4326), tmp_path / "boat.gpkg"):
        steps = gh.prepare(track, {"c": gh.Center(target, outside="missing")})
        assert_allclose(steps["c_distance"], [0, 300, 600, NONE], atol=1e-6)
    with pytest.raises(gh.GeohmmError, match="1 of 4 fixes at times"):
        gh.prepare(track, {"c": gh.Center(boat)})


def test_each_animal_may_have_its_own_moving_centre(points):
    time, ids = HOURS[[0, 1, 0, 1]], list("aabb")
    mothers = points([1100, 1200, 1300, 1400], 0, time, 32633, id=ids)
    steps = gh.prepare(points(1000, 0, time, 32633, id=ids), {"c": gh.Center(mothers)})
    assert_allclose(steps["c_distance"], [100, 200, 300, 400])


def test_a_centre_in_the_wrong_units(points):
    with pytest.raises(gh.GeohmmError, match="no place in the tracks' CRS"):
        gh.prepare(points([0, 1], 0), {"c": gh.Center((5e5, 6e6))})
    with pytest.warns(gh.GeohmmWarning, match="crs='EPSG:4326'"):
        gh.prepare(points([5e5, 6e5], 6e6, crs=32633), {"c": gh.Center((15, 54))})
    with pytest.raises(gh.GeohmmError, match="A centre is a pair"):
        gh.Center((1, 2, 3))


@pytest.fixture
def zones():
    boxes = [shapely.box(0, 0, 2, 2), shapely.Polygon([(1, 0), (4, 0), (1, 3)])]
    return gpd.GeoDataFrame({"use": ["park", "farm"], "risk": [1, 5]}, geometry=boxes, crs=4326)


def test_polygons(zones, points, tmp_path):
    zones.to_file(tmp_path / "zones.gpkg")
    track = points([0.5, 1.5, 2.5, 3.5], 1).to_crs(3857)
    covariates = {
        "use": gh.Vector(tmp_path / "zones.gpkg", "use", default="wild"),
        "risk": gh.Vector(zones, "risk", outside="missing"),
    }
    with pytest.warns(gh.GeohmmWarning, match="share 1 of 4 fixes: the first won"):
        steps = gh.prepare(track, covariates)
    assert steps["use"].tolist() == ["park", "park", "farm", "wild"]
    assert steps["use"].dtype == "category"
    assert_array_equal(steps["risk"], [1, 1, 5, NONE])
    with pytest.raises(gh.GeohmmError, match=r"1 of 4 fixes in no polygon.*4326.*3857"):
        gh.prepare(track, {"use": gh.Vector(zones, "use")})
    with pytest.raises(gh.GeohmmError, match="polygons only"):
        gh.Vector(zones.set_geometry(zones.boundary), "use")


@pytest.fixture
def sensed(points):
    """The values of a sensor on four hourly rows of animal 7; animal 8's records are decoys."""
    minutes = pd.to_timedelta([70, 0, 40, 60, 185], "min")
    own = pd.DataFrame({"id": "7", "time": HOURS[0] + minutes, "v": [8, 1, 3, 4, 20]})
    decoys = pd.DataFrame({"id": "8", "time": HOURS, "v": -100})

    def sample(how, table=None, **options):
        sensor = gh.Sensor(
            pd.concat([decoys, own]) if table is None else table, "v", how, **options
        )
        return gh.prepare(points([1, 2, 3, 4], 0, HOURS, id=[7] * 4), {"s": sensor})["s"]

    return sample


@pytest.mark.parametrize(
    ("how", "options", "expected"),
    [
        ("nearest", {}, [1, 4, 8, 20]),
        ("nearest", {"tolerance": "10min"}, [1, 4, NONE, 20]),
        ("previous", {"tolerance": "2h"}, [1, 4, 8, 8]),
        ("linear", {}, [1, 4, 8 + 12 * 50 / 115, 8 + 12 * 110 / 115]),
        ("sum", {}, [4, 12, NONE, 20]),
        ("sum", {"default": 0}, [4, 12, 0, 20]),
        ("mean", {}, [2, 6, NONE, 20]),
        ("median", {}, [2, 6, NONE, 20]),
        ("min", {}, [1, 4, NONE, 20]),
        ("max", {}, [3, 8, NONE, 20]),
        ("std", {}, [2**0.5, 8**0.5, NONE, NONE]),
        ("count", {}, [2, 2, 0, 1]),
    ],
)
def test_sensors(sensed, how, options, expected):
    assert_allclose(sensed(how, **options), expected)


def test_a_sensor_without_ids_in_local_time_with_text(sensed):
    weather = pd.DataFrame({"v": ["dry", "wet"]}, index=HOURS[:2] + pd.Timedelta("3h"))
    found = sensed("nearest", weather, timezone="Africa/Nairobi", default="unknown")
    assert found.tolist() == ["dry", "wet", "wet", "unknown"]
    with pytest.raises(gh.GeohmmError, match="needs numbers"):
        sensed("mean", weather)


def test_a_sensor_says_what_it_could_not_match(sensed):
    with pytest.warns(gh.GeohmmWarning, match="1 of 4 fixes with too few records"):
        sensed("sum")
    with pytest.raises(gh.GeohmmError, match=r"None of its ids \(x\)"):
        sensed("sum", pd.DataFrame({"id": "x", "time": HOURS, "v": 1}))
    with pytest.warns(gh.GeohmmWarning, match="repeats the time of 1 record"):
        sensed("sum", pd.DataFrame({"time": HOURS[[0, 0, 1]], "v": 1}))


def test_the_clock(points):
    time = pd.date_range("2020-12-31 22:30", periods=4, freq="h")
    covariates = {kind: gh.Time(kind) for kind in ("hour", "day_of_year", "elapsed_days")}
    covariates["local"] = gh.Time("hour", timezone="Asia/Kolkata")
    steps = gh.prepare(points([1, 2, 3, 4], 0, time, id=list("aabb")), covariates)
    assert_allclose(steps["hour"], [22.5, 23.5, 0.5, 1.5])
    assert_allclose(steps["local"], [4, 5, 6, 7])
    assert_allclose(steps["day_of_year"], [366, 366, 1, 1] + steps["hour"] / 24)
    assert_allclose(steps["elapsed_days"], [0, 1 / 24, 0, 1 / 24])


@pytest.mark.parametrize("crs", [4326, 32636])
def test_the_sun(points, crs):
    def day(date):
        time = pd.date_range(date, periods=1440, freq="min")
        covariates = {"hour": gh.Time("solar_hour"), "height": gh.Time("sun_altitude")}
        steps = gh.prepare(points(30, 50, time).to_crs(crs), covariates)
        return steps.set_index("time")

    assert day("2021-06-21")["height"].max() == pytest.approx(90 - 50 + 23.44, abs=0.02)
    # Sundials run furthest ahead, by 16.4 minutes, in early November.
    autumn = day("2021-11-03")
    assert autumn["hour"]["2021-11-03 10:00Z"] == pytest.approx(12 + 16.4 / 60, abs=0.1 / 60)
    assert autumn["hour"][autumn["height"].idxmax()] == pytest.approx(12, abs=1 / 60)


def test_the_clock_needs_times_and_the_sun_a_crs(points):
    with pytest.raises(gh.GeohmmError, match=r"Covariate 'h'.*no times"):
        gh.prepare(points([1, 2], 0), {"h": gh.Time("hour")})
    with pytest.raises(gh.GeohmmError, match="no CRS"):
        gh.prepare(points(1000, 0, HOURS, None), {"h": gh.Time("solar_hour")})
    with pytest.raises(gh.GeohmmError, match="Did you mean 'solar_hour'"):
        gh.Time("solarhour")
    with pytest.raises(gh.GeohmmError, match="time zone"):
        gh.Time("hour", timezone="Mars/Olympus")


@pytest.mark.parametrize(("spacing", "doubted"), [("12h", False), ("9D", True)])
def test_dated_places_do_not_pass_for_a_track_in_silence(walk, points, said, spacing, doubted):
    times = pd.date_range("2019-12-27", "2020-01-20", freq=spacing)
    kills = points(np.linspace(-23, -21, len(times)), 46, times)
    _, words = said(gh.prepare, walk(), {"kill": gh.Center(kills)})
    assert ("taken for a moving track" in words) == doubted


def test_a_default_where_no_sensor_ran_is_announced(walk, said):
    dives = pd.DataFrame(walk()[["id", "time"]])[5:20:3].assign(seconds=60)
    total = {"under": gh.Sensor(dives, "seconds", how="sum", default=0)}
    assert "default" not in said(gh.prepare, walk(), total)[1]
    _, words = said(gh.prepare, pd.concat([walk(), walk(1, animal="b")]), total)
    assert "The default went to 30 of 60 fixes" in words
