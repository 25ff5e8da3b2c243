"""The tables and keys of a study file. Version 2 only adds keys to version 1."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import geohmm as gh
from geohmm import __version__
from geohmm._errors import GeohmmError
from geohmm.cli.checking import CheckPlan
from geohmm.cli.habitat import AVAILABLE, MAP_OPTIONS, MAPS, available_options, map_outputs
from geohmm.cli.locations import Locations
from geohmm.cli.plan import Imputation, Output, Plan, outputs_of
from geohmm.cli.routes import IMPUTATIONS
from geohmm.cli.settings import (
    CRS,
    DURATION,
    FLAG,
    INSTANT,
    NUMBER,
    POSITIVE,
    TABLE,
    TEXT,
    TEXTS,
    checked,
    exactly,
    list_of,
    read_toml,
    table_of,
    whole,
)
from geohmm.cli.sources import RASTER_KEYS, covariate, error_model, located
from geohmm.cli.usual_model import refuse_contradictions, usual_model, with_usual_choices
from geohmm.covariates import as_sources
from geohmm.model import Model

VERSION = 2
MAX_IMPUTATIONS = 100_000

_TABLES = ("tracks", "screening", "steps", "covariates", "model", "fit", "imputations", "output")
_STUDY = dict.fromkeys((*_TABLES, "available", "joint", "cluster"), TABLE) | {
    "version": whole(1),
    "error": TABLE
    | list_of(TABLE, "a list of tables")
    | exactly("auto")
    | exactly("exact")
    | POSITIVE,
    "route": exactly("joint") | exactly("imputations"),
    "saved": TEXT,
}
_USUAL_MODEL = {
    "states": whole(1) | TEXTS,
    "transitions": TEXT,
    "selection": TEXT | table_of(TEXT, "a table of them by state"),
    "angle_mean": FLAG,
}
_WITH_SAVED = (
    "version",
    "saved",
    "error",
    "tracks",
    "screening",
    "steps",
    "covariates",
    "available",
)
_WITH_CHECK = ("version", "tracks", "screening", "steps")
_TRACKS = {
    "files": TEXT | TEXTS,
    "animals": TEXT | TEXTS,
    "id": TEXT | exactly(False),
    "time": TEXT | TEXTS | exactly(False),
    "crs": CRS,
    "dayfirst": FLAG,
} | dict.fromkeys(
    ("x", "y", "timezone", "time_format", "time_unit", "decimal", "encoding", "layer"), TEXT
)
_STEPS = dict.fromkeys(("interval", "tolerance", "max_gap"), DURATION) | {"fill_gaps": FLAG}
_SCREENING = {
    "screen": FLAG,
    "deployments": TEXT,
    "trim_motionless": FLAG | exactly("start") | exactly("end"),
    "max_speed": POSITIVE,
    "max_dop": POSITIVE,
    "min_satellites": whole(1),
    "min_class": TEXT | whole(0, 3),
}
_FIT = {
    "start": table_of(NUMBER | list_of(NUMBER, ""), "a table from quoted names to numbers"),
    "restarts": whole(0),
    "seed": whole(0),
}
_LIMIT = INSTANT | table_of(INSTANT, "a table of them by animal")
_IMPUTATIONS = {
    "count": whole(2, MAX_IMPUTATIONS),
    "seed": whole(0),
    "start": _LIMIT,
    "end": _LIMIT,
    "max_speed": POSITIVE | exactly("auto") | exactly(False),
    "land": TEXT,
    "avoid_land": FLAG,
    "vary_parameters": FLAG,
    "checkpoint": TEXT,
    "scheduler": TEXT,
    "batch_size": whole(1),
}
_JOINT = {
    "origin": INSTANT,
    "max_speed": POSITIVE,
    "heavy_tails": FLAG,
    "chains": whole(2, 64),
    "ess": whole(1),
    "max_iterations": whole(150),
    "draws": whole(2, MAX_IMPUTATIONS),
} | dict.fromkeys(("land", "checkpoint", "scheduler"), TEXT)
_CLUSTER = {"scheduler": TEXT, "workers": whole(1, 1024), "memory": TEXT}
_WITH_CLUSTER = {
    "tracks": ("files", "animals", "id", "time", "x", "y", "crs"),
    "steps": ("interval", "tolerance", "max_gap"),
    "output": ("export", "save"),
}
_OUTPUT = {
    "export": TEXT | list_of(TEXT | TABLE, "a list of paths and tables"),
    "report": TEXT,
    "save": TEXT,
    **MAP_OPTIONS,
} | dict.fromkeys(MAPS, TEXT)


def read_study(path: Path, allow_remote: bool = False) -> Plan | CheckPlan:
    """The study in a file, with its model checked and the files of its covariates opened."""
    with located(str(path)):
        contents = read_toml(path)
        _check_version(contents.get("version"))
        contents = checked(contents, _STUDY, "the study", ["output"])
        locations = Locations(path.parent, allow_remote)
        if "saved" in contents:
            return _saved_study(contents, locations)
        if "check" in contents["output"]:
            return _check_study(contents, locations)
        return _new_study(checked(contents, _STUDY, "the study", ["tracks", "model"]), locations)


def keys_by_table() -> dict[str, list[str]]:
    """The keys that a dialog may add to a study. ``""`` stands for the top of the file."""
    tables = {"tracks": _TRACKS, "screening": _SCREENING, "steps": _STEPS, "fit": _FIT}
    tables |= {"model": _USUAL_MODEL, "available": AVAILABLE, "output": MAP_OPTIONS}
    keys = {name: list(table) for name, table in tables.items()}
    return {"": ["error", "route"], **keys, "covariates": RASTER_KEYS}


def _check_version(version: Any) -> None:
    """This comes first, as a newer file's keys would be reported as mistakes."""
    if version is None:
        raise GeohmmError(f"The study has no version. Make its first line: version = {VERSION}")
    if type(version) is int and version > VERSION:
        raise GeohmmError(
            f"The study has version {version}, and geohmm {__version__} reads up to version "
            f"{VERSION}. Upgrade geohmm."
        )


