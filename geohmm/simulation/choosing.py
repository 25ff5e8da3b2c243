"""Animals that follow the habitat: each move is chosen among many that its state could make."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from geohmm._errors import GeohmmError, Note, listing, warn
from geohmm._types import Floats, Integers, Mask
from geohmm.covariates import Time, Visit, added_columns
from geohmm.engine.jit import kernel
from geohmm.fitting.data.choices import (
    Habitat,
    selection_columns,
    selection_formulas,
    typical_habitat,
)
from geohmm.fitting.data.covariate_table import as_covariate
from geohmm.model import Model
from geohmm.model.distributions.stream import Stream, stream_columns
from geohmm.model.formulas.design import Design
from geohmm.model.formulas.selection_design import SelectionDesign, design_name
from geohmm.simulation.streams import draw_stream, inputs
from geohmm.simulation.surroundings import moves
from geohmm.simulation.walking import Scene, Wandering

_OWN = ("step", "angle")
_FIRST_CANDIDATES, _MOST_CANDIDATES = 64, 4096
_MOST_REPEATS, _ENOUGH_ROWS = 0.07, 20


def _following(scene: Scene) -> list[str]:
    return [c for item in scene.surroundings.following.items() for c in added_columns(*item)]


def with_habitat(model: Model, scene: Scene, fitted: Habitat | None) -> Scene:
    """The scene, with the covariates of the model's selection among those that it looks up."""
    around, following = scene.surroundings, _following(scene)
    if not moves(model):
        raise GeohmmError("To be simulated, a model with selection= needs a stream 'angle'.")
    columns = [name for name in selection_columns(model) if name not in _OWN]
    ends = fitted.available.ends if fitted and fitted.available else ()
    known = [name for name in columns if name in around.table and name not in ends]
    if lacking := [name for name in columns if name not in (*following, *known)]:
        raise GeohmmError(
            f"selection= needs {listing(map(repr, lacking))} wherever the animals might go. Pass "
            "covariates=, the same dict as for gh.available_steps."
        )
    awaited = dict.fromkeys([*around.awaited, *(name for name in columns if name not in known)])
    kept = [name for name in around.table if name in (*around.kept, *known)]
    return replace(scene, surroundings=replace(around, awaited=list(awaited), kept=kept))


def own_covariates(model: Model, scene: Scene, fitted: Habitat | None) -> dict[str, Any]:
    """The selection's covariates that are known for every row beforehand."""
    table, columns = scene.surroundings.table, {}
    for name in (name for name in selection_columns(model) if name in table):
        column = table[name]
        if column.hasnans:
            text = f"Filled {name!r} on {column.isna().sum():,} rows, from the row before."
            warn(Note(text, "filled_covariates", covariates=[name]))
        columns[name] = as_covariate(name, column.ffill().bfill(), fitted.levels if fitted else {})
    return columns


def imagined_habitat(
    model: Model, scene: Scene, frame: pd.DataFrame
) -> tuple[Habitat, dict[str, Design]]:
    """For a model that was never fitted. `frame` has stand-ins that show each covariate's kind."""
    frame = frame.assign(step=1.0, angle=0.0)
    sun = [name for name, each in scene.surroundings.following.items() if isinstance(each, Time)]
    ends = [name for name in (*_following(scene), *_OWN) if name not in sun]
    designs: dict[str, Design] = {
        design_name(each.text): SelectionDesign(each.text, frame, ends)
        for each in selection_formulas(model)
    }
    plain = {name for each in selection_formulas(model) for name in each.plain_columns}
    factors = [name for name in plain if frame[name].dtype == "category"]
    levels = {name: list(frame[name].cat.categories) for name in factors}
    return Habitat(None, levels, typical_habitat(model, frame), {}), designs


