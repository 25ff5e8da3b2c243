"""The `Fit` of a dask DataFrame, whose rows stay on the workers."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, counted, listing, note_codes
from geohmm._metadata import metadata
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.partitioned_setup import Lessons
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.partitioned_rows import PartitionedRows, Portion
from geohmm.fitting.data.rows import Rows, interval_of
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.likelihood.summed import summed_objective
from geohmm.fitting.likelihood.threads import in_task
from geohmm.fitting.results import scores
from geohmm.fitting.results.annotation import decode_table, read_anew
from geohmm.fitting.results.budget_intervals import Spread, Uncertainty
from geohmm.fitting.results.budgets import By, Groups
from geohmm.fitting.results.coverage import Coverage
from geohmm.fitting.results.cycles.clocks import Cycles, find_cycles
from geohmm.fitting.results.fingerprints import Fingerprint
from geohmm.fitting.results.fit import Fit, Outcome
from geohmm.fitting.results.partitioned_budgets import SummedGroups, keyed
from geohmm.fitting.results.partitioned_study import Outline, annotated_partitions, scores_by_animal
from geohmm.fitting.results.result import Parts
from geohmm.model.compiled.structure import Structure
from geohmm.partitions import ON_A_FEW, added, needs_memory


class Stored(NamedTuple):
    """What a saved fit answers with in place of its rows. `cycles` is as in `_cycles_on`."""

    viterbi: Floats
    uncertainty: Uncertainty
    cycles: dict[float | None, Cycles]


class PartitionedFit(Fit):
    """`steps` and `annotate` are dask DataFrames, and only sums ever come from the workers."""

    _has_partitions = True

    def __init__(
        self,
        setup: Setup,
        values: Floats,
        outcome: Outcome,
        estimates: Estimates | Callable[[Fit], Estimates],
        lessons: Lessons,
        outline: Outline,
        source: PartitionedRows | Stored,
    ) -> None:
        super().__init__(setup, values, outline.table, outcome, estimates)
        self._lessons, self._outline, self._source = lessons, outline, source
        self._known_cycles = dict(source.cycles) if isinstance(source, Stored) else {}

    @property
    def _partitioned(self) -> PartitionedRows:
        if isinstance(self._source, Stored):
            raise GeohmmError(
                "This fit of a dask DataFrame was saved without its rows. To use them, open it "
                "with gh.load(path, steps=the_dask_dataframe)."
            )
        return self._source

    @property
    def steps(self) -> Any:
        """The dask DataFrame that was fitted."""
        return self._partitioned.steps.copy()

    @property
    def _described(self) -> pd.DataFrame:
        return self._outline.table

    def _rows(self) -> Rows:
        raise needs_memory("This use of a fit", ON_A_FEW)

    def on(self, steps: pd.DataFrame) -> Fit:
        """This fit on some animals in memory, for plots, reports, simulations and drawn states.

        Parameters
        ----------
        steps
            A pandas table like the fitted one.

        Returns
        -------
        Fit
            With the coefficients and standard errors of the whole study, and the states, budgets
            and log-likelihood of these rows.
        """
        rows = read_anew(steps, self._setup, self._described)
        value = float(scores.checked_scores(self._setup, self._values, rows, steps.index).sum())
        text = (
            f"The coefficients are those of a fit to {counted(self._outline.n_rows, 'row')}. The "
            "likelihood, the criteria and the budget are of the rows here alone."
        )
        notes = (Note(text, "part_of_a_study"), *self.notes)
        outcome = replace(self._outcome, log_likelihood=value, notes=notes, ends=None)
        return Fit(self._setup, self._values, steps, outcome, self._estimates)

    def _fingerprint(self) -> Fingerprint:
        rows = self._partitioned
        parts = rows.parts.map(attrgetter("rows"))
        return added(parts.gather(Fingerprint.of, self._setup.structure, each=rows.firsts.tolist()))

    def _objective(self) -> Objective:
        return summed_objective(self._setup.space, self._partitioned)

    @cached_property
    def _n_observed(self) -> int:
        return self._outline.n_observed

    def _sizes(self) -> tuple[int, int]:
        return self._outline.n_rows, self._outline.n_animals

    def _set_aside(self) -> str:
        return self._outline.set_aside

    def _data_notes(self) -> list[Note]:
        return self._outline.notes

    def _annotated(self) -> Any:
        return annotated_partitions(self._partitioned, self._setup, self._values)

    def _own_scores(self) -> "pd.Series[float]":
        return scores_by_animal(self._partitioned, self._setup, self._values)

    def _path_log_likelihood(self) -> float:
        shared = self._setup, self._values, self._outline.is_gapless
        return self._partitioned.parts.total(_path_log_likelihood, *shared)

    def _memberships(self) -> tuple[Floats, list[Any]]:
        rows = self._partitioned
        return np.hstack(rows.parts.gather(_memberships, self._setup, self._values)), rows.ids

    @cached_property
    def _rivals(self) -> list[Fit]:
        raise needs_memory(
            "The table of other optima",
            "Fit some animals in memory and look at theirs. To try one on all rows, pass it as "
            "start= with restarts=0.",
        )

    def _cycles_on(self, hours: float | None) -> Cycles:
        if hours not in self._known_cycles:
            found = self._partitioned.parts.gather(_own_cycles, self._setup.structure, hours)
            self._known_cycles[hours] = _common_cycles(found, self._setup)
        return self._known_cycles[hours]

    def _groups(self, by: By, bins: Any) -> Groups:
        return self._overall if by is None and bins is None else self._summed(by, bins)

    @cached_property
    def _overall(self) -> Groups:
        if isinstance(self._source, Stored):
            return Groups([], self.model.states, np.ones(1), None)
        return self._summed(None, None)

    def _summed(self, by: By, bins: Any) -> SummedGroups:
        parts = keyed(self._partitioned, by, bins, self._setup, self._outline.is_gapless)
        return SummedGroups(parts, self.model.states, self._values)

    def _shares(self, groups: Groups, viterbi: bool) -> Floats:
        if isinstance(self._source, Stored):
            return self._source.viterbi if viterbi else self._source.uncertainty.expected
        assert isinstance(groups, SummedGroups)
        return groups.viterbi if viterbi else groups.smoothed

    def _uncertainty(self, groups: Groups) -> Uncertainty:
        if isinstance(self._source, Stored):
            return self._source.uncertainty
        assert isinstance(groups, SummedGroups)
        return groups.uncertainty(self._estimates, self._drawn_at, self._outline.n_rows)

    def _across_animals(self, groups: Groups) -> tuple[Floats, list[Spread]]:
        groups = groups if isinstance(groups, SummedGroups) else self._summed(None, None)
        return groups.smoothed, groups.across_animals(self._estimates)

    def _parts(self) -> Parts:
        _, record, arrays, _ = super()._parts()
        lessons, outline, found = self._lessons, self._outline, self._overall_uncertainty
        for hours in (None, 1.0)[: 1 + bool(self._setup.structure.rates)]:
            self._cycles_on(hours)
        record["study"] = {
            "formulas": lessons.formulas,
            "spreads": lessons.spreads,
            "metadata": metadata(outline.table),
            "interval": interval_of(outline.table),
            "sizes": [outline.n_rows, outline.n_animals, outline.n_observed],
            "is_gapless": outline.is_gapless,
            "set_aside": outline.set_aside,
            "notes": outline.notes,
            "note_codes": note_codes(outline.notes),
            "cycles": [[hours, _plain(own)] for hours, own in self._known_cycles.items()],
        }
        arrays |= {
            "viterbi_shares": self._shares(self._overall, True),
            "expected_shares": found.expected,
            "state_deviations": found.states.deviations,
            "coefficient_deviations": found.coefficients.deviations,
            "freedoms": np.array([found.states.freedom, found.coefficients.freedom], float),
            "predictors": example_predictors(self._estimates, lessons.examples),
        }
        typical = pd.DataFrame({name: [value] for name, value in lessons.typical.items()})
        tables = {"examples": lessons.examples, "typical": typical}
        return Parts("partitioned", record, arrays, {k: t for k, t in tables.items() if t.size})


def example_predictors(estimates: Estimates, examples: pd.DataFrame) -> Floats:
    """Each linear predictor on a few rows, by which a saved fit is checked without its own."""
    some = examples.iloc[:: 1 + len(examples) // 20]
    values = estimates.predictors(some).values()
    return np.real([np.broadcast_to(each, len(some)) for each in values])


def _plain(cycles: Cycles) -> list[Any]:
    return [
        [*map(asdict, cycles.clocks)],
        cycles.doubts,
        note_codes(cycles.doubts),
        cycles.obstacle,
    ]


@in_task
def _path_log_likelihood(portion: Portion, setup: Setup, values: Floats, is_gapless: bool) -> float:
    rows = portion.rows
    path = decode_table(setup, values, rows, portion.labels, False).path
    seen = Coverage.of(rows, is_gapless).observed
    return scores.path_log_likelihood(setup, values, rows, path, seen)


@in_task
def _memberships(portion: Portion, setup: Setup, values: Floats) -> Floats:
    return decode_table(setup, values, portion.rows, portion.labels, False).memberships


_UNLIKE_CYCLES = (
    "The partitions do not all show the same cycles in the covariates of the transitions. Hold "
    "them still with periodic=False, or use fit.on(few) with some animals in memory."
)


def _own_cycles(portion: Portion, structure: Structure, hours: float | None) -> Cycles:
    return find_cycles(structure, portion.rows, hours)


def _common_cycles(found: list[Cycles], setup: Setup) -> Cycles:
    """The cycles, if every partition has the same ones."""
    kinds = {
        (
            listing(own.doubts),
            *((c.name, c.run, c.lap, f"{c.period:.3g} {c.tick:.3g}") for c in own.clocks),
        )
        for own in found
    }
    if len(kinds) > 1:
        return Cycles(obstacle=_UNLIKE_CYCLES)
    clocks = []
    for own in zip(*(each.clocks for each in found), strict=True):
        central = min(own, key=lambda clock: abs(clock.origin - setup.typical[clock.name]))
        low = next((clock.low for clock in (central, *own) if clock.low is not None), None)
        clocks.append(replace(central, low=low, covered=max(clock.covered for clock in own)))
    return replace(found[0], clocks=tuple(clocks))
