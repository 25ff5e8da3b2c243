"""How fixes scatter about the track, and the updates of that scatter's parameters.

A fix a share w of the way through a step of length r lies on the line, plus its own error, plus a
variance of w (1 - w) (bridge r)^2 on each axis for the bends in the path. For Argos fixes the sum
is Student's t, which is a normal whose covariance is divided by a gamma weight.

But animals do not set off or stop at the grid's times. After a far shorter step, a fix may find the
animal still *waiting* at the start, with a chance of `pause` (1 - w); and before one it may have
*arrived*, with a chance of `pause` w. It is then as far from there as that pace takes it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geohmm._types import Floats, Integers, Mask
from geohmm.ctcrw.usable_fixes import Animal
from geohmm.ctcrw.walk_estimates import Scale
from geohmm.joint import track_density as field
from geohmm.joint.lattice import Timing, keeps_schedule
from geohmm.joint.track_density import Points

BRIDGE = Scale("bridge", 0.2, 1e-3, 10.0, 1.0)
# A pause of 1 is a change of pace at any time, and 0 one at the grid's times alone. Only fixes that
# fall in all parts of their steps can tell those apart: others are given the first.
_PAUSE, _ANY_TIME = Scale("pause", 0.3, 1e-3, 1.0, 1.0), Scale("pause", 1.0, 1.0, 1.0, 1.0)
_FREEDOM = Scale("argos_df", 4.0, 1.0, 200.0, 1.0)
_BRIDGE_AT, _PAUSE_AT, _FREEDOM_AT = range(3)
_ON_THE_GRID = 0.01  # so near a grid time, as a share of the step, the phases are all alike
_NO_STEP = 1e60
# An exact fix would leave a position no room to move, and its step could be exactly 0.
_LEAST_ERROR = 0.01  # of the lower quartile of the distances between fixes
_SCALES_PER_UPDATE, _TRIES = 4, 3


@dataclass(frozen=True, eq=False)
class Scatter:
    """The fixes of all animals, in order of their `rows`.

    `scales` are the parameters: the bridge, the pause, the t's degrees of freedom if any fix is
    `heavy`, and the error sds that `scale_index` points to (0 for none). Their values are logs.
    """

    rows: Integers
    shares: Floats
    positions: Points
    axes: Floats  # by fix, axis and (xx, xy, yy): the covariance of an error of 1 along that axis
    variances: Floats
    scale_index: Integers
    heavy: Mask
    scales: list[Scale]

    @classmethod
    def of(cls, animals: list[Animal], timings: list[Timing], heavy_tails: bool) -> "Scatter":
        """Error sds are shared by the animals."""
        edges = np.cumsum([0, *(len(each.times) for each in timings)])
        errors = [each.errors for each in animals]
        positions = np.concatenate([each.positions for each in animals]) @ np.array([1, 1j])
        vectors = np.concatenate([each.directions for each in errors])
        heavy = np.concatenate([each.argos for each in errors]) & heavy_tails
        index = np.concatenate([each.scale_index for each in errors])
        scheduled = sum(len(each.shares) for each in timings if keeps_schedule(each.shares))
        pause = _ANY_TIME if 2 * scheduled > len(positions) else _PAUSE
        used, scales = np.union1d([0], index), [BRIDGE, pause, *([_FREEDOM] if heavy.any() else [])]
        distances = np.abs(np.diff(positions))
        least = _LEAST_ERROR * np.quantile(distances[distances > 0], 0.25)
        sds = np.concatenate([each.sds for each in errors])
        return cls(
            np.concatenate([edge + each.rows for edge, each in zip(edges, timings, strict=False)]),
            np.concatenate([each.shares for each in timings]),
            positions,
            vectors[:, :, [0, 0, 1]] * vectors[:, :, [0, 1, 1]],
            np.where((sds > 0) | (index > 0), sds, least) ** 2,
            np.where(index > 0, np.searchsorted(used, index) + len(scales) - 1, 0),
            heavy,
            [*scales, *(errors[0].scales[k - 1] for k in used[1:])],
        )

    @property
    def usual(self) -> Floats:
        """The parameters to start from."""
        return np.log([each.usual for each in self.scales])

    def slots(self, count: int) -> Integers:
        """Where the fixes of each of `count` rows begin, and the end."""
        return np.searchsorted(self.rows, np.arange(count + 1)).astype(np.int64)

    def _errors(self, logs: Floats, own: Integers | slice) -> Floats:
        added = np.append(0.0, np.exp(2 * logs[1:]))
        first, second = (self.variances[own] + added[self.scale_index[own]]).T
        return np.asarray(first * self.axes[own, 0].T + second * self.axes[own, 1].T)

    def table(self, logs: Floats) -> Floats:
        """The fixes as `Density` takes them, all under way and with weights of 1."""
        table = np.ones((len(self.rows), field.FIX_WIDTH))
        table[:, field.SHARE] = self.shares
        table[:, field.X], table[:, field.Y] = self.positions.real, self.positions.imag
        table[:, field.XX : field.YY + 1] = self._errors(logs, slice(None)).T
        table[:, field.PHASE] = field.UNDER_WAY
        self._fill_path(logs, table)
        return table

    @cached_property
    def may_pause(self) -> Mask:
        """The fixes that are not at a grid time."""
        return np.asarray(np.minimum(self.shares, 1 - self.shares) > _ON_THE_GRID)

    def _fill_path(self, logs: Floats, table: Floats) -> None:
        table[:, field.BRIDGE] = self.shares * (1 - self.shares) * np.exp(2 * logs[_BRIDGE_AT])
        table[:, field.PAUSE] = self.may_pause * np.exp(logs[_PAUSE_AT])
        table[:, field.FREEDOM] = self.heavy * np.exp(logs[_FREEDOM_AT]) if self.heavy.any() else 0

    def _phases(self, z: Points, lengths: Floats) -> tuple[Floats, Floats, Floats]:
        """By phase and fix: the products of its miss, and the variance that the track adds.

        The first phase's is for a bridge of 1. Also each fix's chances of the other two phases, if
        every step paused that could.
        """
        rows, shares = self.rows, self.shares
        start, end = self.positions - z[rows], self.positions - z[rows + 1]
        miss = np.array([start + shares * (end - start), start, end])
        products = np.array([miss.imag**2, -2 * miss.real * miss.imag, miss.real**2])
        squares = np.nan_to_num(lengths**2, nan=_NO_STEP)
        own, beside = squares[rows], np.array([squares[rows - 1], squares[rows + 1]])
        parts = np.array([shares, 1 - shares])
        added = np.vstack([parts[0] * parts[1] * own, parts**2 * beside / 2])
        chances = parts[::-1] * own / (own + field.CONTRAST**2 * beside)
        return products, added, chances * (self.may_pause & (beside < _NO_STEP))

    def _measured(
        self, logs: Floats, errors: Floats, products: Floats, added: Floats, heavy: Mask
    ) -> tuple[Floats, Floats]:
        """The fixes' log-densities with their weights summed out, and their squared distances."""
        xx, xy, yy = errors[0] + added, errors[1], errors[2] + added
        determinant = xx * yy - xy * xy
        value = square = (xx * products[0] + xy * products[1] + yy * products[2]) / determinant
        if heavy.any():
            freedom = np.exp(logs[_FREEDOM_AT])
            value = np.where(heavy, (freedom + 2) * np.log(1 + square / freedom), square)
        return -0.5 * (value + np.log(determinant)), square

    def _step(
        self, k: int, logs: Floats, widths: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """A proposal for one parameter, and the gain in log-likelihood that it needs."""
        new, scale = logs.copy(), self.scales[k]
        new[k] += widths[k] * rng.standard_normal()
        if not scale.lower <= np.exp(new[k]) <= scale.upper:
            return logs, np.inf
        return new, _prior(scale, logs[k]) - _prior(scale, new[k]) - rng.standard_exponential()

    def update(
        self, logs: Floats, widths: Floats, table: Floats, z: Points, lengths: Floats,
        rng: np.random.Generator,
    ) -> dict[int, bool]:  # fmt: skip
        """Draw the phases and weights afresh, with Metropolis steps on some of `logs`.

        `logs` and `table` change in place. Returns whether each one's last proposal was accepted.
        """
        products, added, chances = self._phases(z, lengths)
        errors, accepted = table[:, field.XX : field.YY + 1].T.copy(), {}
        added[field.UNDER_WAY] *= np.exp(2 * logs[_BRIDGE_AT])
        now, squares = self._measured(logs, errors, products, added, self.heavy)
        # A phase that a fix cannot have must not set the scale of the others.
        odds = np.where(np.vstack([np.ones(len(table), bool), chances > 0]), now, -np.inf)
        odds = np.exp(odds - odds.max(axis=0))

        def by_phase(at: Floats) -> Floats:
            waiting, arrived = np.exp(at[_PAUSE_AT]) * chances
            arrived *= 1 - waiting
            return np.asarray(odds * [1 - waiting - arrived, waiting, arrived])

        shares = by_phase(logs)
        for _ in range(_TRIES if self.scales[_PAUSE_AT].lower < 1 else 0):
            new, needed = self._step(_PAUSE_AT, logs, widths, rng)
            others = by_phase(new)
            accepted[_PAUSE_AT] = np.log(others.sum(axis=0) / shares.sum(axis=0)).sum() > needed
            if accepted[_PAUSE_AT]:
                logs[:], shares = new, others
        mark = rng.random(len(table)) * shares.sum(axis=0)
        phases = (mark > shares[0]).astype(np.intp) + (mark > shares[0] + shares[1])
        chosen = phases * len(table) + np.arange(len(table))
        products, added = products.reshape(3, -1).take(chosen, axis=1), added.take(chosen)
        now, squares = now.take(chosen), squares.take(chosen)

        further = _FREEDOM_AT + rng.permutation(len(logs) - _FREEDOM_AT)[:_SCALES_PER_UPDATE]
        for k in [*[_BRIDGE_AT] * _TRIES, *further.tolist()]:
            new, needed = self._step(k, logs, widths, rng)
            is_error = k >= _FREEDOM_AT + self.heavy.any()
            own = np.flatnonzero((self.scale_index == k).any(axis=1)) if is_error else slice(None)
            error = self._errors(new, own) if is_error else errors
            growth = np.exp(2 * (new - logs)[_BRIDGE_AT])
            wider = np.where(phases == field.UNDER_WAY, growth * added, added)
            there = self._measured(new, error, products[:, own], wider[own], self.heavy[own])
            accepted[k] = there[0].sum() - now[own].sum() > needed
            if accepted[k]:
                logs[:], errors[:, own], added, (now[own], squares[own]) = new, error, wider, there
        table[:, field.XX : field.YY + 1], table[:, field.PHASE] = errors.T, phases
        self._fill_path(logs, table)
        if self.heavy.any():
            freedom, square = np.exp(logs[_FREEDOM_AT]), squares[self.heavy]
            drawn = rng.standard_gamma(freedom / 2 + 1, len(square))
            table[self.heavy, field.WEIGHT] = 2 * drawn / (freedom + square)
        return accepted


def _prior(scale: Scale, value: float) -> float:
    sd = scale.prior_sd or np.inf
    return float(-0.5 * ((value - np.log(scale.usual)) / sd) ** 2)
