import pickle
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geohmm as gh
from geohmm.ctcrw import LandMask


@pytest.fixture(scope="module")
def fixes(simulated):
    animals = [simulated(np.arange(40) * 3, seed=k, name=name) for k, name in enumerate("ab")]
    return pd.concat([animals[0].assign(sex="f"), animals[1].assign(sex="m")]).to_crs(4326)


@pytest.fixture(scope="module")
def smoother(fixes):
    return gh.fit_ctcrw(fixes, error=50)


def test_a_draw_depends_on_seed_and_number_alone(smoother, fixes):
    draws = smoother.draw(6, "1h", seed=3)
    in_order = list(draws)
    copy = pickle.loads(pickle.dumps(draws))
    with ThreadPoolExecutor(3) as pool:
        backward = list(pool.map(copy.__getitem__, range(-1, -7, -1)))
    assert all(one.equals(other) for one, other in zip(in_order, backward[::-1], strict=True))
    assert smoother.draw(10**9, "1h", seed=3)[4].equals(in_order[4])
    assert draws[2::2][1].equals(in_order[4])
    alone = gh.fit_ctcrw(fixes[fixes["id"] == "b"], error=50).draw(1, "1h", seed=3)[0]
    assert list(alone.geometry) == list(in_order[0].query("id == 'b'").geometry)
    for other in (in_order[1], smoother.draw(1, "1h", seed=4)[0]):
        assert not other.geom_equals(in_order[0]).any()
        assert other.drop(columns="geometry").equals(in_order[0].drop(columns="geometry"))
    assert list(in_order[0]) == ["id", "segment", "time", "sex", "geometry"]
    assert in_order[0].crs == fixes.crs
    with pytest.raises(IndexError):
        draws[6]


def test_fingerprint_follows_what_decides_the_draws(smoother, fixes):
    base = smoother.draw(5, "1h")
    same = [pickle.loads(pickle.dumps(base)), gh.fit_ctcrw(fixes, error=50).draw(9, "1h")]
    assert {draws._fingerprint for draws in same} == {base._fingerprint}
    others = [
        base,
        base[1:],
        smoother.draw(5, "2h"),
        smoother.draw(5, "1h", seed=1),
        smoother.draw(5, "1h", vary_parameters=False),
        smoother.draw(5, "1h", land=shapely.box(0, 0, 1, 1)),
        smoother.draw(5, "1h", land=shapely.box(0, 0, 1, 2)),
        gh.fit_ctcrw(fixes, error=51).draw(5, "1h"),
        gh.fit_ctcrw(fixes.assign(sex="f"), error=50).draw(5, "1h"),
    ]
    assert len({draws._fingerprint for draws in others}) == len(others)


def test_interval_of_given_times(smoother):
    times = pd.date_range("2024-03-01", periods=4, freq="90min")
    assert smoother.draw(1, times=times).interval == pd.Timedelta("90min")
    assert smoother.draw(1, times=times[[0, 1, 3]]).interval is None


def test_draws_scatter_as_the_prediction_says(simulated):
    fitted = gh.fit_ctcrw(simulated(np.arange(30) * 2), error=200)
    track, draws = fitted.predict("9h"), fitted.draw(1500, "9h", vary_parameters=False)
    points = np.array([draws.coordinates(i) for i in range(len(draws))]).mT
    scores = (points - track.get_coordinates().to_numpy()) / track[["sd_x", "sd_y"]].to_numpy()
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(1500)
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(3000)


def test_parameter_draws_follow_the_likelihood(simulated):
    estimate = gh.fit_ctcrw(simulated(), error=50).draw(1, "1h")._animals["a"].estimate
    rng = np.random.default_rng(0)
    sample = np.array([estimate.sample(rng) for _ in range(1000)])
    offsets = np.linspace(-5, 5, 31)
    grid = estimate.theta + estimate.log_se * np.dstack(np.meshgrid(offsets, offsets)).reshape(
        -1, 2
    )
    weights = np.exp([estimate.minimum - estimate.objective(theta) for theta in grid])
    mean = np.average(grid, axis=0, weights=weights)
    assert np.abs((sample.mean(axis=0) - mean) / estimate.log_se).max() < 0.2
    np.testing.assert_allclose(np.cov(sample.T), np.cov(grid.T, aweights=weights), rtol=0.2)


def test_parameters_still_vary_when_an_estimate_is_held_by_its_bound(simulated):
    fitted = gh.fit_ctcrw(simulated(np.arange(600) / 6).assign(lc="B"), error=gh.ArgosClass("lc"))
    assert list(fitted.errors["estimate"]) == pytest.approx([1046, 523])
    estimate, rng = fitted.draw(1, "1h")._animals["a"].estimate, np.random.default_rng(0)
    sample = np.array([estimate.sample(rng) for _ in range(300)])
    assert (sample[:, 2:] >= estimate.theta[2:]).all()
    np.testing.assert_allclose(sample.std(axis=0)[:2], estimate.log_se[:2], rtol=0.2)


