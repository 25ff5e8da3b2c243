import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import geohmm as gh
from geohmm.fitting.data.available import UNAVAILABLE
from geohmm.selection import drawing


def used(available, name):
    return available.values[name][np.arange(len(available.own)), available.own]


def test_covariates_are_of_the_end_in_place_and_time_from_one_read_of_each_chunk(steps):
    reads = []

    def layer(block_info=None):
        reads.append(block_info[None]["chunk-location"])
        return np.full((1, 2, 2), float(reads[-1][0]))

    axes = {
        "time": pd.date_range("2000-01-01", periods=60, freq="h"),
        "y": [-9e5, 9e5],
        "x": [-9e5, 9e5],
    }
    cube = xr.DataArray(
        da.map_blocks(layer, chunks=((1,) * 60, 2, 2), meta=np.zeros((0, 0, 0))), axes
    )
    covariates = {"layer": cube, "hour": gh.Time("hour"), "east": lambda table: table.geometry.x}
    available, moved = gh.available_steps(steps, covariates, n=9), steps["step"] > 0
    assert len(reads) == len(set(reads))
    np.testing.assert_array_equal(used(available, "layer") % 24, steps["hour"].shift(-1)[moved])
    np.testing.assert_allclose(used(available, "east"), steps.geometry.x.shift(-1)[moved], 1e-6)
    np.testing.assert_array_equal(available.values["hour"], steps["hour"][moved])


def test_steps_are_geodesic_across_the_antimeridian(plain, movement):
    far = movement | {"step.mean": [2e4, 2e5], "step.sd": [1e4, 1e5]}
    steps = gh.simulate(plain, 30, parameters=far, start=(179.9, 75), crs="EPSG:4326", seed=0)
    where = {"lon": lambda t: t.geometry.x, "lat": lambda t: t.geometry.y}
    available = gh.available_steps(steps, where, n=50)
    lon, lat = (available.values[name].astype(float) for name in where)
    x, y = (
        np.broadcast_to(each.to_numpy()[:-1, None], lon.shape)
        for each in (steps.geometry.x, steps.geometry.y)
    )
    azimuth, _, length = pyproj.Geod(ellps="WGS84").inv(x.copy(), y.copy(), lon, lat)
    cells = available.lengths.astype(int)
    assert (lon < 0).any() and (length > available.length_edges[cells] - 2).all()
    assert (length < available.length_edges[cells + 1] + 2).all()
    facing = (steps["heading"] - steps["angle"]).to_numpy()[1:-1, None]
    turns = np.radians(90 - azimuth[1:]) - facing - available.cells("angle")[0][available.turns[1:]]
    assert np.cos(turns[length[1:] > 1000]).min() > 0.999


def test_steps_in_other_units_and_batches_give_the_same_ends(
    steps, habitat, available, monkeypatch
):
    monkeypatch.setattr(drawing, "_ENDS_AT_ONCE", 2000)
    other = gh.available_steps(steps.assign(step=steps["step"] / 1000), habitat, n=40)
    assert np.mean(other.values["trees"] == available.values["trees"]) > 0.999


def test_what_is_ruled_out_is_counted(steps, habitat):
    holed = gh.Raster(habitat["trees"].where(habitat["trees"] < 1.5), outside="missing")
    with pytest.warns(gh.GeohmmWarning) as caught:
        available = gh.available_steps(
            steps, {"trees": holed}, n=20, land=shapely.box(0, 500, 9e3, 9e3)
        )
    said = " ".join(str(each.message) for each in caught)
    assert "say nothing of selection" in said and (available.own < 0).any()
    assert list(available.unavailable) == ["on land", "without a value of 'trees'"]
    assert all(f"{count:,} ended {why}" in said for why, count in available.unavailable.items())
    ruled_out = (available.lengths == UNAVAILABLE).sum() - (available.own < 0).sum()
    assert ruled_out == sum(available.unavailable.values())
    with pytest.raises(gh.GeohmmError, match=r"observed steps end where .*outside='missing'"):
        gh.available_steps(steps, {"trees": habitat["trees"].where(habitat["trees"] < 1.5)}, n=5)
    with pytest.raises(gh.GeohmmError, match="Every observed step ends outside the mask"):
        gh.available_steps(steps, habitat, n=5, mask=shapely.box(9e4, 9e4, 1e5, 1e5))


@pytest.mark.parametrize("of", [lambda x: x - x.mean(), lambda x: pd.qcut(x.round(), 2, False)])
def test_a_function_of_the_other_ends_is_refused(steps, habitat, of):
    covariates = {"trees": habitat["trees"], "z": lambda table: of(table["trees"])}
    with pytest.raises(gh.GeohmmError, match=r"'z': Its value on a row depends on the other rows"):
        gh.available_steps(steps, covariates, n=5)


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ("trees + home_distance", "'home_distance' is the same wherever a step ends"),
        ("trees + re(id)", r"re\(id\) is the same wherever"),
        ("tres", "Did you mean 'trees'"),
        ("trees + I(2 * trees)", "collinear"),
        ("1", "has no covariate"),
        ({"resting": "trees"}, "Did you mean 'rest'"),
    ],
)
def test_a_selection_that_cannot_be_fitted(plain, steps, available, selection, message):
    with pytest.raises(gh.GeohmmError, match=message):
        gh.fit(plain.replace(selection=selection), steps, available=available)


def test_selection_is_never_ignored(plain, steps, available):
    model = plain.replace(selection="trees")
    calls = {
        "needs the steps that were available": lambda: gh.fit(model, steps),
        "imputed tracks": lambda: gh.fit_imputations(model, [steps, steps]),
        "no use in a model without selection=": lambda: gh.fit(plain, steps, available=available),
        "have no available steps": lambda: gh.fit(
            model, steps.assign(step=steps["step"] * 2), available=available
        ),
        "time='continuous'": lambda: model.replace(time="continuous"),
        "name a coefficient": lambda: gh.fit(
            model.replace(constraints="selection[rest] = 0"), steps, available=available
        ),
    }
    for message, call in calls.items():
        with pytest.raises(gh.GeohmmError, match=message):
            call()


def test_coefficients_can_be_tied(plain, steps, available):
    tie = "selection[rest]:trees = selection[travel]:trees"
    fit = gh.fit(
        plain.replace(selection="trees", constraints=tie), steps, available=available, restarts=0
    )
    assert gh.selection_strength(fit, {"trees": 1})["estimate"].nunique() == 1


def test_a_later_row_that_lies_as_far_off_is_not_taken_for_the_end():
    time = pd.date_range("2024-05-01", periods=6, freq="h")
    x, y = 5000 + np.array([[0, 100, 200, 100, 0, -100], [0, 0, 0, 100, 150, 150]])
    steps = gh.prepare(pd.DataFrame({"time": time, "x": x, "y": y}), screen=False)
    east = {"east": lambda table: table.geometry.x}
    available = gh.available_steps(steps.drop(index=2), east, n=5)
    np.testing.assert_allclose(used(available, "east"), x[[1, 2, 4, 5]])
