"""The sampler against a dense posterior, and against its own prior (Geweke 2004)."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geohmm as gh
from geohmm.covariates.source import Reading, Source
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.likelihood.objective import Objective
from geohmm.joint import hamiltonian, moves, track_density
from geohmm.joint.forms import Tabulator
from geohmm.joint.iteration import iterate, retune
from geohmm.joint.priors import Prior
from geohmm.joint.setting_out import FixOptions, set_out
from geohmm.joint.stretches import PASSES
from geohmm.joint.walker import Walker

pytestmark = pytest.mark.filterwarnings("ignore::geohmm.GeohmmWarning")
STATES = ["slow", "fast"]
MOVES = np.array([[0.7, 0.3], [0.4, 0.6]])
STEPS = {
    "Gamma": (
        {"mean": [2, 5], "sd": [1.2, 2]},
        lambda m, s: stats.gamma((m / s) ** 2, 0, s * s / m),
    ),
    "Weibull": ({"shape": [1.7, 3], "scale": [2, 5]}, lambda k, s: stats.weibull_min(k, 0, s)),
    "LogNormal": (
        {"location": [0.5, 1.5], "scale": [0.6, 0.4]},
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
    ),
}
TURNS = {
    "VonMises": ([0.5, 2.0], lambda x, k: stats.vonmises.pdf(x, k)),
    "WrappedCauchy": ([0.2, 0.6], lambda x, k: stats.wrapcauchy.pdf(x % (2 * np.pi), k)),
}


def phases(z, r, t, w, bridge, pause):
    """A fix's chance, centre and added variance: under way, waiting and arrived."""
    before, after = (r[k] if 0 <= k < len(r) else 1e30 for k in (t - 1, t + 1))
    waiting = pause * (1 - w) / (1 + (3 * before / r[t]) ** 2)
    arrived = pause * w / (1 + (3 * after / r[t]) ** 2) * (1 - waiting)
    return [
        (1 - waiting - arrived, (1 - w) * z[t] + w * z[t + 1], bridge * r[t] ** 2),
        (waiting, z[t], (w * before) ** 2 / 2),
        (arrived, z[t + 1], ((1 - w) * after) ** 2 / 2),
    ]


def distance(x, y, xx, xy, yy, place, more):
    """A fix's squared Mahalanobis distance from a place, and its covariance's determinant."""
    x, y, xx, yy = x - place.real, y - place.imag, xx + more, yy + more
    return x * x / xx + (y - x * xy / xx) ** 2 / (yy - xy * xy / xx), xx * yy - xy * xy


