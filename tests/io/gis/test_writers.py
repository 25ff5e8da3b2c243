"""The formats, awkward columns, and writing whole or not at all."""

import csv
import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geohmm as gh
from geohmm.io.gis import layers, writers

READERS = {".gpkg": lambda path: gpd.read_file(path, layer="fixes"), ".csv": pd.read_csv}
READERS |= {".parquet": gpd.read_parquet, ".geojson": gpd.read_file}


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(writers, "BATCH_ROWS", 100)
    monkeypatch.setattr(writers, "PAGED_ROWS", 100)
    monkeypatch.setattr(writers, "MOST_ROWS_BY_GDAL", 2)


def three_rows(**columns):
    points = gpd.points_from_xy([16.0, 16.1, 16.2], [48.0, 48.1, 48.2], crs=4326)
    return gpd.GeoDataFrame({"state": ["a", "a", "b"], **columns}, geometry=points)


def test_geoparquet_is_exact(fitted, tmp_path):
    rows, expected = gpd.read_parquet(gh.export(fitted, tmp_path / "a.parquet")), fitted.annotate()
    assert rows.crs == expected.crs
    pd.testing.assert_frame_equal(rows, expected[rows.columns], check_exact=True)
    table = pd.read_parquet(gh.export(fitted, tmp_path / "b.parquet", layers="coefficients"))
    assert table["estimate"].tolist() == fitted.coefficients["estimate"].tolist()


def test_an_unknown_crs_does_not_become_wgs84(tmp_path):
    table = three_rows().set_crs(None, allow_override=True)
    assert gpd.read_parquet(gh.export(table, tmp_path / "a.parquet")).crs is None
    with pytest.raises(gh.GeohmmError, match="no CRS"):
        gh.export(table, tmp_path / "a.geojson")


def test_geojson_is_in_wgs84(fitted, tmp_path):
    document = json.loads(gh.export(fitted, tmp_path / "a.geojson").read_bytes())
    features, expected = document["features"], fitted.annotate().to_crs(4326)
    placed = [each["geometry"]["coordinates"] for each in features if each["geometry"]]
    assert "crs" not in document and len(features) == len(expected)
    np.testing.assert_allclose(placed, expected.get_coordinates(), rtol=0, atol=1e-7)
    steps = np.array([each["properties"]["step"] for each in features], float)
    np.testing.assert_allclose(steps, expected["step"], rtol=1e-14)
    assert features[0]["properties"]["time"] == "2024-05-01T00:00:00Z"


def test_geojson_of_a_pacific_projection_is_cut_at_the_antimeridian(tmp_path):
    points = gpd.points_from_xy([179.5, -179.5], [10, 10], crs=4326).to_crs(3832)
    table = gpd.GeoDataFrame({"state": ["a", "a"]}, geometry=points)
    line = gpd.read_file(gh.export(table, tmp_path / "a.geojson", layers="steps")).geometry[0]
    assert line.length == pytest.approx(1, abs=1e-3)


def test_csv_is_exact(fitted, tmp_path):
    path, expected = gh.export(fitted, tmp_path / "a.csv"), fitted.annotate()
    rows = pd.read_csv(path, dtype=str).astype({"x": float, "p_rest": float})
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")  # for the ü
    assert rows["id"].tolist() == expected["id"].tolist()
    assert rows["time"][1] == "2024-05-01T01:00:00Z"
    np.testing.assert_array_equal(rows["x"], expected.geometry.x)
    np.testing.assert_array_equal(rows["p_rest"], expected["p_rest"])
    steps = pd.read_csv(gh.export(fitted, tmp_path / "b.csv", layers="steps"))
    np.testing.assert_allclose(shapely.length(shapely.from_wkt(steps["WKT"])), steps["step"])


def test_csv_holds_no_formula(tmp_path):
    table = three_rows(id=["=1+1", "-5", " @SUM(A1)"], dz=[-1.5, 0, 1], **{"+x": 'a,"b"\nc'})
    with pytest.warns(gh.GeohmmWarning, match="apostrophe before 3 texts"):
        path = gh.export(table, tmp_path / "a.csv")
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows] == ["'=1+1", "-5", "' @SUM(A1)"]
    assert (rows[0]["dz"], rows[0]["'+x"], rows[0]["longitude"]) == ("-1.5", 'a,"b"\nc', "16")


@pytest.mark.parametrize("extension", READERS)
def test_clashing_names_lose_no_column(tmp_path, extension):
    names = ["State", "STATE", "fid", "geom", "OGC_FID", "wkb_geometry", "Geometry", "rowid", 'a"b']
    table = three_rows(**{name: [k, k, 99] for k, name in enumerate(names)})
    with pytest.warns(gh.GeohmmWarning, match="'State' as 'State_2', 'STATE' as 'STATE_3'"):
        path = gh.export(table, tmp_path / f"a{extension}")
    rows = READERS[extension](path).rename(columns={"OGC_FID_2": "OGC_FID"})
    assert rows["state"].tolist() == ["a", "a", "b"]
    for k, name in enumerate(["State_2", "STATE_3", *names[2:]]):
        assert rows[name].tolist() == [k, k, 99]


