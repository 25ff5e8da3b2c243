"""A verdict on each check of a result."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geohmm._errors import counted
from geohmm._metadata import removed_rows
from geohmm._types import Floats, Integers
from geohmm.fitting.data.rows import interval_of
from geohmm.fitting.results.autocorrelation import autocorrelations
from geohmm.fitting.results.coverage import removal_counts
from geohmm.fitting.results.door import coverage_of, data_notes_of, rows_of, setup_of
from geohmm.fitting.results.optima import verdict
from geohmm.fitting.results.result import Result
from geohmm.fitting.results.summary import duration

# With thousands of rows any test rejects, so a departure must be large as well as sure.
_MOST_SET_ASIDE, _LARGEST_GAP, _LARGEST_CORRELATION = 0.1, 0.03, 0.1
_SURE_GAP, _SURE_CORRELATION = 1.63, 3.5  # times the root of the number of values; about 1%
_LAGS = 30


class Verdict(NamedTuple):
    """A check, whether it passed (None if it could not be made), and what was found."""

    check: str
    passed: bool | None
    text: str


def verdicts(result: Result) -> Iterator[Verdict]:
    """The checks, in the order of the analysis."""
    yield _fixes(result)
    yield _convergence(result)
    rivals = verdict(result)
    yield Verdict("Rival optima", rivals.fields["passed"], rivals)
    rows = result.annotate()
    for stream in setup_of(result).structure.streams:
        yield _residuals(result, stream.name, rows[f"residual_{stream.name}"], not stream.discrete)


def _fixes(result: Result) -> Verdict:
    steps, observed = result.steps, int(coverage_of(result).observed.sum())
    removed, notes = sum(len(each.x) for each in removed_rows(steps)), data_notes_of(result)
    text = f"{observed:,} of the {counted(len(steps), 'row')} have data. "
    if removed:
        text += f"{counted(removed, 'fix was', 'fixes were')} set aside ({removal_counts(steps)})."
    else:
        text += "No fix is on record as set aside."
    doubts = [note for note in notes if note.code != "budget_of_observed_rows"]
    passed = not doubts and removed <= _MOST_SET_ASIDE * (removed + observed)
    passed &= observed >= len(steps) / 2
    return Verdict("Fixes", passed, " ".join([text, *doubts]))


def _convergence(result: Result) -> Verdict:
    codes = [getattr(note, "code", "") for note in result.notes]
    routine = ("no_standard_error", "boundary")
    doubts = [note for note, code in zip(result.notes, codes, strict=True) if code not in routine]
    text = "The fit converged." if result.converged else "The fit did not converge."
    if len(doubts) < len(codes):
        text += " Some coefficients lie on a boundary; the notes under Tables name them."
    return Verdict("Estimates", result.converged and not doubts, " ".join([text, *doubts]))


def _residuals(
    result: Result, name: str, column: "pd.Series[float]", is_continuous: bool
) -> Verdict:
    z, check = column.to_numpy(float), f"Residuals of {name}"
    seen = np.sort(z[~np.isnan(z)])
    if len(seen) < _LAGS:
        return Verdict(
            check, None, f"{counted(len(seen), 'value is', 'values are')} too few to judge."
        )
    root, interval = np.sqrt(len(seen)), interval_of(result.steps)
    gap = float(np.abs(special.ndtr(seen) - (np.arange(len(seen)) + 0.5) / len(seen)).max())
    fits = not is_continuous or gap < max(_LARGEST_GAP, _SURE_GAP / root)
    text = f"The distribution {'fits' if fits else 'does not fit'}: it is off by {gap:.1%} of the "
    text = text + ("rows at most." if fits else "rows. Try another, or one more state.")
    correlations, pairs = _autocorrelations(result, z)
    limits = np.maximum(_LARGEST_CORRELATION, _SURE_CORRELATION / np.sqrt(np.maximum(pairs, 1)))
    lag = int((np.abs(correlations) / limits).argmax()) + 1
    apart = duration(lag * interval) if interval else counted(lag, "row")
    is_free = abs(correlations[lag - 1]) < limits[lag - 1]
    found = f"The clearest autocorrelation is {correlations[lag - 1]:.2f}, at a lag of {apart}"
    found += "." if is_free else (
        ": the model misses a pattern in time, such as a cycle or differences between animals, "
        "and its intervals may be too narrow."
    )  # fmt: skip
    texts = [text, found] if is_continuous else [found]
    if fits and not is_free:
        texts.reverse()  # what is wrong comes first
    return Verdict(check, bool(fits and is_free), " ".join(texts))


def _autocorrelations(result: Result, z: Floats) -> tuple[Floats, Integers]:
    """Within segments, at the lags from 1; and their numbers of pairs."""
    rows = rows_of(result)
    z = z if rows.order is None else z[rows.order]
    segments = np.repeat(np.arange(len(rows.animals)), np.diff(rows.bounds))
    correlations, pairs = autocorrelations(z - np.nanmean(z), segments, _LAGS)
    return np.nan_to_num(correlations), pairs
