"""Which fixes of one animal imply a speed that it cannot have reached."""

from dataclasses import dataclass

import numpy as np

from geohmm.engine.jit import Floats, Integers
from geohmm.imputation.walk import Flags

_ALLOWED_SDS = 3.0
_NEIGHBOURS = 4
_LONGEST_SPIKE = 3
_HOUR = 3600.0
IMPOSSIBLE_SPEED = 100.0  # m/s


@dataclass(frozen=True, eq=False)
class Legs:
    """Distances and speeds between fixes, which are in order of time in a plane."""

    seconds: Floats
    positions: Floats
    errors: Floats  # two vectors per fix, each one sd long

    def length(self, start: Integers, end: Integers) -> Floats:
        """The distance in metres from each `start` to its `end`."""
        return np.asarray(np.hypot(*(self.positions[end] - self.positions[start]).T))

    def speed(self, start: Integers, end: Integers) -> Floats:
        """The speed in m/s that remains once the two fixes' errors explain what they can."""
        shift, length = self.positions[end] - self.positions[start], self.length(start, end)
        direction = shift / np.maximum(length, 1e-9)[:, None]
        errors = np.concatenate([self.errors[start], self.errors[end]], axis=1)
        sd = np.linalg.norm(np.einsum("nki,ni->nk", errors, direction), axis=1)
        elapsed = self.seconds[end] - self.seconds[start]
        return np.asarray(np.maximum(length - _ALLOWED_SDS * sd, 0.0) / elapsed)


def too_fast(legs: Legs, limit: float, removable: Flags) -> Flags:
    """The fixes to remove so that no leg to or from a removable fix is faster than `limit`.

    Of the two ends of a fast leg, the one that disagrees with more of its neighbours goes.
    """
    removed = np.zeros(len(removable), bool)
    while True:
        kept = np.flatnonzero(~removed)
        fast = legs.speed(kept[:-1], kept[1:]) > limit
        suspect = (np.append(fast, False) | np.append(False, fast)) & removable[kept]
        if not suspect.any():
            return removed
        blame = np.pad(np.where(suspect, _blame(legs, kept, limit), -1.0), 2, constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(blame, 5)
        removed[kept[suspect & (windows.argmax(axis=1) == 2)]] = True


def _blame(legs: Legs, kept: Integers, limit: float) -> Floats:
    """The share of its neighbours that each fix is too far from; distance breaks ties."""
    conflicts, distance, neighbours = np.zeros((3, len(kept)))
    for lag in range(1, _NEIGHBOURS + 1):
        start, end = kept[:-lag], kept[lag:]
        fast, length = legs.speed(start, end) > limit, legs.length(start, end)
        for side in (slice(None, -lag), slice(lag, None)):
            conflicts[side] += fast
            distance[side] += length
            neighbours[side] += 1
    distance /= neighbours
    return np.asarray(conflicts / neighbours + 0.01 * distance / distance.max())


def usual_limit(legs: Legs) -> float:
    """Twice the speed that 95% of the animal's moves over an hour or more stay below, in m/s."""
    end = np.searchsorted(legs.seconds, legs.seconds + _HOUR)
    start = np.flatnonzero(end < len(end))
    if len(start) < 20:
        return IMPOSSIBLE_SPEED
    speeds = legs.length(start, end[start]) / (legs.seconds[end[start]] - legs.seconds[start])
    return min(2 * float(np.quantile(speeds, 0.95)), IMPOSSIBLE_SPEED)


def spikes(legs: Legs, limit: float, removable: Flags) -> Flags:
    """Runs of a few fixes that jump out faster than `limit` and straight back.

    A fast move that does not return, such as the start of a migration, is never a spike.
    """
    removed, size = np.zeros(len(removable), bool), 1
    while size <= _LONGEST_SPIKE:
        kept = np.flatnonzero(~removed)
        first = np.arange(1, len(kept) - size)
        runs = kept[first[:, None] + np.arange(size)]
        before, after = kept[first - 1], kept[first + size]
        out, back = (before, runs[:, 0]), (runs[:, -1], after)
        reach = np.minimum(legs.length(*out), legs.length(*back))
        found = np.minimum(legs.speed(*out), legs.speed(*back)) > limit
        found &= (legs.length(before, after) < reach / 2) & removable[runs].all(axis=1)
        found &= legs.speed(before, after) <= limit
        if not found.any():
            size += 1
            continue
        # A good fix between two wild ones looks like a spike too: take the wildest first.
        blame = np.where(found, _blame(legs, kept, limit)[first], -1.0)
        padded = np.pad(blame, size, constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * size + 1)
        removed[runs[found & (windows.argmax(axis=1) == size)]] = True
        size = 1
    return removed
