"""`available_steps`."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from geohmm._errors import GeohmmError, Note, counted, joined, listing, warn, whole_number
from geohmm._types import Floats, Integers, Mask
from geohmm.covariates import Evaluator, Source, Time, Visit, added_columns, as_sources
from geohmm.covariates.evaluation import Covariate, from_function, naming, report
from geohmm.covariates.source import Places, follows_place
from geohmm.ctcrw import LandMask
from geohmm.fitting.data.available import UNAVAILABLE, AvailableSteps, step_keys
from geohmm.fitting.estimation import random_generator
from geohmm.selection.observed_steps import ObservedSteps, observed_steps
from geohmm.selection.proposal import Pattern, Proposal
from geohmm.simulation.map_grids import rasters_of

_MOST_AVAILABLE = 65_000  # an end's place in its set takes two bytes
_ENDS_AT_ONCE = 3_000_000
_MANY_UNAVAILABLE = 0.05


def available_steps(
    steps: pd.DataFrame,
    covariates: Mapping[str, Any],
    n: int = 100,
    seed: int | np.random.Generator | None = 0,
    *,
    mask: Any = None,
    land: Any = None,
) -> AvailableSteps:
    """Draw steps that each animal could have taken, and sample the habitat where they end.

    The covariates are taken at the place and time of each step's end, the observed one included.
    An available step that ends off a cube, on an empty cell or outside the mask is ruled out, and
    a warning counts those.

    Parameters
    ----------
    steps
        A table of steps with points, as `prepare` gives.
    covariates
        A dict from name to source, as for `prepare`. The clock and the sun (`Time`), and sources
        that do not depend on the place, are taken at the step's start.
    n
        The available steps for each observed one. `fit` warns if they are too few.
    seed
        The same seed gives the same steps.
    mask, land
        Where the animals can be, and where they cannot: polygons, a raster of ones and zeros, or
        the path of either.

    Returns
    -------
    AvailableSteps
        For ``fit(..., available=)``, on these steps or on any part of them.

    Examples
    --------
    >>> import geohmm as gh
    >>> study = gh.datasets.deer()
    >>> available = gh.available_steps(study.truth, study.covariates, n=50)
    >>> fit = gh.fit(study.model, study.truth, available=available)
    >>> slopes = fit.coefficients.filter(like="selection", axis=0)["estimate"]
    >>> {name: bool(slope > 0) for name, slope in slopes.items()}
    {'selection[bedded]:trees': True, 'selection[feeding]:trees': False}
    """
    if whole_number("n", n) > _MOST_AVAILABLE:
        raise GeohmmError(f"n= is at most {_MOST_AVAILABLE:,}, not {n:,}.")
    sources = as_sources(covariates)
    if not any(_is_of_ends(each) or not isinstance(each, Source) for each in sources.values()):
        raise GeohmmError(
            "gh.available_steps needs a covariate that depends on the place, as in {'trees': cube}."
        )
    return _draw(sources, Limits.of(mask, land), int(n), seed, None, steps)


def _is_of_ends(source: Covariate) -> bool:
    """The sun stands all but alike over the ends of a step, so it can only modify the selection."""
    return follows_place(source) and not isinstance(source, Time)


@dataclass(frozen=True)
class Limits:
    """Where animals can be: inside the `mask` and off the `land`, either of which may be None."""

    mask: LandMask | None
    land: LandMask | None

    @classmethod
    def of(cls, mask: Any, land: Any) -> "Limits":
        """From the arguments of those names."""
        try:
            inside = None if mask is None else LandMask(mask)
        except GeohmmError as error:
            raise GeohmmError(f"mask= is read as land= is. {error}") from None
        return cls(inside, None if land is None else LandMask(land))

    def closed(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> dict[str, Mask]:
        """By reason, the places that are ruled out."""
        found = {"outside the mask": ~self.mask.contains(x, y, crs)} if self.mask else {}
        return found | ({"on land": self.land.contains(x, y, crs)} if self.land else {})


def _draw(
    sources: dict[str, Covariate],
    limits: Limits,
    n: int,
    seed: int | np.random.Generator | None,
    proposal: Proposal | None,
    table: pd.DataFrame,
) -> AvailableSteps:
    observed = observed_steps(table)
    proposal = proposal or Proposal.of(observed.length, observed.turn)
    sampler, count = _EndSampler(sources, limits, table, observed, n), len(observed.rows)
    own, (lengths, turns) = np.empty(count, np.int32), np.empty((2, count, n + 1), np.uint16)
    is_turn, rng = ~np.isnan(observed.turn), random_generator(seed)
    turn = np.where(is_turn, observed.turn, observed.heading)
    # Batches that are close in time, or else in place, seldom share a chunk of a cube.
    is_timed = any(r.cube.times for each in sources.values() for r in rasters_of(each))
    when = observed.time if is_timed and observed.time is not None else np.arange(count)
    batches = min(-(-count * (n + 1) // _ENDS_AT_ONCE), count)
    for sets in np.array_split(np.argsort(when, kind="stable"), batches):
        pattern = proposal.around(observed.length[sets], turn[sets], is_turn[sets], n, rng)
        closed = sampler.sample(sets, pattern, (observed.heading - turn)[sets])
        own[sets] = np.where(closed[np.arange(len(sets)), pattern.own], -1, pattern.own)
        lengths[sets] = np.where(closed, UNAVAILABLE, pattern.length_cells)
        turns[sets] = pattern.turn_cells
    sampler.announce()
    return AvailableSteps(
        step_keys(table)[observed.rows],
        own,
        lengths,
        turns,
        proposal.length_edges,
        proposal.turn_edges,
        sampler.values,
        sampler.sorted_levels(),
        dict(+sampler.unavailable),
        partial(_draw, sources, limits, n, seed, proposal),
    )


class _EndSampler:
    """Gathers the covariates of the ends, a batch of sets at a time."""

    def __init__(
        self,
        sources: dict[str, Covariate],
        limits: Limits,
        table: pd.DataFrame,
        observed: ObservedSteps,
        n: int,
    ) -> None:
        self._limits, self._observed, self._shape = limits, observed, (len(observed.rows), n + 1)
        self.values: dict[str, Any] = {}
        self._levels: dict[str, list[Any]] = {}
        self._unordered: set[str] = set()
        self.unavailable, self._unusable = Counter[str](), Counter[str]()
        self._notes: dict[str, list[str]] = {}
        placed = [c for name, s in sources.items() if follows_place(s) for c in s.columns(name)]  # type: ignore[union-attr]
        stale = [table.active_geometry_name, "step", "angle", "heading", *placed]
        self._rows = pd.DataFrame(table.drop(columns=stale, errors="ignore")).iloc[observed.rows]
        self._rows = self._rows.reset_index(drop=True)
        self._ids = self._rows["id"].to_numpy() if "id" in table else np.zeros(len(self._rows))
        following = {name: s for name, s in sources.items() if not self._add_by_row(name, s)}
        self._evaluator = Evaluator(following, observed.surface.crs, cached=False, row_by_row=True)
        reads = {c for each in following.values() for c in getattr(each, "reads", self._rows)}
        self._read = [name for name in self._rows if name in reads - {"id", "time"}]

    def _places(self, sets: Integers, x: Floats, y: Floats, is_end: bool) -> Places:
        observed = self._observed
        times = (observed.end_time if is_end else observed.time), observed.end_time, observed.origin
        time, end, origin = (each if each is None else each[sets] for each in times)
        return Places(self._ids[sets], x, y, time, end, origin, lambda c: self._rows[c].iloc[sets])

    def _add_by_row(self, name: str, source: Covariate) -> bool:
        """Evaluate a covariate once for each step, unless it depends on where that ends."""
        if _is_of_ends(source):
            return False
        with naming(name):
            if isinstance(source, Source):
                places = self._places(np.arange(len(self._rows)), *self._observed.start, False)  # type: ignore[call-arg]
                reading = source.bind(self._observed.surface)(places)
                report(name, source, reading)
                columns = {name + suffix: values for suffix, values in reading.values.items()}
            else:
                self._rows = self._rows.drop(columns=name, errors="ignore")
                try:
                    columns = {name: from_function(source, self._rows)}
                except (KeyError, AttributeError, NameError):  # how a table lacks a column
                    return False
        for column, values in columns.items():
            self._rows[column], self.values[column] = values, self._numbers(column, values)
        return True

    def _numbers(self, name: str, values: Any) -> Floats:
        """Numbers as they are, and a factor as its codes. NaN is no value."""
        if values.dtype.kind in "biuf":
            return pd.Series(values, copy=False).to_numpy(float, na_value=np.nan)
        if values.dtype.kind in "mM":
            raise GeohmmError(f"The covariate {name!r} holds times, and formulas need numbers.")
        self._unordered |= set() if values.dtype == "category" else {name}
        factor, levels = pd.Categorical(values), self._levels.setdefault(name, [])
        levels += [each for each in factor.categories.tolist() if each not in levels]
        return np.append(pd.Index(levels).get_indexer(factor.categories), np.nan)[factor.codes]

    def sorted_levels(self) -> dict[str, list[Any]]:
        """The factors' levels. Plain text is put in order, whichever batch showed it first."""
        for name in self._unordered:
            order, codes = np.argsort(self._levels[name]), self.values[name]
            known = ~np.isnan(codes)
            codes[known] = np.argsort(order)[codes[known].astype(int)]
            self._levels[name] = [self._levels[name][k] for k in order]
        return self._levels

    def sample(self, sets: Integers, pattern: Pattern, facing: Floats) -> Mask:
        """Store the covariates of some sets, and return which of their ends are ruled out."""
        observed, own = self._observed, (np.arange(len(sets)), pattern.own)
        heading, shape = facing[:, None] + pattern.turns, pattern.turns.shape
        start = observed.start[:, sets, None]
        x, y, arrival = observed.surface.move(*start, heading, pattern.lengths * observed.unit)  # type: ignore[call-arg]
        x[own], y[own] = observed.end[:, sets]
        each_end = np.repeat(sets, shape[1])
        known = {name: self._rows[name].array.take(each_end) for name in self._read}
        places = self._places(each_end, x.ravel(), y.ravel(), True)
        visit = Visit(
            self._evaluator, replace(places, column=known.__getitem__), arrival.ravel(), known
        )
        columns = visit.leave(arrival.ravel(), {"step": pattern.lengths.ravel()})
        reasons = self._limits.closed(x, y, observed.surface.crs)
        for name, source in self._evaluator.sources.items():
            lacking = np.zeros(shape, bool)
            for column in added_columns(name, source):
                values = self._numbers(column, columns[column]).reshape(shape)
                lacking |= ~np.isfinite(values)
                self.values.setdefault(column, np.empty(self._shape, np.float32))[sets] = values
            if lacking[own].any() and getattr(source, "outside", None) == "error":
                self._refuse(name, sets[lacking[own]])
            reasons[f"without a value of {name!r}"] = lacking
            self._notes.setdefault(name, visit.notes.get(name, []))
        closed = np.zeros(shape, bool)
        for reason, ruled_out in reasons.items():
            new = ruled_out & ~closed
            self._unusable[reason] += int(new[own].sum())
            self.unavailable[reason] += int(new.sum() - new[own].sum())
            closed |= new
        rows, ends = np.nonzero(closed | closed[own][:, None])
        for name in self._evaluator.columns:
            self.values[name][sets[rows], ends] = np.nan
        return closed

    def _refuse(self, name: str, sets: Integers) -> None:
        """Raise the source's own error for observed steps that end where it has no value."""
        source = self._evaluator.sources[name]
        assert isinstance(source, Source)
        with naming(name):
            places = self._places(sets, *self._observed.end[:, sets], True)  # type: ignore[call-arg]
            reading = self._evaluator.readers[name](places)
            reading.problems[:0] = [
                f"{counted(len(sets), 'observed step')} end where it has no value."
            ]
            report(name, source, reading)

    def announce(self) -> None:
        """Say what was assumed, and count what was ruled out."""
        count, size = self._shape
        for name, notes in self._notes.items():
            if notes:
                warn(
                    joined([f"Covariate {name!r}:", *dict.fromkeys(notes)], "covariate", name=name)
                )
        if lost := +self._unusable:
            if lost.total() == count:
                raise GeohmmError(
                    f"Every observed step ends {listing(lost)}. Check the CRS and the extent; "
                    "mask= is where the animals can be, and land= where they cannot."
                )
            text = (
                f"Of {counted(count, 'observed step')}, {_by_reason(lost)}. Those still count for "
                "the movement and the states, but say nothing of selection."
            )
            warn(Note(text, "observed_ends_unavailable", steps=lost.total()))
        if lost := +self.unavailable:
            total = count * (size - 1)
            text = (
                f"Of {total:,} available steps, {_by_reason(lost)}. They were ruled out "
                f"({lost.total() / total:.1%})."
            )
            if lost.total() > _MANY_UNAVAILABLE * total:
                text += (
                    " With so many, the fitted steps are those that the edges leave possible, "
                    "shorter than in the open, and selection is somewhat biased. Use cubes that "
                    "reach farther, or a shorter interval."
                )
            warn(Note(text, "unavailable_steps", steps=lost.total()))


def _by_reason(counts: Mapping[str, int]) -> str:
    return listing(f"{count:,} ended {reason}" for reason, count in counts.items())
