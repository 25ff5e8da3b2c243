"""What every result answers from its coefficients alone, and how it is shown."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, counted, whole_number
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.data.durations import row_weights
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.results import coverage, predictions, scores
from geohmm.fitting.results.annotation import check_range, read_anew
from geohmm.fitting.results.budget_tables import Budgeted
from geohmm.fitting.results.budgets import By, Groups, binned, group_keys
from geohmm.fitting.results.cycles import long_run
from geohmm.fitting.results.cycles.clocks import Cycles, find_cycles
from geohmm.fitting.results.stays import span_groups, span_hours
from geohmm.fitting.results.summary import Summary, summarise
from geohmm.fitting.results.wald import wald_tests
from geohmm.model import Model
from geohmm.model.compiled.structure import Structure
from geohmm.partitions import is_partitioned


class Parts(NamedTuple):
    """A result as plain things, which is how it is saved. The `record` is JSON."""

    kind: str
    record: dict[str, Any]
    arrays: dict[str, Any]
    tables: dict[str, pd.DataFrame]


class Result(Budgeted):
    """The contract of `Fit` and `PooledFit`. Intervals are at 95%.

    A subclass fills in the private members; other packages reach them through `door`.
    """

    _setup: Setup
    _values: Floats
    # A fit that an earlier release saved keeps its states, and its budget, on rows without data.
    _counts_empty_rows: bool
    _has_partitions = False

    @property
    @abstractmethod
    def _estimates(self) -> Estimates: ...

    @property
    @abstractmethod
    def steps(self) -> pd.DataFrame:
        """The table that was fitted."""

    @property
    def _described(self) -> pd.DataFrame:
        """`steps`, or a table in memory with their ``attrs``, spacing and ranges of covariates."""
        return self.steps

    @abstractmethod
    def _figures(self) -> list[str]:
        """The lines of the summary on the likelihood and on convergence."""

    @abstractmethod
    def _rows(self) -> Rows:
        """`steps` as the likelihood reads them."""

    @abstractmethod
    def _parts(self) -> Parts: ...

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the estimates stand on proper maxima."""

    @property
    @abstractmethod
    def penalised_terms(self) -> pd.DataFrame:
        """The `sd` and `edf` of each random effect and smooth, and the sd's `lower` and `upper`."""

    @abstractmethod
    def annotate(self, steps: pd.DataFrame | None = None) -> pd.DataFrame:
        """The fitted rows, or new `steps`, with what the model says about each."""

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What a reader of the numbers must know: failures, boundaries, empty states."""

    @abstractmethod
    def _optima(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def _was_searched(self) -> bool:
        """Whether a search for other optima is on record."""

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local optima that the search found: this one, then up to 11 by likelihood.

        `difference` is from this one's `log_likelihood`, and `agreement` the share of rows in the
        same state. ``share[<state>]`` is the budget and ``<stream>.mean[<state>]`` is of the first
        stream; `ascending` says whether those are in order, and `artefacts` names suspect states.
        The first use refines them all, which takes about as long as the search did.
        """
        return self._optima()

    @property
    def model(self) -> Model:
        """The model, with the point masses and categories that the data called for."""
        return self._setup.structure.model

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients."""
        return self._setup.space.size

    @property
    def edf(self) -> float:
        """The effective degrees of freedom: `n_parameters`, less what penalised terms shrink."""
        penalised = sum(map(len, self._setup.structure.penalties.values()))
        kept = self.penalised_terms["edf"].sum() if penalised else 0
        return float(self.n_parameters - penalised + kept)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The free coefficients on the link scale, by name: `estimate`, `se`, `lower`, `upper`.

        One that is on a boundary or not identified has no standard error (NaN).
        """
        return self._estimates.table()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the free coefficients, NaN for those without a standard error."""
        table, free = self.coefficients, self._setup.space.free
        matrix = self._estimates.covariance[np.ix_(free, free)]
        unknown = table["se"].isna().to_numpy()
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        return pd.DataFrame(matrix, table.index, table.index)

    def score(
        self, steps: pd.DataFrame | None = None, *, available: Any = None
    ) -> "pd.Series[float]":
        """The log-likelihood of any rows at these coefficients, knots and levels.

        Parameters
        ----------
        steps
            A table like the fitted one, which is the default. An animal that the fit never saw
            has random effects of zero.
        available
            With selection, the steps' available steps. By default they are drawn as for the fit.

        Returns
        -------
        Series
            By animal. On the rows of a `Fit`, its sum is `log_likelihood`.
        """
        setup = self._setup.offered(available)
        if steps is None and available is None:
            return self._own_scores()
        steps = self.steps if steps is None else steps
        if is_partitioned(steps):
            from geohmm.fitting.results import partitioned_study as study  # it loads dask

            other = study.read_other_rows(steps, setup, self._described)
            return study.scores_by_animal(other, setup, self._values)
        rows = read_anew(steps, setup, self._described)
        return scores.checked_scores(self._setup, self._values, rows, steps.index)

    def _own_scores(self) -> "pd.Series[float]":
        return scores.animal_scores(*scores.likelihood_at(self._setup, self._values, self._rows()))

    def parameters(self, at: Any = None) -> pd.DataFrame:
        """Every parameter on its natural scale.

        Parameters
        ----------
        at
            A dict or a table of covariates. The others are at their mean: factors at their
            commonest level, and random effects at zero.

        Returns
        -------
        DataFrame
            By name, for each row of `at`: `estimate`, `se`, `lower` and `upper`.
        """
        return self._predict(predictions.parameter_groups, at)

    def transitions(self, at: Any = None, span: Any = None) -> pd.DataFrame:
        """The transition probabilities; in continuous time, the rates per hour.

        Parameters
        ----------
        at
            As for `parameters`.
        span
            In continuous time, a time such as ``"6h"``. It gives the probabilities of each state
            that much later, if the covariates stayed at `at`.

        Returns
        -------
        DataFrame
            Like that of `parameters`, with the columns `from` and `to`.
        """
        if span is None:
            return self._predict(predictions.transition_groups, at)
        return self._predict(partial(span_groups, span_hours(span)), at)

    def mean_stays(self, at: Any = None) -> pd.DataFrame:
        """How long each state would last, with the covariates held still.

        Parameters
        ----------
        at
            As for `parameters`.

        Returns
        -------
        DataFrame
            Like that of `parameters`, by state: in hours in continuous time, otherwise in steps.
        """
        return self._predict(predictions.mean_stay_groups, at)

    def stationary(self, at: Any = None, periodic: bool | None = None) -> pd.DataFrame:
        """The long-run share of each state, with the covariates at `at`; see `parameters`.

        Parameters
        ----------
        at
            Where the transitions have a cycle, such as ``cosinor(hour, 24)``, the shares are those
            at the given time of an animal that lives through it. With no time, their mean over it.
        periodic
            False holds the clock still like any other covariate. True insists on a cycle.

        Returns
        -------
        DataFrame
            For each `state` and row of `at`: `estimate`, `se`, `lower` and `upper`.
        """
        if not all(chain.reach.all(axis=0).any() for chain in self._setup.structure.chains):
            raise GeohmmError(
                "The forbidden transitions leave groups of states that never meet, so there is no "
                "one stationary distribution. Use activity_budget() instead."
            )
        frame, given = self._covariates(at)
        if clocks := self._cycles.chosen(periodic, given):
            return long_run.periodic_shares(self._estimates, clocks, frame, given)
        groups = predictions.stationary_groups(self._setup.structure)
        return predictions.predict(self._estimates, groups, frame, given)

    @cached_property
    def _cycles(self) -> Cycles:
        return self._cycles_on(None) if self._setup.typical else Cycles()

    def _cycles_on(self, hours: float | None) -> Cycles:
        return find_cycles(self._setup.structure, self._rows(), hours)

    def _covariates(self, at: Any) -> tuple[pd.DataFrame, list[str]]:
        frame, given = self._setup.covariates(at)
        if at is not None:
            check_range(frame, self._described)
            predictions.check_groups(self._setup.structure, frame[given])
        return frame, given

    def _predict(
        self, groups: Callable[[Structure], Iterator[predictions.Group]], at: Any
    ) -> pd.DataFrame:
        frame, given = self._covariates(at)
        return predictions.predict(self._estimates, groups(self._setup.structure), frame, given)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's effect, on the link scale: `parameter`, `term`, `group` and its estimate."""
        structure, labels = self._setup.structure, {}
        for key, effect in structure.random_effects.items():
            for k, group in zip(structure.penalties[key], effect.levels, strict=True):
                labels[structure.names[k]] = str(key._replace(term="")), key.term, str(group)
        table = self.coefficients
        table = table[table.index.isin(labels)]
        columns = ["parameter", "term", "group"]
        found = pd.DataFrame([labels[name] for name in table.index], table.index, columns, str)
        return pd.concat([found, table], axis=1)

    def wald_tests(self, by: str = "parameter") -> pd.DataFrame:
        """Test that each term of each formula has no effect, given all the others.

        Parameters
        ----------
        by
            ``"parameter"`` tests a term in each parameter apart, and ``"term"`` in all at once.

        Returns
        -------
        pandas.DataFrame
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`. The denominator is
            infinite, as in a chi-squared test, unless there are random effects or imputations.
            Random effects and smooths are not tested: see `penalised_terms`.
        """
        return wald_tests(self._estimates, by)

    def dwell_times(
        self, longest: int = 50, at: Any = None, periodic: bool | None = None
    ) -> pd.DataFrame:
        """How long a stay in each state lasts. Of several mixtures, this is the first.

        Parameters
        ----------
        longest
            The longest stay in the table, in steps; in continuous time, in steps of an hour.
        at, periodic
            As for `stationary`, with one value of each covariate. A time is that at which the stay
            begins; with none, stays begin all round the cycle, as often as they do in the model.

        Returns
        -------
        DataFrame
            The `probability` that a stay in a `state` lasts so many `steps`, its `lower` and
            `upper` limits, and that of a `geometric` stay with the same mean.
        """
        frame, given = self._covariates(at)
        if len(frame) > 1:
            raise GeohmmError("at= takes one value for each covariate here, as in {'hour': 6}.")
        structure, longest = self._setup.structure, whole_number("longest", longest)
        cycles = self._cycles_on(1.0) if structure.rates else self._cycles
        clocks = cycles.chosen(periodic, given)
        return long_run.stay_lengths(self._estimates, clocks, frame, given, longest)

    def _weights(self) -> Floats:
        """What each row counts for in a budget."""
        hours = row_weights(self.model, self.steps)
        return np.where(self._coverage.observed, 1.0 if hours is None else hours, 0.0)

    def _group_keys(self, by: By) -> "list[pd.Series[Any]]":
        return group_keys(self.steps, by)

    def _groups(self, by: By, bins: Any) -> Groups:
        keys = binned(self._group_keys(by), bins)
        return Groups(keys, self.model.states, self._weights(), self.steps.get("id"))

    @cached_property
    def _coverage(self) -> coverage.Coverage:
        if self._counts_empty_rows:
            return coverage.Coverage.of_all(len(self.steps))
        return coverage.Coverage.of(self._rows())

    def _data_notes(self) -> list[Note]:
        """What a reader must know of the rows, beside the `notes` on the estimates."""
        if self._counts_empty_rows:
            return coverage.outdated_notes(coverage.Coverage.of(self._rows()))
        doubts = coverage.motionless_notes(coverage.present_findings(self.steps))
        return [*doubts, *coverage.CoverageCounts.of(self.steps, self._coverage).notes()]

    def _set_aside(self) -> str:
        return coverage.removal_counts(self.steps)

    def _sizes(self) -> tuple[int, int]:
        """The numbers of rows and of animals."""
        steps = self.steps
        return len(steps), steps["id"].nunique() if "id" in steps else 1

    def _headlines(self) -> list[str]:
        rows, animals = map(counted, self._sizes(), ("row", "animal"))
        states = counted(len(self.model.states), "state")
        return [f"Hidden Markov model with {states} on {rows} of {animals}", *self._figures()]

    def _extra_sections(self) -> dict[str, pd.DataFrame]:
        return {}

    def summary(self) -> Summary:
        """The whole result, to read.

        Returns
        -------
        str
            Text, which a notebook shows as tables.
        """
        return summarise(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {'; '.join(self._headlines()[:2])}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
