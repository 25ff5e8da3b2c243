"""`gh.prepare` gives on partitions what it gives in memory, down to its warnings."""

import dask
import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from geopandas.testing import assert_geodataframe_equal

import geohmm as gh
from tests.partitions.studies import fixes, partitioned, with_warnings


def as_points(table, **more):
    shapes = gpd.points_from_xy(table["x"], table["y"], crs=32633, **more)
    return gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=shapes)


def assert_same(lazy, *covariates, **options):
    expected, said = with_warnings(gh.prepare, lazy.compute(), *covariates, **options)
    found, told = with_warnings(gh.prepare, lazy, *covariates, **options)
    assert isinstance(found, dask_geopandas.GeoDataFrame)
    assert found.npartitions > 1
    whole = found.compute()
    assert_geodataframe_equal(whole, expected, check_index_type=False)
    assert whole.attrs == expected.attrs
    assert told == said
    removed = gh.removed_fixes(found).compute().reset_index(drop=True)
    columns = ["id", "reason", "geometry"]
    listed = (
        each[columns].astype(str).to_numpy().tolist()
        for each in (removed, gh.removed_fixes(expected))
    )
    assert sorted(next(listed), key=str) == sorted(next(listed), key=str)
    return found, told


def test_interleaved_points_with_covariates():
    table = as_points(fixes(), z=7.0)
    x, y = np.linspace(4e5, 8e5, 20), np.linspace(3.9e6, 4.1e6, 10)
    cube = xr.DataArray(np.add.outer(y, x), {"y": y, "x": x}, ("y", "x")).chunk(5)
    sources = {"hour": gh.Time("hour"), "height": gh.Raster(cube, crs=32633)}
    found, told = assert_same(dask_geopandas.from_geopandas(table, 5), sources)
    assert [note.code for note in told] == [
        "animals_without_steps",
        "prepared_steps",
        "interpolated_positions",
    ]
    assert set(gh.removed_fixes(found)["reason"].compute()) == {
        "spike", "duplicate time", "no position", "only fix of its animal"
    }  # fmt: skip
    with pytest.raises(gh.GeohmmError, match="joins several partitions"):
        gh.removed_fixes(found.compute())


@pytest.mark.parametrize(
    "options",
    [
        {"interval": "2h", "max_speed": 5, "displacements": True},
        {"interval": "irregular", "max_gap": "150min"},
        {
            "deployments": pd.DataFrame(
                {"animal": ["bo", "ed"], "end": ["2024-03-03", "2020-01-01"]}
            )
        },
    ],
)
def test_options_on_partitions_that_hold_one_animal_each(options):
    table = fixes().sort_values(["id", "time"], kind="stable").reset_index(drop=True)
    starts = [*table.drop_duplicates("id").index, len(table) - 1]
    assert_same(partitioned(table, 1).repartition(divisions=starts), **options)


def test_the_projection_and_a_place_at_zero_are_judged_on_all_animals():
    """Alone, 'ada' would be in degrees, and 'bo' would have a tag's stand-in for no position."""
    table = fixes().query("id != 'lone'").dropna().drop_duplicates(["id", "time"])
    table[["x", "y"]] -= table.groupby("id")[["x", "y"]].transform("first") - 1
    table.loc[table["id"] == "ada", ["x", "y"]] /= 1000
    table.loc[table["id"] == "bo", ["x", "y"]] += 1e6
    table.loc[table.index[table["id"] == "bo"][30], ["x", "y"]] = 0.0
    found, _ = assert_same(partitioned(table, 5), screen=False)
    assert found.crs is None


def test_rows_without_times_keep_their_order():
    table = fixes().drop(columns="time")
    table["tag"] = ("model " + (table.index // 300).astype(str)).where(table.index % 2 == 1)
    lazy = partitioned(table, 5).astype({"id": "category", "tag": "category"})
    found, _ = assert_same(lazy)  # whose partitions each have levels of their own
    assert found["tag"].count().compute() >= table["tag"].count() - 1


@pytest.mark.parametrize(
    ("change", "covariates", "message"),
    [
        (
            lambda t: t,
            {"z": lambda t: t["step"] / t["step"].mean()},
            "'z', a function .* steps.assign",
        ),
        (lambda t: t.drop(columns="id"), None, "no column names the animals"),
        (lambda t: t.assign(geometry=b"\x01"), None, "dask_geopandas.read_parquet"),
        (lambda t: t.assign(x=np.nan), None, "There is no track.* Of 750 rows"),
    ],
)
def test_refusals(change, covariates, message):
    with (
        dask.config.set({"dataframe.convert-string": False}),
        pytest.raises(gh.GeohmmError, match=message),
    ):
        gh.prepare(partitioned(change(fixes())), covariates)


def test_a_sensor_that_only_one_partition_has():
    table = as_points(fixes())
    own = pd.DataFrame(table.loc[table["id"] == "di", ["id", "time"]]).assign(heat=1.0)
    lazy, heat = dask_geopandas.from_geopandas(table, npartitions=3), gh.Sensor(own, "heat")
    found, expected = (gh.prepare(each, {"heat": heat}) for each in (lazy, table))
    assert found.npartitions > 1
    np.testing.assert_array_equal(found["heat"].compute(), expected["heat"])
    with pytest.raises(gh.GeohmmError, match="None of its ids"):
        gh.prepare(lazy, {"heat": gh.Sensor(own.assign(id="nobody"), "heat")})
