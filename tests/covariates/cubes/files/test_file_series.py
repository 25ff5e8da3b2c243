"""Folders, patterns and lists of files as one cube."""

import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geohmm as gh


def test_ten_years_of_daily_geotiffs_are_opened_only_where_needed(
    geotiff, points, tmp_path, monkeypatch
):
    days = pd.date_range("2010-01-01", periods=3650)
    paths = [tmp_path / f"rain_{day:%Y%m%d}.tif" for day in days]
    needed = range(1997, 2005)
    for k in (0, *needed):
        geotiff(paths[k], np.full((2, 2), k, "i2"))
    for path in paths:
        path.touch()  # all others are empty, so to open one is an error
    opened, real = set(), rasterio.open
    monkeypatch.setattr(
        rasterio, "open", lambda path, *a, **k: opened.add(path) or real(path, *a, **k)
    )
    track = points(1, 1, pd.date_range(days[2000], periods=20, freq="6h"))
    raster = gh.Raster(tmp_path)
    assert opened == {str(paths[0])}
    assert_array_equal(gh.sample(raster, track), np.repeat(range(2000, 2005), 4))
    assert opened == {str(paths[k]) for k in (0, *range(2000, 2005))}
    assert gh.sample(tmp_path, track, window="4D")[0] == 1998.5
    assert opened == {str(paths[k]) for k in (0, *needed)}


def test_each_geotiff_has_its_own_packing(geotiff, cells, tmp_path):
    for year, fill, scale in ((2019, 1, 1), (2020, 2, 0.5), (2022, 3, 2)):
        (tmp_path / str(year)).mkdir()
        bands = np.int16([[[1, 2], [3, 4]]] * 2)

        def edit(file, scale=scale):
            file.scales, file.descriptions = [scale] * 2, ("qa", "trees")

        geotiff(tmp_path / str(year) / "cover.tif", bands, nodata=fill, edit=edit)
    (tmp_path / "readme.txt").write_text("not a cube")
    by_year = {year: tmp_path / str(year) / "cover.tif" for year in (2022, 2019, 2020)}
    for source in (tmp_path, f"{tmp_path}/*/*.tif", list(by_year.values()), by_year):
        raster = pickle.loads(pickle.dumps(gh.Raster(source, variable="trees")))
        assert raster.understood.startswith("trees") and "3 layers of 1 year" in raster.understood
        assert_array_equal(cells(source, "2020-12-31", variable="trees"), [0.5, np.nan, 1.5, 2])
    assert cells(tmp_path, "2021-06-01", variable=2).isna().all()


def test_each_file_has_its_own_valid_range(geotiff, cells, tmp_path):
    for year, scale in ((2019, 0.5), (2020, 2.0)):

        def edit(file, scale=scale):
            file.scales = [scale]
            file.update_tags(1, valid_range="0, 100")

        geotiff(tmp_path / f"rain_{year}.tif", np.int16([[10, 90], [100, 120]]), edit=edit)
    assert_array_equal(cells(tmp_path, "2019-06-01"), [5, 45, 50, np.nan])
    assert_array_equal(cells(tmp_path, "2020-06-01"), [20, 180, 200, np.nan])


def test_files_that_are_no_series_are_refused(geotiff, cells, tmp_path):
    ones = np.ones((2, 2))
    with pytest.raises(gh.GeohmmError, match="no GeoTIFF, NetCDF"):
        gh.Raster(tmp_path)
    with pytest.raises(gh.GeohmmError, match="no file of a cube that matches"):
        gh.Raster(tmp_path / "*.tif")
    geotiff(tmp_path / "a_2020-01-01.tif", ones)
    geotiff(tmp_path / "a_2020-01-02.tif", ones, west=0.5)
    with pytest.raises(gh.GeohmmError, match=r"02\.tif is not on the same grid"):
        cells(tmp_path, "2020-01-02")
    geotiff(tmp_path / "b_2020-01-01.tif", ones)
    with pytest.raises(gh.GeohmmError, match="do not each hold a different date"):
        gh.Raster(tmp_path)
    (tmp_path / "a.nc").touch()
    with pytest.raises(gh.GeohmmError, match="several formats"):
        gh.Raster(tmp_path)


def test_netcdf_files_with_their_own_scales_and_variables(cube, scattered, tmp_path):
    for name, sign in (("a", 1), ("b", -1)):
        # The files overlap by a layer, and their names are not in the order of their times.
        for part, layers, scale in (("z", np.s_[:4], 1e-3), ("y", np.s_[3:], 2e-3)):
            encoding = {"dtype": "i2", "scale_factor": scale, "_FillValue": -32767}
            path = tmp_path / f"{name}_{part}.nc"
            (sign * cube[layers]).rename(name).to_netcdf(path, encoding={name: encoding})
    options = {"method": "linear", "time": "linear"}
    expected = gh.sample(cube, scattered, **options)
    assert_allclose(gh.sample(tmp_path, scattered, variable="b", **options), -expected, atol=1e-3)
    assert_allclose(gh.sample(tmp_path / "a_*", scattered, **options)["a"], expected, atol=1e-3)
    with pytest.raises(gh.GeohmmError, match="both hold"):
        gh.Raster(tmp_path)


