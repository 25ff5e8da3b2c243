import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from matplotlib import pyplot

import geohmm as gh


@pytest.fixture(scope="module")
def deer():
    return gh.datasets.deer()


@pytest.fixture(scope="module")
def offered(deer):
    return gh.available_steps(deer.truth, deer.covariates, n=30)


@pytest.fixture(scope="module")
def fit(deer, offered):
    return gh.fit(deer.model, deer.truth, available=offered, restarts=1)


def slope(fit, state):
    return fit.coefficients.loc[f"selection[{state}]:trees"]


def test_opposite_signs_are_recovered_and_beat_the_plain_model(deer, fit):
    for state in deer.model.states:
        own = slope(fit, state)
        assert abs(own["estimate"] - deer.parameters[own.name]) < 2.5 * own["se"]
        assert 0 < own["mc_error"] < own["se"] / 3
    plain = gh.fit(deer.model.replace(selection=None), deer.truth, restarts=0)
    assert gh.compare(plain=plain, selects=fit)["delta_aic"]["plain"] > 100


def test_too_few_available_steps_are_reported(deer, fit):
    few = gh.available_steps(deer.truth, deer.covariates, n=3)
    with pytest.warns(gh.GeohmmWarning, match=r"Monte Carlo error is up to \d+% .* n=\d+"):
        rough = gh.fit(deer.model, deer.truth, available=few, start=fit, restarts=0)
    assert slope(rough, "feeding")["mc_error"] > 2 * slope(fit, "feeding")["mc_error"]


def test_any_part_of_the_steps_is_scored_and_new_ones_get_their_own(deer, fit, offered):
    scores = fit.score()
    assert scores.sum() == pytest.approx(fit.log_likelihood)
    part = deer.truth[deer.truth["id"] == scores.index[2]].reset_index(drop=True)
    assert fit.score(part).iloc[0] == pytest.approx(scores.iloc[2])
    new = part.assign(id="new")
    assert fit.score(new).iloc[0] == pytest.approx(scores.iloc[2], abs=4)
    own = gh.available_steps(new, deer.covariates, n=30)
    assert (fit.annotate(new, available=own)["state"] == new["state"]).mean() > 0.85
    with pytest.raises(gh.GeohmmError, match="119 rows have no available steps"):
        fit.annotate(new, available=offered)


def test_cross_validation_prefers_the_selection(deer, fit, offered):
    options = {"by": "time", "folds": 2, "start": fit, "restarts": 0}
    with_it = gh.cross_validate(deer.model, deer.truth, available=offered, **options)
    without = gh.cross_validate(deer.model.replace(selection=None), deer.truth, **options)
    assert (with_it["log_likelihood"] - without["log_likelihood"] > 30).all()