def _new_study(contents: dict[str, Any], locations: Locations) -> Plan:
    given = contents["model"]
    if given.keys() - _USUAL_MODEL.keys():
        with located("[model]"):
            model = Model.from_dict(given)
        return _study(contents, model, locations)
    given = checked(given, _USUAL_MODEL, "[model]", ["states"])
    with located("[model]"):
        model = usual_model(**given)
    study = _study({"error": "auto", **contents}, model, locations)
    return with_usual_choices(study, given.get("angle_mean"))


def _saved_study(contents: dict[str, Any], locations: Locations) -> Plan:
    _allow_only(contents, _WITH_SAVED, "with 'saved'")
    if contents.get("error", "auto") not in ("auto", "exact"):
        raise GeohmmError('With a saved fit, \'error\' is "auto" or "exact".')
    keys = {key: _OUTPUT[key] for key in ("export", *MAP_OPTIONS, *MAPS)}
    if ("export" in checked(contents["output"], keys, "[output]")) != ("tracks" in contents):
        raise GeohmmError("To label tracks, give both [tracks] and an 'export' in [output].")
    saved = gh.load(locations.input(contents["saved"]))
    return replace(_study({"error": "auto", **contents}, saved.model, locations), saved=saved)


def _check_study(contents: dict[str, Any], locations: Locations) -> CheckPlan:
    _allow_only(checked(contents, _STUDY, "the study", ["tracks"]), _WITH_CHECK, "that checks")
    given = checked(contents["output"], {"check": TEXT | TEXTS}, "[output] beside 'check'")
    outputs = [("check", locations.path(text)) for text in _several(given["check"])]
    grid = checked(contents.get("steps", {}), {"interval": DURATION}, "[steps]")
    files, reading, animals = _tracks(contents, locations)
    return CheckPlan(files, animals, outputs, reading, grid | _screening(contents, locations))


def _allow_only(contents: dict[str, Any], keys: tuple[str, ...], kind: str) -> None:
    for key in (key for key in contents if key not in (*keys, "output")):
        raise GeohmmError(f"A study {kind} fits nothing, so it has no use for {key!r}. Remove it.")


def _study(contents: dict[str, Any], model: Model, locations: Locations) -> Plan:
    cluster = _cluster(contents, locations)
    grid = checked(contents.get("steps", {}), _STEPS, "[steps]")
    fitting = checked(contents.get("fit", {}), _FIT, "[fit]")
    outputs, imputation = _outputs(contents["output"], locations), _imputation(contents, locations)
    files, reading, animals = _tracks(contents, locations)
    tables = contents.get("covariates", {}).items()
    covariates = as_sources({name: covariate(name, table, locations) for name, table in tables})
    available = available_options(contents, model, locations)
    outputs += map_outputs(contents["output"], covariates, available, locations)
    error, route = contents.get("error"), contents.get("route")
    if route and imputation:
        raise GeohmmError("'route' stands in place of [joint] and [imputations]. Remove one.")
    error = float(error) if isinstance(error, int) else error or (route and "auto")
    fill_gaps, screening = grid.pop("fill_gaps", False), _screening(contents, locations)
    study = Plan(
        files,
        model,
        outputs,
        reading,
        animals,
        grid,
        covariates,
        fitting=fitting,
        imputation=imputation,
        other_inputs=locations.inputs,
        screening=screening,
        error=error if isinstance(error, str | float) else None,
        imputations=IMPUTATIONS if route == "imputations" else None,
        joint=route == "joint",
        fill_gaps=fill_gaps,
        available=available,
        cluster=cluster,
    )
    refuse_contradictions(study)
    return study


