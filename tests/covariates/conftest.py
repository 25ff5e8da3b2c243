import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr


@pytest.fixture(scope="session")
def points():
    """Make a table of points, with times if given."""

    def make(x, y, time=None, crs="EPSG:4326", **columns):
        x, y = np.broadcast_arrays(np.atleast_1d(x), np.atleast_1d(y))
        if time is not None:
            columns["time"] = pd.to_datetime(time, utc=True, format="mixed")
            x, y = (np.broadcast_to(values, len(time)) for values in (x, y))
        return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=crs)

    return make


@pytest.fixture(scope="session")
def grid():
    """Make a cube from its coordinates. By default each cell holds its own number."""

    def make(values=None, attrs=None, **coords):
        shape = [len(axis) for axis in coords.values()]
        if values is None:
            values = np.arange(np.prod(shape), dtype=float).reshape(shape)
        values = np.array(np.broadcast_to(values, shape))
        return xr.DataArray(values, coords, list(coords), name="value", attrs=attrs)

    return make


@pytest.fixture
def cube(grid):
    """Random values, every six hours for two days, on a grid with uneven spacing."""
    rng = np.random.default_rng(1)
    return grid(
        rng.normal(size=(8, 12, 15)),
        time=pd.date_range("2020-01-01", periods=8, freq="6h").as_unit("ns"),
        lat=40 + np.cumsum(rng.uniform(0.5, 1.5, 12)),
        lon=-30 + np.cumsum(rng.uniform(0.5, 1.5, 15)),
    )


@pytest.fixture
def scattered(cube, points):
    """Random fixes within `cube`."""
    rng = np.random.default_rng(2)
    x, y = (rng.uniform(cube[axis].min(), cube[axis].max(), 300) for axis in ("lon", "lat"))
    return points(x, y, cube.time.values[0] + rng.integers(0, 42 * 3600, 300).astype("m8[s]"))


@pytest.fixture
def walk(points):
    """Make an hourly simulated track within `cube`."""

    def make(seed=0, rows=30, animal="a"):
        moves = np.random.default_rng(seed).normal(0, 0.2, (2, rows)).cumsum(axis=1)
        time = pd.date_range("2020-01-01", periods=rows, freq="h")
        return points(moves[0] - 22, moves[1] + 46, time, id=[animal] * rows)

    return make
