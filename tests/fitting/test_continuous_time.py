import json
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm, logm, null_space

import geohmm as gh
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.likelihood.log_likelihood import Likelihood

STATES = ["a", "b", "c"]


def table(size, seed=0):
    rng = np.random.default_rng(seed)
    names = ["dx", "dy", "temp", "wind_dx", "wind_dy", "food_dx", "food_dy"]
    rows = pd.DataFrame(rng.normal(size=(size, len(names))), columns=names)
    rows = rows.assign(id=np.arange(size) // (size // 2), dives=rng.poisson(2, size) * 1.0)
    rows["duration"] = rng.choice([0.01, 0.5, 1.0, 30.0], size)
    rows.loc[[size // 2 - 1, size - 1], ["duration", "dx", "dy", "dives"]] = np.nan
    return rows


def somewhere(model, rows):
    names = set_up(model, rows)[0].names
    return dict(zip(names, np.random.default_rng(2).normal(0, 0.5, len(names)), strict=True))


def walk_model(**options):
    streams = {"move": gh.RandomWalk(drift="wind", langevin={"b": "food"}), "dives": gh.Poisson()}
    return gh.Model(STATES, streams, transitions="temp", time="continuous", **options)


def generator(c, temp):
    rates = np.zeros((3, 3))
    for (i, a), (j, b) in product(enumerate(STATES), repeat=2):
        name = f"transition[{a} -> {b}]"
        if f"{name}:temp" in c:
            rates[i, j] = np.exp(c[f"{name}:Intercept"] + c[f"{name}:temp"] * temp)
    return rates - np.diag(rates.sum(axis=1))


def density(c, row, state):
    if np.isnan(row.dx):
        return 1.0
    sd, d = np.exp(c[f"move.sd[{state}]:Intercept"]), row.duration
    mean = d * c[f"move.drift_wind[{state}]:Intercept"] * np.array([row.wind_dx, row.wind_dy])
    weight = c.get(f"move.langevin_food[{state}]:Intercept", 0)
    mean += d * sd**2 / 2 * weight * np.array([row.food_dx, row.food_dy])
    dives = stats.poisson.pmf(row.dives, d * np.exp(c[f"dives.rate[{state}]:Intercept"]))
    return stats.norm.pdf([row.dx, row.dy], mean, sd * d**0.5).prod() * dives


def every_path(c, rows, stationary):
    rows = list(rows.itertuples())
    first = np.exp([0, *(c.get(f"initial[{s}]:Intercept", 0) for s in "bc")])
    first = null_space(generator(c, rows[0].temp).T)[:, 0] if stationary else first
    moves = [expm(generator(c, b.temp) * a.duration) for a, b in pairwise(rows)]
    densities = np.array([[density(c, row, state) for state in STATES] for row in rows])
    paths = np.array(list(product(range(3), repeat=len(rows))))
    joint = first[paths[:, 0]] / first.sum() * densities[range(len(rows)), paths].prod(axis=1)
    for t, matrix in enumerate(moves):
        joint = joint * matrix[paths[:, t], paths[:, t + 1]]
    return paths, joint


@pytest.mark.parametrize(
    "options", [{}, {"initial": "stationary"}, {"constraints": ["transition[a -> c] = 0"]}]
)
def test_likelihood_and_states_agree_with_enumeration(options):
    rows, model = table(12), walk_model(**options)
    c = somewhere(model, rows)
    result = gh.evaluate(model, rows, c)
    decoded = result.annotate()
    for animal, own in rows.groupby("id"):
        paths, joint = every_path(c, own, "initial" in options)
        assert result.score(rows)[animal] == pytest.approx(np.log(joint.sum()), abs=1e-9)
        assert list(decoded["state"].cat.codes[own.index]) == list(paths[joint.argmax()])
        np.testing.assert_allclose(decoded["p_b"][own.index], joint @ (paths == 1) / joint.sum())
    assert result.log_likelihood == pytest.approx(result.score(rows).sum())


@pytest.mark.parametrize(
    "model",
    [
        walk_model(),
        walk_model(initial="stationary", constraints=["transition[a -> c] = 0"]),
        walk_model(mixtures=2),
        gh.Model(2, {"move": gh.RandomWalk(sd="temp")}, "temp", "stationary", time="continuous"),
        gh.Model(2, {"move": gh.RandomWalk(langevin="food", error=0.5)}, time="continuous"),
        gh.Model(2, {"move": gh.RandomWalk(drift="wind", error="temp")}, time="continuous"),
        gh.Model(2, {"dx": gh.RandomWalk("dx"), "dives": gh.Poisson(zero_mass=True)}),
    ],
)
def test_gradient_agrees_with_differences(model):
    setup, rows = set_up(model, table(40))
    likelihood = Likelihood(setup.space, rows)
    at = np.random.default_rng(3).normal(0, 0.4, likelihood.size)
    steps = 1e-6 * np.eye(len(at))
    expected = [(likelihood.value(at + h) - likelihood.value(at - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(likelihood(at).gradient, expected, rtol=1e-5, atol=1e-5)


def test_equal_intervals_give_the_discrete_model():
    parameters = {"move.sd": [1, 6], "transition": [[0.9, 0.1], [0.25, 0.75]]}
    discrete = gh.Model(2, {"move": gh.RandomWalk()}, initial="stationary")
    rows = gh.simulate(discrete, 800, parameters=parameters, seed=0)[["dx", "dy"]]
    by_step = gh.fit(discrete, rows)
    by_hour = gh.fit(discrete.replace(time="continuous"), rows.assign(duration=4.0))
    assert by_hour.log_likelihood == pytest.approx(by_step.log_likelihood, abs=1e-6)
    numbers = ["estimate", "se", "lower", "upper"]
    over_a_step = by_hour.transitions(span="4h")[numbers]
    np.testing.assert_allclose(over_a_step, by_step.transitions()[numbers], rtol=1e-3)
    np.testing.assert_allclose(by_hour.stationary()[numbers], by_step.stationary()[numbers], 1e-3)
    matrix = by_step.transitions()["estimate"].to_numpy().reshape(2, 2)
    rates = logm(matrix)[[0, 1], [1, 0]] / 4
    np.testing.assert_allclose(by_hour.transitions()["estimate"], rates, rtol=1e-3)
    np.testing.assert_allclose(by_hour.mean_stays()["estimate"], 1 / rates, rtol=1e-3)
    np.testing.assert_allclose(by_step.mean_stays()["estimate"], 1 / (1 - matrix.diagonal()))
    sds = [each.parameters()["estimate"].iloc[:2] for each in (by_step, by_hour)]
    np.testing.assert_allclose(sds[0], 2 * sds[1], rtol=1e-4)


def test_sea_lions_reach_the_peer(shared):
    folder = shared / "reference" / "extensions"
    case = json.loads((folder / "continuous_sea_lions.json").read_text())
    model, rows = gh.Model.from_dict(case["model"]), pd.read_csv(folder / case["table"])
    at_peer = gh.evaluate(model, rows, case["coefficients"]).log_likelihood
    assert at_peer == pytest.approx(case["log_likelihood"], abs=1e-7)
    for seed in range(5):
        result = gh.fit(model, rows, seed=seed)
        assert result.converged and result.n_parameters == case["n_parameters"]
        assert result.log_likelihood > case["log_likelihood"] - 1e-5
    assert "long_intervals" in [note.code for note in result.notes]
    assert "Mean stays in hours" in result.summary()
    assert result.annotate()["residual_move"].min() > -6  # though 241 fixes repeat the last


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dwell": "poisson"}, "dwell= counts steps"),
        ({"selection": "temp"}, "langevin="),
        ({"time": "continous"}, "Did you mean 'continuous'"),
        ({"constraints": ["transition[a -> a] = 1"]}, "only rates of leaving 'a'"),
        ({"constraints": ["transition[a -> b] = -1"]}, "between 0 and inf"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, words):
    with pytest.raises(gh.GeohmmError, match=words):
        gh.fit(walk_model().replace(**options), table(40))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rows: rows.drop(columns="duration"), "interval='irregular'"),
        (lambda rows: rows.drop(columns="wind_dx"), "displacements=True"),
        (lambda rows: rows.assign(duration=rows["duration"].mask(rows.index == 3)), "row 3"),
        (lambda rows: rows.assign(duration=rows["duration"].mask(rows.index == 4, 0)), "row 4"),
        (lambda rows: rows.assign(duration=pd.Timedelta("1h")), "in hours"),
        (lambda rows: rows.assign(dx=rows["dx"].mask(rows.index == 2)), "some of its columns"),
    ],
)
def test_bad_tables_are_refused(spoil, words):
    with pytest.raises(gh.GeohmmError, match=words):
        gh.fit(walk_model(), spoil(table(40)))


def test_imputations_are_refused():
    with pytest.raises(gh.GeohmmError, match="cannot be combined with time='continuous'"):
        gh.fit_imputations(walk_model(), [table(40), table(40, 1)])


def test_the_first_row_has_the_initial_distribution_itself():
    model = walk_model(known_states="seen", constraints=["initial[a] = 1"])
    with pytest.raises(gh.GeohmmError, match="known state 'b' at row 0 is impossible"):
        gh.fit(model, table(40).assign(seen=["b"] + [""] * 39))


def test_a_count_without_a_duration_is_left_out_aloud():
    rows, model = table(12), walk_model()
    c = somewhere(model, rows)
    with pytest.warns(gh.GeohmmWarning, match="2 values on last rows"):
        counted = gh.evaluate(model, rows.fillna({"dives": 3}), c)
    assert counted.log_likelihood == gh.evaluate(model, rows, c).log_likelihood
