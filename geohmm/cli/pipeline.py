"""The course of a study: every check that can come first, then the fit, then the outputs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

import geohmm as gh
from geohmm._errors import (
    GeohmmError,
    Note,
    collected_warnings,
    counted,
    listing,
    reading,
    unknown,
    warn,
)
from geohmm._metadata import without_animals
from geohmm.cli.console import say, tell_notes, wrote
from geohmm.cli.continuous_time import displacement_columns, fit_finding_error, with_displacements
from geohmm.cli.events import stage
from geohmm.cli.habitat import available_for, check_route
from geohmm.cli.plan import Imputation, Output, Plan
from geohmm.cli.remedies import fit_finding_mean_turn, gaps_filled
from geohmm.cli.routes import resolved_grid, with_route, without_spare_argos
from geohmm.covariates import Sensor, added_columns, prepare
from geohmm.covariates.evaluation import CORE_COLUMNS
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.data.covariate_table import covariate_columns
from geohmm.fitting.data.rows import check_table
from geohmm.model.values import DURATION
from geohmm.tracks import Fixes, read_bare, screen_tracks
from geohmm.tracks.fixes.quality import argos_class_ranks, argos_rows, error_columns
from geohmm.tracks.fixes.stated_errors import stated_errors
from geohmm.tracks.regular.grid import duration
from geohmm.tracks.regular.irregular import is_irregular

CONNECT_SECONDS = 15
# Chains seldom come to agree on steps that the fixes resolve so poorly, so they are not waited for.
_HOPELESS, _HOPELESS_ITERATIONS = 0.5, 500


def run_study(study: Plan, overwrite: bool, only_check: bool = False) -> None:
    """Fit a study, print its summary and write its outputs."""
    study.check_outputs(overwrite)
    for name, value in study.grid.items():
        if value is not None and not (name == "interval" and is_irregular(value)):
            duration(value, name)
    study = with_displacements(study)
    stage("Reading")
    fixes = read_animals(study.files, study.reading, study.animals)
    stage("Preparing")
    fixes = without_spare_argos(study, fixes)
    study = with_route(study, fixes)
    check_route(study)
    _check_crs(study.outputs, fixes.crs)
    if study.imputation is None:
        result = _fit_directly(study, fixes, covariates_of(study, fixes.table), only_check)
    else:
        # Where fixes have errors, the smoother's own filter tells a spike from noise.
        table = screen_tracks(fixes, spikes=not argos_rows(fixes.table).any(), **study.screening)
        covariates = covariates_of(study, table)
        stage("Fitting")
        with connected(study.imputation.scheduler):
            result = _fit_imputations(study, study.imputation, table, covariates, only_check)
    if only_check:
        click.echo("Found nothing wrong. Nothing was written.")
    else:
        deliver(result, dict.fromkeys(study.outputs, overwrite))


def deliver(result: Any, outputs: Mapping[Output, bool], summary: str | None = None) -> None:
    """Write each output, replacing it where its flag allows, and print the summary.

    The files come first, as a closed pipe ends the printing. One that fails stops no other.
    """
    stage("Writing")
    written, problems = [], []
    for output, overwrite in outputs.items():
        try:
            output.write(result, overwrite)
            written.append(output)
        except GeohmmError as error:
            problems.append(str(error))
    tell_notes()
    click.echo(f"\n{summary or result.summary()}\n")
    for output in written:
        wrote(output.path, output.kind)
    if problems:
        raise GeohmmError(" ".join(problems))


def read_animals(files: Any, options: Mapping[str, Any], animals: Sequence[str]) -> Fixes:
    """The fixes of these animals, or of all if there are none, with no points made."""
    fixes = read_bare(files, **options)
    if not animals:
        return fixes
    present = list(fixes.table["id"].unique())
    for animal in animals:
        if animal not in present:
            raise unknown("animal", animal, present, "the tracks")
    kept = fixes.take(np.flatnonzero(fixes.table["id"].isin(animals)))
    say(f"Kept the {counted(len(kept.x), 'fix', 'fixes')} of {listing(dict.fromkeys(animals))}.")
    return kept._replace(removed=without_animals(kept.removed, frozenset(present) - set(animals)))


def covariates_of(study: Plan, fixes: pd.DataFrame) -> dict[str, Any]:
    covariates = {**_clock(study, fixes), **_carried(study, fixes), **study.covariates}
    _check_columns(study, fixes, covariates)
    return covariates


def _clock(study: Plan, fixes: pd.DataFrame) -> dict[str, Any]:
    added = {name: source for name, source in study.clock.items() if name not in fixes}
    for name, source in added.items():
        zone = f", in {source.timezone or 'UTC'}" if name in ("hour", "day_of_year") else ""
        say(f"Took {name!r} from the times{zone}.")
    return added


def _carried(study: Plan, fixes: pd.DataFrame) -> dict[str, Sensor]:
    """The columns of the fixes that drawn tracks would lack: covariates, and the Argos class."""
    if study.imputation is None or study.imputation.finest is None:
        return {}
    kept = {*_constant_columns(fixes), *CORE_COLUMNS, *study.covariates}
    names = [name for name in covariate_columns(study.model) if name in fixes and name not in kept]
    if names:
        say(f"Took {listing(map(repr, names))} for each row from the nearest fix with a value.")
    reach = fixes["time"].max() - fixes["time"].min()
    columns = {name: fixes[name] for name in names}
    classed = error_columns(fixes)[:1] if np.isfinite(argos_class_ranks(fixes)).any() else []
    for name in set(classed) - kept - set(names):
        columns[name] = stated_errors(fixes)["class"].replace("", "none")
    table = pd.DataFrame({"id": fixes["id"], "time": fixes["time"], **columns})
    return {name: Sensor(table, name, tolerance=reach, id="id", time="time") for name in columns}


def _constant_columns(fixes: pd.DataFrame) -> list[str]:
    from geohmm.ctcrw.position_table import constant_columns  # a plain fit loads no smoother

    return list(constant_columns(fixes, set()))


def _check_columns(study: Plan, fixes: pd.DataFrame, covariates: Mapping[str, Any]) -> None:
    """Refuse a model that names a column which its table will not have."""
    added = [column for name, each in covariates.items() for column in added_columns(name, each)]

    def check(own: Iterable[str]) -> None:
        columns = list(dict.fromkeys([*CORE_COLUMNS, *own, *added]))
        check_table(study.model, pd.DataFrame(0, [0], columns))

    check([*fixes.columns, *displacement_columns(study, covariates)])
    if study.imputation is not None:
        try:
            flags = ["on_land"] if "land" in study.imputation.drawing else []
            check([*_constant_columns(fixes), *flags])
        except GeohmmError as error:
            raise GeohmmError(
                f"{error} Drawn tracks keep only the columns that are constant for each animal; "
                "bring in others as a covariate of the type 'Sensor'."
            ) from None


def _check_crs(outputs: Sequence[Output], crs: pyproj.CRS | None) -> None:
    for output in outputs:
        if output.path.suffix.lower() == ".geojson" and not (crs and crs.geodetic_crs):
            raise GeohmmError(
                f"{output.path.name} would need longitude and latitude, but the tracks have no "
                f"CRS. Give it with {reading('crs')}, or write a .gpkg."
            )


def steps_of(
    study: Plan, tracks: Fixes | gpd.GeoDataFrame, covariates: Mapping[str, Any], **options: Any
) -> pd.DataFrame:
    """The table of `prepare`, with the gaps in its covariates filled if the study asks."""
    steps = prepare(tracks, covariates, **options)
    gappy = [name for name in covariate_columns(study.model) if name != DURATION]
    return gaps_filled(steps, gappy) if study.fill_gaps else steps


def _fit_directly(
    study: Plan, fixes: Fixes, covariates: Mapping[str, Any], only_check: bool
) -> Any:
    steps = steps_of(study, fixes, covariates, **study.grid, **study.screening)
    available = available_for(study, steps)
    if only_check:
        return set_up(study.model, steps, None, available)
    stage("Fitting")
    study = replace(study, fitting={**study.fitting, "available": available})
    fitting = fit_finding_error if study.finds_error else fit_finding_mean_turn
    result, notes = fitting(study, steps)
    _pass_on(study, notes)
    return result


def _fit_imputations(
    study: Plan,
    plan: Imputation,
    fixes: gpd.GeoDataFrame,
    covariates: Mapping[str, Any],
    only_check: bool,
) -> Any:
    if plan.joint is not None:
        from geohmm.joint.forms import check_model

        check_model(study.model)
        if not only_check:
            return _fit_jointly(study, plan, fixes, covariates)
    smoother = gh.fit_ctcrw(fixes, **plan.smoothing)
    say(repr(smoother).splitlines()[0] if plan.finest else repr(smoother))
    grid = resolved_grid(smoother, study.grid, plan.finest)[0] if plan.finest else study.grid
    draws = smoother.draw(**plan.drawing or {"n": 2}, **grid)

    def steps(number: int) -> pd.DataFrame:
        return steps_of(study, draws[number], covariates, interval=draws.interval, screen=False)

    if only_check:
        return set_up(study.model, steps(0))
    model, options = study.model, {**study.fitting, **plan.pooling}
    if study.finds_mean_turn:
        with collected_warnings():
            model = fit_finding_mean_turn(study, steps(0))[0].model
    if study.fill_gaps:
        first = steps(0)
        with collected_warnings():  # they would repeat those of the first, with other counts
            tables = [first, *map(steps, range(1, len(draws)))]
        return _pooled(study, model, tables, **options)
    return _pooled(study, model, draws, covariates, **options)


def _fit_jointly(
    study: Plan, plan: Imputation, fixes: Fixes, covariates: Mapping[str, Any]
) -> "gh.PooledFit":
    options = {**study.grid, **study.fitting, **plan.smoothing, **(plan.joint or {})}
    options = {name: value for name, value in options.items() if value is not None}
    if plan.finest:
        with collected_warnings():  # the fit gives its own
            smoother = gh.fit_ctcrw(fixes, **plan.smoothing, max_speed="auto")
        grid, agreement = resolved_grid(smoother, study.grid, plan.finest)
        options |= {**grid, "smoother": smoother}
        if agreement < _HOPELESS and not study.joint:
            options["max_iterations"] = _HOPELESS_ITERATIONS
    return gh.fit_joint(study.model, fixes, covariates, screen=False, **options)


def _pooled(study: Plan, *arguments: Any, **options: Any) -> "gh.PooledFit":
    with collected_warnings() as notes:
        result = gh.fit_imputations(*arguments, **options)
    _pass_on(study, notes)
    return result


def _pass_on(study: Plan, notes: list[Note]) -> None:
    """Issue a fit's warnings, less the advice on turns that the command has already looked into."""
    for note in notes:
        if not (study.finds_mean_turn and note.code == "turns_reverse"):
            warn(note)


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the dask scheduler at an address the current one."""
    if address is None:
        yield
        return
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:
        raise GeohmmError(
            f"Cannot reach the dask scheduler at {address} ({error}). Start it, or leave "
            "'scheduler' out to run on this machine."
        ) from None
    with client:
        workers = len(client.nthreads())
        waiting = "" if workers else " The work waits until one joins."
        say(f"Connected to {address}, with {counted(workers, 'worker')}.{waiting}")
        yield
