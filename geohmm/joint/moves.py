"""Kernels that move the track, its states and its fixes' phases, given the parameters."""

import math

from geohmm._types import Floats, Integers, Mask
from geohmm.engine.jit import inlined, kernel
from geohmm.engine.special import exp, log
from geohmm.joint.random_numbers import normal, uniform
from geohmm.joint.stand_in import (
    DIAGONAL,
    FIELDS,
    FORCE_X,
    FORCE_Y,
    PINCH,
    add_force,
    eliminate,
    fill_stand_in,
    shift_window,
    usual_step,
)
from geohmm.joint.state_proposals import propose_states, suit_fixes
from geohmm.joint.track_density import (
    LOG_SD,
    OLD_PHASE,
    OLD_WEIGHT,
    PHASE,
    WEIGHT,
    XX,
    YY,
    Density,
    Points,
    fill_rows,
    ground_step,
)

# A *redraw* takes a window's positions from the stand-in: after new states and phases, or with the
# slowest state's steps *pinched*. That is a random precision for each, given which a density of
# 1 / step is normal. A *nudge* pushes one position and lets its neighbours follow as the stand-in
# would, which bends a gap. A *glide* goes mostly along the track, which is all that very straight
# travel allows. A *swing* frees a very short step, at which the density has a spike. Such steps
# hold the positions of the slowest state's bouts together, so those *slide* as one, and when one of
# their steps swings the rest of the bout goes with it.
REDRAW, WITH_STATES, NUDGE, GLIDE, SWING, BOUT_SWING, SLIDE = range(7)

LONGEST_WINDOW, _LONGEST_SWING = 48, 8
_OLD_X, _OLD_Y, _OLD_STATE, _OTHER, _NEW_ROWS = range(FIELDS, FIELDS + 5)
WORK_SHAPE = (FIELDS + 5, LONGEST_WINDOW + 8)


@inlined
def _swing(z: Points, a: int, n: int, pivot: int, reach: float, seed: Integers) -> float:
    """Turn and stretch the step from `pivot` to a window, which follows; gives the log Jacobian."""
    noise = normal(seed) * (0.3 + 1.7 * uniform(seed))
    half, growth = complex(1.0, 0.7 * noise.imag), reach * noise.real
    factor = half * half * (exp(growth) / (1.0 + half.imag * half.imag))  # no sine to compute
    shift = (z[a if pivot < a else pivot - 1] - z[pivot]) * (factor - 1.0)
    for t in range(a, a + n):
        z[t] += shift
    return 2.0 * growth


@inlined
def _glide(z: Points, a: int, n: int, seed: Integers) -> None:
    """Shift a window in an arch, by a multiple of the chord between the positions beside it."""
    noise, spin = normal(seed), uniform(seed)
    factor = complex(noise.real, noise.imag * spin * spin) * (uniform(seed) * 2.0 / (n + 1) ** 3)
    shift = (z[a + n] - z[a - 1]) * factor
    for k in range(n):
        z[a + k] += shift * ((k + 1) * (n - k))


@inlined
def _slide(
    scene: Density, z: Points, states: Integers, a: int, n: int, stretch: Integers, seed: Integers
) -> None:
    """Move a window as one, by about what its fixes and the steps at its ends allow."""
    fixes, ends = scene.fixes, (max(a - 1, stretch[2]), min(a + n, stretch[3]) - 1)
    precision = (
        2.0 / min(usual_step(scene, states, ends[0]), usual_step(scene, states, ends[1])) ** 2
    )
    for i in range(scene.slots[ends[0]], scene.slots[ends[1] + 1]):
        precision += 1.5 * fixes[i, WEIGHT] / (fixes[i, XX] + fixes[i, YY])
    shift = normal(seed) * (1.5 / math.sqrt(precision))
    for t in range(a, a + n):
        z[t] += shift


@inlined
def _in_bout(states: Integers, t: int, way: int, most: int, slowest: int, stretch: Integers) -> int:
    """How many positions from t on, in one direction, are joined by steps of the slowest state."""
    n = 1
    while n < most and stretch[0] <= t + way * n < stretch[1]:
        if states[t + way * n - (way > 0)] != slowest:
            break
        n += 1
    return n


@inlined
def _pinching(work: Floats, z: Points, a: int, low: int, high: int) -> float:
    """The log-density of the pinches, given their steps."""
    total, product = 0.0, 1.0
    for t in range(low, high):
        if work[PINCH, t - a + 2] > 0.0:
            d = z[t + 1] - z[t]
            square = work[PINCH, t - a + 2] * (d.real * d.real + d.imag * d.imag)
            total, product = total + square, product * square
    return 0.5 * (log(product) - total)


