"""The local optima of one model on one table, side by side, and what to say of them."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, counted
from geohmm.fitting.search.roles import Centres, ascends

if TYPE_CHECKING:
    from geohmm.fitting.results.fit import Fit
    from geohmm.fitting.results.result import Result

# A rival matters if it is not this far below, and puts over this share of rows in other states.
_CLOSE, _DIFFERENT = 10.0, 0.05


def optima_table(fits: Sequence["Fit"], copies: int = 1) -> pd.DataFrame:
    """A row for each fit. Their table may be several `copies` of a track, one after another."""
    kept, rows = fits[0], []
    centres, observed = Centres(kept._setup), kept._coverage.observed
    weights = kept._weights()[observed]
    states, first = kept.model.states, kept._setup.structure.streams[0].name
    for fit in fits:
        path, means = fit._states.path[observed], centres(fit._values)
        shares = np.bincount(path, weights, len(states)) / weights.sum()
        notes = [note for note in fit.notes if isinstance(note, Note)]
        suspect = [note.fields["state"] for note in notes if note.code == "artefact_state"]
        difference = (fit.log_likelihood - kept.log_likelihood) / copies
        agreement = float(np.mean(path == kept._states.path[observed]))
        figures = [fit.log_likelihood / copies, difference, agreement, ascends(means)]
        rows.append([*figures, ", ".join(suspect), *shares, *means])
    columns = ["log_likelihood", "difference", "agreement", "ascending", "artefacts"]
    columns += [f"{kind}[{state}]" for kind in ("share", f"{first}.mean") for state in states]
    return pd.DataFrame(rows, columns=columns).rename_axis("optimum")


def checked_position(k: object, count: int) -> int:
    """The argument of `optimum`."""
    if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= int(k) < count:
        valid = f"0 to {count - 1}" if count > 1 else "0, as no other was found"
        raise GeohmmError(f"optimum takes a number from the index of optima ({valid}), not {k!r}.")
    return int(k)


def verdict(result: "Result") -> Note:
    """Whether the states stand, or another optimum or an artefact calls them into question.

    Its field `passed` is None where there was no search, as for one start or a sampler.
    """
    if not result._was_searched:
        text = "No search for other optima is on record for this result."
        return Note(text, "rival_optima", passed=None, rivals=[])
    table = result.optima
    kept, others = table.iloc[0], table.iloc[1:]
    is_eligible = (others["artefacts"] == "") & (others["ascending"] | (not kept["ascending"]))
    rivals = others[
        is_eligible & (others["difference"] > -_CLOSE) & (others["agreement"] < 1 - _DIFFERENT)
    ]
    if len(rivals):
        top = rivals.loc[rivals["difference"].idxmax()]
        text = (
            f"Optimum {top.name} fits about as well or better (log-likelihood "
            f"{top['difference']:+,.1f}) and puts {1 - top['agreement']:.0%} of the rows in other "
            "states. Choose between them by what their states mean, and report the choice."
        )
    elif len(others):
        text = (
            f"Of {counted(len(others), 'other optimum', 'other optima')} found, none with sound "
            f"states comes within {_CLOSE:g} of the log-likelihood and tells another story."
        )
    else:
        text = "The search found no other optimum."
    if kept["artefacts"]:
        text += f" A state may be an artefact: {kept['artefacts']}."
    passed = not (len(rivals) or kept["artefacts"])
    return Note(text, "rival_optima", passed=passed, rivals=rivals.index.tolist())