class Choosing(Wandering):
    """A walk in which the habitat at the end of a step weighs its length and turn.

    Candidates come from the state's own movement, and a Metropolis chain runs through them, whose
    error falls geometrically with their number. That grows while selection leaves few that count.
    """

    _count, _repeats = _FIRST_CANDIDATES, 0.0

    def run(self) -> "Choosing":
        streams = stream_columns(self._structure.model.streams)
        self._movement = [each for each in self._structure.streams if each.name in _OWN]
        for stream in self._movement:
            for name in inputs(self._structure, stream).intersection(streams):
                raise GeohmmError(
                    f"With selection=, {stream.name!r} cannot be drawn from the stream {name!r}."
                )
        self._step_by_step()
        if self._repeats > 2 * _MOST_REPEATS:
            text = (
                f"Selection is so strong that few of {self._count:,} candidates for a move count, "
                "so the simulated animals select less than the model says. Check that the "
                "coefficients are for the covariates' own units."
            )
            warn(Note(text, "selection_too_strong"))
        return self

    def _draw(self, rows: Integers, visit: Visit, pending: Mask, any_turn: bool) -> None:
        self._chosen = self._candidates(rows, visit.columns, 1, any_turn)
        choose = pending & self.goes_on[rows]
        if choose.any():
            here = {name: values[choose] for name, values in visit.columns.items()}
            first = {name: values[choose] for name, values in self._chosen.items()}
            for name, values in self._choose(rows[choose], here, first, any_turn).items():
                self._chosen[name][choose] = values
        super()._draw(rows, visit, pending, False)

    def _stream_values(self, stream: Stream, rows: Integers, columns: Mapping[str, Any]) -> Floats:
        if stream.name in self._chosen:
            return self._chosen[stream.name]
        return super()._stream_values(stream, rows, columns)

    def _candidates(
        self, rows: Integers, here: Mapping[str, Any], count: int, any_turn: bool
    ) -> dict[str, Floats]:
        """Steps and turns by movement alone, `count` for each row in turn."""
        drawn = {
            each.name: draw_stream(
                each, self.predictors, rows, self.path[rows], here, self._rng, count
            )
            for each in self._movement
        }
        if any_turn:
            drawn["angle"] = self._rng.uniform(-np.pi, np.pi, len(rows) * count)
        return drawn

    def _choose(
        self, rows: Integers, here: Mapping[str, Any], first: Mapping[str, Floats], any_turn: bool
    ) -> dict[str, Floats]:
        """The moves on some rows. The `first` candidate decides whether an animal moves at all."""
        count, ground = self._count, self.scene.ground
        drawn = self._candidates(rows, here, count, any_turn)
        for name, values in drawn.items():
            values[::count] = first[name]
        each = np.repeat(rows, count)
        heading, length = self.facing[each] + drawn["angle"], drawn["step"] * ground.step_length
        x, y, arrival = ground.surface.move(self.x[each], self.y[each], heading, length)
        visit = self._lookout.visit(each, x, y, arrival, ahead=1)
        blocked = self._lookout.obstacles(visit, x, y)[0]
        # A track's first move has no turn that a fit could see.
        turns = np.where(np.isnan(self._arrival[each]), 0.0, drawn["angle"])
        ends = self._ends(visit, arrival, drawn | {"angle": turns})
        logs = self._log_weights(rows, here, ends, ~blocked & (length > 0)).reshape(-1, count)
        # To try again because of a few rows' own candidates would itself be a choice among them.
        if self._grow(logs) and len(rows) >= _ENOUGH_ROWS:
            return self._choose(rows, here, first, any_turn)
        stays = first["step"] == 0
        refused = (logs[:, 0] == -np.inf) & ~stays
        self.redrawn[rows[refused]] = True
        trail = metropolis(logs, self._rng)
        trail[stays | (refused & (not self.scene.redraws))] = 0
        trail += count * np.arange(len(rows))[:, None]
        found = stays | (logs.max(axis=1) > -np.inf)
        later = trail[found, count // 2 :]
        self._saw(rows[found], x[later], y[later])
        return {name: values[trail[:, -1]] for name, values in drawn.items()}

    def _ends(self, visit: Visit, arrival: Floats, drawn: dict[str, Floats]) -> dict[str, Any]:
        """The covariates of the places that some moves lead to, and the moves' own."""
        if not set(self.scene.surroundings.awaited) <= {*visit.columns, *self.values, "heading"}:
            visit.leave(arrival, drawn)
        return {**visit.columns, **drawn}

    def _saw(self, rows: Integers, x: Floats, y: Floats) -> None:
        """For maps: by row, several places of which each is as likely an end as the chosen one."""

    def _log_weights(
        self, rows: Integers, here: Mapping[str, Any], ends: Mapping[str, Any], is_open: Mask
    ) -> Floats:
        count, levels = len(is_open) // len(rows), self.predictors.habitat_levels
        for name in (name for name in ends if levels.get(name)):  # classes that the fit never saw
            is_open = is_open & pd.Series(ends[name]).isin(levels[name]).to_numpy()
        logs = np.where(is_open, 0.0, -np.inf)
        for state, predictor in self._structure.selection.items():
            design = predictor.design
            assert isinstance(design, SelectionDesign)
            in_state = np.repeat(self.path[rows] == self._structure.states.index(state), count)
            usable = is_open & in_state
            for name in design.ends:
                usable &= ~pd.isna(ends[name])
            logs[in_state & ~usable] = -np.inf
            own = np.flatnonzero(usable)
            found = {name: ends[name][own] for name in design.ends}
            found |= {c: here[c][own // count] for c in design.columns if c in here.keys() - found}
            if len(own):
                logs[own] = self.predictors.at_ends(predictor.key, rows[own // count], found)
        return logs

    def _grow(self, logs: Floats) -> bool:
        """Double the candidates if two picks among them would often be the same one."""
        logs = logs[(logs > -np.inf).sum(axis=1) > logs.shape[1] // 2]  # not those at an edge
        if len(logs):
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            repeats = float(np.mean((weights**2).sum(axis=1) / weights.sum(axis=1) ** 2))
            self._repeats += (repeats - self._repeats) * min(len(logs) / _ENOUGH_ROWS, 1.0)
        if self._repeats < _MOST_REPEATS or self._count == _MOST_CANDIDATES:
            return False
        self._count, self._repeats = 2 * self._count, self._repeats / 2
        return True


def metropolis(logs: Floats, rng: Generator) -> Integers:
    """For rows of log weights, where an independence sampler is after each of the candidates."""
    trail = np.empty(logs.shape, np.int64)
    _run_through(logs, -rng.exponential(size=logs.shape), trail)
    return trail


@kernel
def _run_through(logs: Floats, log_uniforms: Floats, trail: Integers) -> None:
    for t in range(len(logs)):
        current = 0
        for k in range(logs.shape[1]):
            if logs[t, k] > logs[t, current] + log_uniforms[t, k]:
                current = k
            trail[t, k] = current