@inlined
def _draw_pinches(
    work: Floats, z: Points, states: Integers, a: int, low: int, high: int, slowest: int,
    seed: Integers,
) -> None:  # fmt: skip
    """Give each of the slowest state's steps a precision: chi-squared, over its squared length."""
    work[PINCH, high - a + 2] = 0.0
    for t in range(low, high):
        d, noise = z[t + 1] - z[t], normal(seed).real if states[t] == slowest else 0.0
        work[PINCH, t - a + 2] = noise * noise / (d.real * d.real + d.imag * d.imag)


@inlined
def _redraw_or_nudge(
    scene: Density, z: Points, states: Integers, a: int, n: int, kind: int, slowest: int,
    stretch: Integers, work: Floats, ahead: Floats, seed: Integers,
) -> float:  # fmt: skip
    """Returns the log ratio of the proposals' densities."""
    first, last = stretch[2], stretch[3]
    low, high = max(a - 1, first), min(a + n, last)
    pushed = 2 + int(uniform(seed) * n) if kind == NUDGE else 0
    odds, before, distance, factor, is_held = 0.0, 1.0, 0.0, 1.0, first < a and a + n <= last
    if kind == REDRAW:
        _draw_pinches(work, z, states, a, low, high, slowest, seed)
        odds = -_pinching(work, z, a, low, high)
    elif kind == WITH_STATES:
        factor = propose_states(scene, z, states, low, high, is_held, stretch, ahead, seed)
        if not factor:
            return -math.inf
    for turn in range(2 if kind == WITH_STATES else 1):  # the way back, and then the way there
        if kind == WITH_STATES:
            for t in range(low, high):
                states[t], work[_OTHER, t - low] = (
                    int(work[_OTHER if turn else _OLD_STATE, t - low]), states[t],
                )  # fmt: skip
            own = suit_fixes(scene, z, states, low, high, is_held, stretch, turn > 0, seed)
            odds += -own if turn else own
        fill_stand_in(scene, z, states, a, n, first, last, kind == REDRAW, work)
        for k in range(2, n + 2 if pushed else 0):
            work[FORCE_X, k], work[FORCE_Y, k] = 1.0 * (k == pushed), 0.0
        volume, distance = eliminate(work, n)
        odds += log(factor * volume / before) if turn else -0.5 * distance
        before = volume
    if not pushed:
        for k in range(2, n + 2):
            noise = normal(seed)
            odds += 0.5 * (noise.real * noise.real + noise.imag * noise.imag)
            add_force(work, k, 1.0 / math.sqrt(work[DIAGONAL, k]), noise)
    else:
        spin = uniform(seed)
        push, odds = normal(seed) * ((0.1 + 2.0 * spin * spin) / math.sqrt(distance)), 0.0
        for k in range(2, n + 2):
            force = work[FORCE_X, k]
            work[FORCE_X, k], work[FORCE_Y, k] = force * push.real, force * push.imag
    shift_window(work, z, a, n)
    return odds + _pinching(work, z, a, low, high) if kind == REDRAW else odds


