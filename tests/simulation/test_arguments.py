"""The forms that parameters take, and the mistakes that are refused."""

import re

import numpy as np
import pandas as pd
import pytest

import geohmm as gh


def test_parameters_mean_the_same_in_every_form(walk):
    states, matrix = list(walk.model.states), walk.parameters["transition"]
    streams = {key: value for key, value in walk.parameters.items() if key != "transition"}
    forms = [
        {"transitions": pd.DataFrame(matrix, states, states).iloc[::-1]},
        {"transition[slow -> fast]": 0.1, "transition[fast->fast]": 0.8},
        {"transition[slow -> fast]:Intercept": np.log(1 / 9), "transition[fast -> slow]": 0.2},
        {"transition": matrix, "step.mean": {"fast": 900, "slow": 100}, "angle.mean": 0},
    ]
    expected = gh.simulate(walk.model, 200, parameters=walk.parameters, seed=1)
    for form in forms:
        steps = gh.simulate(walk.model, 200, parameters=streams | form, seed=1)
        np.testing.assert_allclose(steps["step"], expected["step"])
    fit = gh.fit(walk.model, expected)
    for form in (fit.coefficients, fit.parameters()):
        steps = gh.simulate(walk.model, 200, parameters=form, seed=1)
        np.testing.assert_allclose(steps["step"], gh.simulate(fit, 200, seed=1)["step"])


def streams(**changes):
    return {"streams": {"step": gh.Gamma(), "angle": gh.VonMises(), **changes}}


HOME = {"covariates": {"home": gh.Center((0, 0))}, "start": (5, 5)}
FLOW = {"covariates": {"w": lambda t: 1.0, "wind": gh.Direction("w")}}


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        ({}, {"step.sd": None}, "lacks step.sd[slow], step.sd[fast]."),
        ({}, {"transition": None}, "'transition' takes a matrix"),
        ({"initial": "1"}, {}, "lacks initial[fast]."),
        ({"transitions": "segment"}, {}, "lacks transition[slow -> fast]:segment"),
        ({"transitions": "0 + segment"}, {}, "has no intercept"),
        ({}, {"step.men": [1, 2]}, "in parameters=. Did you mean 'step.mean'?"),
        ({}, {"step.mean": [1, 2, 3]}, "parameters= needs one value of 'step.mean' for each"),
        ({}, {"step.sd": [-1, 2]}, "natural scale"),
        ({}, {"step.sd": [0, 2]}, "strictly between"),
        ({}, {"step.sd[slow]:Intercept": 1}, "sets both"),
        ({}, {"transition": [[0.9, 0.2], [0.1, 0.8]]}, "sum to 1.1"),
        ({}, {"transition": [0.9, 0.8]}, "2 by 2 matrix"),
        ({}, {"angle.mean": [3.14, 0]}, "unless its distribution has mean='1'"),
        (streams(angle=gh.VonMises(mean="1")), {"angle.mean": [180, 0]}, "radians"),
        ({"constraints": ["step.mean[slow] = 50"]}, {}, "as 100, but the model makes it 50"),
        ({"constraints": ["step.mean[slow] <= 50"]}, {}, "break the constraint"),
        ({"constraints": ["step.sd[slow] = step.sd[fast]"]}, {}, "The constraints make"),
        ({"dwell": "poisson"}, {"dwell.mean": [3, 4]}, "its diagonal is 0"),
        ({"mixtures": 2}, {}, "give mixture1.transition, mixture2.transition"),
        ({"transitions": "re(id)"}, {}, "a random effect takes its sd"),
        (
            {"transitions": {"slow -> fast": "re(id)"}},
            {"transition[slow -> fast]:re(id)": 1, "transition[slow -> fast]:re(id)[sim1]": 1},
            "both an sd and effects",
        ),
        ({"transitions": "re(id)"}, {"transition[slow -> fast]:re(id)": -1}, "0 or more"),
        (streams(y=gh.Categorical()), {}, "List them"),
        (streams(y=gh.Categorical(list("uvw"))), {"y.prob_v": 0.6, "y.prob_w": 0.5}, "less than 1"),
        (streams(y=gh.Poisson()), {"y.rate": 1e300}, "'y' cannot be drawn in the state"),
    ],
)
def test_wrong_parameters(walk, model, parameters, message):
    given = {k: v for k, v in (walk.parameters | parameters).items() if v is not None}
    with pytest.raises(gh.GeohmmError, match=re.escape(message)):
        gh.simulate(walk.model.replace(**model), 9, n_animals=2, parameters=given, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_steps": None}, "Say how much"),
        ({"n_steps": 2.5}, "whole number"),
        ({"n_steps": [5, 5], "n_animals": 3}, "one for each animal"),
        ({"n_steps": 10**9}, "at most"),
        ({"like": pd.DataFrame({"x": [1]})}, "one or the other"),
        ({"n_steps": None, "like": pd.DataFrame({"time": ["noon"]})}, "must be datetimes"),
        ({"n_steps": None, "like": pd.DataFrame({"id": ["a", None]})}, "no 'id'"),
        ({"start": {"step.mean": [1, 2]}}, "Parameter values go in parameters="),
        ({"crs": 4326}, "Pass start="),
        ({"crs": 4326, "start": (45, 170)}, "longitude before latitude"),
        ({"covariates": HOME["covariates"]}, "Pass start="),
        ({"covariates": {"hour": gh.Time("hour")}}, "Pass interval="),
        ({"start_time": "2024-05-01"}, "needs the time between rows"),
        ({"start_time": "soon", "interval": "1h"}, "takes a time"),
        ({"interval": "0h"}, "longer than zero"),
        ({"covariates": {"f": lambda table: table["sst"]}}, "simulated table lacks ('sst')"),
        ({"n_steps": None, "like": pd.DataFrame({"time": [1, 2]}), **HOME}, "gives no interval"),
        ({"edge": "bounce"}, "redraw, error"),
        ({"draw_parameters": True}, "takes a fit"),
        ({"seed": -1}, "seed="),
    ],
)
def test_wrong_options(walk, options, message):
    with pytest.raises(gh.GeohmmError, match=re.escape(message)):
        gh.simulate(walk.model, **{"n_steps": 9, "parameters": walk.parameters, **options})


@pytest.mark.parametrize(
    ("model", "parameters", "options", "message"),
    [
        (
            {"transitions": {"slow -> fast": "wind_alignment"}},
            {"transition[slow -> fast]:wind_alignment": 1},
            FLOW,
            "not known until the row's state has been drawn",
        ),
        (
            streams(angle=gh.VonMises(concentration={"fast": "wind_alignment"})),
            {"angle.concentration[fast]:wind_alignment": 1},
            FLOW,
            "can be drawn first",
        ),
        ({"transitions": "s(home_distance)"}, {}, HOME, "takes its knots or scaling from data"),
        ({"transitions": "scale(home_distance)"}, {}, HOME, "takes its knots or scaling from data"),
        ({"streams": {"step": gh.Gamma()}}, {}, HOME, "the model makes none"),
    ],
)
def test_models_that_cannot_be_simulated(walk, model, parameters, options, message):
    with pytest.raises(gh.GeohmmError, match=re.escape(message)):
        gh.simulate(
            walk.model.replace(**model), 9, parameters=walk.parameters | parameters, **options
        )


def test_a_table_without_steps_and_turns_has_no_geometry():
    model = gh.Model(1, {"dives": gh.Poisson()})
    steps = gh.simulate(model, 3, parameters={"dives.rate": 2})
    assert type(steps) is pd.DataFrame
    assert list(steps) == ["id", "segment", "dives", "state"]
