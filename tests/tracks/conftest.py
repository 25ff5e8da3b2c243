import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from geohmm import GeohmmWarning
from geohmm.tracks import coordinates


@pytest.fixture
def simulated():
    """Simulated fixes of two animals in longitude and latitude, seven hours apart."""

    def simulate(seed=0, count=24):
        rng = np.random.default_rng(seed)
        start = pd.Timestamp("2024-05-09") + pd.Timedelta(minutes=int(rng.integers(1, 60)))
        times = pd.date_range(start, periods=count, freq="7h")
        centre = rng.uniform([-170, -70], [170, 70])
        walk = centre + rng.normal(0, 0.01, (2 * count, 2)).cumsum(axis=0)
        return pd.DataFrame(
            {
                "id": ["007"] * count + ["Zoë"] * count,
                "time": [*times, *times],
                "lon": walk[:, 0].round(6),
                "lat": walk[:, 1].round(6),
                "temp": rng.normal(10, 8, 2 * count).round(1),
            }
        )

    return simulate


@pytest.fixture
def as_points():
    def convert(table):
        geometry = gpd.points_from_xy(table["lon"], table["lat"], crs=4326)
        return gpd.GeoDataFrame(table.drop(columns=["lon", "lat"]), geometry=geometry)

    return convert


@pytest.fixture
def assert_holds():
    """Check that fixes hold the ids, times and positions of a simulated table."""

    def check(fixes, table, atol=1e-9):
        assert list(fixes["id"]) == list(table["id"])
        assert list(fixes["time"]) == list(pd.to_datetime(table["time"], utc=True))
        expected = table[["lon", "lat"]].to_numpy().T
        np.testing.assert_allclose(coordinates(fixes), expected, rtol=0, atol=atol)
        assert fixes.crs == "EPSG:4326"

    return check


@pytest.fixture
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", GeohmmWarning)
        yield
