"""Inference beside random effects. One normal state is a linear mixed model, with exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geohmm as gh
from tests import oracle

ANIMALS, ROWS = 6, 200
MODEL = gh.Model(["only"], {"y": gh.Normal(mean="sex + x + re(id)")})


def herd(seed=0, sd=0.5, noise=0.0):
    rng, animal = np.random.default_rng(seed), np.arange(ANIMALS * ROWS) // ROWS
    x = np.tile(np.linspace(-1, 1, ROWS), ANIMALS)
    y = rng.normal(animal % 2 + 0.3 * x + rng.normal(0, sd, ANIMALS)[animal])
    y += np.random.default_rng(int(noise * 1e6)).normal(0, noise, len(y))
    return pd.DataFrame({"id": animal, "sex": animal % 2, "x": x, "y": y})


@pytest.fixture(scope="module")
def result():
    return gh.fit(MODEL, herd())


def test_a_contrast_between_animals_is_the_t_test_of_their_means(result):
    means = herd().groupby("id")["y"].mean()
    exact = stats.ttest_ind(means[1::2], means[::2])
    found = result.coefficients.loc["y.mean[only]:sex", ["lower", "upper"]]
    np.testing.assert_allclose(found, exact.confidence_interval(), rtol=0.02)
    tests = result.wald_tests().loc["y.mean[only]"]
    assert tests.index.tolist() == ["sex", "x"]
    assert tests.loc["sex", "df_denominator"] == pytest.approx(4, rel=0.02)
    assert tests.loc["sex", "p_value"] == pytest.approx(exact.pvalue, rel=0.05)
    assert tests.loc["x", "df_denominator"] > 1000


def test_the_limits_of_an_sd_are_where_the_restricted_likelihood_falls(result):
    means = herd().groupby("id")["y"].mean()
    spread = (means[::2].var() + means[1::2].var()) / 2
    within = result.parameters().loc["y.sd[only]", "estimate"] ** 2 / ROWS
    ratios = spread / (result.penalised_terms[["lower", "upper"]].iloc[0] ** 2 + within)
    np.testing.assert_allclose(4 * (ratios - 1 - np.log(ratios)), 3.8415 * 13 / 12, rtol=0.03)


def test_an_sd_estimated_at_zero_keeps_honest_intervals():
    table = herd()
    table["y"] -= table.groupby("id")["y"].transform("mean")
    result = gh.fit(MODEL, table)
    term, effects = result.penalised_terms.iloc[0], result.random_effects
    assert term["lower"] == 0 and term["sd"] < 0.01 < term["upper"] < 0.2
    assert np.isfinite(effects[["lower", "upper"]]).all().all()
    assert result.wald_tests()["df_denominator"].iloc[0] == pytest.approx(4, rel=0.05)


def test_the_marginal_likelihood_is_the_integral(result):
    table, b = herd(), result.coefficients["estimate"]
    mean = b.iloc[0] + b["y.mean[only]:sex"] * table["sex"] + b["y.mean[only]:x"] * table["x"]
    sd = result.parameters().loc["y.sd[only]", "estimate"]
    covariance = sd**2 * np.eye(ROWS) + result.penalised_terms["sd"].iloc[0] ** 2
    errors = (table["y"] - mean).to_numpy().reshape(ANIMALS, ROWS)
    exact = stats.multivariate_normal(cov=covariance).logpdf(errors).sum()
    assert result.marginal_log_likelihood == pytest.approx(exact, abs=0.01)
    assert result.aic == pytest.approx(-2 * exact + 2 * 5, abs=0.02)


def test_compare_sees_an_effect_between_animals():
    table = herd(sd=0.15)
    without = gh.fit(MODEL.replace(streams={"y": gh.Normal(mean="x + re(id)")}), table)
    found = gh.compare(without=without, full=gh.fit(MODEL, table))
    assert found.loc["without", "delta_aic"] > 8
    assert np.ptp(found["conditional_aic"]) < 2


def test_pooled_fits_allow_for_the_sds_and_the_imputations(tmp_path):
    tables = [herd(noise=0.5 + k / 1000) for k in range(4)]
    pooled, one = gh.fit_imputations(MODEL, tables, restarts=0), gh.fit(MODEL, tables[0])
    freedom = pooled.wald_tests("term")["df_denominator"]
    assert 3.5 < freedom["sex"] < 4.5
    assert freedom["x"] < 1000
    np.testing.assert_allclose(pooled.penalised_terms, one.penalised_terms, rtol=0.15)
    loaded = gh.load(gh.save(pooled, tmp_path / "a.geohmm"))
    pd.testing.assert_frame_equal(loaded.wald_tests(), pooled.wald_tests())


def test_a_term_of_several_columns_in_several_parameters():
    table = oracle.two_state_table().assign(kind=lambda t: np.resize(list("pqr"), len(t)))
    model = oracle.walk(step=gh.Gamma(mean="kind"), transitions="z")
    result = gh.fit(model, table, restarts=0)
    own = result.coefficients["estimate"].filter(like="kind")
    squares = own @ np.linalg.solve(result.covariance.loc[own.index, own.index], own)
    found = result.wald_tests("term").loc["kind"]
    assert (found["df"], found["df_denominator"]) == (4, np.inf)
    assert found["p_value"] == pytest.approx(stats.chi2(4).sf(squares))
    tied = model.replace(constraints=["transition[a -> b]:z = transition[b -> a]:z"])
    assert gh.fit(tied, table, restarts=0).wald_tests("term").loc["z", "df"] == 1
    assert gh.fit(oracle.walk(), table, restarts=0).wald_tests().empty
    with pytest.raises(gh.GeohmmError, match="by="):
        result.wald_tests("state")


def test_an_animal_keeps_its_effect_when_its_id_comes_as_text(result):
    assert result.score(herd().astype({"id": str})).sum() == pytest.approx(result.log_likelihood)
    own, text, none = (result.parameters(at)["estimate"] for at in ({"id": 3}, {"id": "3"}, None))
    assert own.iloc[0] == text.iloc[0] != none.iloc[0]


def test_a_prediction_for_an_unknown_animal_says_so(result):
    with pytest.warns(gh.GeohmmWarning, match="never saw 33 in 'id'"):
        unknown = result.parameters({"id": 33})
    assert unknown["estimate"].equals(result.parameters()["estimate"])