@pytest.mark.parametrize(
    ("step", "turn"),
    [("Gamma", "VonMises"), ("Weibull", "WrappedCauchy"), ("LogNormal", "VonMises")],
)
def test_local_moves_match_a_dense_posterior(step, turn):
    """The middle one of five positions, and the states of its two steps. One fix is Student's."""
    (values, lengths), (kappas, turns), means = STEPS[step], TURNS[turn], [2.0, 0.3]
    fixed = values.items(), {"concentration": kappas, "mean": means}.items()
    constraints = [
        f"{name}.{parameter}[{state}] = {value}"
        for name, items in zip(("step", "angle"), fixed, strict=True)
        for parameter, own in items
        for state, value in zip(STATES, own, strict=True)
    ]
    streams = {"step": getattr(gh, step)(), "angle": getattr(gh, turn)(mean="1")}
    table = pd.DataFrame({"step": np.arange(1.0, 6), "angle": 0.1})
    setup, rows = set_up(gh.Model(STATES, streams, constraints=constraints), table)
    forms = Tabulator(setup.structure, rows).forms(setup.space.to_user(np.zeros(setup.space.size)))
    z, states = (
        np.array([-1 - 0.4j, 0, 2 + 1j, 5 + 1j, 6 + 1.5j]),
        np.array([1, 0, 0, 1, 1], np.int8),
    )
    given = np.array([[0.6, 1, 2, 2, 0.9, 1, 0.02, 0.9, 0], [0.2, 3, -2, 1.5, -0.5, 1, 0.05, 1, 3]])
    fixes = np.pad(given, [(0, 0), (0, track_density.FIX_WIDTH - given.shape[1])])
    fixes[:, track_density.WEIGHT] = 1
    weights = np.array([[1, 1], [1, 0.5], [0.8, 1], [1, 1], [1, 1.0]])
    metric, slots = np.tile([1.1, 0.05 + 0.1j], (5, 1)), np.array([0, 0, 1, 2, 2, 2])
    scene = track_density.Density(
        metric, slots, fixes, forms, MOVES[None], weights, np.full((1, 2), 0.5)
    )

    axis = np.arange(-7, 11, 0.06) + 0.013
    grid = (axis[:, None] + 1j * axis).ravel()
    track = [np.broadcast_to(each, grid.shape) for each in (z[0], z[1], grid, z[3], z[4])]
    ground = 1.1 * np.diff(track, axis=0) + (0.05 + 0.1j) * np.diff(track, axis=0).conj()
    seen = 1.0
    for t, (w, *fix, bridge, pause, freedom) in enumerate(given, start=1):
        either = 0.0
        for chance, place, more in phases(track, abs(ground), t, w, bridge, pause):
            square, determinant = distance(*fix, place, more)
            twice = (freedom + 2) * np.log1p(square / freedom) if freedom else square
            either = either + chance * np.exp(-twice / 2) / np.sqrt(determinant)
        seen = seen * either
    dense = np.zeros((2, 2, len(grid)))
    for a, b in itertools.product(range(2), repeat=2):
        dense[a, b] = seen * MOVES[1, a] * MOVES[a, b] * MOVES[b, 1] * weights[1, a] * weights[2, b]
        for t, k in ((1, a), (2, b), (3, 1)):
            own = lengths(*(each[k] for each in values.values()))
            dense[a, b] *= own.pdf(abs(ground[t])) / abs(ground[t])
            dense[a, b] *= turns(np.angle(ground[t] / ground[t - 1]) - means[k], kappas[k])
    dense /= dense.sum()

    passes = np.tile(PASSES, (6, 1))
    stretch, seed, drawn = np.array([[2, 3, 0, 4, 0]]), np.array([1], np.uint64), []
    scratch = np.empty(5), np.zeros(moves.WORK_SHAPE), np.empty((50, 2))
    w, *fix, bridge, pause, freedom = given[1].tolist()
    for gamma in np.random.default_rng(0).standard_gamma(freedom / 2 + 1, 10_000):
        d = z[1:] - z[:-1]
        options = phases(z.tolist(), abs(1.1 * d + (0.05 + 0.1j) * d.conj()), 2, w, bridge, pause)
        square = distance(*fix, *options[int(fixes[1, track_density.PHASE])][1:])[0]
        fixes[1, track_density.WEIGHT] = 2 * gamma / (freedom + square)
        moves.move_stretches(scene, z, states, stretch, seed, passes, 0, *scratch)
        drawn.append((z[2], states[1], states[2]))
    place, first, second = np.array(drawn).T
    shares = np.bincount((2 * first + second).real.astype(int)) / len(drawn)
    assert shares == pytest.approx(dense.sum(axis=2).ravel(), abs=0.014)
    cells = [-np.inf, 0.043, 1.003, 2.023, 3.043, np.inf]
    wanted = np.histogram2d(grid.real, grid.imag, [cells] * 2, weights=dense.sum(axis=(0, 1)))[0]
    found = np.histogram2d(place.real, place.imag, [cells] * 2)[0] / len(drawn)
    assert found == pytest.approx(wanted, abs=0.011)