def _cluster(contents: dict[str, Any], locations: Locations) -> dict[str, Any] | None:
    if "cluster" not in contents:
        return None
    given = checked(contents["cluster"], _CLUSTER, "[cluster]")
    unfit: list[str] = [
        key for key in ("imputations", "joint", "available", "route") if key in contents
    ]
    unfit += ["error"] * (contents.get("error", "auto") not in ("auto", "exact"))
    for table, keys in _WITH_CLUSTER.items():
        unfit += [f"{table}.{key}" for key in contents.get(table, {}) if key not in keys]
    if unfit:
        raise GeohmmError(f"{unfit[0]!r} needs the rows in memory. Remove it, or [cluster].")
    if "scheduler" in given and len(given) > 1:
        raise GeohmmError("A scheduler has its own workers. Keep only 'scheduler' in [cluster].")
    if not re.fullmatch(r"[1-9]\d*(\.\d+)? ?[MGT]i?B", given.get("memory", "1GB")):
        raise GeohmmError("'memory' in [cluster] is that of each worker, such as \"4GB\".")
    if "scheduler" in given:
        locations.scheduler(given["scheduler"])
    return given


def _tracks(
    contents: dict[str, Any], locations: Locations
) -> tuple[list[Path], dict[str, Any], list[str]]:
    """The files, how to read them, and the animals to keep."""
    if "tracks" not in contents:
        return [], {}, []
    reading = checked(contents["tracks"], _TRACKS, "[tracks]", ["files"])
    files = [file for text in _several(reading.pop("files")) for file in locations.tracks(text)]
    return files, reading, _several(reading.pop("animals", []))


def _screening(contents: dict[str, Any], locations: Locations) -> dict[str, Any]:
    screening = checked(contents.get("screening", {}), _SCREENING, "[screening]")
    if "deployments" in screening:
        screening["deployments"] = locations.input(screening["deployments"])
    return screening


def _several(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _outputs(table: Any, locations: Locations) -> list[Output]:
    given = checked(table, _OUTPUT, "[output]")
    given = {key: value for key, value in given.items() if key not in MAP_OPTIONS}
    if not given:
        raise GeohmmError('[output] names no file. Add one, such as: export = "states.gpkg"')
    exports = []
    for item in _several(given.pop("export", [])):
        item = {"path": item} if isinstance(item, str) else item
        checked(item, {"path": TEXT, "layers": TEXT | TEXTS}, "an export of [output]", ["path"])
        layers = tuple(_several(item["layers"])) if "layers" in item else None
        exports.append(Output("export", locations.path(item["path"]), layers))
    paths = {key: locations.path(text) for key, text in given.items()}
    return outputs_of(exports, paths.get("report"), paths.get("save"))


def _imputation(contents: dict[str, Any], locations: Locations) -> Imputation | None:
    error = contents.get("error", [])
    if "joint" in contents:
        return _joint(contents, locations)
    if "imputations" not in contents:
        if "error" in contents and isinstance(error, dict | list):
            raise GeohmmError(
                "[[error]] is used only with [imputations] or [joint]. Add one of those."
            )
        return None
    given = checked(contents["imputations"], _IMPUTATIONS, "[imputations]", ["count"])
    if "tolerance" in contents.get("steps", {}):
        raise GeohmmError("Imputed tracks lie on the grid. Remove 'tolerance' from [steps].")
    smoothing = {"error": _errors(error), "max_speed": given.pop("max_speed", "auto") or None}
    with located("[imputations]"):
        scheduler = _open_places(given, locations)
        pooling = {key: given.pop(key) for key in [*given] if key in ("batch_size", "checkpoint")}
        if given.get("avoid_land") and "land" not in given:
            raise GeohmmError("'avoid_land' needs 'land': the path of polygons or of a raster.")
    return Imputation(smoothing, {"n": given.pop("count"), **given}, pooling, scheduler)


def _errors(error: Any) -> Any:
    if isinstance(error, str):
        return {"auto": "auto", "exact": 0.0}[error]
    if POSITIVE.accepts(error):
        return float(error)
    return [error_model(table) for table in _several(error)] or None


def _joint(contents: dict[str, Any], locations: Locations) -> Imputation:
    given, grid = checked(contents["joint"], _JOINT, "[joint]"), contents.get("steps", {})
    unused = [f"'{key}' in [steps]" for key in ("tolerance", "fill_gaps") if grid.get(key)]
    unused += ["[imputations]"] if "imputations" in contents else []
    if unused:
        raise GeohmmError(f"[joint] has no use for {' or '.join(unused)}. Remove one or the other.")
    if "interval" not in grid:
        raise GeohmmError('[joint] needs the length of a step. Add to [steps]: interval = "2h"')
    with located("[joint]"):
        scheduler = _open_places(given, locations)
    return Imputation(
        {"error": _errors(contents.get("error", "auto"))}, {}, {}, scheduler, joint=given
    )


def _open_places(given: dict[str, Any], locations: Locations) -> str | None:
    """Find the checkpoint and the land, in place, and take out the scheduler's address."""
    scheduler = locations.scheduler(given.pop("scheduler")) if "scheduler" in given else None
    if "checkpoint" in given:
        given["checkpoint"] = _checkpoint(locations.path(given["checkpoint"]))
    if "land" in given:
        given["land"] = locations.land(given["land"])
    return scheduler


def _checkpoint(folder: Path) -> Path:
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.exists(each))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise GeohmmError(f"The checkpoint needs a folder to write in, and {nearest} is not one.")
    return folder
