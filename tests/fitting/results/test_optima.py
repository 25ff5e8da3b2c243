"""Rival optima can be listed, chosen, drawn and saved."""

import pickle

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm.fitting.results.optima import verdict

MODEL = gh.Model(2, {"x": gh.Normal()}, initial="stationary")


def three_levels(seed=0):
    """Two states for three levels: the middle one can go with either of the others."""
    path = np.repeat(np.tile([0, 1, 2, 1, 0, 2], 6), 10)
    return pd.DataFrame({"x": np.random.default_rng(seed).normal(8.0 * path)})


@pytest.fixture(scope="module")
def result():
    return gh.fit(MODEL, three_levels(), restarts=20)


@pytest.fixture(scope="module")
def pooled():
    return gh.fit_imputations(MODEL, list(map(three_levels, range(6))), restarts=10)


def test_both_groupings_are_listed_and_each_is_a_fit(result):
    table = result.optima
    np.testing.assert_allclose(sorted(table["share[state1]"][:2]), [1 / 3, 2 / 3], atol=0.02)
    assert result.optimum(0) is result
    for k, row in table.iterrows():
        own = result.optimum(k)
        again = gh.evaluate(MODEL, three_levels(), own.coefficients)
        assert own.converged
        assert again.log_likelihood == pytest.approx(row["log_likelihood"])
        assert own.activity_budget()["estimate"].iloc[0] == pytest.approx(row["share[state1]"])
    assert table.loc[1, "agreement"] == pytest.approx(2 / 3, abs=0.02)
    back = result.optimum(1).optima
    assert back["difference"].max() == pytest.approx(-table.loc[1, "difference"], abs=1e-3)


@pytest.mark.parametrize("k", [-1, 40, 0.0, True, "best"])
def test_an_optimum_that_is_not_listed(result, k):
    with pytest.raises(gh.GeohmmError, match="index of optima"):
        result.optimum(k)


def test_verdicts(result):
    assert verdict(result.optimum(1)).fields == {"passed": False, "rivals": [1]}
    assert verdict(gh.fit(MODEL.replace(states=3), three_levels())).fields["passed"]
    assert "No search" in verdict(gh.fit(MODEL, three_levels(), restarts=0))


def test_they_survive_saving_and_pickling(result, pooled, tmp_path):
    for each in (result, pooled):
        loaded = gh.load(gh.save(each, tmp_path / "a.geohmm", overwrite=True))
        for copy in (loaded, pickle.loads(pickle.dumps(each))):
            pd.testing.assert_frame_equal(copy.optima, each.optima)
    with pytest.warns(gh.GeohmmWarning, match="the 4 that it stores"):
        assert loaded.optimum(1).n_imputations == 4


def test_a_pooled_optimum_holds_in_every_imputation(pooled):
    other = pooled.optimum(1)
    share = other.activity_budget().loc["state1"]
    assert other.n_imputations == 6
    assert share["estimate"] == pytest.approx(pooled.optima.loc[1, "share[state1]"], abs=0.02)
    assert abs(share["estimate"] - pooled.activity_budget()["estimate"].iloc[0]) > 0.3
    assert share["se"] < 0.02


def test_a_checkpoint_keeps_them(pooled, tmp_path):
    for _ in range(2):
        tables = list(map(three_levels, range(6)))
        again = gh.fit_imputations(MODEL, tables, restarts=10, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again.optima, pooled.optima)


def test_the_plot_shows_the_table(result):
    likelihood, _, budget = gh.plot.optima(result)
    table = result.optima
    np.testing.assert_allclose(likelihood.collections[0].get_offsets()[:, 0], table["difference"])
    widths = [bar.get_width() for bar in budget.containers[0]]
    np.testing.assert_allclose(widths, table["share[state1]"])


def test_in_continuous_time_the_shares_are_of_the_hours():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(np.repeat([0, 9] * 5, 10))})
    table["duration"] = np.where(table["x"] < 4.5, 3.0, 1.0)
    fit = gh.fit(MODEL.replace(time="continuous"), table, restarts=0)
    assert fit.optima.loc[0, "share[state1]"] == pytest.approx(0.75)
