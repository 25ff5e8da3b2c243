"""How far a budget may be from the truth: of these very rows, or of other animals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import LEVEL, Estimates
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.likelihood.threads import serial_blas
from geohmm.fitting.results import scores
from geohmm.fitting.results.budgets import Groups

# A long table gets fewer draws and directions, and Student's t allows for that.
_DRAWN_ROWS, _FEWEST_DRAWS, _MOST_DRAWS = 3_000_000, 20, 200
_PASSED_ROWS, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 2_000_000, 10, 80
_MOST_PULLS = 1000
_STEP = 1e-5


class Spread(NamedTuple):
    """One source of error. The squares of its `deviations` add up, along the first axis, to the
    variance of each group's shares, which has these degrees of `freedom`."""

    deviations: Floats
    freedom: Floats | float = np.inf


@dataclass(frozen=True)
class Uncertainty:
    """Shares by group and state: the `expected` ones, and the errors around those.

    `states` is what is unknown of these rows at given coefficients. `limits` are a result's own
    standard errors and limits for these rows, if it has such.
    """

    expected: Floats
    states: Spread
    coefficients: Spread
    limits: Floats | None = None

    def merged(self, sizes: Floats) -> "Uncertainty":
        """That of all the groups as one, given the weight of the rows in each."""

        def mean(shares: Floats) -> Floats:
            weighted = np.where(sizes[:, None] > 0, shares, 0.0) * sizes[:, None]
            return weighted.sum(axis=-2, keepdims=True) / sizes.sum()

        one, other = (Spread(mean(own), free) for own, free in (self.states, self.coefficients))
        return Uncertainty(mean(self.expected), one, other)


