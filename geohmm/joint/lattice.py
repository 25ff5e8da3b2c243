"""The time grid of the true positions: its segments, each animal's plane, and the first tracks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, counted, option, warn
from geohmm._types import Floats, Integers, Times
from geohmm.ctcrw import LocalProjection
from geohmm.ctcrw.usable_fixes import Animal
from geohmm.joint.track_density import Points, fill_steps
from geohmm.tracks import Fixes, Surface
from geohmm.tracks.regular.grid import MAX_GRID_ROWS, spoken

# A longer gap tells nothing of the states in it, and its positions are slow to sample.
_GAP_INTERVALS, _GAP_SPACINGS = 12, 4
_KEEPS_SCHEDULE = 0.7  # the mean resultant length of the fixes' phases


@dataclass(frozen=True, eq=False)
class Timing:
    """One animal's rows: their `times` and where its segments start; and each fix's place there."""

    times: Times
    starts: Integers
    rows: Integers
    shares: Floats


def lay_out(fixes: Times, interval: int, origin: int | None, max_gap: int | None) -> Timing:
    """Rows that enclose every fix, in segments that end at long gaps."""
    gaps = np.diff(fixes)
    if max_gap is None:
        max_gap = max(_GAP_INTERVALS * interval, _GAP_SPACINGS * int(np.median(gaps)))
    times, starts, rows, shares, count = [], [], [], [], 0
    # Segments reach up to an interval beyond their fixes, and must not meet.
    for run in np.split(fixes, np.flatnonzero(gaps > max(max_gap, 2 * interval)) + 1):
        first = run[0] - (run[0] - (_phase(run, interval) if origin is None else origin)) % interval
        steps = max(-((first - run[-1]) // interval), 1)
        if count + steps > MAX_GRID_ROWS:
            raise GeohmmError(
                f"An interval of {spoken(interval)} gives an animal over {MAX_GRID_ROWS:,} rows, "
                "which is the limit. Choose a longer one."
            )
        own = np.minimum((run - first) // interval, steps - 1)
        times.append(first + interval * np.arange(steps + 1))
        starts.append(count)
        rows.append(count + own)
        shares.append((run - times[-1][own]) / interval)
        count += steps + 1
    joined = (np.concatenate(each) for each in (rows, shares))
    return Timing(np.concatenate(times), np.array(starts), *joined)


def keeps_schedule(shares: Floats) -> bool:
    """Whether fixes that are these shares of the way through their steps keep to one."""
    return bool(abs(np.exp(2j * np.pi * shares).mean()) >= _KEEPS_SCHEDULE)


def _phase(fixes: Times, interval: int) -> int:
    """A time on the fixes' own schedule if they keep one, and otherwise a round time."""
    if not keeps_schedule(shares := fixes % interval / interval):
        return 0
    turns = np.exp(2j * np.pi * shares)
    offsets = np.angle(turns / turns.mean())
    return int(fixes[np.argsort(offsets, kind="stable")[len(fixes) // 2]])


def report_gaps(timings: list[Timing]) -> None:
    """Say how often the grid was broken."""
    if breaks := sum(len(each.starts) - 1 for each in timings):
        text = (
            f"Started {counted(breaks, 'new segment')} at long gaps between fixes, which get no "
            f"rows; see {option('max_gap')}."
        )
        warn(Note(text, "rows_in_gaps"))


@dataclass(frozen=True, eq=False)
class Lattice:
    """The rows of all animals. A track is a complex position for each, in its animal's plane.

    `template` holds their ids, segments, times and the columns that describe an animal. `bounds`
    is where each segment starts, and the end.
    """

    template: Fixes
    bounds: Integers
    planes: list[tuple[slice, LocalProjection]]
    interval: int

    @classmethod
    def of(cls, drawn: Fixes, animals: list[Animal], timings: list[Timing], step: int) -> "Lattice":
        """From any track that was `drawn` at the times of these animals."""
        edges = np.cumsum([0, *(len(each.times) for each in timings)])
        starts = [edge + each.starts for edge, each in zip(edges, timings, strict=False)]
        bounds = np.concatenate([*starts, edges[-1:]]).astype(np.int64)
        segment = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        settings: Any = {"interval_seconds": step / 1e9}
        template = drawn._replace(table=drawn.table.assign(segment=segment), settings=settings)
        planes = [(slice(*edges[k : k + 2]), each.plane) for k, each in enumerate(animals)]
        return cls(template, bounds, planes, step)

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @cached_property
    def segments(self) -> Integers:
        """Each row's segment."""
        return np.asarray(self.template.table["segment"].to_numpy())

    @property
    def grid(self) -> dict[str, Any]:
        """The arguments with which `prepare` leaves these rows as they are."""
        return {"interval": pd.Timedelta(self.interval, "ns"), "tolerance": None, "max_gap": None}

    def in_plane(self, x: Floats, y: Floats) -> Points:
        """A track from its coordinates in the CRS."""
        parts = [plane.to_plane(x[own], y[own]) for own, plane in self.planes]
        return np.asarray(np.concatenate(parts) @ np.array([1, 1j]))

    def on_map(self, z: Points) -> tuple[Floats, Floats]:
        """A track's coordinates in the CRS."""
        points = np.column_stack([z.real, z.imag])
        x, y = np.hstack([plane.from_plane(points[own]) for own, plane in self.planes])
        return x, y

    def as_fixes(self, z: Points) -> Fixes:
        """A track as `prepare` takes it."""
        x, y = self.on_map(z)
        return self.template._replace(table=self.template.table.copy(), x=x, y=y)

    def metric(self, z: Points) -> Points:
        """For `Density`: how `prepare` measures the plane at the middle of each step of a track."""
        ahead = np.roll(z, -1)
        ahead[self.bounds[1:] - 1] = z[self.bounds[1:] - 1]
        middle, surface = (z + ahead) / 2, Surface(self.template.crs)
        xx, yy, both = (
            surface.measure(*self.on_map(middle), *self.on_map(middle + shift))[0] ** 2
            for shift in (1, 1j, 1 + 1j)
        )
        xy = (both - xx - yy) / 2
        # The symmetric square root of that Gram matrix, as a map of complex numbers.
        trace = np.sqrt(xx + yy + 2 * np.sqrt(xx * yy - xy**2))
        return np.column_stack([trace / 2, ((xx - yy) / 2 + 1j * xy) / trace])


def steps_and_turns(z: Points, metric: Points, bounds: Integers) -> tuple[Floats, Floats, Points]:
    """Each row's step and turn on the ground, and the heading that arrives there."""
    measured, arriving = np.full((3, len(z)), np.nan), np.full(len(z), np.nan, complex)
    fill_steps(metric, z, bounds, measured, arriving)
    return measured[0], np.arctan2(measured[1], measured[2]), arriving
