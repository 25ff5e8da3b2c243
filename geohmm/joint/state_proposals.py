"""Proposals for a window's states, and for its fixes' phases and weights to go with them."""

import math

from geohmm._types import Floats, Integers
from geohmm.engine.jit import inlined
from geohmm.engine.special import log
from geohmm.joint.random_numbers import uniform
from geohmm.joint.stand_in import usual_step
from geohmm.joint.track_density import (
    ARRIVED,
    BRIDGE,
    FREEDOM,
    OLD_MISS,
    PAUSE,
    PHASE,
    SHARE,
    UNDER_WAY,
    WAITING,
    WEIGHT,
    Density,
    Points,
    contrast,
    missed,
)

_RARE = 0.005  # a fix with less chance of a pause than this is not worth a forecast
_TRUST = 0.9  # the share of the phases that follow the forecast, and not their prior chances
_ANYWHERE = 1e30
_LENIENCE = 3.0  # states that suit a window's span this many times worse are still always tried
_UNCHANGED = 0.25  # the chance of going on if the states come out as they were


@inlined
def _draw_states(
    scene: Density, states: Integers, low: int, high: int, stretch: Integers, ahead: Floats,
    seed: Integers,
) -> bool:  # fmt: skip
    """Draw states from the chain and the other streams, given the rest; whether any changed."""
    moves, count, top = scene.moves, scene.weights.shape[1], len(scene.moves) - 1
    for t in range(high - 1, low - 1, -1):
        for j in range(count):
            if t == high - 1:
                onward = moves[min(high, top), j, states[high]]
            else:
                onward = 0.0
                for k in range(count):
                    onward += moves[min(t + 1, top), j, k] * ahead[t + 1 - low, k]
            ahead[t - low, j] = onward * scene.weights[t, j]
    changed = False
    for t in range(low, high):
        total = 0.0
        for k in range(count):
            if t > stretch[2]:
                into = moves[min(t, top), states[t - 1], k]
            else:
                into = 0.0
                for j in range(count):
                    into += scene.start[stretch[4], j] * moves[min(t, top), j, k]
            total += into * ahead[t - low, k]
            ahead[t - low, k] = total
        if t == low and not total > 1e-290:
            return False
        mark, chosen = uniform(seed) * total, 0
        for k in range(count - 1):
            chosen += ahead[t - low, k] < mark
        changed |= chosen != states[t]
        states[t] = chosen
    return changed


@inlined
def _variance(scene: Density, states: Integers, low: int, high: int) -> float:
    total = 0.0
    for t in range(low, high):
        total += usual_step(scene, states, t) ** 2
    return total


@inlined
def propose_states(
    scene: Density, z: Points, states: Integers, low: int, high: int, is_held: bool,
    stretch: Integers, ahead: Floats, seed: Integers,
) -> float:  # fmt: skip
    """Draw new states, and give up early on most of those that do not suit the window's span.

    Returns 0 then, and else the chance of going on with the reverse over that with these (delayed
    acceptance, Christen and Fox 2005).
    """
    old = _variance(scene, states, low, high)
    if not _draw_states(scene, states, low, high, stretch, ahead, seed):
        return 1.0 * (uniform(seed) < _UNCHANGED)
    if not is_held:
        return 1.0
    new, span = _variance(scene, states, low, high), z[high] - z[low]
    square = (span.real * span.real + span.imag * span.imag) / 3.0
    ratio = (new / old) ** 2 * ((old + square) / (new + square)) ** 3  # of two heavy-tailed walks
    there, back = min(_LENIENCE * ratio, 1.0), min(_LENIENCE / ratio, 1.0)
    return back / there if uniform(seed) < there else 0.0


@inlined
def _forecast(
    fixes: Floats, i: int, ends: tuple[complex, complex], spent: tuple[float, float, float],
    share: float, added: float,
) -> tuple[float, float]:  # fmt: skip
    """A fix's squared distance from a random walk between two ends, and a heavy-tailed density.

    The walk has `spent` some variance before this step, in it, and in all.
    """
    before, own, total = spent
    part = (before + share * own) / total
    variance = 0.5 * (before + share * share * own - part * part * total)
    square, determinant = missed(fixes, i, ends[0] + part * ends[1], max(variance, 0.0) + added)
    return square, 1.0 / (math.sqrt(determinant) * (1.0 + 0.25 * square) ** 3)


@inlined
def suit_fixes(
    scene: Density, z: Points, states: Integers, low: int, high: int, is_held: bool,
    stretch: Integers, draw: bool, seed: Integers,
) -> float:  # fmt: skip
    """The log of the chance of proposing the fixes' phases for these states; it can `draw` them.

    Both go by a forecast from the positions `low` and `high`, if those are held. A call that draws
    follows one that did not. It scales each heavy-tailed fix's weight by how the forecast changed,
    so that a fix can become an outlier, or cease to be, along with the states.
    """
    fixes, chance, value, before = scene.fixes, 1.0, 0.0, 0.0
    ends, blur = ((z[low], z[high] - z[low]), 0.0) if is_held else ((0j, 0j), _ANYWHERE)
    total = _variance(scene, states, low, high)
    for t in range(low, high):
        own = usual_step(scene, states, t)
        last = usual_step(scene, states, t - 1) if t > stretch[2] else own
        later = usual_step(scene, states, t + 1) if t + 1 < stretch[3] else own
        spent, before = (before, own * own, total), before + own * own
        for i in range(scene.slots[t], scene.slots[t + 1]):
            share, freedom = fixes[i, SHARE], fixes[i, FREEDOM]
            waiting = fixes[i, PAUSE] * (1.0 - share) * contrast(own, last) * (t > stretch[2])
            arrived = fixes[i, PAUSE] * share * contrast(own, later) * (t + 1 < stretch[3])
            arrived *= 1.0 - waiting
            on_way = at_start = at_end = 0.0
            if freedom > 0.0 or waiting + arrived > _RARE:
                bends = blur + fixes[i, BRIDGE] * own * own
                early, late = 0.5 * (share * last) ** 2, 0.5 * ((1.0 - share) * later) ** 2
                on_way, first = _forecast(fixes, i, ends, spent, share, bends)
                at_start, second = _forecast(fixes, i, ends, spent, 0.0, blur + early)
                at_end, third = _forecast(fixes, i, ends, spent, 1.0, blur + late)
                scale = _TRUST / (first + waiting * (second - first) + arrived * (third - first))
                waiting *= 1.0 - _TRUST + scale * second
                arrived *= 1.0 - _TRUST + scale * third
            if draw:
                mark = uniform(seed)
                fixes[i, PHASE] = WAITING * (mark < waiting) + ARRIVED * (1.0 - mark < arrived)
            if fixes[i, PHASE] == UNDER_WAY:
                chance, miss = chance * (1.0 - waiting - arrived), on_way
            elif fixes[i, PHASE] == WAITING:
                chance, miss = chance * waiting, at_start
            else:
                chance, miss = chance * arrived, at_end
            if chance < 1e-100:
                value, chance = value + log(chance), 1.0
            if not draw:
                fixes[i, OLD_MISS] = miss
            elif freedom > 0.0 and miss != fixes[i, OLD_MISS]:
                # Less the gain in the weight's own density, with the Jacobian.
                growth = (freedom + fixes[i, OLD_MISS]) / (freedom + miss)
                value += 0.5 * freedom * fixes[i, WEIGHT] * (growth - 1.0)
                value -= (0.5 * freedom + 1.0) * log(growth)
                fixes[i, WEIGHT] *= growth
    return value + log(chance)