def test_a_bias_crosses_the_flat_tail_of_its_density():
    """Turns that all face a goal fit any large weight alike, so there the prior decides."""
    rng = np.random.default_rng(0)
    goal = rng.uniform(-2, 2, 30)
    table = pd.DataFrame({"angle": rng.vonmises(goal, 4), "goal": goal})
    streams = {"angle": gh.VonMises(toward="goal")}
    model = gh.Model(["a"], streams, constraints=["angle.concentration[a] = 4"])
    setup, rows = set_up(model, table)
    objective, entries = Objective(setup.space, rows), hamiltonian.bias_entries(setup.space)
    prior, drawn = Prior(np.array([[0.01]]), np.zeros(1), np.zeros((0, 2))), [np.array([0.3])]
    for _ in range(600):
        drawn.append(hamiltonian.scale_biases(objective, prior, drawn[-1], entries, rng))
    weights = np.arange(0.05, 50, 0.1)
    means = np.angle(1 + weights[:, None] * np.exp(1j * goal))
    dense = np.exp(4 * np.cos(table["angle"].to_numpy() - means).sum(axis=1) - weights**2 / 200)
    wanted = np.average(np.log(weights), weights=dense)
    assert np.log(drawn[20:]).mean() == pytest.approx(wanted, abs=0.12)


class Ripples(Source):
    """A field that repeats, so that a flat prior on the first position is a proper one."""

    suffixes = ("", "_angle")

    @staticmethod
    def at(z):
        return np.cos(z.real / 50), 1.5 * np.sin(z.imag / 50)

    def bind(self, surface, cached=False):
        def read(places):
            value, direction = self.at(places.x + 1j * places.y)
            return Reading({"": value}, direction=direction)

        return read


PLAIN = {"step": gh.Gamma(), "angle": gh.VonMises()}
CASES = {
    "plain": gh.Model(STATES, PLAIN),
    "following": gh.Model(
        STATES,
        {"step": gh.Gamma(mean="ripples"), "angle": gh.VonMises(toward={"fast": "ripples_angle"})},
        transitions="ripples",
    ),
}
CENTRES = {"step.mean[slow]": 3.0, "step.sd[slow]": 2.0, "step.mean[fast]": 4.5}
CENTRES |= {"step.sd[fast]": 3.9, "angle.concentration[fast]": 0.7}
ROWS, PRIOR_SD = 9, 0.25


def simulate(value, rng):
    """A track and its states at the coefficients `value(name)`, from the definitions alone."""
    z, states, heading = [complex(*rng.uniform(0, 100 * np.pi, 2))], [], None
    state = int(rng.random() < 1 / (1 + np.exp(-value("initial[fast]:Intercept"))))
    for _ in range(ROWS):
        ripple, direction = Ripples.at(z[-1])

        def predictor(name, ripple=ripple):
            return value(f"{name}:Intercept") + value(f"{name}:ripples") * ripple

        logit = predictor(f"transition[{STATES[state]} -> {STATES[1 - state]}]")
        state = 1 - state if rng.random() < 1 / (1 + np.exp(-logit)) else state
        mean, sd = (np.exp(predictor(f"step.{each}[{STATES[state]}]")) for each in ("mean", "sd"))
        if heading is None:
            heading = rng.uniform(-np.pi, np.pi)
        else:
            bias = value(f"angle.mean[{STATES[state]}]:ripples_angle") * np.exp(1j * direction)
            kappa = np.exp(predictor(f"angle.concentration[{STATES[state]}]"))
            heading = rng.vonmises(np.angle(np.exp(1j * heading) + bias), kappa)
        z.append(z[-1] + rng.gamma((mean / sd) ** 2, sd * sd / mean) * np.exp(1j * heading))
        states.append(state)
    return np.array(z[:-1]), np.array(states)


def features(z, states, user, logs):
    d, (ripple, direction) = np.diff(z), Ripples.at(z[:-1])
    fast, size = states[:-1] == 1, np.log(abs(d))
    along = [fast, size, size**2, fast * size, np.cos(np.angle(d[1:] / d[:-1])), ripple * size]
    along += [ripple * fast, fast * np.cos(np.angle(d) - direction), np.diff(states) != 0]
    return [*map(np.mean, along), size[~fast].sum() * user[0], *user, *user**2, *logs, *logs**2]


