"""Rare transitions that are open only in a window of a covariate."""

import numpy as np
import pandas as pd
import pytest

import geohmm as gh
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.search.gates import Gates
from geohmm.fitting.search.starts import Starts

MODEL = gh.Model(["a", "b"], {"x": gh.Normal()}, {"a -> b": "cosinor(hour, 24)"}, "uniform")


@pytest.fixture(scope="module")
def misplaced():
    """A simulated chain leaves `a` only near hour 5; the coefficients open it near hour 17."""
    rng, hours, states = np.random.default_rng(0), np.arange(2400) % 24.0, [0]
    for hour, draw in zip(hours[1:], rng.random(len(hours)), strict=False):
        states.append(int(draw < (0.6 if states[-1] else 0.4 * (hour == 5))))
    x = 3.0 * np.array(states) + rng.normal(size=len(hours))
    table = pd.DataFrame({"x": x, "hour": hours + rng.uniform(-0.4, 0.4, len(hours))})
    setup, rows = set_up(MODEL, table)
    gate = [-6.0, *(4 * part(17 * np.pi / 12) for part in (np.cos, np.sin))]
    return Objective(setup.space, rows), setup.space.from_user(np.array([0, 3, 0, 0, *gate, -0.4]))


def test_the_best_lead_is_the_window_in_which_the_chain_moves(misplaced):
    objective, engine = misplaced
    gates = Gates(objective, Starts(objective))
    assert gates.any_at(engine)
    lead = gates.leads(engine)[0]
    _, cosine, sine = objective.space.to_user(lead.engine)[lead.predictor.span]
    assert np.arctan2(sine, cosine) * 12 / np.pi == pytest.approx(5, abs=0.7)
    assert lead.gain > 50
    assert objective(lead.engine).value > objective(engine).value + 50


def test_the_odds_of_moves_add_up_to_the_posterior(misplaced):
    likelihood, engine = misplaced[0].likelihood, misplaced[1]
    odds = likelihood.start(likelihood.chunks[0], engine).odds()
    moves = odds.before[:, None] * odds.matrices[..., odds.entries] * odds.after
    posterior = likelihood.posterior(engine)
    np.testing.assert_allclose(moves.sum(axis=0)[:, 1:], posterior[:, 1:], atol=1e-10)
    np.testing.assert_allclose(moves.sum(axis=1)[:, 1:], posterior[:, :-1], atol=1e-10)


def test_an_occasional_transition_is_tried_as_a_gate(misplaced):
    objective, space = misplaced[0], misplaced[0].space
    gates = Gates(objective, Starts(objective))
    smooth = space.from_user(np.array([0, 3, 0, 0, -2.0, 0.0, 0.5, -0.4]))  # most open at 6
    assert not gates.any_at(smooth)
    (narrowed,) = gates.changes(smooth, 0.0)
    level, cosine, sine = space.to_user(narrowed)[4:7]
    assert gates.any_at(narrowed)
    assert (cosine, level + sine) == pytest.approx((0, -1.5), abs=0.25)


# Starts without slopes end 73 below the second optimum, with states told apart by the hour.
@pytest.mark.parametrize(("count", "seed", "best"), [(3, 2, -182_730.00), (4, 0, -181_567.80)])
def test_the_buffalo_reach_their_best_known_optimum(shared, count, seed, best):
    table = pd.read_csv(shared / "reference" / "extensions" / "buffalo_steps.csv.gz")
    model = gh.Model(count, {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}, "cosinor(hour, 24)")
    assert gh.fit(model, table, seed=seed).log_likelihood > best - 0.01
