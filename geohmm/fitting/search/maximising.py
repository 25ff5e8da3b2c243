"""The course of one maximisation: start, search (on a sample, if the table is large), finish."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from geohmm._errors import GeohmmError, Note, option, worded
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.optimise.artefacts import artefacts, artefacts_on_partitions
from geohmm.fitting.optimise.degeneracy import faults
from geohmm.fitting.optimise.finishing import (
    Curvature,
    choose_smoothing,
    curvature_at,
    finish,
    retained_information,
)
from geohmm.fitting.optimise.optimiser import Optimum, Rivals, ascend
from geohmm.fitting.search import given_start
from geohmm.fitting.search.multistart import SAME, Search, sampling_margin
from geohmm.fitting.search.nested_search import NestedRoles, NestedSearch
from geohmm.fitting.search.nested_starts import NestedStarts
from geohmm.fitting.search.roles import SOUND, Roles, Standing, order_notes
from geohmm.fitting.search.samples import SEARCH_ROWS, largest_sample, sample_of, sample_sizes
from geohmm.fitting.search.slopes import is_rough, slope_prior
from geohmm.fitting.search.starts import Starts

_HEAD = 300  # the rows of a segment that say how it began
_MOST_FINALISTS, _MOST_FINISHES, _MOST_ENDS = 4, 4, 48
_AFTER_MISLEADING = 3  # further starts for each state
_ROUGHEST_AFTER_SCOUT = 1.8
_WORTH_TELLING = 2.0  # in log-likelihood


@dataclass(frozen=True)
class Maximum:
    """The best optimum, with what is wrong with it and how it was found.

    `faults` rule it out, and `doubts` are about its states. Each row of `ends` holds the user's
    coefficients where some other start ended, short of an optimum if it had no prospect.
    """

    optimum: Optimum
    curvature: Curvature
    faults: list[str]
    doubts: list[Note]
    n_starts: int
    n_starts_at_best: int
    ends: Floats


class _Finished(NamedTuple):
    standing: Standing
    optimum: Optimum
    curvature: Curvature
    smoothing: Floats
    posterior: Floats
    in_search: float  # its value there
    n_starts: int

    @property
    def rank(self) -> tuple[object, ...]:
        return self.standing.is_proper, self.optimum.settled, self.standing, self.optimum.value


def maximise(
    setup: Setup,
    objective: Objective,
    table: pd.DataFrame,
    start: Estimates | Mapping[str, Any] | None,
    restarts: int | None,
    seed: Any,
    tick: Callable[[], object],
) -> Maximum:
    """Find the best optimum of the objective, with the states in order."""
    sizes = sample_sizes(objective, start is None and restarts is None)
    sample, is_pilot = sample_of(objective, sizes[0]), sizes[0] < SEARCH_ROWS
    is_scout = is_pilot and is_rough(setup.structure)
    if is_scout:  # few rows cannot place gates, but can tell which states there may be
        sample = sample.with_prior(slope_prior(setup.structure))
    roles = roles_of(setup, sample)
    search = _search_on(sample, objective, roles, np.random.default_rng(seed), tick)
    starts = search.starts
    if start is None:
        first = search.plainest_start()
    elif isinstance(start, Estimates):
        first = given_start.from_fit(starts, start, table, sample.rows)
    else:
        first = given_start.from_dict(starts, start)
    has_roles = _gives_roles(start, setup)
    if has_roles and restarts != 0:
        roles.follow(objective.space.nearest(first))
    search.attempt(first, restarts != 0 and not is_scout)
    if has_roles and search.best and (restarts == 0 or search.standing.keeps_roles):
        roles.follow(search.best.free)  # which is surer than a start, of which much may be guessed
        search.standing = search.standing._replace(keeps_roles=search.standing.is_proper)
    if is_scout:
        search.scout()
        search = _scouted(search, sample_of(objective, sizes.pop(1)), objective)
    else:
        search.run(restarts, is_pilot)
    for size in sizes[1:]:
        if restarts != 0 and search.is_in_doubt():
            search = _gone_on(search, sample_of(objective, size), objective, restarts)
    if search.best is None:
        raise GeohmmError(
            "No starting values give these data a finite likelihood. Look for absurd values in the "
            "streams and covariates" + (", or leave start= out." if start is not None else ".")
        )
    # What looked sound at the search's loose tolerance may yet slide into a collapse.
    judged = largest_sample(objective)
    finished = [_finished(objective, judged, search)]
    while len(finished) < _MOST_FINISHES and _fell_short(finished[-1], search):
        if not search.discard_best():
            break
        finished.append(_finished(objective, judged, search))
    best = max(finished, key=lambda each: each.rank)
    objective.set_smoothing(best.smoothing)
    free = best.optimum.free
    found = [] if best.standing.is_proper else faults(judged, free, best.posterior)
    if not best.optimum.settled and not found:
        found = [
            f"The optimiser stopped short of a proper maximum. Try more {option('restarts')}, "
            f"fewer states or terms{worded(', or a prior_sd', '', ', or a prior_sd')}."
        ]
    doubts = [
        *(
            artefacts(judged.structure, judged.rows, best.posterior)
            if judged is objective
            else artefacts_on_partitions(objective, free)
        ),
        *order_notes(setup, objective.space.to_user(free), roles.centres),
        *_passed_over(search, best, finished, has_roles),
    ]
    counts = len(search.optima), best.n_starts
    return Maximum(best.optimum, best.curvature, found, doubts, *counts, _ends(search, best))


def _search_on(
    sample: Objective, whole: Objective, roles: Roles, rng: Generator, tick: Callable[[], object]
) -> Search:
    margin = sampling_margin(len(sample.rows)) if len(sample.rows) < len(whole.rows) else 0.0
    if isinstance(roles, NestedRoles):
        return NestedSearch(NestedStarts(sample), sample, roles, rng, tick, margin)
    return Search(Starts(sample), sample, roles, rng, tick, margin)


def _gone_on(earlier: Search, sample: Objective, whole: Objective, restarts: int | None) -> Search:
    """The search on a larger sample: in full after a pilot, and else as far as it was misled."""
    search = _search_on(sample, whole, earlier.roles, earlier.rng, earlier.tick)
    was_misled = search.take_over(earlier, lambda each: _carried(sample, earlier, each))
    if restarts is not None:
        return search
    if len(sample.rows) <= 2 * SEARCH_ROWS:
        search.run(None)
    else:
        search.run(_AFTER_MISLEADING * len(sample.structure.states) * was_misled)
        search.shake_gates()
    return search


def _scouted(scout: Search, sample: Objective, whole: Objective) -> Search:
    """The search on a larger sample, from each way in which a scout divided the rows."""
    search = _search_on(sample, whole, scout.roles, scout.rng, scout.tick)
    search.roughest = _ROUGHEST_AFTER_SCOUT
    search.take_over(scout, lambda each: _carried(sample, scout, each))
    if not search.is_in_doubt():
        search.shake_gates()
    if search.is_in_doubt():
        search.run(None)
    return search


def _gives_roles(start: Estimates | Mapping[str, Any] | None, setup: Setup) -> bool:
    """All starts do, but for an ascending fit whose states must be split or merged."""
    if isinstance(start, Estimates) and len(start.setup.structure.states) != len(
        setup.structure.states
    ):
        return bool(order_notes(start.setup, start.values))
    return start is not None


def roles_of(setup: Setup, objective: Objective) -> Roles:
    """Which state is meant to be which, on an objective."""
    return (NestedRoles if setup.structure.model.coarse else Roles)(setup, objective)


def _finished(objective: Objective, judged: Objective, search: Search) -> _Finished:
    assert search.best is not None
    is_whole = search.objective is objective
    rough = search.best if is_whole else _best_on_all_rows(objective, judged, search)
    free, settled = search.roles.in_order(rough.free), True
    if objective.groups:
        free, settled = choose_smoothing(objective, free)
    if objective.structure.rates and not (search.standing.is_proper or search.best.settled):
        # Beside a collapsing state the rates run off too, and each pass then costs ten.
        optimum, curvature = (
            Optimum(free, objective(free).value, False),
            curvature_at(objective, free),
        )
    else:
        history = rough.history if free is rough.free else None
        optimum, curvature = finish(objective, free, search.starts.revived, history)
    posterior = judged.posterior(optimum.free)
    is_judged = is_whole and search.standing == SOUND and optimum.value < rough.value + SAME
    standing = (
        SOUND
        if is_judged and not objective.groups
        else search.roles.standing(judged, optimum.free, posterior)
    )
    optimum = Optimum(optimum.free, optimum.value, optimum.settled and settled)
    found = search.best.value, search.starts_at_best()
    return _Finished(standing, optimum, curvature, objective.smoothing, posterior, *found)


def _fell_short(finished: _Finished, search: Search) -> bool:
    is_worse = finished.standing < search.standing or not finished.optimum.settled
    return is_worse and search.standing.is_proper and len(search.optima) > 1


def _passed_over(
    search: Search, best: _Finished, finished: list[_Finished], has_roles: bool
) -> list[Note]:
    """Tell of a higher optimum that lost by its standing, or because its ascent never ended."""
    gains = [
        (optimum.value - best.in_search, own)
        for optimum, own in search.doubtful
        if own < best.standing
    ]
    gains += [(each.optimum.value - best.optimum.value, each.standing) for each in finished]
    higher = [(gain, own) for gain, own in gains if gain > _WORTH_TELLING and own.is_proper]
    if not higher:
        return []
    standing, order = max(higher)[1], f"keep the roles of {option('start')}"
    if not standing.keeps_roles:
        reason, why = "order", f"its states do not {order if has_roles else 'ascend as named'}"
    elif not standing.has_no_artefact:
        reason, why = "artefact", "one of its states is a handful of rows or one stretch of a track"
    else:
        reason, why = "unsettled", "its coefficients do not settle at a proper maximum"
    advice = "" if reason == "unsettled" else " See the fit's optima."
    return [
        Note(
            f"A higher optimum was passed over, because {why}.{advice}",
            "passed_over",
            reason=reason,
        )
    ]


def _ends(search: Search, best: _Finished) -> Floats:
    """Where other starts ended: the highest few, those with states of other sizes first."""
    space, last = search.objective.space, math.inf
    sizes: list[Floats] = []
    novel: list[Floats] = []
    familiar: list[Floats] = []
    for optimum in sorted(search.optima, key=lambda each: -each.value):
        is_new = min(last - optimum.value, abs(optimum.value - best.in_search)) > 5 * SAME
        if is_new and optimum.value > -math.inf and len(novel) < _MOST_ENDS:
            last, user = optimum.value, space.to_user(optimum.free)
            own = np.sort(search.roles.centres(user))
            is_like = sizes and (np.abs(np.array(sizes) - own) <= 0.05 * np.abs(own)).all(1).any()
            (familiar if is_like else novel).append(user)
            sizes += [] if is_like else [own]
    first = [*familiar[: _MOST_ENDS // 4], *novel, *familiar[_MOST_ENDS // 4 :]]
    return np.reshape(first[:_MOST_ENDS], (min(len(first), _MOST_ENDS), len(space.structure.names)))


def _best_on_all_rows(objective: Objective, judged: Objective, search: Search) -> Optimum:
    """A sample may rank close optima wrongly, so the best few are compared on all rows."""
    finalists, best, standing = search.finalists(), None, SOUND
    # The sample's Hessian pays where a few passes over all rows cost more.
    is_vast = 4 * len(objective.rows) > objective.space.size * len(search.objective.rows)
    is_vast &= len(search.objective.rows) > SEARCH_ROWS / 2
    for finalist in finalists[: _MOST_FINALISTS - 1] + finalists[_MOST_FINALISTS - 1 :][-1:]:
        rival = best.value if best and standing == SOUND else -math.inf
        optimum = ascend(
            objective,
            _carried(objective, search, finalist),
            rivals=Rivals(rival, rival),
            retained=retained_information(search.objective, finalist.free) if is_vast else None,
            history=None if is_vast else finalist.history,
        )
        if len(finalists) == 1:
            return replace(optimum, history=None) if is_vast else optimum
        if best is None or optimum.value > rival:
            own = search.roles.standing(judged, optimum.free, judged.posterior(optimum.free))
            if best is None or (own, optimum.value) > (standing, best.value):
                best, standing = replace(optimum, history=None), own
    assert best is not None
    return best


def _carried(objective: Objective, search: Search, optimum: Optimum) -> Floats:
    """Where to start on more rows, from an optimum of a search on fewer."""
    engine = search.starts.revived(objective.space.to_engine(optimum.free))
    return _with_initial_fitted(objective, objective.space.nearest(engine))


def _with_initial_fitted(objective: Objective, free: Floats) -> Floats:
    """Fit the initial distribution of a few long segments to their first rows.

    It usually runs to a boundary, which would take many passes over all rows.
    """
    bounds, structure = objective.rows.bounds, objective.structure
    own = np.zeros(objective.likelihood.size)
    for name in (
        name for chain in structure.chains if chain.initial for name in chain.initial.free
    ):
        own[structure.predictors[name].span] = 1.0
    if (
        not own.any()
        or len(bounds) * _HEAD > min(SEARCH_ROWS, bounds[-1] / 4)
        or len(structure.chains) > 1
    ):
        return free
    heads = objective.rows.take(bounds[:-1], np.minimum(bounds[:-1] + _HEAD, bounds[1:]))
    held = np.abs(objective.space.pull(own) - 1) > 1e-9
    return ascend(Objective(objective.space, heads, held), free, 1e-5).free
