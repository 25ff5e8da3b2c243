"""Habitat in a study file: its table [available], and its maps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

import geohmm as gh
from geohmm._errors import GeohmmError, option
from geohmm._progress import progress_bar
from geohmm.cli.console import say
from geohmm.cli.locations import Locations
from geohmm.cli.plan import Output, Plan
from geohmm.cli.settings import INSTANT, NUMBER, TEXT, checked, table_of, whole
from geohmm.cli.sources import located
from geohmm.covariates import Time
from geohmm.covariates.stepwise import leading_to
from geohmm.fitting.data.choices import selection_columns
from geohmm.fitting.data.covariate_table import covariate_columns
from geohmm.io.atomic import check_target, replacing
from geohmm.model import Model

_OF_SELECTION = ("selection_map", "utilisation")
MAPS = ("state_map", *_OF_SELECTION)
MAP_OPTIONS = {
    "map_time": INSTANT,
    "at": table_of(NUMBER | TEXT, "a table from covariate to value"),
    "grid": TEXT,
    "n_animals": whole(1),
    "n_steps": whole(3),
}
AVAILABLE = {"n": whole(1, 10_000), "seed": whole(0), "mask": TEXT, "land": TEXT}


def available_options(
    contents: Mapping[str, Any], model: Model, where: Locations
) -> dict[str, Any]:
    """The arguments of `available_steps` in a study."""
    given = checked(contents.get("available", {}), AVAILABLE, "[available]")
    asked = [f"{key!r} of [output]" for key in _OF_SELECTION if key in contents["output"]]
    if asked and "saved" in contents and model.selection is None:
        raise GeohmmError(
            "The saved fit has no habitat selection to map. Find the states again, with rasters "
            "that the animals select."
        )
    if "state_map" in contents["output"] and not covariate_columns(model):
        raise GeohmmError(
            "The states depend on no covariate, so their map would be the same everywhere. Find "
            "them with a raster that affects switching."
        )
    for what in ["[available]"] * ("available" in contents) + asked:
        if model.selection is None:
            raise GeohmmError(f'{what} needs a selection in [model], such as: selection = "trees"')
    with located("[available]"):
        masks = {key: where.land(given[key]) for key in ("mask", "land") if key in given}
    return given | masks


def check_route(study: Plan) -> None:
    """Refuse selection on tracks that are drawn, not observed."""
    if study.model.selection is not None and study.imputation is not None:
        raise GeohmmError(
            "The model's selection needs the true ends of steps, so it cannot go with location "
            'error. Remove [imputations], and say error = "exact" if the fixes are precise enough.'
        )


def available_for(study: Plan, steps: pd.DataFrame) -> Any:
    """The available steps of a study, or None if its model selects nothing."""
    if study.model.selection is None:
        return None
    sources = leading_to(dict(study.covariates), set(selection_columns(study.model)))
    if not sources:
        raise GeohmmError(
            "The model's selection names none of [covariates]. Add its rasters there."
        )
    return gh.available_steps(steps, sources, **study.available)


def map_outputs(
    output: Mapping[str, Any],
    covariates: Mapping[str, Any],
    available: Mapping[str, Any],
    where: Locations,
) -> list[Output]:
    """The maps that a study's [output] names."""
    given = {key.removeprefix("map_"): output[key] for key in MAP_OPTIONS if key in output}
    if "grid" in given:
        given["grid"] = where.input(given["grid"])
    simulation: dict[str, Any] = {
        key: given.pop(key) for key in ("n_animals", "n_steps") if key in given
    }
    simulation |= {key: value for key, value in available.items() if key != "n"}
    options = {kind: given | simulation if kind == "utilisation" else given for kind in MAPS}
    return [
        MapOutput(kind, where.path(output[kind]), None, covariates, options[kind])
        for kind in MAPS
        if kind in output
    ]


@dataclass(frozen=True)
class MapOutput(Output):
    """A GeoTIFF of one of `MAPS`, with a band for each layer.

    `options` are arguments of the function of that name. `clock` is as in `Plan`.
    """

    covariates: Mapping[str, Any] = field(default_factory=dict, compare=False)
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    clock: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def check(self, overwrite: bool, pooled: bool = False) -> Any:
        if self.path.suffix.lower() not in (".tif", ".tiff"):
            raise GeohmmError(f"The {self.kind} must end in .tif, but is {self.path.name!r}.")
        return check_target(self.path, overwrite, "pass --overwrite")

    def write(self, result: Any, overwrite: bool) -> None:
        from tqdm.dask import TqdmCallback

        sources, options = dict(self.covariates), {**self._moment(result), **self.options}
        if self.kind == "utilisation":
            sources = {**self.clock, **sources}
        elif self.kind == "state_map":  # without its clock, the map is the mean over the cycle
            sources = {name: each for name, each in sources.items() if not isinstance(each, Time)}
        layers = getattr(gh, self.kind)(result, sources, **options)
        with TqdmCallback(tqdm_class=partial(progress_bar, "Mapping", None, leave=False)):
            layers = layers.compute()
        with replacing(self.path, overwrite) as draft:
            layers.rio.to_raster(draft, driver="GTiff", compress="deflate")

    def _moment(self, result: Any) -> dict[str, Any]:
        """Cubes are as the tracks end, unless a time is given."""
        from geohmm.simulation.map_grids import rasters_of

        is_timed = any(r.cube.times for each in self.covariates.values() for r in rasters_of(each))
        if "time" in self.options or not is_timed or "time" not in result.steps:
            return {}
        end = result.steps["time"].max()
        say(f"The map is of {end:%Y-%m-%d %H:%M} UTC, when the tracks end ({option('map_time')}).")
        return {"time": end}
