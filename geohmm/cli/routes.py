"""The one place where a command chooses how to deal with location error and irregular fixes."""

from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, collected_warnings, counted, option, warn, worded
from geohmm._types import MINUTE
from geohmm.cli.console import say
from geohmm.cli.continuous_time import as_random_walk, keeps_its_fixes, with_displacements
from geohmm.cli.plan import Imputation, Plan
from geohmm.tracks import Fixes, Surface, suggest_route
from geohmm.tracks.checking.suggestion import GAP_INTERVALS
from geohmm.tracks.fixes.cleaning import drop_rows
from geohmm.tracks.fixes.quality import argos_rows
from geohmm.tracks.regular.grid import duration, spoken

if TYPE_CHECKING:
    from geohmm.ctcrw import Smoother

IMPUTATIONS = 20
_SPARE = 0.7  # the largest share of an animal's fixes that may be Argos's and not be missed
# Steps are resolved once the fixes explain this share of the variance of their ranks.
_RESOLVED, _FEWEST_STEPS = 0.7, 100
_INTERVALS = [count * MINUTE for count in (1, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880)]


def without_spare_argos(study: Plan, fixes: Fixes) -> Fixes:
    """Where a regular GPS tag is also located by Argos, only the fixes of its GPS."""
    asked = study.imputations or study.joint
    if study.error != "auto" or study.imputation or asked or "time" not in fixes.table:
        return fixes
    argos = argos_rows(fixes.table)
    if not argos.any() or (pd.Series(argos).groupby(fixes.animal).mean() > _SPARE).any():
        return fixes
    gps = drop_rows(fixes, argos, "Argos beside GPS")
    if suggest_route(gps).name != "regular":
        return fixes
    every = worded("", "--joint", option("route", "joint"))
    say(
        f"Set aside {counted(int(argos.sum()), 'Argos fix', 'Argos fixes')}, as the others keep to "
        f"a schedule and have far less location error; {every} uses all."
    )
    return gps


def with_route(study: Plan, fixes: Fixes) -> Plan:
    """The study with a joint fit or imputations, if it leaves that open and the fixes need one."""
    if study.imputation is not None or keeps_its_fixes(study, fixes) or study.error == "exact":
        return study
    asked = study.joint or study.imputations is not None or isinstance(study.error, float)
    if "time" not in fixes.table:
        if asked:
            raise GeohmmError("Location error needs times, and these tracks have none.")
        return study
    route = suggest_route(fixes)
    if study.error is None:
        if route.name == "location error":
            text = f"{route.reason} They were fitted as exact; {option('error', 'auto')} would not."
            warn(Note(text, "taken_as_exact"))
        return study
    on_own_grid = study.grid.get("tolerance") is not None
    if not asked and (not route.smooth or (route.name == "irregular" and on_own_grid)):
        if route.name != "irregular" or on_own_grid:
            return study
        wants_steps = study.grid.get("interval") or study.model.selection is not None
        if wants_steps or not study.finds_mean_turn:
            say(route.reason)
            return study
        say(
            f"{route.reason} Every fix is fitted, in continuous time; "
            f"{option('interval', route.interval)} fits steps and turns on that grid."
        )
        return with_displacements(as_random_walk(study))
    exact = option("error", "exact")
    if on_own_grid:
        raise GeohmmError(
            f"Drawn tracks lie on the grid, so leave out {option('tolerance')}; or fit the fixes "
            f"as they are, with {exact}."
        )
    smoothing = {"error": study.error}
    count, reason = study.imputations or IMPUTATIONS, f"{route.reason} " * route.smooth
    if study.joint or not (study.imputations or (obstacle := _joint_obstacle(study))):
        quicker = worded("", f"--imputations {count}", option("route", "imputations"))
        say(
            f"{reason}The states are fitted together with the true track, allowing for location "
            f"error, which can take minutes. {quicker} is quicker, but smears rest into movement; "
            f"{exact} takes the fixes as they are."
        )
        plan = Imputation(smoothing, {}, {}, finest=route.interval, joint={})
    else:
        why = "" if study.imputations else f", since a joint fit cannot take {obstacle}"
        say(
            f"{reason}The states are fitted to {count} plausible tracks that allow for location "
            f"error{why}; {exact} takes the fixes as they are."
        )
        limit = {"max_speed": "auto" if study.screening.get("screen", True) else None}
        drawing = {"n": count, "seed": study.fitting.get("seed", 0)}
        plan = Imputation(smoothing | limit, drawing, {}, finest=route.interval)
    if route.name == "irregular":
        say(f"If they are precise, {option('interval', 'irregular')} fits them in continuous time.")
    return replace(study, imputation=plan)


def _joint_obstacle(study: Plan) -> str | None:
    from geohmm.joint.forms import unhonoured

    return option("fill_gaps", True) if study.fill_gaps else unhonoured(study.model)


def resolved_grid(
    smoother: "Smoother", given: Mapping[str, Any], finest: str
) -> tuple[dict[str, str], float]:
    """The interval and longest gap that were given, or else the finest that the fixes resolve.

    Also how well they do, as the rank correlation of the steps of two drawn tracks.
    """
    first = duration(given.get("interval") or finest, "interval")
    longer = [] if given.get("interval") else [each for each in _INTERVALS if each > first]
    tried: list[tuple[float, dict[str, str]]] = []
    for interval in (first, *longer):
        gap = given.get("max_gap") or spoken(GAP_INTERVALS * interval)
        grid = {"interval": spoken(interval), "max_gap": gap}
        agreement, steps = _agreement(smoother, grid)
        if tried and steps < _FEWEST_STEPS:
            break
        tried.append((agreement, grid))
        if agreement >= _RESOLVED:
            break
    agreement, grid = max(tried, key=itemgetter(0))
    why = "" if grid is tried[0][1] else ", as the fixes do not resolve shorter ones"
    say(
        f"A step is {grid['interval']}{why} ({option('interval')}), and gaps over "
        f"{grid['max_gap']} get no rows ({option('max_gap')})."
    )
    if agreement < _RESOLVED:
        cure = "Try a longer interval" if given.get("interval") else "They are too few or too rough"
        text = (
            f"The fixes cannot tell long steps of {grid['interval']} from short ones: between two "
            f"plausible tracks, the lengths have a rank correlation of only {agreement:.2f}. The "
            f"states will owe more to the model than to the fixes. {cure}."
        )
        warn(Note(text, "unresolved_steps"))
    return grid, agreement


def _agreement(smoother: "Smoother", grid: dict[str, str]) -> tuple[float, int]:
    """The mean rank correlation of step lengths between draws, and the number of steps."""
    with collected_warnings():
        draws = smoother.draw(4, grid["interval"], max_gap=grid["max_gap"])
    rows, surface = draws[0], Surface(smoother.fixes.crs)
    within = np.diff(rows["segment"]) == 0
    if within.sum() < 3:
        return 0.0, 0
    places = map(draws.coordinates, range(len(draws)))
    lengths = [surface.measure(x[:-1], y[:-1], x[1:], y[1:])[0][within] for x, y in places]
    ranks = np.argsort(np.argsort(lengths))
    pairs = np.asarray(np.corrcoef(ranks))[np.triu_indices(len(draws), 1)]
    return float(pairs.mean()), int(within.sum())
