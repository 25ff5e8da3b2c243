import re

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm.io.narrative.portraits import portraits
from geohmm.io.narrative.verdicts import verdicts
from tests.oracle import random_coefficients, two_state_table, walk


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    fast = np.cumsum(rng.random(1500) < 0.125) % 2
    step = rng.gamma(9, np.where(fast, 1000, 20) / 9)
    heading = rng.vonmises(np.where(fast, 0, np.pi), np.where(fast, 8, 1)).cumsum()
    x, y = (step * np.cos(heading)).cumsum(), (step * np.sin(heading)).cumsum()
    time = pd.date_range("2024-05-01", periods=1500, freq="30min")
    fixes = pd.DataFrame({"id": "a", "time": time, "x": x + 500_000, "y": y + 5_000_000})
    tracks = gh.read_tracks(pd.concat([fixes, fixes[:3]]), crs=32633, quiet=True)
    model = walk(["rest", "fly"], angle=gh.VonMises(mean="1"))
    return gh.fit(model, gh.prepare(tracks), restarts=1)


def test_each_state_is_told_in_speeds_shares_and_hours(fit):
    rest, fly = portraits(fit).values()
    assert re.search(
        r"moving at (39|40|41) m/h, often turning back; a stay lasts [34]\.?\d? h", rest
    )
    assert "moving at 2 km/h, keeping its direction" in fly
    assert rest.startswith(f"{fit.activity_budget()['estimate']['rest']:.1%} of the time")


def test_a_true_model_passes_and_a_false_one_does_not(fit):
    found = {each.check: each for each in verdicts(fit)}
    assert all(each.passed for each in found.values()) and "Rival optima" in found
    assert "duplicate time: 3" in found["Fixes"].text
    single = gh.fit(gh.Model(1, {"step": gh.Gamma()}), fit.steps)
    (wrong,) = [each for each in verdicts(single) if each.passed is False]
    assert "does not fit" in wrong.text and "lag of 30 min" in wrong.text


def test_the_methods_state_the_data_and_list_what_they_cite(fit):
    paragraph, *references = gh.methods(fit).split("\n\n")
    facts = [
        "30 min between 1 May 2024",
        "3 fixes (duplicate time: 3)",
        "von Mises",
        "(rest and fly)",
    ]
    assert all(fact in paragraph for fact in facts) and "fixed at zero" not in paragraph
    assert [each.split()[0] for each in references] == ["McClintock", "Zucchini"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dwell": {"a": "poisson"}}, "shifted Poisson in a (Langrock and Zucchini 2011)"),
        ({"dwell": "poisson", "dwell_mean": "z"}, "Their means depended on z"),
        ({"angle": gh.VonMises()}, "the mean of turning angles was fixed at zero"),
        ({"mixtures": 2}, "2 latent classes"),
        ({"transitions": {"a -> b": "z"}}, "on z for a -> b"),
        ({"step": gh.Gamma(mean={"b": "re(id)"})}, "In b, the mean of step lengths depended on re"),
        ({"transitions": "cosinor(hour, 24)"}, "Koslik et al. 2023"),
        ({"time": "continuous"}, "Transition rates were constant"),
    ],
)
def test_the_methods_follow_the_model(options, words):
    model, table = walk(**options), two_state_table().assign(hour=np.arange(600) % 24, duration=1.0)
    result = gh.evaluate(model, table, random_coefficients(model, table, np.random.default_rng(0)))
    assert words in gh.methods(result) and "given coefficients" in gh.methods(result)


def test_missing_values_do_not_hide_an_autocorrelation():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=20_001)
    x = np.where(rng.random(20_000) < 0.4, noise[1:] + 0.2 * noise[:-1], np.nan)
    fit = gh.fit(gh.Model(1, {"x": gh.Normal()}), pd.DataFrame({"x": x}))
    found = next(each for each in verdicts(fit) if each.check == "Residuals of x")
    drawn = gh.plot.autocorrelation_table(fit, "residual_x", lags=1)["correlation"].item()
    assert drawn == pytest.approx(0.2 / 1.04, abs=0.04)
    assert not found.passed and f"{drawn:.2f}, at a lag of 1 row" in found.text


def test_a_mean_turn_that_a_constraint_fixes_is_not_said_to_be_zero(fit):
    model = walk(["rest", "fly"], angle=gh.VonMises()).replace(constraints="angle.mean[rest] = pi")
    text = gh.methods(gh.fit(model, fit.steps, restarts=0))
    assert "In fly, the mean of turning angles was fixed at zero. " in text
    assert "We imposed angle.mean[rest] = pi." in text


def test_a_stay_that_depends_on_covariates_says_where_it_holds(fit):
    steps = fit.steps.assign(wind=np.random.default_rng(0).normal(size=len(fit.steps)))
    windy = gh.fit(fit.model.replace(transitions="wind"), steps, start=fit, restarts=0)
    assert portraits(windy)["rest"].endswith("on average at typical covariates.")
    assert portraits(fit)["rest"].endswith("on average.")
