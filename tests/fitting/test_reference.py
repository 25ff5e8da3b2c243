"""Agreement with the stored results of momentuHMM and hmmTMB."""

import json

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from tests.oracle import REFERENCE_CASES, reference_case


def test_every_stored_case_is_listed(shared):
    stored = {
        path.stem: json.loads(path.read_text()) for path in (shared / "reference").glob("*.json")
    }
    cases = [name for name, case in stored.items() if {"model", "log_likelihood"} <= set(case)]
    assert sorted(cases) == REFERENCE_CASES


@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_at_the_peers_coefficients(shared, name):
    model, table, case = reference_case(shared, name)
    expected = pd.read_csv(shared / "reference" / f"{name}.expected.csv.gz")
    result = gh.evaluate(model, table, case["coefficients"])
    annotated = result.annotate()

    assert model.to_dict() == case["model"]
    assert result.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-6, rel=0)
    assert result.n_parameters == case["n_parameters"]
    assert annotated["state"].tolist() == expected["state"].tolist()
    for state in model.states:
        np.testing.assert_allclose(annotated[f"p_{state}"], expected[f"p_{state}"], atol=1e-5)
    for stream, distribution in case["model"]["streams"].items():
        # The peer's conventions differ at point masses, below a one_mass, and in the far tails.
        comparable = expected[f"residual_{stream}"].abs() < 5
        comparable &= ~((table[stream] == 0) & ("zero_mass" in distribution))
        if "one_mass" not in distribution:
            ours, theirs = (
                each[f"residual_{stream}"][comparable] for each in (annotated, expected)
            )
            np.testing.assert_allclose(ours, theirs, atol=1e-3)
        assert np.isfinite(annotated[f"residual_{stream}"]).equals(table[stream].notna())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_without_starting_values(shared, name, seed):
    model, table, case = reference_case(shared, name)
    result = gh.fit(model, table, seed=seed)
    assert result.converged
    assert result.log_likelihood > case["log_likelihood"] - 0.01
    if result.log_likelihood < case["log_likelihood"] + 0.01 and case["standard_errors"]:
        expected = pd.Series(case["standard_errors"])
        np.testing.assert_allclose(result.coefficients["se"][expected.index], expected, rtol=0.05)


def test_the_elephant_is_encamped_for_74_percent_of_steps(shared):
    model, table, _ = reference_case(shared, "elephant_full")
    assert round(gh.fit(model, table).activity_budget().loc["encamped", "estimate"], 2) == 0.74


@pytest.mark.parametrize(("mixtures", "stored", "count"), [(2, -18481.29, 85), (3, -18445.14, 98)])
def test_pilot_whale_mixtures(shared, mixtures, stored, count):
    model, table, _ = reference_case(shared, "pilot_whale")
    result = gh.fit(model.replace(mixtures=mixtures), table)
    assert result.converged
    assert result.n_parameters == count
    assert result.log_likelihood > stored - 0.01


@pytest.fixture
def penalised(shared):
    case = json.loads((shared / "reference" / "penalised_elephant_seal.json").read_text())
    return case, pd.read_csv(shared / "reference" / case["table"])


def test_random_intercepts(penalised):
    case, table = penalised
    model = gh.Model(["slow", "fast"], {"step": gh.Gamma()}, "re(id)", "stationary")
    expected = list(case["random_intercepts"]["standard_deviations"].values())
    np.testing.assert_allclose(gh.fit(model, table).penalised_terms["sd"], expected, rtol=0.25)


def test_smooth_means(penalised):
    case, table = penalised
    model = gh.Model(["slow", "fast"], {"step": gh.Gamma(mean="s(months)")}, initial="stationary")
    curves = gh.fit(model, table).parameters({"months": case["smooth"]["months"]})["estimate"]
    for state in model.states:
        expected = case["smooth"][f"mean_step_{state}"]
        np.testing.assert_allclose(curves[f"step.mean[{state}]"], expected, rtol=0.1)