def uncertainty_of_fit(
    estimates: Estimates,
    drawn_at: Floats,
    rows: Rows,
    probabilities: Floats,
    groups: Groups,
    n_rows: int = 0,
    seed: int = 0,
) -> Uncertainty:
    """From state sequences drawn given the data, and the delta method for the coefficients.

    Drawing the coefficients too would be wrong for a rare transition, whose logit has a huge
    standard error and next to no effect. The states are `drawn_at` the result of `least_steep`. A
    partition is told the `n_rows` of its study, and draws its states with a `seed` of its own.
    """
    setup, rng, n_rows = estimates.setup, np.random.default_rng(seed), n_rows or len(rows)
    likelihood = scores.likelihood_at(setup, estimates.values, rows)[0]
    expected = groups.expected(probabilities)
    count = int(np.clip(_DRAWN_ROWS // n_rows, _FEWEST_DRAWS, _MOST_DRAWS))
    drawn = np.array(
        [groups.shares(p) for p in scores.drawn_states(likelihood, drawn_at, rng, count)]
    )

    most = int(np.clip(_PASSED_ROWS // n_rows, _FEWEST_DIRECTIONS, _MOST_DIRECTIONS))
    directions, freedom = _directions(estimates.covariance, most, np.random.default_rng(0))
    moved = [setup.space.from_user(estimates.values + _STEP * each) for each in directions]
    coefficients = Spread(_slopes(likelihood, moved, groups, expected), freedom)
    return Uncertainty(expected, Spread((drawn - expected) / count**0.5, count), coefficients)


def leverage_of_animals(
    estimates: Estimates, rows: Rows, probabilities: Floats, groups: Groups
) -> tuple[Floats, Floats]:
    """Along each direction of the coefficients' errors: the animals' gains, the shares' slopes."""
    setup, rng = estimates.setup, np.random.default_rng(0)
    likelihood, engine = scores.likelihood_at(setup, estimates.values, rows)
    directions = _directions(estimates.covariance, _MOST_PULLS, rng)[0]
    moved = [setup.space.from_user(estimates.values + _STEP * each) for each in directions]
    here, *there = (scores.animal_scores(likelihood, e).to_numpy() for e in (engine, *moved))
    gains = (np.reshape(there, (-1, len(here))) - here) / _STEP
    return gains, _slopes(likelihood, moved, groups, groups.expected(probabilities))


def pulls_of_animals(gains: Floats, slopes: Floats) -> Floats:
    """By animal, group and state: how far each animal moves the shares through the coefficients.

    Decoding draws every animal toward the common model, so its own share understates its weight.
    """
    return np.einsum("da,dgs->ags", gains - gains.mean(axis=1, keepdims=True), slopes)


def _slopes(likelihood: Likelihood, moved: list[Floats], groups: Groups, here: Floats) -> Floats:
    """Of the expected shares, toward each of the engine's `moved` coefficients."""
    with serial_blas, np.errstate(all="ignore"):
        posteriors = map(likelihood.rows.in_table_order, map(likelihood.posterior, moved))
        there = [groups.expected(each) for each in posteriors]
    return (np.reshape(there, (-1, *here.shape)) - here) / _STEP


def _directions(covariance: Floats, most: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Rows whose outer products add up to the covariance; on average, if they would be too many."""
    sds = np.sqrt(np.abs(np.nan_to_num(covariance.diagonal()))) + 1e-150
    variances, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(sds, sds))
    kept = variances > 1e-14
    directions = (vectors[:, kept] * np.sqrt(variances[kept])).T * sds
    if len(directions) <= most:
        return directions, np.inf
    return rng.standard_normal((most, len(directions))) @ directions / most**0.5, most


def between_animals(own: Floats, pulls: Floats | float) -> list[Spread]:
    """The jackknife: how the shares change when each animal is left out.

    `own` is each animal's weight in each group and state. Its `pulls` on a group that it is not in
    are a source of error apart.
    """
    if len(own) < 2:
        raise GeohmmError(
            "One animal cannot tell how others differ from it. Use covers='rows', and say that "
            "the interval is for this animal."
        )
    present = own.sum(axis=2, keepdims=True) > 0
    count, others = present.sum(axis=0), own.sum(axis=0) - own
    pulls = np.broadcast_to(pulls * len(own) / (len(own) - 1), own.shape)
    with np.errstate(all="ignore"):
        without = np.where(present, others / others.sum(axis=2, keepdims=True) - pulls, 0.0)
        deviations = (without - without.sum(axis=0) / count) * np.sqrt((count - 1) / count)
    within = np.where(count > 1, deviations * present, np.nan)
    return [Spread(within, np.maximum(count - 1.0, 1.0)), Spread(pulls * ~present, len(own) - 1)]


def difference(spread: Spread, first: int, second: int) -> Iterator[Spread]:
    """The errors of one group's shares less another's: two, if the groups share no deviation."""
    one, other = spread.deviations[:, [first]], spread.deviations[:, [second]]
    freedom = np.broadcast_to(spread.freedom, spread.deviations.shape[1:])[[first, second], None]
    if (one * other).any():
        yield Spread(one - other, freedom.min(axis=0))
    else:
        yield from map(Spread, (one, other), freedom)


def combined(spreads: list[Spread]) -> tuple[Floats, Floats]:
    """The standard error, and the half-width of an interval with Satterthwaite's freedom."""
    variances = [(each.deviations**2).sum(axis=0) for each in spreads]
    total = np.sum(variances, axis=0)
    doubt = np.sum([v**2 / s.freedom for v, s in zip(variances, spreads, strict=True)], axis=0)
    freedom = np.clip(total**2 / (doubt + 1e-300), 1.0, 1e10)
    return np.sqrt(total), special.stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(total)


def share_limits(mean: Floats, half: Floats) -> Floats:
    """Quantiles of the beta distribution that is as wide, and so stays between 0 and 1."""
    variance = (half / special.ndtri((1 + LEVEL) / 2)) ** 2
    tails = np.array([1 - LEVEL, 1 + LEVEL])[:, None, None] / 2
    with np.errstate(all="ignore"):
        size = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        limits = special.betaincinv(mean * size, (1 - mean) * size, tails)
    # Where it is narrow the two agree, and the beta's quantiles lose their digits.
    plain = np.clip([mean - half, mean + half], 0, 1)
    return np.where((size > 1e8) | (half < 1e-7) | np.isnan(limits), plain, limits)
