import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geohmm as gh


def simulated_walk(name, rows, seed, start=(500_000, 5_300_000)):
    rng = np.random.default_rng(seed)
    fast = np.arange(rows) // 15 % 2 == 1
    length = rng.gamma(6, np.where(fast, 150, 15))
    heading = rng.vonmises(0, np.where(fast, 8, 0.5)).cumsum()
    x, y = (
        start[0] + (length * np.cos(heading)).cumsum(),
        start[1] + (length * np.sin(heading)).cumsum(),
    )
    time = pd.date_range("2024-05-01", periods=rows, freq="h", tz="UTC")
    columns = {"id": name, "time": time, "temp": rng.normal(20, 3, rows)}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=32633)


@pytest.fixture(scope="session")
def collars():
    """Two simulated animals in UTM; the first misses two fixes."""
    first = simulated_walk("007", 150, 1).drop(index=[20, 71])
    return pd.concat([first, simulated_walk("Müller", 120, 2)], ignore_index=True)


@pytest.fixture(scope="session")
def two_states():
    return gh.Model(["rest", "travel"], {"step": gh.Gamma(), "angle": gh.WrappedCauchy()})


@pytest.fixture(scope="session")
def fitted(collars, two_states):
    return gh.fit(two_states, gh.prepare(collars, interval="1h"), restarts=0)


@pytest.fixture(scope="session")
def pooled_fit(collars, two_states):
    draws = gh.fit_ctcrw(collars, error=30).draw(4, "1h")
    return gh.fit_imputations(two_states, draws, restarts=0)
