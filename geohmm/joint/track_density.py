"""The density of a track, its fixes and its states, as kernels.

Positions are complex numbers in an animal's plane. Row t holds all that is settled by the steps on
either side of position t: the density of the one that leaves, of the turn, and of the fixes. So
moving positions a to b changes rows a - 1 to b + 1, and stretches with two held positions between
them are independent.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geohmm._types import Floats, Integers
from geohmm.engine.jit import inlined, kernel
from geohmm.engine.special import exp, log

Points = NDArray[np.complex128]

# A state's form. With L = log r, a step of length r has the log-density, in the plane,
# LEVEL + BY_LOG L + BY_LENGTH r + BY_SQUARE L^2 - exp(HAZARD + SHAPE L), the last if SHAPE > 0.
LEVEL, BY_LOG, BY_LENGTH, BY_SQUARE, HAZARD, SHAPE = range(6)
# With c the cosine of a turn about its mean, it has TURN + KAPPA c - log(SPREAD - CAUCHY c). The
# mean is the direction of MEAN, which is relative to the arriving step, plus PULL, which is not.
TURN, KAPPA, SPREAD, CAUCHY, MEAN_X, MEAN_Y, PULL_X, PULL_Y = range(6, 14)
# For proposals: the steps' root mean square, their squared mean over its square, the turns' mean
# cosine, and the mean and sd of L.
RMS, EVENNESS, ONWARD, LOG_MEAN, LOG_SD = range(14, 19)
FORM_WIDTH = 19
# A fix: how far through its step it is, where, its error covariance, its bridge variance for each
# squared unit of step, its chance of a pause, its degrees of freedom (0 if it is normal), the
# weight that divides both variances, and its phase. The moves draw the last two, with some scratch.
SHARE, X, Y, XX, XY, YY, BRIDGE, PAUSE, FREEDOM, WEIGHT, PHASE = range(11)
OLD_WEIGHT, OLD_PHASE, OLD_MISS, FIX_WIDTH = range(11, 15)
DRAWN = slice(WEIGHT, PHASE + 1)
# At a fix the animal is under way, or has yet to set off on its step, or has ended it.
UNDER_WAY, WAITING, ARRIVED = range(3)
CONTRAST = 3.0  # a neighbour this many times shorter gives a step half of the chance of a pause

_SHORTEST_STEP = 1e-7  # below this, rounding of the positions would decide the turn


class Density(NamedTuple):
    """All that the density of a track depends on. `forms` and `moves` have one row, or all.

    The plane's step d is ``metric[t, 0] d + metric[t, 1] conj(d)`` on the ground. The fixes of row
    t are ``fixes[slots[t] : slots[t + 1]]``. `weights` is what the other streams say for each
    state, and `start` each segment's distribution before its first row.
    """

    metric: Points
    slots: Integers
    fixes: Floats
    forms: Floats
    moves: Floats
    weights: Floats
    start: Floats


@inlined
def ground_step(metric: Points, z: Points, t: int) -> tuple[float, complex]:
    """The length and direction on the ground of the step that leaves position t."""
    d = z[t + 1] - z[t]
    e = metric[t, 0] * d + metric[t, 1] * d.conjugate()
    length = math.sqrt(e.real * e.real + e.imag * e.imag)
    inverse = 1.0 / length
    return length, complex(e.real * inverse, e.imag * inverse)


@inlined
def _movement(
    forms: Floats, t: int, k: int, length: float, heading: complex, arrival: complex
) -> tuple[float, float]:
    """The log-density of a step and its turn, less the log of a divisor, and that divisor."""
    u, size = min(t, len(forms) - 1), log(length)
    value = forms[u, k, LEVEL] + length * forms[u, k, BY_LENGTH]
    value += size * (forms[u, k, BY_LOG] + size * forms[u, k, BY_SQUARE])
    if forms[u, k, SHAPE] > 0.0:
        value -= exp(forms[u, k, HAZARD] + forms[u, k, SHAPE] * size)
    if not length > _SHORTEST_STEP:
        value = -math.inf
    if arrival == 0:
        return value, 1.0
    mean = arrival * complex(forms[u, k, MEAN_X], forms[u, k, MEAN_Y])
    pull = complex(forms[u, k, PULL_X], forms[u, k, PULL_Y])
    if pull != 0:
        mean += pull
        mean *= 1.0 / math.sqrt(mean.real * mean.real + mean.imag * mean.imag)
    cosine = mean.real * heading.real + mean.imag * heading.imag
    value += forms[u, k, TURN] + forms[u, k, KAPPA] * cosine
    return value, forms[u, k, SPREAD] - forms[u, k, CAUCHY] * cosine


@inlined
def contrast(own: float, beside: float) -> float:
    """Near 1 if a step is far longer than the one beside it, and else near 0."""
    return own * own / (own * own + CONTRAST**2 * beside * beside)


@inlined
def missed(fixes: Floats, i: int, place: complex, added: float) -> tuple[float, float]:
    """A fix's squared distance from a place at a weight of 1, and its covariance's determinant."""
    xx, xy, yy = fixes[i, XX] + added, fixes[i, XY], fixes[i, YY] + added
    determinant, x, y = xx * yy - xy * xy, fixes[i, X] - place.real, fixes[i, Y] - place.imag
    square = yy * x * x - 2.0 * xy * x * y + xx * y * y
    return square / determinant, determinant


@inlined
def fill_rows(
    scene: Density, z: Points, states: Integers, low: int, high: int, first: int, out: Floats
) -> None:
    """The log-densities of the rows from `low` up to `high`, all of which have a step."""
    fixes, slots = scene.fixes, scene.slots
    before, arrival = ground_step(scene.metric, z, low - 1) if low > first else (math.inf, 0j)
    for t in range(low, high):
        length, heading = ground_step(scene.metric, z, t)
        value, divisor = _movement(scene.forms, t, states[t], length, heading, arrival)
        product, chance, d = divisor * divisor, 1.0, z[t + 1] - z[t]
        waits, arrives = contrast(length, before), contrast(before, length)
        for i in range(slots[t - 1] if t > first else slots[t], slots[t + 1]):
            share, phase = fixes[i, SHARE], fixes[i, PHASE]
            if i < slots[t]:  # a fix of the step before
                own = fixes[i, PAUSE] * share * arrives
                if phase != ARRIVED:
                    chance *= 1.0 - own * (phase == UNDER_WAY)
                    continue
                place, added = z[t], 0.5 * ((1.0 - share) * length) ** 2
            else:
                own = fixes[i, PAUSE] * (1.0 - share) * waits
                if phase == WAITING:
                    place, added = z[t], 0.5 * (share * before) ** 2
                elif phase == UNDER_WAY:
                    place = z[t] + complex(share * d.real, share * d.imag)
                    own, added = 1.0 - own, fixes[i, BRIDGE] * length * length
                else:
                    chance *= 1.0 - own
                    continue
            square, determinant = missed(fixes, i, place, added)
            value -= 0.5 * fixes[i, WEIGHT] * square
            product, chance = product * determinant, chance * own
            if not 1e-100 < product < 1e100 or chance < 1e-50:  # one logarithm serves many fixes
                value, product, chance = value + log(chance) - 0.5 * log(product), 1.0, 1.0
        out[t - low] = value - 0.5 * log(product / (chance * chance))
        before, arrival = length, heading


@kernel
def fill_row_densities(
    scene: Density, z: Points, states: Integers, bounds: Integers, out: Floats
) -> None:
    """Each row's log-density of its step, turn and fixes, in the given state."""
    for number in range(len(bounds) - 1):
        first, last = bounds[number], bounds[number + 1] - 1
        fill_rows(scene, z, states, first, last, first, out[first:])
        out[last] = 0.0


