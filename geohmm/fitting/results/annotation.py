"""Tables decoded, and given a result's own columns without the loss of any of theirs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import Note, warn
from geohmm._types import Floats, Mask
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.rows import Rows, interval_of
from geohmm.fitting.likelihood.decoding import Decoding, decode
from geohmm.fitting.likelihood.feasibility import check_possible
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.results.coverage import Coverage
from geohmm.fitting.results.scores import made_ready
from geohmm.fitting.results.summary import duration
from geohmm.model.nesting import coarse_states

_SAME_INTERVAL = 0.05


def decode_table(
    setup: Setup,
    values: Floats,
    rows: Rows | Likelihood,
    labels: pd.Index,
    with_residuals: bool = True,
) -> Decoding:
    """Decode rows, or those of a fit's likelihood, at the user's coefficients.

    `labels` is the table's index, for messages.
    """
    if isinstance(rows, Likelihood):
        likelihood = rows
    else:
        likelihood = Likelihood(setup.space, rows)
        check_possible(likelihood, labels)
    return decode(likelihood, made_ready(likelihood, setup, values), values, with_residuals)


def _kept_name(name: str, table: pd.DataFrame) -> str:
    kept = f"input_{name}"
    return _kept_name(kept, table) if kept in table else kept


def input_name(name: str, table: pd.DataFrame, steps: pd.DataFrame) -> str:
    """The name of a column of `steps` in the `table` that `with_columns` made of them."""
    kept = _kept_name(name, steps)
    return kept if kept in table and not str(name).startswith("input_") else name


def with_columns(
    table: pd.DataFrame, columns: Mapping[str, Any], outdated: Collection[str] = ()
) -> pd.DataFrame:
    """A copy with these columns. Namesakes are kept as ``input_<name>``, unless `outdated`."""
    for name in [name for name in columns if name in table and name not in outdated]:
        kept = _kept_name(name, table)
        text = f"The table has a column {name!r} already; it is kept as {kept!r}."
        warn(Note(text, "renamed_column", column=name, kept_as=kept))
        table = table.rename(columns={name: kept})
    return table.assign(**columns)


def annotated(table: pd.DataFrame, setup: Setup, decoding: Decoding, decoded: Mask) -> pd.DataFrame:
    """A copy of a table with `state`, ``p_<state>`` and ``residual_<stream>``.

    The first two are missing but on the `decoded` rows.
    """
    structure, states = setup.structure, list(setup.structure.states)
    chances = np.where(decoded, decoding.probabilities, np.nan)
    path = np.where(decoded, decoding.path, -1)
    columns = {"state": pd.Categorical.from_codes(path, states)}
    columns |= {f"p_{state}": p for state, p in zip(states, chances, strict=True)}
    is_annotated = all(name in table for name in columns)
    columns |= coarse_states(structure.states, path)
    columns |= {f"residual_{name}": values for name, values in decoding.residuals.items()}
    # An earlier annotation is replaced, but for what this model reads of it.
    read = {*setup.typical, structure.model.known_states}
    read.update(column for stream in structure.streams for column in stream.columns)
    return with_columns(table, columns, columns.keys() - read if is_annotated else ())


def annotated_anew(
    steps: pd.DataFrame, setup: Setup, values: Floats, fitted: pd.DataFrame
) -> pd.DataFrame:
    """Annotate rows other than the `fitted` ones."""
    rows = read_anew(steps, setup, fitted)
    decoding = decode_table(setup, values, rows, steps.index)
    return annotated(steps, setup, decoding, Coverage.of(rows).decoded)


def read_anew(steps: pd.DataFrame, setup: Setup, fitted: pd.DataFrame) -> Rows:
    """Other rows than the `fitted` ones, with a warning where they are unlike those."""
    rows = setup.read(steps)
    check_likeness(setup, rows.frame, steps, fitted)
    return rows


def check_likeness(
    setup: Setup, covariates: pd.DataFrame, steps: pd.DataFrame, fitted: pd.DataFrame
) -> None:
    """Warn of another interval than the fitted one, and of covariates far from those."""
    own, new = interval_of(fitted), interval_of(steps)
    if (
        setup.structure.model.time == "discrete"
        and own
        and new
        and abs(new / own - 1) > _SAME_INTERVAL
    ):
        text = (
            f"The fit describes steps of {duration(own)}, but these rows are {duration(new)} "
            "apart, so their states will be wrong. Prepare them with the fit's interval."
        )
        warn(Note(text, "other_interval"))
    check_range(covariates, fitted)


def check_range(frame: pd.DataFrame, fitted: pd.DataFrame) -> None:
    """Warn of covariates so far from the fitted ones that their unit is in doubt."""
    for name, values in frame.items():
        if values.dtype.kind != "f" or name not in fitted:
            continue
        own = pd.to_numeric(fitted[name], errors="coerce").astype(float)
        low, high = own.min(), own.max()
        far = values[(values < 2 * low - high) | (values > 2 * high - low)]
        if low < high and len(far):
            text = (
                f"The fit saw {name!r} from {low:.4g} to {high:.4g}, so at {far.iloc[0]:.4g} "
                "it extrapolates far. Check the covariate's unit before you rely on the result."
            )
            warn(Note(text, "extrapolation", covariate=name))
