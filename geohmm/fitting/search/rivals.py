"""From where the starts of a search ended to the few local optima that are worth a look."""

from typing import NamedTuple

import numpy as np

from geohmm._types import Floats
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.coefficients.symmetry import SAME_ROWS, SAME_STORY, match_states
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.optimise.degeneracy import faults
from geohmm.fitting.optimise.optimiser import ascend
from geohmm.fitting.search.maximising import roles_of
from geohmm.fitting.search.roles import Roles, Standing
from geohmm.fitting.search.samples import sample_of

MOST_RIVALS = 11
_ROUGH, _ITERATIONS = 1e-4, (60, 240)


class _Rival(NamedTuple):
    standing: Standing
    value: float
    free: Floats
    posterior: Floats


def distinct_optima(setup: Setup, objective: Objective, kept: Floats, ends: Floats) -> list[Floats]:
    """The user's coefficients near the proper optima, other than `kept`, that `ends` lead to.

    Where there are many, those that divide the rows in a way of their own come before variants.
    """
    sample, space = sample_of(objective), objective.space
    roles, own = roles_of(setup, sample), space.nearest(space.from_user(kept))
    roles.follow(own)
    found = [rival for end in ends if (rival := _polished(sample, roles, end))]
    found.sort(key=lambda each: (each.standing.keeps_roles, each.value), reverse=True)
    if sample is not objective:
        own = ascend(sample, own, _ROUGH).free
    seen, chosen = [sample.posterior(own)], list[Floats]()
    any_names = [list(range(len(setup.structure.states)))]
    highest = sorted(found, key=lambda each: each.value)[-1:]
    for candidates, classes, limit in (
        (highest, roles.classes, SAME_ROWS),
        (found, any_names, SAME_STORY),
        (found, roles.classes, SAME_ROWS),
    ):
        for rival in candidates:
            likenesses = (match_states(classes, each, rival.posterior).agreement for each in seen)
            if len(chosen) < MOST_RIVALS and all(each < limit for each in likenesses):
                seen.append(rival.posterior)
                chosen.append(space.to_user(rival.free))
    return chosen


def _polished(objective: Objective, roles: Roles, end: Floats) -> _Rival | None:
    free = objective.space.nearest(objective.space.from_user(end))
    for most in _ITERATIONS:
        optimum = ascend(objective, free, _ROUGH, most)
        free = optimum.free
        if not np.isfinite(optimum.value) or faults(objective, free, objective.posterior(free)):
            return None
        if optimum.settled:
            break
    posterior = objective.posterior(free := roles.in_order(free))
    return _Rival(roles.standing(objective, free, posterior), optimum.value, free, posterior)
