import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import geohmm as gh
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.likelihood.log_likelihood import Likelihood


class InverseExponential(gh.Distribution):
    links, support = {"scale": "log"}, "positive"

    def log_density(self, x, p):
        assert x.ndim == 1
        return np.log(p["scale"] / x**2) - p["scale"] / x

    def cdf(self, x, p):
        return np.exp(-p["scale"] / x)

    def sample(self, rng, p, size):
        return p["scale"] / rng.exponential(size=size)

    def guess(self, x, weights):
        return {"scale": 1 / (weights @ (1 / x))}


def test_without_selection_the_likelihood_and_residuals_are_the_plain_ones(plain, steps, available):
    fit = gh.fit(plain, steps)
    model = plain.replace(selection="trees + cover")
    terms = ("trees", "cover[T.scrub]", "cover[T.wood]")
    zeros = {f"selection[{state}]:{term}": 0.0 for state in plain.states for term in terms}
    same = gh.evaluate(model, steps, {**fit.coefficients["estimate"], **zeros}, available=available)
    assert same.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    columns = ["p_rest", "residual_step", "residual_angle"]
    pd.testing.assert_frame_equal(same.annotate()[columns], fit.annotate()[columns], atol=1e-9)


def test_the_sum_converges_to_that_over_a_fine_grid(make_noise):
    trees, kappa, slope = make_noise(3, cells=60, side=100, smoothness=1), 1.5, 0.8
    model = gh.Model(["only"], {"step": gh.Gamma(), "angle": gh.VonMises()})
    parameters = {"step.mean": 150, "step.sd": 75, "angle.concentration": kappa}
    steps = gh.simulate(model, 13, parameters=parameters, start=(0, 0), seed=2)
    x, y = steps.geometry.x.to_numpy(), steps.geometry.y.to_numpy()
    exact, tails = 0.0, []
    for t in range(12):
        # Squares of 4 m that nest in the raster's cells; a density in the plane has a factor 1 / r.
        across, along = (np.arange(-220, 220) * 4 + 2 + 4 * (at[t] // 4) for at in (x, y))
        east, north = across[None] - x[t], along[:, None] - y[t]
        length = np.hypot(east, north)
        density = stats.gamma.pdf(length, 4, scale=37.5) / length
        if t:
            density *= np.exp(kappa * np.cos(np.arctan2(north, east) - steps["heading"][t - 1]))
        tilted = density * np.exp(slope * trees.sel(x=across, y=along, method="nearest").values)
        used = float(trees.sel(x=x[t + 1], y=y[t + 1], method="nearest"))
        exact += slope * used - np.log(tilted.sum() / density.sum())
        tails.append(tilted[length < steps["step"][t]].sum() / tilted.sum())
    values = {f"{name}[only]:Intercept": np.log(value) for name, value in parameters.items()}
    exact += gh.evaluate(model, steps, values).log_likelihood
    values["selection[only]:trees"], errors = slope, []
    for n in (30, 30_000):
        available = gh.available_steps(steps, {"trees": trees}, n=n)
        fit = gh.evaluate(model.replace(selection="trees"), steps, values, available=available)
        errors.append(abs(fit.log_likelihood - exact))
    assert errors[1] < 5e-3 < errors[0]
    assert special.ndtr(fit.annotate()["residual_step"][:12]).tolist() == pytest.approx(
        tails, abs=3e-3
    )


@pytest.mark.parametrize(
    ("step", "angle", "selection"),
    [
        (gh.Gamma(), gh.VonMises(mean="1"), "trees + cover"),
        (gh.Gamma(mean="trees"), gh.WrappedCauchy(mean="trees"), {"travel": "ns(trees, df=3)"}),
        (gh.Weibull(scale="id"), gh.WrappedCauchy(toward="home_angle"), "trees + re(id, trees)"),
        (gh.LogNormal(), gh.VonMises(toward="home_angle", consensus=True), "s(trees, k=10)"),
        (gh.Exponential(), None, "trees * cosinor(hour, 24)"),
        (InverseExponential(), gh.VonMises(), "trees + trees:log(step) + trees:cos(angle)"),
    ],
)
def test_gradients_match_central_differences(steps, available, step, angle, selection):
    streams = {"step": step} | ({"angle": angle} if angle else {})
    setup, rows = set_up(
        gh.Model(["rest", "travel"], streams, selection=selection), steps, None, available
    )
    likelihood = Likelihood(setup.space, rows)
    engine = np.random.default_rng(0).normal(0, 0.3, likelihood.size)
    for key, each in setup.structure.predictors.items():
        if key.stream == "step" and key.parameter in ("mean", "sd", "location", "rate", "scale"):
            size = 0.0 if isinstance(step, gh.LogNormal) and key.parameter == "scale" else 5.0
            engine[each.first] += -size if key.parameter == "rate" else size
    gradient = likelihood(engine).gradient
    changes = [
        likelihood.value(engine + h) - likelihood.value(engine - h)
        for h in 1e-5 * np.eye(len(engine))
    ]
    np.testing.assert_allclose(gradient, np.array(changes) / 2e-5, rtol=1e-6, atol=1e-6)


def test_a_wild_covariate_does_not_overflow(plain, steps, available):
    values = dict(gh.fit(plain, steps, restarts=0).coefficients["estimate"])
    model, found = plain.replace(selection="trees"), []
    for slope in (1e3, 1e4):
        slopes = {f"selection[{state}]:trees": slope for state in plain.states}
        found.append(gh.evaluate(model, steps, values | slopes, available=available).log_likelihood)
    assert 9 < found[1] / found[0] < 10.5


def test_the_cougar_agrees_with_hmmssf(shared):
    peer = json.loads((shared / "reference/extensions/selection_cougar.json").read_text())
    tracks = pd.read_csv(shared / "data/coyote_cougars.csv.gz").query("id == 'F53'")
    steps = gh.prepare(gh.read_tracks(tracks, crs="EPSG:32612"), interval="4h")
    bands = {"elevation": 1, "trees": 2}
    rasters = {
        k: gh.Raster(shared / "data/cougar_habitat.tif", variable=v) for k, v in bands.items()
    }
    available = gh.available_steps(steps, rasters, n=peer["available_steps"])
    # The peer's turns have a mean of 0 or pi, and it leaves out the first step of each run.
    model = gh.Model(
        ["slow", "fast"],
        {"step": gh.Gamma(), "angle": gh.VonMises(mean="1")},
        selection="elevation + trees",
    )
    run = steps["step"].isna().cumsum()
    long = steps["step"].groupby(run).transform("count") >= 3
    own = steps.assign(segment=run)[long & steps["angle"].notna()]
    assert len(own) == peer["steps"]
    default = model.replace(streams={"step": gh.Gamma(), "angle": gh.VonMises()})
    for fit in (
        gh.fit(model, own, available=available),
        gh.fit(default, steps, available=available),
    ):
        for name, se in peer["standard_errors"].items():
            assert abs(fit.coefficients["estimate"][name] - peer["estimates"][name]) < se
        for name in ("step.mean[slow]", "step.mean[fast]"):
            assert fit.parameters()["estimate"][name] == pytest.approx(peer["estimates"][name], 0.1)
