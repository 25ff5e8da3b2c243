"""The peer's pooling, and the paper's three studies."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geohmm as gh
from benchmarks import paper


def test_the_peers_pooling(shared):
    peer = json.loads((shared / "reference" / "pooling_turtle.json").read_text())
    tables = [t for _, t in pd.read_csv(shared / "reference" / peer["table"]).groupby("imputation")]
    pooled = gh.fit_imputations(gh.Model.from_dict(peer["model"]), tables)
    estimate, se = pd.Series(peer["coefficients"]), pd.Series(peer["standard_errors"])
    own = pooled.coefficients.loc[estimate.index]
    assert (abs(own["estimate"] - estimate) < 0.001 * se).all()
    assert_allclose(own["se"], se, rtol=0.001)
    assert_allclose(pooled.log_likelihoods, peer["log_likelihoods"], rtol=0, atol=0.01)
    budget = pd.DataFrame(peer["activity_budget"])[["est", "se", "lower", "upper"]]
    assert_allclose(pooled.activity_budget(), budget, atol=1e-3)


def assert_as_published(name, pooled, margin=0.0):
    own = paper.quantities(pooled)["estimate"]
    assert not pooled.failures
    for quantity, (_, lower, upper) in paper.PUBLISHED[name].items():
        assert lower - margin <= own[quantity] <= upper + margin, quantity


@pytest.mark.parametrize("name", ["Northern fur seal", "Loggerhead turtle"])
def test_the_papers_results_with_no_starting_values(shared, name):
    pooled = gh.fit_imputations(*paper.STUDIES[name](shared / "data", 100))
    assert_as_published(name, pooled)
    assert pooled.stationary()["se"].notna().all()


def test_the_grey_seal_has_the_papers_optimum_and_a_higher_one(shared):
    study = paper.grey_seal(shared / "data", 6)
    named = gh.fit_imputations(*study, start=paper.PAPERS_STATES, restarts=0)
    assert_as_published("Grey seal", named, margin=0.02)
    free = gh.fit_imputations(*study)
    assert not free.failures
    assert_as_published("Grey seal", paper.with_two_wandering_states(free), margin=0.02)
    assert free.log_likelihoods.mean() > named.log_likelihoods.mean()
    # The two differ only in how they split the wandering rows.
    merged = [
        each.activity_budget()["estimate"].rename({"fast": "slow"}).groupby("state").sum()
        for each in (named, free)
    ]
    assert_allclose(*merged, atol=0.02)