@pytest.mark.parametrize("extension", READERS)
def test_columns_of_any_type_are_written(tmp_path, extension):
    table = three_rows(
        mixed=[1, "two", None],
        lists=[[1], [2, 3], None],
        wait=pd.to_timedelta([90, None, 1], unit="s"),
        band=pd.cut([1, 5, 9], [0, 4, 10]),
        year=pd.Categorical([2020, None, 2021]),
        tally=pd.array([1, None, 3], "Int8"),
        nothing=None,
        local=pd.date_range("2024-07-01 12:00", periods=3, tz="Europe/Vienna"),
        colony=gpd.points_from_xy([1, 1, 1], [2, 2, 2]),
    ).set_axis(pd.Index(["p", "q", "r"], name="label"))
    table[7] = [0.5, 1.5, 2.5]
    with pytest.warns(gh.GeohmmWarning, match="'mixed' have no field type.*'wait' .* as seconds"):
        rows = READERS[extension](gh.export(table, tmp_path / f"a{extension}"))
    second = rows.iloc[1]
    assert second[["mixed", "band", "label", "7"]].tolist() == ["two", "(4, 10]", "q", 1.5]
    assert second[["wait", "year", "tally", "nothing"]].isna().all()
    assert rows.iloc[0][["wait", "year", "colony"]].tolist() == [90, 2020, "POINT (1 2)"]
    assert pd.Timestamp(second["local"]) == pd.Timestamp("2024-07-02 10:00Z")


def test_what_a_format_cannot_hold_is_reported(tmp_path):
    time = pd.Timestamp("2024-05-01") + pd.to_timedelta([0, 1600, 5000], unit="us")
    with pytest.warns(gh.GeohmmWarning, match="rounded to milliseconds.*no infinity"):
        path = gh.export(three_rows(time=time, z=[np.inf, 1, 2]), tmp_path / "a.geojson")
    first, second, _ = (each["properties"] for each in json.loads(path.read_text())["features"])
    assert first["z"] is None and second["time"] == "2024-05-01T00:00:00.002Z"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.shp", {}, "Shapefile"),
        ("a", {}, "names no format"),
        ("missing/a.gpkg", {}, "no folder"),
        ("", {}, "is a folder"),
        ("a.gpkg", {"layers": "bout"}, "Did you mean 'bouts'"),
        ("a.gpkg", {"layers": "ellipses"}, "pooled fit"),
        ("a.gpkg", {"layers": []}, "a name or a list"),
        ("a.csv", {"layers": ["fixes", "steps"]}, "holds one layer"),
        ("a.geojson", {"layers": "coefficients"}, "no geometry"),
    ],
)
def test_mistakes_leave_nothing_behind(fitted, tmp_path, name, options, message):
    with pytest.raises(gh.GeohmmError, match=message):
        gh.export(fitted, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_only_annotated_points_are_taken(fitted, tmp_path):
    lines = three_rows().set_geometry([shapely.LineString([(0, 0), (1, 1)])] * 3)
    sources = {
        "a table without one": fitted.steps,
        "no rows": three_rows()[:0],
        "missing on every row": three_rows(state=[None] * 3),
        "one point a row": lines,
    }
    for message, source in sources.items():
        with pytest.raises(gh.GeohmmError, match=message):
            gh.export(source, tmp_path / "a.gpkg")


def test_a_file_is_replaced_only_on_request_and_through_its_link(fitted, tmp_path):
    path, link = tmp_path / "a.csv", tmp_path / "link.csv"
    path.write_text("earlier")
    path.chmod(0o600)
    link.symlink_to(path)
    with pytest.raises(gh.GeohmmError, match="overwrite=True"):
        gh.export(fitted, link)
    assert path.read_text() == "earlier"
    gh.export(fitted, link, overwrite=True)
    assert link.is_symlink() and len(pd.read_csv(path)) == 270
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_geopackage_that_is_open_elsewhere_is_not_replaced(fitted, tmp_path):
    path = gh.export(fitted, tmp_path / "a.gpkg")
    (tmp_path / "a.gpkg-wal").touch()
    with pytest.raises(gh.GeohmmError, match="open in another program"):
        gh.export(fitted, path, overwrite=True)


@pytest.mark.parametrize("extension", READERS)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_write_leaves_the_old_file(
    fitted, tmp_path, monkeypatch, extension, failure
):
    path, calls, of_moves = tmp_path / f"a{extension}", [], layers.of_moves
    path.write_text("earlier")

    def failing_on_second_batch(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise failure
        return of_moves(*arguments)

    monkeypatch.setattr(layers, "of_moves", failing_on_second_batch)
    with pytest.raises(failure):
        gh.export(fitted, path, layers="steps", overwrite=True)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_importing_loads_no_plotting_library():
    code = "import sys, geohmm.io; print({'matplotlib', 'movingpandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
