"""A normal stand-in for the density of a window of positions, which gives moves their shape.

Its steps follow an autoregression that depends on the states. It only proposes: the true density
accepts or refuses. Its band matrix and force are the first `FIELDS` rows of a scratch array.
"""

from geohmm._types import Floats, Integers
from geohmm.engine.jit import inlined
from geohmm.joint.track_density import (
    ARRIVED,
    BRIDGE,
    EVENNESS,
    ONWARD,
    PHASE,
    RMS,
    SHARE,
    WAITING,
    WEIGHT,
    XX,
    YY,
    Density,
    Points,
    X,
    Y,
)

DIAGONAL, _NEXT, _SECOND, FORCE_X, FORCE_Y, PINCH, FIELDS = range(7)


@inlined
def usual_step(scene: Density, states: Integers, t: int) -> float:
    """The root mean square step of row t in its state."""
    return float(scene.forms[min(t, len(scene.forms) - 1), states[t], RMS])


@inlined
def add_force(work: Floats, k: int, weight: float, force: complex) -> None:
    """Add to the force on column k."""
    work[FORCE_X, k] += weight * force.real
    work[FORCE_Y, k] += weight * force.imag


@inlined
def fill_stand_in(
    scene: Density,
    z: Points,
    states: Integers,
    a: int,
    n: int,
    first: int,
    last: int,
    pinched: bool,
    work: Floats,
) -> None:
    """The stand-in for a shift of n positions from a: its precision as L D L', and its force.

    Position a is column 2 of `work`. The diagonal is left as 1 / D.
    """
    forms, fixes, top = scene.forms, scene.fixes, len(scene.forms) - 1
    for k in range(n + 4):
        for field in range(FORCE_Y + 1):
            work[field, k] = 0.0
    for t in range(max(a - 1, first), min(a + n + 1, last)):
        k, rms = t - a + 2, usual_step(scene, states, t)
        rho, carried, surprise = 0.0, 0.0, z[t + 1] - z[t]
        if t > first:
            rho = forms[min(t, top), states[t], EVENNESS] * forms[min(t, top), states[t], ONWARD]
            carried = rho * rms / usual_step(scene, states, t - 1)
            surprise -= carried * (z[t] - z[t - 1])
        precision = 2.0 * scene.metric[t, 0].real ** 2 / ((1.0 - rho * rho) * rms * rms)
        own = -1.0 - carried
        if pinched and work[PINCH, k] > 0.0:
            pinch, precision = work[PINCH, k], 0.5 * precision
            work[DIAGONAL, k] += pinch
            work[DIAGONAL, k + 1] += pinch
            work[_NEXT, k] -= pinch
            add_force(work, k, pinch, z[t + 1] - z[t])
            add_force(work, k + 1, -pinch, z[t + 1] - z[t])
        work[DIAGONAL, k - 1] += precision * carried * carried
        work[DIAGONAL, k] += precision * own * own
        work[DIAGONAL, k + 1] += precision
        work[_NEXT, k - 1] += precision * carried * own
        work[_NEXT, k] += precision * own
        work[_SECOND, k - 1] += precision * carried
        add_force(work, k - 1, -precision * carried, surprise)
        add_force(work, k, -precision * own, surprise)
        add_force(work, k + 1, -precision, surprise)
        for i in range(scene.slots[t], scene.slots[t + 1] if t < a + n else 0):
            after, added = fixes[i, SHARE], fixes[i, BRIDGE] * rms * rms
            if fixes[i, PHASE] == WAITING:
                after, added = 0.0, 0.5 * (after * usual_step(scene, states, t - 1)) ** 2
            elif fixes[i, PHASE] == ARRIVED:
                after, added = 1.0, 0.5 * ((1.0 - after) * usual_step(scene, states, t + 1)) ** 2
            precision = fixes[i, WEIGHT] / (0.5 * (fixes[i, XX] + fixes[i, YY]) + added)
            before = 1.0 - after
            miss = complex(
                fixes[i, X] - before * z[t].real - after * z[t + 1].real,
                fixes[i, Y] - before * z[t].imag - after * z[t + 1].imag,
            )
            work[DIAGONAL, k] += precision * before * before
            work[DIAGONAL, k + 1] += precision * after * after
            work[_NEXT, k] += precision * before * after
            add_force(work, k, precision * before, miss)
            add_force(work, k + 1, precision * after, miss)
    for k in range(2, n + 2):
        inverse, near, far = 1.0 / work[DIAGONAL, k], work[_NEXT, k], work[_SECOND, k]
        work[DIAGONAL, k], work[_NEXT, k], work[_SECOND, k] = (
            inverse, near * inverse, far * inverse,
        )  # fmt: skip
        work[DIAGONAL, k + 1] -= near * near * inverse
        work[_NEXT, k + 1] -= near * far * inverse
        work[DIAGONAL, k + 2] -= far * far * inverse


@inlined
def eliminate(work: Floats, n: int) -> tuple[float, float]:
    """Apply the inverse of L to the force. Returns 1 / det D, and the mean's squared distance."""
    volume, distance = 1.0, 0.0
    for k in range(2, n + 2):
        force = complex(work[FORCE_X, k], work[FORCE_Y, k])
        add_force(work, k + 1, -work[_NEXT, k], force)
        add_force(work, k + 2, -work[_SECOND, k], force)
        volume *= work[DIAGONAL, k]
        distance += (force.real * force.real + force.imag * force.imag) * work[DIAGONAL, k]
    return volume, distance


@inlined
def shift_window(work: Floats, z: Points, a: int, n: int) -> None:
    """Shift the positions by the inverse of D L' times the force."""
    near = far = 0j
    for k in range(n + 1, 1, -1):
        own = complex(work[FORCE_X, k], work[FORCE_Y, k]) * work[DIAGONAL, k]
        near, far = own - work[_NEXT, k] * near - work[_SECOND, k] * far, near
        z[a + k - 2] += near