def test_a_saved_fit_keeps_its_available_steps_but_not_its_cubes(deer, fit, tmp_path):
    for twin in (gh.load(gh.save(fit, tmp_path / "deer.geohmm")), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(twin.coefficients, fit.coefficients)
        assert twin.score().sum() == pytest.approx(fit.log_likelihood)
        with pytest.raises(gh.GeohmmError, match=r"pass available=gh\.available_steps"):
            twin.annotate(deer.truth.assign(id=deer.truth["id"] + "b"))


def test_strength_is_the_exponential_of_a_difference(fit):
    table = gh.selection_strength(fit, {"trees": [0.2, 0.7]}, against={"trees": 0.2})
    own = table[table["state"] == "bedded"][["estimate", "lower", "upper"]]
    wanted = np.exp(np.outer([0, 0.5], slope(fit, "bedded")[["estimate", "lower", "upper"]]))
    np.testing.assert_allclose(own, wanted)
    with pytest.warns(gh.GeohmmWarning, match="extrapolates"):
        gh.selection_strength(fit, {"trees": 70})


def test_use_matches_what_is_expected_and_not_what_is_available(fit):
    table = gh.used_and_available(fit, "trees", bins=40)
    shares = table[["used", "available", "expected"]]
    means = shares.mul((table["low"] + table["high"]) / 2, axis=0).groupby(table["state"]).sum()
    np.testing.assert_allclose(means["used"], means["expected"], atol=1e-3)
    assert means["used"]["feeding"] < means["available"]["feeding"] - 0.02
    assert means["used"]["bedded"] > means["available"]["bedded"] + 0.02


def test_interactions_factors_and_slopes_by_animal(plain, steps, habitat, available):
    model = plain.replace(selection={"travel": "trees * cosinor(hour, 24) + cover + re(id, trees)"})
    fit = gh.fit(model, steps, available=available, restarts=0)
    terms = [
        name.partition("]:")[2] for name in fit.coefficients.filter(like="selection", axis=0).index
    ]
    assert len(terms) == 8 and not any(each.startswith("cosinor") for each in terms)
    b = dict(zip(terms, fit.coefficients["estimate"].iloc[-8:], strict=True))
    at = {"trees": 1.0, "hour": 0, "id": "sim2", "cover": "wood"}
    found = gh.selection_strength(fit, at, {"trees": 0.0, "cover": "grass"}, log=True)["estimate"]
    parts = ("trees", "trees:cosinor(hour, 24)[cos]", "re(id, trees)[sim2]", "cover[T.wood]")
    assert found.tolist() == pytest.approx([sum(b[each] for each in parts)])
    layers = gh.selection_map(fit, habitat, at={"hour": 0, "id": "sim2"}, log=True).compute()
    cell = {
        "trees": float(habitat["trees"][5, 7]),
        "cover": gh.sample(
            habitat["cover"], pd.DataFrame({"x": [float(layers.x[7])], "y": [float(layers.y[5])]})
        ).iloc[0],
    }
    wanted = gh.selection_strength(fit, at | cell, log=True)["estimate"].iloc[0]
    assert float(layers["travel"][5, 7]) == pytest.approx(wanted, rel=1e-5)
    assert (layers["rest"] == 0).all()
    assert len(gh.plot.selection_strength(fit)) == len(gh.plot.used_and_available(fit)) == 2
    assert gh.plot.selection_strength(fit, "hour", at={"trees": 1}).get_xlabel().startswith("hour")
    pyplot.close("all")


def test_what_modifies_the_selection_is_taken_in_each_cell(plain, steps, habitat, available):
    model = plain.replace(selection={"travel": "trees + trees:home_distance"})
    fit = gh.fit(model, steps, available=available, restarts=0)
    trees, home = habitat["trees"][180:200, 180:200], gh.Center((500, 500))
    found = gh.selection_map(fit, {"trees": trees, "home": home}, log=True)["travel"]
    distance = np.hypot(trees.y - 500, trees.x - 500)
    at = {"trees": trees.values.ravel(), "home_distance": distance.values.ravel()}
    wanted = gh.selection_strength(fit, at, log=True)["estimate"]
    np.testing.assert_allclose(found.values.ravel(), wanted, rtol=1e-5)


def refuse_to_compute(*_, **__):
    raise AssertionError("the map is not lazy")


def test_maps_are_lazy_and_write_to_geotiff(deer, fit, tmp_path):
    trees = deer.layers["trees"].where(deer.layers["trees"].x > 450_500).chunk(64)
    with dask.config.set(scheduler=refuse_to_compute):
        strength = gh.selection_map(fit, {"trees": trees})
        use = gh.utilisation(fit, {"trees": trees}, n_animals=20, n_steps=12)
    for layers in (strength, use):
        layers.compute().rio.to_raster(tmp_path / "map.tif")
        with rioxarray.open_rasterio(tmp_path / "map.tif", masked=True) as read:
            assert read.rio.crs == trees.rio.crs and read.rio.transform() == trees.rio.transform()
            assert read.attrs["long_name"] == tuple(layers)
            np.testing.assert_array_equal(read[0].isnull(), trees.isnull())
    use = use.compute()
    np.testing.assert_allclose(use["overall"], use["bedded"] + use["feeding"], atol=1e-7)


def test_long_run_use_is_that_of_the_exact_chain():
    """With one state and no persistence, it is exp(b x) times the mean of that a step away."""
    centres = 50 + 100.0 * np.arange(12)
    wood = xr.DataArray(np.tile(centres > 800, (12, 1)) * 1.0, {"y": centres, "x": centres})
    streams = {"step": gh.Weibull(), "angle": gh.VonMises()}
    model = gh.Model(["only"], streams, selection="wood")
    # A Rayleigh length in any direction is a normal displacement, here with an sd of 150.
    truth = {"step.shape": 2, "step.scale": 150 * 2**0.5, "angle.concentration": 1e-6}
    values = {f"{name}[only]:Intercept": np.log(value) for name, value in truth.items()}
    values["selection[only]:wood"], covariates = 0.7, {"wood": wood}
    steps = gh.simulate(
        model, 20, parameters=values, covariates=covariates, start=(700, 600), seed=0
    )
    fit = gh.evaluate(model, steps, values, available=gh.available_steps(steps, covariates, n=20))
    fine = np.arange(2.5, 1200, 5)
    weight = np.exp(0.7 * (fine > 800))
    exact = weight * (np.exp(-0.5 * ((fine[:, None] - fine) / 150) ** 2) @ weight)
    use = gh.utilisation(fit, covariates, n_animals=250, n_steps=60)["overall"].sum("y")
    np.testing.assert_allclose(use, exact.reshape(12, -1).sum(axis=1) / exact.sum(), atol=0.015)
    west = gh.utilisation(
        fit, covariates, mask=shapely.box(0, 0, 600, 1200), n_animals=9, n_steps=9
    )
    assert np.isnan(west["only"].values[:, 6:]).all()


def test_the_sun_is_that_of_the_start_and_the_same_for_both_ends(deer):
    sources = {**deer.covariates, "sun": gh.Time("sun_altitude")}
    steps = gh.prepare(deer.tracks, sources)
    available = gh.available_steps(steps, sources, n=10)
    assert "sun" not in available.ends
    np.testing.assert_allclose(available.values["sun"], steps["sun"][steps["step"] > 0])
    model = gh.Model(1, deer.model.streams, selection="trees * sun")
    fit = gh.fit(model, steps, available=available, restarts=0)
    slopes = fit.coefficients.filter(like="selection", axis=0)["estimate"]
    assert len(slopes) == 2
    found = gh.selection_strength(fit, {"trees": 0.8, "sun": 50}, {"trees": 0.2}, log=True)
    assert found["estimate"].item() == pytest.approx(0.6 * slopes @ [1, 50])
    values = {"step.mean": [200], "step.sd": [100], "angle.concentration": [1], **slopes}
    options = {"covariates": sources, "start": (454_000, 5_434_000), "seed": 0}
    assert gh.simulate(fit, 5, **options)["sun"].notna().all()
    options |= {"crs": steps.crs, "interval": "2h", "start_time": "2024-06-01"}
    assert gh.simulate(model, 5, parameters=values, **options)["sun"].notna().all()
