"""The local moves of a whole track: its stretches, in blocks on threads or on dask's workers."""

import copy
import sys
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.fitting.likelihood.threads import in_parallel
from geohmm.joint import moves
from geohmm.joint.track_density import DRAWN, Density, Points
from geohmm.joint.walker import Scenery, Walker

# The passes of `moves.move_stretches`. A short track, for which they cost little beside the rest of
# an iteration, has them repeated.
PASSES = np.array([
    (moves.WITH_STATES, 1, 2, 100),
    (moves.REDRAW, 2, 7, 100),
    (moves.BOUT_SWING, 1, 1, 100),
    (moves.SLIDE, 1, 1, 100),
    (moves.NUDGE, 4, moves.LONGEST_WINDOW, 200),
    (moves.SWING, 1, 1, 600),
    (moves.GLIDE, 1, 4, 200),
    (moves.WITH_STATES, 2, 4, 70),
])  # fmt: skip
_REPEAT_ROWS, _FOLLOWED_REPEAT_ROWS, _MOST_REPEATS = 1500, 4000, 12
_STRETCH, _FOLLOWED_STRETCHES = 256, (4, 8, 16, 32)
# The rows of a block. Sending one to a worker costs what some thousands of rows do.
_THREAD_ROWS, _WORKER_ROWS = 4000, 25_000


class Block(NamedTuple):
    """Some stretches, with their rows and the two on either side: what `move_stretches` takes."""

    scene: Density
    z: Points
    states: Integers
    stretches: Integers
    seeds: Integers
    passes: Integers
    slowest: int


def update_track(walker: Walker, scene: Density) -> None:
    """Move the positions and their states, a stretch at a time.

    Where something follows the track, the kernel works with the anchor's covariates. What it makes
    of each stretch is then one proposal, judged by the covariates at its own positions (the
    surrogate transition method of Liu 2001).
    """
    place, here = walker.place, walker.scenery
    if walker.follower is None:
        _move(walker, scene, place.z, walker.states, _cut(walker, _STRETCH))
        return
    stretches = _cut(walker, int(walker.rng.choice(_FOLLOWED_STRETCHES)))
    user, z, states = walker.space.to_user(place.free), place.z.copy(), walker.states.copy()
    drawn = walker.fixes[:, DRAWN].copy()
    rough = walker.scene(walker.proposer.tables(user)) if walker.follower.moving else scene

    def excess(scene: Density, scenery: Scenery, z: Points, states: Integers) -> Floats:
        """By row, the true log-density over that which the kernel took."""
        if scene is rough:
            return -scenery.costs
        true = walker.by_row(scene, z, states, scenery.tabulator, place.free) - scenery.costs
        return true - walker.by_row(rough, z, states, walker.proposer, place.free)

    before = excess(scene, here, z, states)
    _move(walker, rough, z, states, stretches)
    there = walker.look(z)
    moved = walker.scene(there.tabulator.tables(user)) if walker.follower.moving else scene
    # The rows from the one before a stretch up to the next such row are that stretch's.
    owner = np.zeros(len(z), np.intp)
    owner[np.maximum(stretches[:, 0] - 1, stretches[:, 2])] = 1
    owner = np.cumsum(owner)
    odds = np.bincount(owner, excess(moved, there, z, states) - before)
    taken = (-walker.rng.standard_exponential(len(odds)) < odds)[owner]
    place.z, walker.states = np.where(taken, z, place.z), np.where(taken, states, walker.states)
    np.copyto(walker.fixes[:, DRAWN], drawn, where=~taken[walker.target.scatter.rows, None])
    walker.scenery = walker.laid_out(there.seen.where(taken, here.seen))


def _cut(walker: Walker, length: int) -> Integers:
    """Stretches of up to `length` positions, from a random offset, with two held between."""
    bounds, segments = walker.bounds, walker.target.lattice.segments
    free = (np.arange(bounds[-1]) + walker.rng.integers(length + 2)) % (length + 2) >= 2
    joined = np.append(False, free[:-1] & free[1:] & (np.diff(segments) == 0))
    begins = np.flatnonzero(free & ~joined)
    ends = np.flatnonzero(free & ~np.roll(joined, -1)) + 1
    own = segments[begins]
    return np.column_stack([begins, ends, bounds[own], bounds[own + 1] - 1, own])


def _passes(walker: Walker) -> Integers:
    rows = _REPEAT_ROWS if walker.follower is None else _FOLLOWED_REPEAT_ROWS
    passes = np.tile(PASSES, (min(1 + rows // len(walker.states), _MOST_REPEATS), 1))
    if walker.structure.dwell:  # dwell times leave the states to `draw_states`
        passes[passes[:, 0] == moves.WITH_STATES, 0] = moves.REDRAW
    return passes


def _move(walker: Walker, scene: Density, z: Points, states: Integers, stretches: Integers) -> None:
    """Each stretch has a seed of its own, so the result is the same however they are shared out."""
    seeds = walker.rng.integers(2**64, size=len(stretches), dtype=np.uint64)
    settings = _passes(walker), int(walker.place.slowest)

    def block(first: int, end: int) -> Block:
        low, high = max(stretches[first, 0] - 2, 0), stretches[end - 1, 1] + 2
        slots, own = scene.slots[low : high + 1], stretches[first:end] - [low, low, low, low, 0]
        by_row = scene.forms, scene.moves, scene.weights
        forms, chain, weights = (each[low:high] if len(each) > 1 else each for each in by_row)
        ground = scene.metric[low:high], slots - slots[0], scene.fixes[slots[0] : slots[-1]]
        part = Density(*ground, forms, chain, weights, scene.start)
        return Block(part, z[low:high], states[low:high], own, seeds[first:end], *settings)

    is_remote = len(z) >= 2 * _WORKER_ROWS and _on_a_worker()
    count = min(1 + len(z) // (_WORKER_ROWS if is_remote else _THREAD_ROWS), len(stretches))
    edges = np.linspace(0, len(stretches), count + 1, dtype=int)
    blocks = [block(*span) for span in pairwise(edges)]
    if not is_remote:
        in_parallel(_move_block, blocks)
        return
    with sys.modules["distributed"].worker_client() as client:
        # Sealed, since dask would take the tuples apart.
        results = client.gather([client.submit(partial(_move_copy, b), pure=False) for b in blocks])
    for each, (new_z, new_states, drawn) in zip(blocks, results, strict=True):
        (begin, _, first, *_), end = each.stretches[0], each.stretches[-1, 1]
        steps = slice(max(begin - 1, first), end)
        fixes = slice(each.scene.slots[steps.start], each.scene.slots[end])
        each.z[begin:end], each.states[steps] = new_z[begin:end], new_states[steps]
        each.scene.fixes[fixes, DRAWN] = drawn[fixes]


def _on_a_worker() -> bool:
    try:
        return bool(sys.modules["distributed"].get_worker())
    except (KeyError, ValueError):
        return False


def _move_block(block: Block) -> None:
    ahead = np.empty((moves.LONGEST_WINDOW + 2, block.scene.weights.shape[1]))
    moves.move_stretches(*block, np.empty(len(block.z)), np.zeros(moves.WORK_SHAPE), ahead)


def _move_copy(block: Block) -> tuple[Points, Integers, Floats]:
    """A task may be run twice, and what a worker receives may be read-only."""
    _move_block(own := copy.deepcopy(block))
    return own.z, own.states, own.scene.fixes[:, DRAWN]
