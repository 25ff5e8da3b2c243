"""The recursions against enumeration of every state path, and at the limits of floating point."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import geohmm as gh
from tests import oracle


def small_table(rng, rows, states):
    table = pd.DataFrame(
        {
            "z": rng.normal(size=rows),
            "step": rng.gamma(2, 1, rows),
            "angle": rng.uniform(-3, 3, rows),
            "dives": rng.poisson(1.5, rows).astype(float),
            "known": np.where(rng.random(rows) < 0.15, rng.choice(states, rows), None),
        }
    )
    for stream in ("step", "angle", "dives"):
        table.loc[rng.random(rows) < 0.2, stream] = np.nan
    return table


@pytest.mark.parametrize("seed", range(21))
def test_likelihood_probabilities_and_path_equal_enumeration(seed):
    rng = np.random.default_rng(seed)
    count = 1 + seed % 7
    states = [f"s{k}" for k in range(count)]
    streams = {"step": gh.Gamma(mean="z"), "angle": gh.VonMises(mean="z"), "dives": gh.Poisson()}
    start = ["z", "stationary", "uniform"][seed % 3]
    model = gh.Model(states, streams, "z", start, known_states="known")
    segments = [small_table(rng, rows, states) for rows in (7 if count < 5 else 5, 1, 3)]
    table = pd.concat(segments, keys=range(3), names=["segment"]).reset_index(level=0)
    coefficients = oracle.random_coefficients(model, table, rng)

    result = gh.evaluate(model, table, coefficients)
    annotated, total = result.annotate(), 0.0
    for number, segment in enumerate(segments):
        paths, weights = oracle.paths(model, segment, coefficients)
        own = annotated[annotated["segment"] == number]
        total += np.log(weights.sum())
        assert weights[(paths == own["state"].cat.codes.to_numpy()).all(axis=1)] == pytest.approx(
            weights.max(), rel=1e-12
        )
        for k, state in enumerate(states):
            expected = weights @ (paths == k) / weights.sum()
            np.testing.assert_allclose(own[f"p_{state}"], expected, atol=1e-12)
    assert result.log_likelihood == pytest.approx(total, abs=1e-10)


def test_residuals_condition_on_the_rows_before_only():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=6), "z": rng.normal(size=6)})
    model = gh.Model(["a", "b"], {"x": gh.Normal()}, transitions="z")
    coefficients = oracle.random_coefficients(model, table, rng)
    residuals = gh.evaluate(model, table, coefficients).annotate()["residual_x"]
    means, sds = ([coefficients[f"x.{p}[{s}]:Intercept"] for s in "ab"] for p in ("mean", "sd"))
    for t in range(6):
        past = table.iloc[: t + 1].assign(x=[*table["x"][:t], np.nan])
        paths, weights = oracle.paths(model, past, coefficients)
        below = stats.norm.cdf(table["x"][t], means, np.exp(sds))[paths[:, -1]]
        assert residuals[t] == pytest.approx(special.ndtri(weights @ below / weights.sum()))


def normal_pair(gap):
    return {
        "x.mean[a]:Intercept": 0.0,
        "x.mean[b]:Intercept": gap,
        "x.sd[a]:Intercept": 0.0,
        "x.sd[b]:Intercept": 0.0,
        "transition[a -> b]:Intercept": -2.0,
    }


def test_an_observation_wildly_improbable_in_every_state_stays_finite():
    model = gh.Model(["a", "b"], {"x": gh.Normal()}, initial="uniform")
    coefficients = {**normal_pair(5.0), "transition[b -> a]:Intercept": -2.0}
    result = gh.evaluate(model, pd.DataFrame({"x": [0, 0, 1e9, 5, 0, 0]}), coefficients)
    annotated = result.annotate()
    assert result.log_likelihood == pytest.approx(-0.5 * (1e9 - 5) ** 2)
    assert "".join(annotated["state"]) == "aabbaa"
    assert np.isfinite(annotated[["p_a", "p_b", "residual_x"]]).all(axis=None)


@pytest.mark.parametrize("x", [[0, 60, 0, 0, 0], [60, 60, 0], [60, 0, 0, 0, 60, 60]])
def test_paths_that_underflow_are_not_lost_when_a_state_cannot_be_returned_to(x):
    model = gh.Model(["a", "b"], {"x": gh.Normal()}, "1", "uniform", ["transition[b -> a] = 0"])
    table, leave = pd.DataFrame({"x": np.array(x, float)}), special.expit(-2.0)
    in_a, in_b = stats.norm.logpdf(x), stats.norm.logpdf(x, 60)
    by_stay = [in_b.sum() + np.log(0.5 + 0.5 * leave)] + [
        in_a[:k].sum()
        + in_b[k:].sum()
        + np.log(0.5 * (1 - leave) ** k * (leave if k < len(x) else 1))
        for k in range(1, len(x) + 1)
    ]
    result = gh.evaluate(model, table, normal_pair(60.0))
    assert result.log_likelihood == pytest.approx(special.logsumexp(by_stay), abs=1e-9)
    still_a = special.softmax(by_stay)[::-1].cumsum()[::-1][1:]
    np.testing.assert_allclose(result.annotate()["p_a"], still_a, atol=1e-10)

    objective = oracle.objective_of(model, table)
    free = objective.space.from_user(np.array(list(normal_pair(60.0).values())))
    steps = 1e-6 * np.eye(len(free))
    slopes = [(objective(free + h).value - objective(free - h).value) / 2e-6 for h in steps]
    np.testing.assert_allclose(objective(free).gradient, slopes, rtol=1e-5, atol=1e-4)


def test_ten_million_steps_in_one_segment():
    x = np.tile(np.random.default_rng(0).normal(size=1000), 10_000)
    model = gh.Model(["a", "b"], {"x": gh.Normal()}, initial="uniform")
    coefficients = {**normal_pair(1e-9), "transition[b -> a]:Intercept": -1.0}
    result = gh.evaluate(model, pd.DataFrame({"x": x}), coefficients)
    assert result.log_likelihood == pytest.approx(
        10_000 * stats.norm.logpdf(x[:1000]).sum(), rel=1e-9
    )
