from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import geohmm as gh


@pytest.fixture(scope="session")
def walk():
    """A plain two-state walk and its parameters."""
    streams = {"step": gh.Gamma(), "angle": gh.VonMises()}
    return SimpleNamespace(
        model=gh.Model(["slow", "fast"], streams, initial="stationary"),
        parameters={
            "step.mean": [100, 900],
            "step.sd": [70, 300],
            "angle.concentration": [0.5, 5],
            "transition": [[0.9, 0.1], [0.2, 0.8]],
        },
    )


@pytest.fixture(scope="session")
def ocean():
    """Smooth, changing fields of temperature and current around 20 W, 45 N."""
    axes = {
        "time": pd.date_range("2024-05-01", periods=30),
        "lat": np.linspace(42, 48, 121),
        "lon": np.linspace(-24, -16, 161),
    }
    day, lat, lon = np.meshgrid(np.arange(30), axes["lat"], axes["lon"], indexing="ij")
    fields = {
        "sst": np.sin(20 * lon + day / 5) + np.cos(25 * lat),
        "u": 0.5 * np.sin(12 * lat + day / 9),
        "v": 0.5 * np.cos(9 * lon),
    }
    return xr.Dataset({name: (list(axes), values) for name, values in fields.items()}, axes)


@pytest.fixture(scope="session")
def recovers():
    """Assert that a fit's errors are within its standard errors' reach, and those are small.

    The truth is in the form of ``parameters=``. Parameters are compared where the covariates are 0.
    """

    def by_name(truth, states):
        for key, value in truth.items():
            if key.endswith("transition"):
                for (i, j), each in np.ndenumerate(value):
                    yield f"{key}[{states[i]} -> {states[j]}]", each
            elif np.ndim(value):
                yield from ((f"{key}[{s}]", each) for s, each in zip(states, value, strict=True))
            else:
                yield key, value

    def check(fit, truth, at=None, precision=0.2):
        true = pd.Series(dict(by_name(truth, fit.model.states)))
        found = pd.concat([fit.parameters(at), fit.coefficients]).loc[true.index]
        assert fit.converged
        # One false alarm in a thousand for the whole fit.
        limit = stats.norm.isf(0.0005 / len(true))
        gap = (found["estimate"] - true).abs()
        assert (gap <= limit * found["se"] + 1e-12).all(), found.assign(true=true)
        assert (found["se"] <= precision * np.maximum(true.abs(), 0.5)).all(), found

    return check
