"""Directions and flows, in the frame of the tracks."""

import numpy as np
import pyproj
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geohmm as gh

WORLD = {"lat": [-80.0, 0, 80], "lon": np.arange(0.0, 360, 90)}
POLAR = {"y": [-4e6, 4e6], "x": [-4e6, 4e6]}


@pytest.fixture
def heading_toward(points):
    """Make a track of short steps along an azimuth, through 20 E, 70 N."""

    def make(azimuth, crs=4326):
        lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd([20] * 3, [70] * 3, [azimuth] * 3, [-1, 0, 1])
        return points(lon, lat).to_crs(crs)

    return make


@pytest.mark.parametrize("crs", [4326, 3413, 32632, 3035, 6933])
def test_true_directions_are_turned_into_the_tracks_crs(grid, heading_toward, crs):
    covariates = {
        "flow": gh.Flow(grid(3.0, **WORLD), grid(3.0, **WORLD)),
        "to": gh.Direction(grid(45.0, **WORLD), "compass"),
        "from": gh.Direction(grid(225.0, **WORLD), "compass_from"),
        "math": gh.Direction(grid(np.pi / 4, **WORLD)),
        "column": gh.Direction("bearing", "compass"),
    }
    steps = gh.prepare(heading_toward(45, crs).assign(bearing=45), covariates)
    assert_allclose(steps["flow_speed"], np.sqrt(18))
    for name in covariates:
        assert_allclose(steps[f"{name}_angle"], 0, atol=1e-5)
        assert_allclose(steps[f"{name}_alignment"], [1, 1, 0])


def test_a_flow_to_the_left_is_a_positive_turn(grid, heading_toward):
    steps = gh.prepare(heading_toward(90), {"f": gh.Flow(grid(0.0, **WORLD), grid(1.0, **WORLD))})
    assert_allclose(steps["f_angle"], [0, np.pi / 2, np.pi / 2], atol=1e-5)
    assert_allclose(steps["f_alignment"], 0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "components", "azimuth"),
    [
        ("eastward_sea_water_velocity", None, 90),
        ("sea_ice_x_velocity", None, 155),
        ("eastward_wind", "grid", 155),
        ("", "east_north", 90),
    ],
)
def test_components_of_a_projected_cube(grid, heading_toward, name, components, azimuth):
    # The x axis of this projection, centred on 45 W, points 65 degrees south of east at 20 E.
    u = grid(1.0, {"standard_name": name}, **POLAR).rio.write_crs(3413)
    steps = gh.prepare(heading_toward(azimuth), {"f": gh.Flow(u, 0 * u, components=components)})
    assert_allclose(steps["f_angle"], 0, atol=1e-5)


def test_unlabelled_components_follow_the_grid_and_say_so(grid, heading_toward):
    u = grid(1.0, **POLAR).rio.write_crs(3413)
    with pytest.warns(gh.GeohmmWarning, match="along the x and y axes"):
        steps = gh.prepare(heading_toward(155), {"f": gh.Flow(u, 0 * u), "d": gh.Direction(0 * u)})
    assert_allclose(steps[["f_angle", "d_angle"]], 0, atol=1e-5)


def test_components_along_a_two_dimensional_grid(heading_toward):
    to_map = pyproj.Transformer.from_crs(4326, 3413, always_xy=True)
    x, y = (middle + np.arange(-3, 4) * 1e4 for middle in to_map.transform(20, 70))
    lon, lat = to_map.transform(*np.meshgrid(x, y), direction="INVERSE")
    dims = ("eta_u", "xi_u")
    u = xr.DataArray(np.ones((7, 7)), {"lon_u": (dims, lon), "lat_u": (dims, lat)}, dims)
    for stored in (u, u.T):
        flow = gh.Flow(stored, 0 * stored, components="grid")
        assert_allclose(gh.prepare(heading_toward(155), {"f": flow})["f_angle"], 0, atol=1e-4)


def test_directions_interpolate_as_vectors(grid, points):
    cube = grid([350.0, 10.0], lat=[0, 1], lon=[0, 1])
    track = points(0.5, [0.1, 0.2])
    steps = gh.prepare(track, {"d": gh.Direction(cube, "compass", method="linear")})
    assert steps["d_alignment"][0] == pytest.approx(1)
    labelled = cube.assign_attrs(standard_name="wind_from_direction", units="degree")
    assert_allclose(np.cos(np.radians(gh.sample(labelled, track, method="linear"))), 1)