def geweke_scores(case, replicates, seed=3):
    """What gave the fixes is a draw from their posterior, so the sampler must not shift it."""
    rng, model = np.random.default_rng(seed), CASES[case]
    hours = np.array([0, 0.4, 1.3, 1.8, 2.5, 5.2, 5.6, 6.5, 7.1, 8])
    time = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(hours, "h")
    x, y = 1000 + rng.normal(0, 60, (2, len(hours))).cumsum(axis=1)
    fixes = pd.DataFrame({"time": time, "x": x, "y": y, "lc": list("3B3B3BB33B")})
    error = gh.ArgosClass("lc", sd={"3": (30, 15), "B": 60}, bounds={"B": (1, 1e4)}, prior_sd=0.3)
    reading = FixOptions(3600 * 10**9, 0, None, error, None, True, None)
    outset = set_out(model, fixes, {"ripples": Ripples()}, reading, None, 2, 0)
    space, scatter = outset.target.setup.space, outset.target.scatter
    names = outset.target.setup.names

    def usual(name):
        parameter, term = name.split(":")
        return CENTRES.get(parameter, -0.8 * ("->" in name)) if term == "Intercept" else 0.7

    centre, jacobian = np.array(list(map(usual, names))), space.jacobian(np.zeros(space.size))
    prior = Prior(
        jacobian.T @ jacobian / PRIOR_SD**2,
        jacobian.T @ centre / PRIOR_SD**2,
        np.zeros((0, space.size + 1)),
    )
    scatter.scales[:3] = [replace(each, prior_sd=0.3) for each in scatter.scales[:3]]
    scatter.scales[1] = replace(scatter.scales[1], usual=1.0)

    def from_the_prior():
        user = rng.normal(centre, PRIOR_SD)
        named = dict(zip(names, user, strict=True))
        z, states = simulate(lambda name: named.get(name, 0.0), rng)
        logs = rng.normal(scatter.usual, 0.3)
        logs[1] = -abs(logs[1])  # the pause is a probability
        return z, states, user, logs

    def measured(z, states, user, logs):
        return features(z, states, user - centre, logs - scatter.usual)

    target, place, changes = replace(outset.target, prior=prior), outset.places[0], []
    place.widths[1:], place.free = 0.3, space.pull(space.from_user(centre))
    retune(Walker(target, place, outset.follower, rng))
    place.short = np.array(25.0)
    for _ in range(replicates):
        place.z, states, user, place.logs = from_the_prior()
        before = measured(place.z, states, user, place.logs)
        bridge, pause, freedom = np.exp(place.logs[:3])
        errors = scatter.table(place.logs)[:, [track_density.XX, track_density.YY]]
        for i, (t, w) in enumerate(zip(scatter.rows, scatter.shares, strict=True)):
            own = w * (1 - w) * bridge**2, pause * (0 < w < 1)
            options = phases(place.z, abs(np.diff(place.z)), t, w, *own)
            _, middle, more = options[rng.choice(3, p=[each[0] for each in options])]
            sds = np.sqrt((errors[i] + more) * freedom / rng.chisquare(freedom))
            scatter.positions[i] = middle + rng.normal(0, sds) @ [1, 1j]
        place.free = space.pull(space.from_user(user))
        place.anchor = np.interp(np.arange(ROWS), hours, scatter.positions)
        walker = Walker(target, place, outset.follower, rng)
        for number in range(4):
            iterate(walker, number)
        after = measured(place.z, walker.states, space.to_user(place.free), place.logs)
        changes.append(np.subtract(after, before))
    return np.mean(changes, axis=0) / stats.sem(changes)


@pytest.mark.parametrize(("case", "replicates"), [("plain", 120), ("following", 30)])
def test_the_whole_sampler_keeps_to_the_prior(case, replicates):
    assert np.abs(geweke_scores(case, replicates)).max() < 3.8