@inlined
def _move_window(
    scene: Density, z: Points, states: Integers, a: int, n: int, kind: int, slowest: int,
    stretch: Integers, rows: Floats, work: Floats, ahead: Floats, seed: Integers,
) -> None:  # fmt: skip
    """One Metropolis-Hastings move of the n positions from a, or of the bout there."""
    fixes, first, last, pivot, reach = scene.fixes, stretch[2], stretch[3], 0, 1.0
    if kind == GLIDE and (a == first or a + n > last):
        return
    if kind == SLIDE:
        if a == last or states[a] != slowest or (a > first and states[a - 1] == slowest):
            return
        n = _in_bout(states, a, 1, LONGEST_WINDOW, slowest, stretch)
    elif kind >= SWING:
        way = 1 if uniform(seed) < 0.5 else -1
        pivot = a - 1 if way > 0 else a + n
        if not first <= pivot <= last:
            return
        if kind == BOUT_SWING:
            if states[pivot - (way < 0)] != slowest:
                return
            reach = scene.forms[min(a, len(scene.forms) - 1), slowest, LOG_SD]
            most = 1 + int(_LONGEST_SWING * uniform(seed) ** 2)
            n = _in_bout(states, pivot + way, way, most, slowest, stretch)
            a = a if way > 0 else pivot - n
    low, high = max(a - 1, first), min(a + n + 1, last)
    phased = scene.slots[min(a + n, last)] if kind == WITH_STATES else 0
    for k in range(n):
        work[_OLD_X, k], work[_OLD_Y, k] = z[a + k].real, z[a + k].imag
    for t in range(low, high):
        work[_OLD_STATE, t - low] = states[t]
    for i in range(scene.slots[low], phased):
        fixes[i, OLD_PHASE], fixes[i, OLD_WEIGHT] = fixes[i, PHASE], fixes[i, WEIGHT]
    odds = 0.0
    if kind == SLIDE:
        _slide(scene, z, states, a, n, stretch, seed)
    elif kind == GLIDE:
        _glide(z, a, n, seed)
    elif kind >= SWING:
        odds = _swing(z, a, n, pivot, reach, seed)
    else:
        odds = _redraw_or_nudge(scene, z, states, a, n, kind, slowest, stretch, work, ahead, seed)
    if odds > -math.inf:
        fill_rows(scene, z, states, low, high, first, work[_NEW_ROWS])
        for t in range(low, high):
            odds += work[_NEW_ROWS, t - low] - rows[t]
    if odds > 0.0 or (odds > -37.0 and uniform(seed) < exp(odds)):
        for t in range(low, high):
            rows[t] = work[_NEW_ROWS, t - low]
        return
    for k in range(n):
        z[a + k] = complex(work[_OLD_X, k], work[_OLD_Y, k])
    for t in range(low, high):
        states[t] = int(work[_OLD_STATE, t - low])
    for i in range(scene.slots[low], phased):
        fixes[i, PHASE], fixes[i, WEIGHT] = fixes[i, OLD_PHASE], fixes[i, OLD_WEIGHT]


@kernel
def move_stretches(
    scene: Density, z: Points, states: Integers, stretches: Integers, seeds: Integers,
    passes: Integers, slowest: int, rows: Floats, work: Floats, ahead: Floats,
) -> None:  # fmt: skip
    """Pass windows along each stretch, several times.

    A stretch is its first position and its end, its segment's first and last position, and that
    segment's number. A pass is a kind of move, the least and the most positions in its windows,
    and how far apart they start, in hundredths of their size. Half the time all is done backward,
    which makes the whole reversible, so that it can serve as a proposal itself.
    """
    for number in range(len(stretches)):
        stretch, seed = stretches[number], seeds[number : number + 1]
        begin, end, first, last = stretch[0], stretch[1], stretch[2], stretch[3]
        low, forward = max(begin - 1, first), uniform(seed) < 0.5
        fill_rows(scene, z, states, low, min(end + 1, last), first, rows[low:])
        for turn in range(len(passes)):
            own = passes[turn if forward else len(passes) - 1 - turn]
            size = min(int(own[1] * exp(uniform(seed) * log((own[2] + 1) / own[1]))), own[2])
            stride = max(size * own[3] // 100, 1)
            origin = begin + 1 - size + int(uniform(seed) * stride)
            count = (end - origin + stride - 1) // stride
            for k in range(count):
                start = origin + stride * (k if forward else count - 1 - k)
                a = max(start, begin)
                _move_window(
                    scene, z, states, a, min(start + size, end) - a, own[0], slowest, stretch,
                    rows, work, ahead, seed,
                )  # fmt: skip


@kernel
def rescale_bouts(
    metric: Points, z: Points, chosen: Mask, bounds: Integers, old: Floats, new: Floats, out: Points
) -> float:
    """Change the lengths of the `chosen` steps, about the centre of each run of them.

    Their logs keep their standard scores from an `old` mean and sd to a `new`, which are given by
    row or once for all. Returns the log of the Jacobian.
    """
    jacobian = 0.0
    for number in range(len(bounds) - 1):
        t, last = bounds[number], bounds[number + 1] - 1
        while t <= last:
            begin, drift, out[t] = t, 0j, z[t]
            while t < last and chosen[t]:
                u, size = min(t, len(old) - 1), log(ground_step(metric, z, t)[0])
                power = new[u, 1] / old[u, 1]
                growth = new[u, 0] + power * (size - old[u, 0]) - size
                jacobian += 2.0 * growth + log(power)
                out[t + 1] = out[t] + (z[t + 1] - z[t]) * exp(growth)
                t += 1
                drift += out[t] - z[t]
            t += 1
            for k in range(begin, t):
                out[k] -= drift * (1.0 / (t - begin))
    return jacobian