def test_still_water_is_zero_but_no_data_is_missing(grid, points):
    u = grid(0.0, lat=[0, 1], lon=[0, 1]).to_dataset(name="u")
    flow = gh.Flow(u.assign(v=u.u), variables=["u", "v"], outside="missing")
    steps = gh.prepare(points([0, 1, 5], 0), {"f": flow})
    for column in ("f_speed", "f_angle", "f_alignment"):
        assert_array_equal(steps[column], [0, 0, np.nan])


def test_mixed_up_units_are_refused_or_announced(grid, points):
    track = points([0, 1], 0, bearing=[200, 210])
    with pytest.raises(gh.GeohmmError, match="reach 210"):
        gh.prepare(track, {"d": gh.Direction("bearing")})
    with pytest.raises(gh.GeohmmError, match="Did you mean 'bearing'"):
        gh.prepare(track, {"d": gh.Direction("baering")})
    with pytest.raises(gh.GeohmmError, match="in radians"):
        gh.Direction(grid(1.0, {"units": "radian"}, **WORLD), "compass")
    wind = grid(1.0, {"standard_name": "wind_from_direction"}, **WORLD)
    with pytest.warns(gh.GeohmmWarning, match="reverses it"):
        gh.prepare(track, {"d": gh.Direction(wind, "compass")})


@pytest.mark.parametrize(
    ("dims", "attrs", "azimuth"),
    [
        ("yx", {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1}, 155),
        ("yx", {"standard_name": "x_wind", "GRIB_uvRelativeToGrid": 0}, 90),
        ("yx", {"standard_name": "eastward_wind", "comment": "Grid-relative"}, 155),
        (("south_north", "west_east"), {"description": "U at 10 M"}, 155),
        (("south_north", "west_east"), {"description": "earth rotated u"}, 90),
        (("eta_u", "xi_u"), {"long_name": "u-component of ice velocity"}, 155),
        (("eta_rho", "xi_rho"), {"long_name": "eastward momentum component"}, 90),
    ],
)
def test_flags_and_models_say_which_way_components_point(
    heading_toward, said, dims, attrs, azimuth
):
    to_map = pyproj.Transformer.from_crs(4326, 3413, always_xy=True)
    x, y = (middle + np.arange(-3, 4) * 1e4 for middle in to_map.transform(20, 70))
    lon, lat = (
        (tuple(dims), at) for at in to_map.transform(*np.meshgrid(x, y), direction="INVERSE")
    )
    u = xr.DataArray(np.ones((7, 7)), {"lon": lon, "lat": lat}, tuple(dims), attrs=attrs)
    steps, warned = said(gh.prepare, heading_toward(azimuth), {"f": gh.Flow(u, 0 * u)})
    assert_allclose(steps["f_angle"], 0, atol=1e-4)
    assert "components" not in warned


@pytest.mark.parametrize(
    ("units", "speed"),
    [
        ("cm/s", 0.01),
        ("m s**-1", 1),
        ("centimeter second-1", 0.01),
        ("km h-1", 1 / 3.6),
        ("knots", 0.51444),
        ("km/day", 1 / 86.4),
        ("m.s-1", 1),
        ("meters per second", 1),
    ],
)
def test_speeds_are_in_metres_per_second(grid, heading_toward, units, speed):
    u = grid(1.0, {"units": units}, **WORLD)
    steps = gh.prepare(heading_toward(0), {"f": gh.Flow(u, grid(0.0, **WORLD))})
    assert_allclose(steps["f_speed"], speed, rtol=1e-4)
    assert steps.attrs["geohmm"]["units"]["f_speed"] == "m/s"


def test_tailwind_and_crosswind(grid, heading_toward):
    wind = gh.Flow(grid(3.0, **WORLD), grid(4.0, **WORLD), tailwind=True)
    for azimuth, expected in ((0, [4, -3]), (90, [3, 4]), (180, [-4, 3])):
        steps = gh.prepare(heading_toward(azimuth), {"w": wind})
        found = steps[["w_tailwind", "w_crosswind"]]
        assert_allclose(found, [expected, expected, [0, 0]], atol=1e-4)


@pytest.mark.parametrize("how", ["max", "min", "sum"])
def test_only_the_mean_of_its_components_is_a_flow(cube, how):
    with pytest.raises(gh.GeohmmError, match=f"The {how} of each component"):
        gh.Flow(cube, cube, window="1D", how=how)


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_radians_given_as_degrees_are_doubted(walk, said, turn):
    track = walk().assign(wind=np.linspace(0, turn, 30))
    _, words = said(gh.prepare, track, {"w": gh.Direction("wind", convention="compass")})
    assert ("look like radians" in words) == (turn < 360)