def test_netcdf_files_keep_their_bounds(layers, taken, tmp_path):
    edges = pd.date_range("2020-01-01", periods=4, freq="MS").to_numpy()
    dataset = layers(edges[1:]).to_dataset()
    dataset["edges"] = ("time", "side"), np.column_stack([edges[:-1], edges[1:]])
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = "edges", "days since 2000-01-01"
    for k in range(3):
        dataset.isel(time=[k]).to_netcdf(tmp_path / f"{k}.nc")
    assert_array_equal(taken(tmp_path, "2020-01-05", "2020-03-31"), [0, 2])


def test_daily_netcdf_files_are_dated_by_name_and_checked_when_read(layers, taken, tmp_path):
    cube = layers(pd.date_range("2020-01-01 12:00", periods=40))
    paths = [tmp_path / f"sst.{day:%Y%m%d}.nc" for day in cube.indexes["time"]]
    for k, path in enumerate(paths):
        cube[[k]].to_netcdf(path) if k in (0, 5, 20, 39) else path.touch()
    assert taken(tmp_path, "2020-01-06") == 5
    cube[[5]].to_netcdf(paths[6])
    with pytest.raises(gh.GeohmmError, match="not the one that its name gives"):
        taken(tmp_path, "2020-01-07")


def test_netcdf_files_without_a_time_axis(layers, taken, tmp_path):
    cube = layers(pd.date_range("2020-01-01", periods=3))
    for k, day in enumerate(cube.indexes["time"]):
        bare = cube.isel(time=k, drop=True).to_dataset()
        bare.to_netcdf(tmp_path / f"named_{day:%Y%m%d}.nc")
        cube[k].to_netcdf(tmp_path / f"scalar_{k}.nc")
        bare.assign_attrs(time_coverage_start=f"{day:%Y-%m-%dT%H:%M:%SZ}").to_netcdf(
            tmp_path / f"said_{k}.nc"
        )
    for kind in ("named", "scalar", "said"):
        assert taken(tmp_path / f"{kind}_*.nc", "2020-01-02 20:00") == 1


def test_grib_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "gfs.t00z.f003").write_bytes(b"GRIB")
    with pytest.raises(gh.GeohmmError, match=r"pip install 'geohmm\[grib\]'"):
        gh.Raster(tmp_path / "gfs.t00z.f003")


def test_one_grib_message_needs_no_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    cells = xr.DataArray(np.full((3, 3), 7.0), {"y": [2, 1, 0], "x": [0, 1, 2]}, ["y", "x"])
    cells.rio.write_crs(4326).rio.to_raster(tmp_path / "one.grb2", driver="GRIB")
    assert gh.Raster(tmp_path / "one.grb2").cube.array.values.ravel().tolist() == [7.0] * 9


def write_grib(path, runs, name="tp"):
    """Simulated messages for hours 1 to 3 of some runs, each of which holds its valid hour."""
    import eccodes

    with Path(path).open("ab") as file:
        for hour, step in ((hour, step) for hour in runs for step in (1, 2, 3)):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            keys = {"shortName": name, "dataDate": 20200101, "dataTime": 100 * hour}
            keys |= (
                {"stepType": "accum", "stepRange": f"{step - 1}-{step}"}
                if name == "tp"
                else {"step": step}
            )
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            count = eccodes.codes_get(message, "numberOfPoints")
            eccodes.codes_set_values(message, np.full(count, float(hour + step)))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def test_grib_accumulations_by_run_and_step(taken, tmp_path):
    write_grib(tmp_path / "a.grib", [0, 3])
    write_grib(tmp_path / "a.grib", [0, 3], "2t")
    write_grib(tmp_path / "b.grib", [6, 9])
    times = "2020-01-01 01:10", "2020-01-01 04:10"
    assert_array_equal(taken(tmp_path / "a.grib", *times, variable="t2m"), [1, 4])
    by_run = xr.open_dataset(
        tmp_path / "b.grib", engine="cfgrib", indexpath="", decode_timedelta=True
    )
    assert taken(by_run["tp"], "2020-01-01 09:10") == 10
    assert_array_equal(taken(tmp_path, *times, "2020-01-01 09:10", variable="tp"), [2, 5, 10])
    assert sorted(os.listdir(tmp_path)) == ["a.grib", "b.grib"]  # and no index


def test_files_in_another_unit_are_refused_but_not_another_spelling(layers, taken, tmp_path):
    for day, units in enumerate(["degC", "degrees_Celsius", "K"], 1):
        layers([f"2020-01-0{day}"], units=units).to_netcdf(tmp_path / f"{day}.nc")
    assert taken(tmp_path, "2020-01-02 06:00") == [0]
    with pytest.raises(gh.GeohmmError, match=r"3\.nc is in 'K', but"):
        taken(tmp_path, "2020-01-03 06:00")


def test_a_dict_of_files_needs_the_year_first(geotiff, tmp_path):
    path = geotiff(tmp_path / "a.tif", np.zeros((2, 2)))
    with pytest.raises(gh.GeohmmError, match="year first"):
        gh.Raster({"01/02/2020": path, "13/02/2020": path})
