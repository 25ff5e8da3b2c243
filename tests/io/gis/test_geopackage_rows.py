"""Rows written as pages, beside the same rows written by GDAL."""

import errno
import sqlite3
import threading
import time
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geohmm as gh
from geohmm.io.gis import layers, writers
from geohmm.io.gis.sqlite_pages import PagedFile


@pytest.fixture(autouse=True)
def as_pages(monkeypatch):
    monkeypatch.setattr(writers, "MOST_ROWS_BY_GDAL", 0)


def ask(path, query):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(query).fetchall()


def walk(count):
    rng = np.random.default_rng(count)
    x, y = rng.normal(0, 0.01, (2, count)).cumsum(axis=1) + np.array([[-16], [48]])
    points = np.where(np.arange(count) % 37 == 5, None, shapely.points(x, y))
    columns = {
        "id": np.where(np.arange(count) < count / 2, "Ünal", "b'\""),
        "time": pd.date_range("1969-12-31 23:00", periods=count, freq="3600125ms", tz="UTC"),
        "state": rng.choice(["a", "b"], count),
        "flag": pd.array(rng.choice([True, False, None], count), "boolean"),
        "depth": rng.choice([1.5, np.nan, np.inf, 3.0], count),
        "tally": pd.array(rng.choice([2**53 + 1, -4, None], count), "Int64"),
        "code": rng.choice(["007", "", None], count),
    }
    table = gpd.GeoDataFrame(columns, geometry=points, crs=4326)
    return table.assign(day=table["time"].dt.date)


def test_the_file_holds_what_gdal_would_write(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "PAGED_ROWS", 100)
    ours = gh.export(walk(333), tmp_path / "ours.gpkg")
    monkeypatch.setattr(writers, "MOST_ROWS_BY_GDAL", 1000)
    gdal = gh.export(walk(333), tmp_path / "gdal.gpkg")
    for query in [
        *(f"SELECT * FROM {layer}" for layer in ("fixes", "steps", "bouts", "sqlite_sequence")),
        "SELECT * FROM gpkg_ogr_contents",
        "SELECT type, name, sql FROM sqlite_master ORDER BY name",
    ]:
        assert ask(ours, query) == ask(gdal, query) != []
    assert ask(ours, "PRAGMA integrity_check") == [("ok",)]
    extents = "SELECT min_x, min_y, max_x, max_y FROM gpkg_contents WHERE data_type = 'features'"
    np.testing.assert_allclose(ask(ours, extents), ask(gdal, extents), rtol=1e-15)  # GDAL rounds


# One leaf, a full one, one more, and three levels.
@pytest.mark.parametrize("count", [4, 53, 54, 3000])
def test_the_spatial_index_is_sound_and_can_be_edited(tmp_path, count):
    table = walk(count)
    path = gh.export(table, tmp_path / "a.gpkg", layers=["fixes", "steps"])
    pyogrio.write_dataframe(table[["state", "geometry"]], path, layer="fixes", append=True)
    for layer in ("fixes", "steps"):
        assert ask(path, f"SELECT rtreecheck('rtree_{layer}_geom')") == [("ok",)]
        rows = gpd.read_file(path, layer=layer, fid_as_index=True)
        rows = rows[rows.geometry.notna()]
        boxes = np.array(ask(path, f"SELECT * FROM rtree_{layer}_geom ORDER BY id"))
        assert boxes[:, 0].tolist() == rows.index.tolist()
        margins = (boxes[:, [1, 3, 2, 4]] - rows.bounds.to_numpy()) * [-1, -1, 1, 1]
        assert margins.min() >= 0 and margins.max() < 1e-5
        window = rows.geometry.iloc[len(rows) // 2].buffer(0.05).envelope
        found = gpd.read_file(path, layer=layer, bbox=window.bounds, fid_as_index=True)
        assert sorted(found.index) == rows.index[rows.intersects(window)].tolist()
    assert pyogrio.read_info(path, layer="fixes")["features"] == 2 * count


def test_long_bouts_long_texts_and_far_times_are_stored_as_gdal_stores_them(tmp_path, monkeypatch):
    table = walk(900).assign(state="a", remark=["é" * 7 * k for k in range(900)])
    years = np.array(["0999-12-31T23:59:59", "NaT", "9999-01-01"] * 300, "datetime64[ms]")
    table["seen"] = pd.DatetimeIndex(years, tz="UTC")
    ours = gh.export(table, tmp_path / "ours.gpkg")
    monkeypatch.setattr(writers, "MOST_ROWS_BY_GDAL", 1000)
    gdal = gh.export(table, tmp_path / "gdal.gpkg")
    assert ask(ours, "PRAGMA integrity_check") == [("ok",)]
    for layer in ("fixes", "bouts"):
        assert ask(ours, f"SELECT * FROM {layer}") == ask(gdal, f"SELECT * FROM {layer}")


def test_a_year_of_five_digits_is_kept(tmp_path):
    times = np.array(["12024-05-01T10:00:00.250", "2024-05-01", "NaT"], "datetime64[ms]")
    table = walk(3).assign(seen=pd.DatetimeIndex(times, tz="UTC"))
    stored = ask(gh.export(table, tmp_path / "a.gpkg"), "SELECT seen FROM fixes")
    assert stored == [("12024-05-01T10:00:00.250Z",), ("2024-05-01T00:00:00.000Z",), (None,)]


@pytest.mark.parametrize("pragma", ["auto_vacuum=FULL", "page_size=65536", "journal_mode=WAL"])
def test_gdal_may_be_set_to_lay_out_its_files_otherwise(tmp_path, monkeypatch, pragma):
    monkeypatch.setenv("OGR_SQLITE_PRAGMA", pragma)
    path = gh.export(walk(500), tmp_path / "a.gpkg")
    assert ask(path, "PRAGMA integrity_check") == [("ok",)]
    assert len(gpd.read_file(path, layer="fixes")) == 500
    assert pyogrio.get_gdal_config_option("OGR_SQLITE_SYNCHRONOUS") is None


def test_a_full_disk_is_told_and_leaves_nothing(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(PagedFile, "_write", full)
    with pytest.raises(gh.GeohmmError, match=r"Cannot write .*a\.gpkg: No space left"):
        gh.export(walk(500), tmp_path / "a.gpkg")
    assert not list(tmp_path.iterdir())


def test_ctrl_c_stops_the_thread_that_writes_the_rows(tmp_path, monkeypatch):
    written, begun, leaves = [], threading.Event(), PagedFile._leaves

    def slowly(self, rows):
        written.append(len(rows.keys))
        begun.set()
        time.sleep(0.02)
        return leaves(self, rows)

    def interrupted(_):
        begun.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(writers, "PAGED_ROWS", 1)
    monkeypatch.setattr(PagedFile, "_leaves", slowly)
    monkeypatch.setattr(layers.Contents, "_steps", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gh.export(walk(500), tmp_path / "a.gpkg")
    assert 0 < len(written) < 500 and not list(tmp_path.iterdir())
