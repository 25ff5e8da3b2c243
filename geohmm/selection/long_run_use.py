"""`utilisation`: where the animals of a fitted model would be in the long run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray

from geohmm._errors import (
    GeohmmError,
    Note,
    collected_warnings,
    option,
    unknown,
    warn,
    whole_number,
)
from geohmm._metadata import is_timed
from geohmm._types import Floats, Integers, Mask
from geohmm.covariates import Sensor, Source, Time, added_columns, as_sources
from geohmm.covariates.evaluation import Covariate
from geohmm.covariates.source import Places, Reader, as_nanoseconds
from geohmm.covariates.stepwise import leading_to
from geohmm.fitting.data.covariate_table import covariate_columns
from geohmm.fitting.estimation import random_generator
from geohmm.fitting.results.door import decoding_of, setup_of
from geohmm.fitting.results.fit import Fit
from geohmm.model.distributions.stream import stream_columns
from geohmm.selection.drawing import Limits
from geohmm.selection.strength import habitat_of
from geohmm.simulation.layout import Moment, new_layout, utc_time
from geohmm.simulation.map_cells import GridCells
from geohmm.simulation.map_grids import MapSheet, announce_held, one_value_each
from geohmm.simulation.roaming import Roaming, summed
from geohmm.simulation.simulator import Simulator
from geohmm.simulation.walking import Lookout
from geohmm.tracks import Surface

if TYPE_CHECKING:
    import xarray as xr


_ANIMALS_A_TASK, _OVERALL = 250, "overall"
_ENOUGH_VISITS = 50


def utilisation(
    fit: Fit,
    covariates: Mapping[str, Any],
    *,
    time: Moment = None,
    at: Mapping[str, Any] | None = None,
    grid: Any = None,
    mask: Any = None,
    land: Any = None,
    n_animals: int = 500,
    n_steps: int = 600,
    seed: int | np.random.Generator | None = 0,
) -> "xr.Dataset":
    """The long-run share of the animals' steps that end in each cell, overall and by state.

    Unlike `selection_map`, it counts how easy a cell is to reach, what lies around it, and how
    long the animals stay in each state there. It comes from simulated animals, which are confined
    to the grid and have no home range unless the model gives them one. They run as dask tasks when
    the map is computed, so call ``.compute()`` once to use it twice.

    Parameters
    ----------
    fit, covariates
        A fit with `selection`, and a dict with the sources of all its covariates: those of the
        present landscape, or of a changed one.
    time
        The time (UTC) at which cubes stand still, and from which the clock runs. By default, the
        end of the fitted tracks.
    at
        One value each for covariates that are to stay the same. Others without a source are held
        at their mean, with a warning.
    grid
        A DataArray, or the path of a raster, whose cells to use. By default, the first cube's.
    mask, land
        Where the animals can be, and where they cannot, as in `available_steps`.
    n_animals, n_steps
        The size of the simulation. The first third of each track is not counted. More animals
        make the map less grainy, and more steps let them cross a larger grid.
    seed
        The same seed gives the same map, on any scheduler.

    Returns
    -------
    xarray.Dataset
        ``overall``, which sums to 1, and its part in each state, backed by dask, with the grid's
        CRS. A cell that is closed to the animals is NaN.

    Examples
    --------
    >>> import geohmm as gh
    >>> study = gh.datasets.deer()
    >>> available = gh.available_steps(study.truth, study.covariates, n=30)
    >>> fit = gh.fit(study.model, study.truth, available=available)
    >>> use = gh.utilisation(fit, study.covariates, n_animals=20, n_steps=30).compute()
    >>> list(use), round(float(use["overall"].sum()), 3)
    (['overall', 'bedded', 'feeding'], 1.0)
    >>> use.rio.to_raster("use.tif")  # doctest: +SKIP
    """
    from dask.delayed import delayed

    habitat, available = habitat_of(fit, "gh.utilisation")
    if _OVERALL in fit.model.states:
        raise GeohmmError(f"The map has a layer {_OVERALL!r}, so no state can have that name.")
    n_animals, n_steps = whole_number("n_animals", n_animals), whole_number("n_steps", n_steps, 3)
    typical = {**habitat.typical, **setup_of(fit).typical}
    drawn = {"id", "angle", *stream_columns(fit.model.streams)}
    needed = [c for c in {**habitat.typical, **covariate_columns(fit.model)} if c not in drawn]
    given = one_value_each(at)
    for name in (name for name in given if name not in needed or name in available.ends):
        raise unknown("covariate", name, [c for c in needed if c not in available.ends], "at=")
    sources = {n: s for n, s in as_sources(covariates).items() if not isinstance(s, Sensor)}
    sources = leading_to(sources, set(needed) - set(given))
    added = {column for item in sources.items() for column in added_columns(*item)}
    held = {name: typical[name] for name in needed if name not in {*added, *given, *available.ends}}
    announce_held(held)
    sheet = MapSheet(fit, sources, grid, "selection")
    when = _moment(fit, time, sheet)
    # A group that no fit has seen draws its own random effect.
    constants = {name: "" if pd.isna(value) else value for name, value in held.items()} | given
    size = -(-n_animals // (tasks := -(-n_animals // _ANIMALS_A_TASK)))
    layout = new_layout(n_steps, size, None, when, fit.steps)
    layout = replace(layout, table=layout.table.assign(**constants))
    still = {name: _stopped(source, when) for name, source in sources.items()}
    simulator = Simulator(fit, layout, covariates=still)
    ground = simulator.scene.ground
    fence = _Fence(Limits.of(mask, land), None if grid is None else sheet.cells)
    simulator.scene = replace(simulator.scene, land=fence)  # type: ignore[arg-type]
    lengths = np.nan_to_num(fit.steps["step"].to_numpy(float)) * ground.step_length
    squares = decoding_of(fit).probabilities @ lengths**2 / np.count_nonzero(lengths)
    _check_size(sheet.cells, ground.surface, float(squares.sum()), n_animals, n_steps)
    herd = delayed(_Herd(simulator, sheet.cells, squares, n_steps // 3), traverse=False)
    seeds = random_generator(seed).integers(2**63, size=tasks).tolist()
    counted = delayed(_Counted)(herd, [delayed(_Herd.walk)(herd, each) for each in seeds])
    names = [_OVERALL, *fit.model.states]
    return sheet.dataset(sheet.blocks(counted, len(names)), names)


def _moment(fit: Fit, time: Moment, sheet: MapSheet) -> pd.Timestamp | None:
    """When the landscape is taken and the clock starts; None for tracks without times."""
    steps = fit.steps
    if not is_timed(steps):
        return None
    if pd.api.types.is_list_like(time):
        raise GeohmmError("time= takes one time here. Make a map for each of the others.")
    when = utc_time("time", steps["time"].max() if time is None else time)
    sheet.check_covered([when])
    if time is None and sheet.timed_cubes:
        text = f"The map is of the landscape at {when:%Y-%m-%d %H:%M} UTC, when the tracks end. "
        warn(Note(f"{text}Choose another time with time=.", "landscape_time"))
    return when


def _check_size(
    grid: GridCells, surface: Surface, square: float, n_animals: int, n_steps: int
) -> None:
    """Warn of a simulation that is too short to cross the grid, or too small to fill it."""
    rows, columns = grid.height, grid.width
    middles = [rows // 2 * columns, columns // 2, (rows // 2 + 1) * columns - 1]
    x, y = grid.centres(np.array([*middles, (rows - 1) * columns + columns // 2]))
    width = float(np.nan_to_num(surface.measure(x[:2], y[:2], x[2:], y[2:])[0]).max())
    if (reach := np.sqrt(square * n_steps)) < width / 2:
        text = (
            f"In {n_steps:,} steps an animal strays about {reach:,.0f} {surface.unit}, and the "
            f"grid is {width:,.0f} {surface.unit} across. The use of parts that far apart compares "
            f"only roughly. Use a smaller grid, or {_about('n_steps', width**2 / square / 2)}."
        )
        warn(Note(text, "short_simulation"))
    if (visits := n_animals * n_steps * 2 / 3 / (rows * columns)) < _ENOUGH_VISITS:
        text = (
            f"With about {visits:.2g} simulated steps to a cell, single cells are noisy, most of "
            "all for a state of short steps. Sum them over areas, pass a coarser raster in grid=, "
            f"or use {_about('n_animals', 2 * n_animals * _ENOUGH_VISITS / visits)}."
        )
        warn(Note(text, "grainy_map"))


def _about(name: str, value: float) -> str:
    return option(name, int(float(f"{value:.1g}")))


def _stopped(source: Covariate, when: pd.Timestamp | None) -> Covariate:
    """The landscape stands still, while the clock and the sun go on."""
    if when is None or not isinstance(source, Source) or isinstance(source, Time):
        return source
    return _Standstill(source, when) if source.positional else source


class _Standstill(Source):
    """A source as it is at one time."""

    def __init__(self, source: Source, when: pd.Timestamp) -> None:
        self._source, self._when = source, float(as_nanoseconds([when])[0])
        self.suffixes, self.outside, self.reads = source.suffixes, source.outside, source.reads

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        read = self._source.bind(surface, cached)

        def stopped(places: Places) -> Places:
            time = np.full(len(places.x), self._when)
            return replace(places, time=time, end=time)

        return lambda places: read(stopped(places))


@dataclass(frozen=True)
class _Fence:
    """Serves a walk as its land: all that is beyond the limits, or off a grid."""

    limits: Limits
    grid: GridCells | None

    def contains(self, x: Floats, y: Floats, crs: pyproj.CRS | None) -> Mask:
        off = self.grid.holding(x, y) < 0 if self.grid else np.zeros(len(x), bool)
        return np.logical_or.reduce([off, *self.limits.closed(x, y, crs).values()])


@dataclass(frozen=True)
class _Herd:
    """The animals of one task. `squares` is each state's part of the mean squared step."""

    simulator: Simulator
    grid: GridCells
    squares: Floats
    burn_in: int

    def walk(self, seed: int) -> tuple[Integers, Floats, list[Note]]:
        rng = np.random.default_rng(seed)
        with collected_warnings() as notes:
            walk = Roaming(self.simulator.scene, self.simulator.predictors(1, rng), rng)
            walk.scatter(self.grid, self.squares, rng)
            return *walk.tally(self.grid, self.burn_in), notes


