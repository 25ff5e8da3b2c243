"""What rests on coefficients that the data do not bound has no interval, not one of width 0."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import geohmm as gh

MODEL = gh.Model(2, {"step": gh.Gamma()}, "depth")
ERRORS = ["se", "lower", "upper"]


def dives(seed, n=500):
    """Depth tells the first state from the second on all but a few rows."""
    rng, kind = np.random.default_rng(seed), np.zeros(n, int)
    for t in range(1, n):
        kind[t] = kind[t - 1] if rng.random() < 0.9 else rng.integers(3)
    step, depth = np.array([[25, 100, 250], [40, 10, 25]])[:, kind]
    columns = {"step": rng.gamma(4, step), "depth": rng.normal(depth, 4), "is_first": kind == 0}
    return pd.DataFrame(columns | {"hour": np.arange(n) % 24})


def fitted(table, model=MODEL):
    return gh.fit(model, table, start={"step.mean": [100, 700]}, restarts=0)


@pytest.fixture(scope="module")
def separated():
    with pytest.warns(gh.GeohmmWarning, match="separates the states"):
        fit = fitted(dives(0, 900))
    assert fit.coefficients["se"].filter(like="transition").isna().all()
    return fit


@pytest.mark.parametrize("kind", ["transitions", "stationary", "mean_stays"])
def test_no_prediction_has_errors_whether_or_not_it_underflows(separated, kind):
    table = getattr(separated, kind)({"depth": np.arange(0.0, 51)})
    assert table[ERRORS].isna().all().all()
    assert table["estimate"].isin([0, 1]).any()


@pytest.mark.parametrize("depth", [10, 31, 45])
def test_nor_have_the_lengths_of_stays(separated, depth):
    assert separated.dwell_times(5, {"depth": depth})[ERRORS[1:]].isna().all().all()


def test_nor_have_the_shares_through_a_cycle():
    fit = fitted(dives(0, 900), MODEL.replace(transitions="depth + cosinor(hour, 24)"))
    table = fit.stationary({"depth": [5, 20, 45], "hour": 6}, periodic=True)
    assert table[ERRORS].isna().all().all()


def test_the_streams_keep_theirs(separated):
    assert (separated.parameters()["se"].filter(like="step.") > 0).all()


def test_a_prior_gives_intervals(separated):
    model = MODEL.replace(transitions="scale(depth)", prior_sd={"transition": 5})
    table = fitted(separated.steps, model).transitions({"depth": [20, 31]})
    assert (table["lower"] < table["upper"]).all()


def test_a_fixed_probability_is_certain_beside_ones_that_are_not():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(np.repeat([0, 20, 40], 50))})
    forbidden = [f"transition[{move}] = 0" for move in ("b -> a", "c -> a", "a -> c")]
    model = gh.Model(list("abc"), {"x": gh.Normal()}, constraints=forbidden)
    fit = gh.fit(model, table, restarts=0)
    moves, shares = fit.transitions(), fit.stationary()
    assert np.isnan(moves.loc["transition[c -> b]", "se"])
    assert (moves.loc["transition[c -> a]", ERRORS] == 0).all()
    assert (shares.loc["a", ERRORS] == 0).all() and np.isnan(shares.loc["b", "se"])


def test_a_probability_that_rounds_to_one_keeps_its_interval():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": (x := rng.normal(size=40)), "y": rng.random(40) < special.expit(x)})
    fit = gh.fit(gh.Model(1, {"y": gh.Bernoulli(prob="x")}), table.astype(float))
    row = np.array([1, 40 / fit.coefficients["estimate"].iloc[1]])
    logit, sd = row @ fit.coefficients["estimate"], np.sqrt(row @ fit.covariance @ row)
    found = fit.parameters({"x": row[1]}).iloc[0]
    assert found["estimate"] == 1 and 0 < found["se"] < 1e-10
    assert special.logit(found["lower"]) == pytest.approx(logit - 1.959964 * sd, rel=1e-4)


def test_the_budget_allows_for_the_rows_that_the_covariate_may_misplace():
    held = []
    for table in map(dives, range(1, 21)):
        fit = fitted(table)
        if fit.coefficients["se"].filter(like=":depth").isna().any():
            budget = fit.activity_budget().iloc[0]
            assert 0 < budget["se"] < 0.01
            held.append(budget["lower"] <= table["is_first"].mean() <= budget["upper"])
    assert len(held) > 12 and np.mean(held) > 0.85
