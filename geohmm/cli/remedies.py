"""What a command does for its user where Python's would write a line of their own."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, collected_warnings, counted, listing, option, warn
from geohmm.cli.console import say
from geohmm.cli.plan import Plan
from geohmm.fitting import Fit, fit
from geohmm.model import WrappedCauchy

# In standard errors: how far back, or to one side, a state must turn for a mean of 0 to be wrong.
_BACK, _SIDEWAYS = 2.0, 5.0
_PART_ROWS, _LEAST_SAVING = 50_000, 4


def gaps_filled(steps: pd.DataFrame, covariates: Iterable[str]) -> pd.DataFrame:
    """The table with each gap in these covariates filled from the same animal's other rows.

    Numbers are interpolated in time, and anything else is carried forward. So are both ends.
    """
    filled, counts = steps.copy(), {}
    clock = steps["time"].array.asi8 if "time" in steps else np.arange(len(steps))
    for name in covariates:
        values = steps[name]
        if values.dtype.kind in "iuf":
            values = values.astype(float).replace([np.inf, -np.inf], np.nan)
        if not (count := int(values.isna().sum())):
            continue
        by_animal = values.set_axis(clock).groupby(steps["id"].to_numpy(), sort=False)
        if blank := [animal for animal, size in by_animal.count().items() if not size]:
            raise GeohmmError(
                f"{name!r} has no value at all for {listing(blank)}, so there is nothing to fill "
                "it from. Leave out the covariate, or those animals."
            )
        filled[name], counts[name] = by_animal.transform(_bridged).array, count
    if counts:
        parts = [f"{name!r} on {counted(count, 'row')}" for name, count in counts.items()]
        text = f"Filled {listing(parts)} of {len(steps):,} from each animal's other rows."
        warn(Note(text, "filled_gaps"))
    return filled


def _bridged(values: pd.Series) -> pd.Series:
    return (values.interpolate("index") if values.dtype.kind == "f" else values).ffill().bfill()


def fit_finding_mean_turn(study: Plan, steps: pd.DataFrame) -> tuple[Fit, list[Note]]:
    """A fit and its warnings. The mean turn is set free if a state needs it, and the AIC agrees."""
    if not study.finds_mean_turn:
        return _fitted(study, steps)
    turning: list[str] = []
    if _part_needs_mean_turn(study, steps):
        result, notes = _fitted(study, steps, is_freed=True)
        turning = _states_that_turn(result) if result.converged else []
    if not turning:
        result, notes, turning = _better_of_both(study, steps)
    if turning:
        say(
            f"Estimated the mean turn, as the turns of {listing(turning)} do not centre on 0; "
            f"{option('angle_mean', False)} holds it there."
        )
    return result, notes


def _fitted(study: Plan, steps: pd.DataFrame, is_freed: bool = False) -> tuple[Fit, list[Note]]:
    model = study.model
    if is_freed:
        model = model.replace(streams={**model.streams, "angle": WrappedCauchy(mean="1")})
    with collected_warnings() as notes:
        return fit(model, steps, **study.fitting), notes


def _better_of_both(study: Plan, steps: pd.DataFrame) -> tuple[Fit, list[Note], list[str]]:
    """Also the states for which the mean turn was set free."""
    held, notes = _fitted(study, steps)
    if turning := _states_that_turn(held):
        freed, other_notes = _fitted(study, steps, is_freed=True)
        if freed.aic < held.aic and freed.converged >= held.converged:
            return freed, other_notes, turning
    return held, notes, []


def _part_needs_mean_turn(study: Plan, steps: pd.DataFrame) -> bool:
    """Evidence grows with the rows, so some segments of a long table can spare it the held fit."""
    if len(steps) < 2 * _LEAST_SAVING * _PART_ROWS or study.fitting.get("available") is not None:
        return False
    part = steps[steps["segment"] % (len(steps) // _PART_ROWS) == 0]
    try:
        return len(part) < len(steps) / _LEAST_SAVING and bool(_better_of_both(study, part)[2])
    except GeohmmError:  # such as for a level of a factor that only other rows have
        return False


def _states_that_turn(result: Fit) -> list[str]:
    """Those that tend to turn back, or to one side."""
    with collected_warnings():
        rows = result.annotate()
    known = rows["angle"].notna().to_numpy()
    turns, found = np.exp(1j * rows["angle"].to_numpy()[known]), []
    for state in result.model.states:
        weights = np.nan_to_num(rows[f"p_{state}"].to_numpy(float)[known])
        # Under uniform turns, each part of this is standard normal.
        score = weights @ turns / np.sqrt(max(weights @ weights, 1e-12) / 2)
        if score.real < -_BACK or abs(score.imag) > max(_SIDEWAYS, score.real / 4):
            found.append(state)
    return found