class _Counted:
    """The visited cells of all the tasks, from which the blocks of the map are filled."""

    def __init__(self, herd: _Herd, walks: list[tuple[Integers, Floats, list[Note]]]) -> None:
        self._scene, self._grid, self._states = herd.simulator.scene, herd.grid, len(herd.squares)
        self._keys, counts = summed([each[0] for each in walks], [each[1] for each in walks])
        self._shares = counts / counts.sum()
        for note in dict.fromkeys(note for each in walks for note in each[2]):
            warn(note)

    def block(self, _: Any, rows: Integers, columns: Integers) -> NDArray[np.float32]:
        cells = self._grid.block(rows, columns)
        keys = cells * self._states + np.arange(self._states)[:, None]
        found = np.searchsorted(self._keys, keys) % len(self._keys)
        shares = np.where(self._keys[found] == keys, self._shares[found], 0.0)
        layers = np.vstack([shares.sum(axis=0), shares]).astype(np.float32)
        (x, y), lookout = self._grid.centres(cells), Lookout(self._scene)
        visit = lookout.visit(np.zeros(len(x), int), x, y, np.zeros(len(x)))
        layers[:, lookout.obstacles(visit, x, y)[0] & (layers[0] == 0)] = np.nan
        return layers.reshape(-1, len(rows), len(columns))