@kernel
def fill_state_densities(scene: Density, z: Points, bounds: Integers, out: Floats) -> None:
    """By row and state, the density of all streams, up to a factor for each row."""
    count = out.shape[1]
    for number in range(len(bounds) - 1):
        last, arrival = bounds[number + 1] - 1, 0j
        for t in range(bounds[number], last):
            (length, heading), top = ground_step(scene.metric, z, t), -math.inf
            for k in range(count):
                value, divisor = _movement(scene.forms, t, k, length, heading, arrival)
                weight = scene.weights[t, k] / divisor
                if weight != 1.0:
                    value = value + log(weight) if weight > 1e-300 else -math.inf
                out[t, k] = value
                top = max(top, out[t, k])
            for k in range(count):
                out[t, k] = exp(out[t, k] - top)
            arrival = heading
        for k in range(count):
            out[last, k] = scene.weights[last, k]


@kernel
def fill_steps(metric: Points, z: Points, bounds: Integers, out: Floats, arrivals: Points) -> None:
    """Rows of `out` get each step's length and its turn's sine and cosine, where it has them."""
    for number in range(len(bounds) - 1):
        for t in range(bounds[number], bounds[number + 1] - 1):
            out[0, t], arrivals[t + 1] = ground_step(metric, z, t)
            turn = arrivals[t + 1] * arrivals[t].conjugate()
            out[1, t], out[2, t] = turn.imag, turn.real
