"""Agreement with stored results, and with rasterio, on field data."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geohmm as gh


@pytest.mark.parametrize("crs", ["EPSG:26718", None])
def test_turtle_currents(shared, points, crs):
    table = pd.read_csv(shared / "reference/turtle.csv.gz")
    currents = xr.open_dataset(shared / "data/turtle_currents.nc")
    u, v = (currents.speed * part(currents.direction) for part in (np.cos, np.sin))
    covariates = {"w": currents.speed, "r": gh.Direction(currents.direction), "f": gh.Flow(u, v)}
    steps = gh.prepare(points(table.x, table.y, table.time, crs), covariates)
    for names in (["w", "r_angle", "r_alignment"], ["f_speed", "f_angle", "f_alignment"]):
        assert_allclose(steps[names], table[["w", "d", "alignment"]], rtol=0, atol=1e-6)


def test_turtle_in_degrees_finds_the_crs_that_the_array_left_in_its_file(shared, points):
    table = pd.read_csv(shared / "reference/turtle.csv.gz")
    currents = xr.open_dataset(shared / "data/turtle_currents.nc")
    track = points(table.x, table.y, table.time, "EPSG:26718").to_crs("EPSG:4267")
    steps = gh.prepare(track, {"w": currents.speed, "r": gh.Direction(currents.direction)})
    assert_allclose(steps["w"], table["w"], atol=1e-6)
    # A straight line on the map bends slightly from the geodesic; the grid turns by up to 0.09.
    assert_allclose(np.sin(steps["r_angle"] - table["d"]), 0, atol=1e-3)


def test_turtle_currents_however_they_are_opened(shared, points):
    table = pd.read_csv(shared / "reference/turtle.csv.gz")
    path = shared / "data/turtle_currents.nc"
    track = points(table.x, table.y, table.time, "EPSG:26718")
    for opened in (path, rioxarray.open_rasterio(path), xr.open_dataset(path, decode_cf=False)):
        assert_allclose(gh.sample(opened, track, variable="speed"), table["w"], rtol=0, atol=1e-6)


def test_grey_seal_centres(shared, points):
    table = pd.read_csv(shared / "reference/grey_seal.csv.gz")
    centres = pd.read_csv(shared / "data/grey_seal_centers.csv")
    covariates = {row.name: gh.Center((row.x, row.y)) for row in centres.itertuples()}
    steps = gh.prepare(points(table.x, table.y, crs="EPSG:32630"), covariates)
    for name in covariates:
        assert_allclose(steps[f"{name}_distance"], table[f"{name}_distance"], rtol=0, atol=1e-6)
        assert_allclose(steps[f"{name}_angle"][1:], table[f"{name}_angle"][1:], rtol=0, atol=1e-6)
        assert steps[f"{name}_angle"][0] == 0


def test_fur_seal_dives(shared):
    table = pd.read_csv(shared / "reference/fur_seal.csv.gz")
    table["time"] = pd.date_range("2007-10-07 17:49:25Z", periods=len(table), freq="h")
    dives = gh.Sensor(shared / "data/fur_seal_dives.csv", "dives", how="sum")
    steps = gh.prepare(table[["id", "time", "x", "y"]], {"dives": dives})
    assert_array_equal(steps["dives"], table["dives"])


def test_habiba_on_ndvi_equals_rasterio(shared, points):
    table = pd.read_csv(shared / "data/elephants_movebank.csv.gz", low_memory=False)
    table = table[table["individual-local-identifier"] == "Habiba"]
    lon, lat = table["location-long"], table["location-lat"]
    path = shared / "data/samburu_ndvi.tif"
    with rasterio.open(path) as raster:
        x, y = pyproj.Transformer.from_crs(4326, raster.crs, always_xy=True).transform(lon, lat)
        expected = np.concatenate(list(raster.sample(zip(x, y, strict=True))))
    assert len(set(expected)) > 20
    for opened in (path, rioxarray.open_rasterio(path), xr.open_dataarray(path, chunks=16)):
        assert_array_equal(gh.sample(opened, points(lon, lat)), expected)
