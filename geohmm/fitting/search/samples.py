"""The samples of a large table on which a search runs. It reaches the rows through nothing else."""

import math
from dataclasses import replace

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.search.slopes import is_rough
from geohmm.model.links import HUGE

_PILOT_ROWS, _ROWS_EACH = 2400, 25  # at least, and for each coefficient
_SCOUT_ROWS = 6000
SEARCH_ROWS, _MOST_ROWS = 24_000, 250_000
_SLACK = 1.5  # a table up to this many times a sample's size is taken whole
_LONGEST, _SHORTEST = 600, 24  # stretches
_STRETCHES_EACH, _FEWEST_STRETCHES = 4, 40  # for an animal, and in all


def scattered(count: int) -> Floats:
    """Numbers between 0 and 1 that are spread evenly, but in step with no cycle."""
    return (0.5 + np.arange(count) * (math.sqrt(5) - 1) / 2) % 1


def stretches(bounds: Integers, animals: Integers, size: int) -> tuple[Integers, Integers]:
    """The starts and stops of stretches with about `size` rows in all, none across segments.

    Each animal's track is cut into equal parts, as many as its length earns and at least one, and
    each part gives a stretch. Of too many animals for that, an even choice is taken.
    """
    firsts = bounds[np.flatnonzero(np.diff(animals, prepend=-1))]
    totals = np.diff(firsts, append=bounds[-1])
    if len(firsts) * _SHORTEST > size:
        chosen = np.unique((scattered(size // _SHORTEST) * len(firsts)).astype(np.intp))
        firsts, totals = firsts[chosen], totals[chosen]
    wanted = max(_STRETCHES_EACH * len(firsts), _FEWEST_STRETCHES)
    length = int(np.clip(size // wanted, _SHORTEST, _LONGEST))
    counts = np.maximum(np.round(totals * size / totals.sum() / length), 1).astype(np.intp)
    widths = np.repeat(totals // counts, counts)
    parts = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    spare = np.maximum(widths - length, 0)
    starts = (
        np.repeat(firsts, counts) + parts * widths + (scattered(len(parts)) * spare).astype(int)
    )
    stops = starts + np.minimum(widths, length)
    within = np.searchsorted(starts, bounds[:-1]) - 1
    cuts = bounds[:-1][(within >= 0) & (bounds[:-1] < stops[within])]
    return np.sort(np.append(starts, cuts)), np.sort(np.append(stops, cuts))


def _whole(objective: Objective) -> Objective:
    """All rows in memory, with few available steps."""
    rows = objective.rows
    if not isinstance(rows, Rows):
        return Objective(objective.space, rows.take(rows.bounds[:-1], rows.bounds[1:]))
    return objective if (few := _thinned(rows)) is rows else Objective(objective.space, few)


def _thinned(rows: Rows) -> Rows:
    few = rows.choices and rows.choices.thinned()
    return replace(rows, choices=few) if few and few.stride > 1 else rows


def sample_of(objective: Objective, size: int = SEARCH_ROWS) -> Objective:
    """The objective on about `size` rows in memory, or on all if there are not many more."""
    rows = objective.rows
    # Stretches would cut a hierarchical model's periods, and leave too few in a row.
    if len(rows) <= _SLACK * size or objective.structure.model.coarse:
        return _whole(objective)
    starts, stops = stretches(rows.bounds, rows.animals, size)
    sample = Objective(objective.space, _thinned(rows.take(starts, stops)))
    # A stretch starts anywhere, so fixed initial probabilities can make a sample impossible.
    if sample.likelihood.value(np.zeros(sample.likelihood.size)) > -HUGE / 10:
        return sample
    return _whole(objective) if isinstance(rows, Rows) else _heads(objective, size)


def _heads(objective: Objective, size: int) -> Objective:
    """The first rows of an even choice of segments."""
    bounds = objective.rows.bounds
    count = math.ceil(size / min(bounds[-1] / (len(bounds) - 1), _LONGEST))
    chosen = np.unique((scattered(count) * (len(bounds) - 1)).astype(np.intp))
    stops = np.minimum(bounds[chosen] + max(size // len(chosen), _LONGEST), bounds[chosen + 1])
    return Objective(objective.space, objective.rows.take(bounds[chosen], stops))


def largest_sample(objective: Objective) -> Objective:
    """The rows on which states are judged: all of them, unless they are not in memory."""
    return objective if isinstance(objective.rows, Rows) else sample_of(objective, _MOST_ROWS)


def sample_sizes(objective: Objective, with_pilot: bool) -> list[int]:
    """The sizes of the samples that a search goes on to, for as long as it is left in doubt.

    A pilot is for models whose every part is seen in any few thousand rows.
    """
    structure, rows = objective.structure, objective.rows
    is_plain = not (
        len(structure.chains) > 1 or structure.dwell or structure.penalties or structure.rates
    ) and not (rows.choices or rows.known is not None or not structure.chains[0].reach.all())
    pilot = max(_PILOT_ROWS, _ROWS_EACH * objective.space.size, len(rows) // 10)
    pays = with_pilot and is_plain and pilot < min(len(rows), SEARCH_ROWS) / 2
    if is_rough(structure):
        pilot = max(_SCOUT_ROWS, _ROWS_EACH * objective.space.size)
        pays = with_pilot and is_plain and pilot < SEARCH_ROWS / 2
    if structure.model.coarse:
        return [SEARCH_ROWS]
    return [pilot] * pays + [SEARCH_ROWS] + [_MOST_ROWS] * (len(rows) > _SLACK * SEARCH_ROWS)