def test_tracks_differ_in_speed_when_parameters_vary(simulated):
    fitted = gh.fit_ctcrw(simulated(np.arange(15) * 2), error=50)

    def spread(vary):
        draws = fitted.draw(60, "1min", vary_parameters=vary)
        return np.std([np.log(np.diff(draws.coordinates(i), 2).std()) for i in range(60)])

    assert spread(True) > 4 * spread(False)


@pytest.fixture(scope="module")
def coast(simulated):
    """A walk, and the land that begins 1 km from anywhere the animal really was."""
    whole = simulated(np.arange(600) / 4, sd=20)
    water = shapely.LineString(whole[["true_x", "true_y"]]).buffer(1000)
    land = gpd.GeoSeries([water.envelope.buffer(20_000) - water], crs=whole.crs)
    return gh.fit_ctcrw(whole[::12], error=20), land.to_crs(4326)


def test_land_is_flagged_and_avoided(coast):
    fitted, land = coast
    with pytest.warns(gh.GeohmmWarning, match="flagged in 'on_land'"):
        flagged = fitted.draw(5, "30min", land=land)
    with pytest.warns(gh.GeohmmWarning, match="after redrawing"):
        redrawn = fitted.draw(5, "30min", land=land, avoid_land=True)
    before, after = flagged[0], pickle.loads(pickle.dumps(redrawn))[0]
    assert list(before.geometry) == list(fitted.draw(1, "30min")[0].geometry)
    for draw in (before, after):
        assert list(draw["on_land"]) == list(draw.to_crs(land.crs).intersects(land[0]))
    assert flagged.land_share()["a"] == pytest.approx(np.mean([d["on_land"] for d in flagged]))
    assert redrawn.land_share()["a"] < flagged.land_share()["a"] / 5
    far = before["on_land"].rolling(9, center=True, min_periods=1).sum() == 0
    assert far.sum() > 50
    assert before[far].equals(after[far])
    assert after.geometry[::6].distance(fitted.fixes.geometry, align=False).max() < 100
    roughness = [np.diff(draw.get_coordinates(), 2, axis=0).std() for draw in (before, after)]
    assert roughness[1] == pytest.approx(roughness[0], rel=0.1)


def test_fixes_on_land_stay_there(smoother):
    with pytest.warns(gh.GeohmmWarning, match="100.00% remain"):
        smoother.draw(1, "3h", land=shapely.box(-10, 30, 20, 60), avoid_land=True)


def test_polygons_and_rasters_agree(tmp_path):
    polygons = gpd.GeoSeries([shapely.box(178, 50, 183, 52)], crs=4326)
    lon, lat = np.arange(170.5, 190), np.arange(54.5, 45, -1)
    cells = ((lat > 50) & (lat < 52))[:, None] & (lon > 178) & (lon < 183)
    raster = xr.DataArray(cells, {"lat": lat, "lon": lon}, ["lat", "lon"])
    polygons.to_file(tmp_path / "land.gpkg")
    raster.astype("uint8").to_netcdf(tmp_path / "land.nc")
    x, y = [179, -178, -176, 179, 20, np.nan], [51, 51, 51, 53, 51, 51]
    points = gpd.GeoSeries.from_xy(x, y, crs=4326).to_crs(3413)
    for source in (polygons, raster, tmp_path / "land.gpkg", str(tmp_path / "land.nc")):
        mask = pickle.loads(pickle.dumps(LandMask(source)))
        assert mask.fingerprint == LandMask(source).fingerprint
        assert list(mask.contains(x, y, 4326)) == [True, True, False, False, False, False]
        assert list(mask.contains(points.x, points.y, 3413)) == list(mask.contains(x, y, 4326))
    with pytest.raises(gh.GeohmmError, match="ones"):
        LandMask(raster * 300 - 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": "2h"}, "n= takes a whole number"),
        ({"n": 0}, "n= takes a whole number"),
        ({"seed": 0.5}, "seed= takes a whole number"),
        ({"avoid_land": True}, "needs a mask"),
        ({"land": shapely.LineString([(0, 0), (1, 1)])}, "needs polygons"),
        ({"land": "absent.gpkg"}, "no land mask at"),
        ({"land": [1, 2]}, "got list"),
    ],
)
def test_mistakes_are_named(smoother, options, message):
    with pytest.raises(gh.GeohmmError, match=message):
        smoother.draw(**{"n": 2, "interval": "1h"} | options)


@pytest.mark.parametrize(
    ("box", "point", "crs"),
    [((2, 45, 4, 46), (5e5, 5.05e6), 32631), ((4e5, 5e6, 6e5, 5.1e6), (3, 45.5), 4326)],
)
def test_a_bare_mask_in_other_coordinates_than_the_tracks_is_refused(box, point, crs):
    with pytest.raises(gh.GeohmmError, match="The mask has no CRS"):
        LandMask(shapely.box(*box)).contains(*point, crs)
    own = gpd.GeoSeries([shapely.box(*box)], crs=32631 if crs == 4326 else 4326)
    assert LandMask(own).contains([point[0]] * 2, point[1], crs).all()
