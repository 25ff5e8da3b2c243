"""One sentence on each state, in the units that a reader thinks in."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geohmm._metadata import metadata
from geohmm._types import Floats
from geohmm.fitting import Fit
from geohmm.fitting.data.durations import row_weights
from geohmm.fitting.data.rows import interval_of
from geohmm.fitting.results.door import cycles_of, setup_of
from geohmm.fitting.results.result import Result

_LONGEST_STAY = 300
_TURNS = {0.6: "keeping its direction", 0.2: "tending to go straight on", -0.2: "turning any way"}


def rounded(value: float, digits: int = 2) -> str:
    """So many significant digits, or all those of a whole number, without an exponent."""
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def span(seconds: float) -> str:
    """A rough length of time."""
    units = (("days", 86400), ("h", 3600), ("min", 60), ("s", 1))
    name, size = next((unit for unit in units if seconds >= 1.5 * unit[1]), units[-1])
    return f"{rounded(seconds / size)} {name}"


def portraits(result: Result) -> dict[str, str]:
    """By state. Means are over the rows, each weighted by its probability of the state."""
    is_single = isinstance(result, Fit)
    # A pooled fit's own rows are a mean track, whose steps are too short.
    rows = result.annotate(None if is_single else result.steps)
    budget, interval = result.activity_budget(viterbi=not is_single), interval_of(rows)
    stays, sentences = _mean_stays(result, interval), {}
    for state in result.model.states:
        weights, own = np.nan_to_num(rows[f"p_{state}"].to_numpy(float)), budget.loc[state]
        text = f"{own['estimate']:.1%} of the time"
        if own["lower"] < own["upper"]:
            text += f" ({100 * own['lower']:.1f} to {own['upper']:.1%})"
        parts = [text, *_traits(result, rows, weights, interval)]
        sentences[state] = ", ".join(parts) + stays.get(state, "") + "."
    return sentences


def _mean(values: Floats, weights: Floats) -> float:
    seen = ~np.isnan(values)
    return float(values[seen] @ weights[seen] / (weights[seen].sum() or np.nan))


def _traits(
    result: Result, rows: pd.DataFrame, weights: Floats, interval: float | None
) -> Iterator[str]:
    units = metadata(rows).get("units", {})
    if not weights.sum():
        return
    has_speeds = units.get("step") == "m" and "step" in rows and interval is not None
    if has_speeds and interval:
        hours = row_weights(result.model, rows)
        hours = np.full(len(rows), interval / 3600) if hours is None else hours
        with np.errstate(all="ignore"):
            speeds = rows["step"].to_numpy(float) / hours
        yield f"moving at {speed(_mean(speeds, weights * hours))}"
    for stream in setup_of(result).structure.streams:
        is_told = has_speeds and stream.name == "step"
        if is_told or stream.support == "category" or len(stream.columns) > 1:
            continue
        x, unit = stream.read(rows), units.get(stream.name, "")
        mean = _mean(np.cos(x) if stream.support == "circle" else x, weights)
        if stream.name == "angle" and stream.support == "circle":
            yield next(
                (text for least, text in _TURNS.items() if mean > least), "often turning back"
            )
        elif stream.support != "circle":
            yield f"with a mean {stream.name} of {rounded(mean, 3)} {unit}".rstrip()


def speed(metres_per_hour: float) -> str:
    """In the unit that suits it."""
    if metres_per_hour >= 1000:
        return f"{rounded(metres_per_hour / 1000)} km/h"
    return f"{rounded(metres_per_hour)} m/h"


def _mean_stays(result: Result, interval: float | None) -> dict[str, str]:
    model, is_continuous = result.model, result.model.time == "continuous"
    has_no_one_mean = model.mixtures > 1 or model.coarse or len(model.states) == 1
    if has_no_one_mean or (is_continuous and cycles_of(result).clocks):
        return {}
    if is_continuous:
        leaving, interval = 1 / result.mean_stays()["estimate"], 3600.0
    else:
        table = result.dwell_times(_LONGEST_STAY)
        leaving = table[table["steps"] == 1].set_index("state")["geometric"]
    structure = setup_of(result).structure
    inputs = {c for key in structure.chains[0].long_run for c in structure.predictors[key].columns}
    held = inputs - {clock.name for clock in cycles_of(result).clocks}
    return {
        str(state): f"; a stay lasts {span(interval / p) if interval else f'{rounded(1 / p)} rows'}"
        f" on average{' at typical covariates' if held else ''}"
        for state, p in leaving.items()
        if p * len(result.steps) > 1
    }
