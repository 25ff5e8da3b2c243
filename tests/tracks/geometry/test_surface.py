import pickle

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from geohmm import GeohmmError
from geohmm.tracks import Surface, step_geometry, wrap_angle

SPHERE = "+proj=longlat +R=6371000"


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_wrap_angle_is_half_open_and_leaves_small_angles_alone():
    assert list(wrap_angle([-np.pi, np.pi, 3 * np.pi, 1e-20])) == [np.pi, np.pi, np.pi, 1e-20]
    angles = np.random.default_rng(0).uniform(-50, 50, 200)
    assert_allclose(wrap_angle(angles), np.angle(np.exp(1j * angles)), atol=1e-12)


def test_steps_and_turns_match_vector_algebra_over_the_whole_sphere():
    rng = np.random.default_rng(1)
    lon = np.r_[rng.uniform(-180, 180, 200), 179.9, -179.9, -179.8, 10, 100, -170]
    lat = np.r_[rng.uniform(-90, 90, 200), 50, 50, 51, 89.9, 89.9, 89.8]
    found = step_geometry(Surface(SPHERE), lon, lat, np.zeros(len(lon)))
    place = unit_vectors(lon, lat)
    normal = np.cross(place[:-1], place[1:])
    arc = np.arctan2(np.linalg.norm(normal, axis=1), (place[:-1] * place[1:]).sum(axis=1))
    sine = (np.cross(normal[:-1], normal[1:]) * place[1:-1]).sum(axis=1)
    assert_allclose(found.step[:-1], 6371000 * arc, rtol=1e-9)
    turns = np.arctan2(sine, (normal[:-1] * normal[1:]).sum(axis=1))
    assert_allclose(found.angle[1:-1], turns, atol=1e-9)


def test_a_quarter_meridian_has_its_known_length_and_heads_north():
    distance, leaving, _ = Surface(4326).measure(20, 0, 20, 90)
    assert distance == pytest.approx(10_001_965.729, abs=1e-3)
    assert leaving == pytest.approx(np.pi / 2)


def test_feet_and_grads_are_converted():
    assert Surface(2263).measure(0, 0, 3937, 0)[0] == pytest.approx(1200)
    in_grads, in_degrees = (
        Surface(4807).measure(0, 50, 1, 51),
        Surface(4275).measure(0, 45, 0.9, 45.9),
    )
    assert_allclose(in_grads, in_degrees)


@pytest.mark.parametrize("crs", [None, "planar", 4326, 2263, 32633])
def test_move_undoes_measure_and_nan_stays_nan(crs):
    rng = np.random.default_rng(2)
    surface = pickle.loads(pickle.dumps(Surface(crs)))
    x, y, heading = rng.uniform(-3, 3, (3, 5, 4))
    distance = rng.uniform(1, 1e5, 4)
    x[0, 0] = np.nan
    lost = np.where(np.isnan(x), np.nan, 0)
    end_x, end_y, arriving = surface.move(x, y, heading, distance)
    expected = distance + lost, heading + lost, arriving
    assert_allclose(surface.measure(x, y, end_x, end_y), expected, atol=1e-7)
    assert np.isnan([end_y[0, 0], surface.north(x, y)[0, 0]]).all()
    assert surface.unit == ("map units" if crs in (None, "planar") else "m")


@pytest.mark.parametrize(
    ("crs", "lon", "lat"), [(32633, 12.5, 60), (3031, 100, -75), (2263, -73, 41)]
)
def test_north_follows_the_convergence_of_the_meridians(crs, lon, lat):
    projection = pyproj.Proj(crs)
    convergence = projection.get_factors(lon, lat).meridian_convergence
    north = Surface(crs).north(*projection(lon, lat))
    assert north == pytest.approx(wrap_angle(np.radians(90 + convergence)), abs=1e-6)


def test_zero_steps_segment_ends_and_half_turns():
    x, y = [0, 1, 1, 2, 1, 7, 8], [50] * 7
    found = step_geometry(Surface(4326), x, y, [0, 0, 0, 0, 0, 1, 1])
    assert found.step[1] == 0
    assert list(np.flatnonzero(np.isnan(found.step))) == [4, 6]
    assert list(np.flatnonzero(~np.isnan(found.angle))) == [3]
    assert found.angle[3] == np.pi
    assert list(np.flatnonzero(np.isnan(found.arrival))) == [0, 2, 5]


@pytest.mark.parametrize(("crs", "cause"), [("nowhere", "not a coordinate"), (4978, "horizontal")])
def test_unusable_crs(crs, cause):
    with pytest.raises(GeohmmError, match=cause):
        Surface(crs)


def test_many_geodesics_are_the_same_on_two_threads(monkeypatch):
    x0, y0, x1, y1 = np.random.default_rng(0).uniform(-80, 80, (4, 3, 5))
    globe = Surface("EPSG:4326")
    expected = globe.measure(x0, y0, x1, y1), globe.move(x0, y0, x1, 1000.0)
    monkeypatch.setattr("geohmm.tracks.geometry.surface._WORTH_A_THREAD", 10)
    found = globe.measure(x0, y0, x1, y1), globe.move(x0, y0, x1, 1000.0)
    np.testing.assert_array_equal(found, expected)
