"""`Fit`: a model with its coefficients on one table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import collected_warnings, counted, note_codes, whole_number
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.coefficients.term_sds import integrated_out
from geohmm.fitting.data.available import AvailableSteps
from geohmm.fitting.data.rows import Rows
from geohmm.fitting.likelihood.decoding import Decoding
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.results import budget_intervals as intervals
from geohmm.fitting.results import scores
from geohmm.fitting.results.annotation import annotated, annotated_anew, decode_table
from geohmm.fitting.results.budgets import Groups
from geohmm.fitting.results.fingerprints import Fingerprint
from geohmm.fitting.results.optima import checked_position, optima_table
from geohmm.fitting.results.result import Parts, Result
from geohmm.fitting.results.separation import least_steep
from geohmm.partitions import is_partitioned

# The arrays of a fit's `Estimates`, in their order there.
ESTIMATES = ("values", "covariance", "flat", "bounded")


@dataclass(frozen=True)
class Outcome:
    """What the estimation found besides the coefficients, all of it plain numbers and text.

    `smoothing` holds the sd and the effective degrees of freedom of each penalised term. Each row
    of `ends` holds the coefficients where another start ended; None if there was no search.
    """

    log_likelihood: float
    converged: bool
    n_starts: int = 0
    n_starts_at_best: int = 0
    notes: tuple[str, ...] = ()
    smoothing: dict[str, tuple[float, float]] = field(default_factory=dict)
    counts_empty_rows: bool = False
    ends: Floats | None = None


class Fit(Result):
    """The result of `gh.fit` or `gh.evaluate`. Nothing in it can be changed.

    Examples
    --------
    >>> import numpy as np, pandas as pd, geohmm as gh
    >>> simulated = np.random.default_rng(0).gamma(50, np.repeat([0.4, 8] * 6, 15))
    >>> steps = pd.DataFrame({"step": simulated, "day": np.repeat([0, 1], 90)})
    >>> fit = gh.fit(gh.Model(["rest", "move"], {"step": gh.Gamma()}, transitions="day"), steps)
    >>> fit.parameters({"day": 1}).loc["step.mean[rest]", "estimate"].round().item()
    20.0
    >>> fit.transitions().loc["transition[rest -> rest]", "estimate"].round(1).item()
    0.9
    >>> fit.activity_budget()["estimate"].round(1).to_dict()
    {'rest': 0.5, 'move': 0.5}
    >>> fit.annotate()["state"].iloc[[0, 20]].tolist()
    ['rest', 'move']
    >>> text, tests, scores = fit.summary(), fit.wald_tests(), fit.score()
    >>> shares, stays, lengths = fit.stationary(), fit.mean_stays(), fit.dwell_times()
    >>> by_day = fit.budget_difference("day")
    >>> fit.optimum(0) is fit
    True
    >>> fit.sample_states(10).shape
    (180, 10)
    """

    def __init__(
        self,
        setup: Setup,
        values: Floats,
        steps: pd.DataFrame,
        outcome: Outcome,
        estimates: Estimates | Callable[["Fit"], Estimates],
        likelihood: Likelihood | None = None,
        other_optima: Callable[["Fit"], list["Fit"]] | None = None,
    ) -> None:
        self._other_optima = other_optima
        self._likelihood, self._counts_empty_rows = likelihood, outcome.counts_empty_rows
        self._setup, self._values, self._outcome = setup, values, outcome
        self._steps, self._estimates_or_maker = _snapshot(steps), estimates

    @cached_property
    def _estimates(self) -> Estimates:
        source = self._estimates_or_maker
        return source if isinstance(source, Estimates) else source(self)

    def _rows(self) -> Rows:
        if self._likelihood is not None:
            return self._likelihood.rows
        with collected_warnings():  # the fit gave them already
            return self._setup.read(self._steps)

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint.of(self._rows(), 0, self._setup.structure)

    def _objective(self) -> Objective:
        return Objective(self._setup.space, self._rows())

    @cached_property
    def _states(self) -> Decoding:
        return vars(self).get("_with_residuals") or self._decoded_at(self._values)

    def _decoded_at(self, values: Floats) -> Decoding:
        rows = self._likelihood or self._rows()
        return decode_table(self._setup, values, rows, self._steps.index, False)

    @cached_property
    def _n_observed(self) -> int:
        return self._rows().count_observed()

    @property
    def steps(self) -> pd.DataFrame:
        """The table that was fitted."""
        return _snapshot(self._steps)

    @property
    def log_likelihood(self) -> float:
        """Without any prior or penalty."""
        return self._outcome.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether this is a proper maximum with no empty or collapsed state; see `notes`."""
        return self._outcome.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the numbers must know: failures, boundaries, empty states."""
        return self._outcome.notes

    @property
    def n_starts(self) -> int:
        """How many starts the search made."""
        return self._outcome.n_starts

    @property
    def n_starts_at_best(self) -> int:
        """How many of the starts reached the best value, within 0.05."""
        return self._outcome.n_starts_at_best

    climbs = property(lambda self: self.n_starts, doc="Another name for `n_starts`.")
    climbs_at_best = property(
        lambda self: self.n_starts_at_best, doc="Another name for `n_starts_at_best`."
    )

    @cached_property
    def _rivals(self) -> list["Fit"]:
        return self._other_optima(self) if self._other_optima else []

    def _optima(self) -> pd.DataFrame:
        return optima_table([self, *self._rivals])

    def optimum(self, k: int) -> "Fit":
        """The fit at another local optimum.

        Parameters
        ----------
        k
            A row of `optima`; 0 is this one.

        Returns
        -------
        Fit
            With its own estimates, errors and states.
        """
        fits = [self, *self._rivals]
        return fits[checked_position(k, len(fits))]

    @property
    def _was_searched(self) -> bool:
        return self._outcome.ends is not None and (self.n_starts > 1 or len(self._outcome.ends) > 0)

    @property
    def penalised_terms(self) -> pd.DataFrame:
        """Each random effect and smooth: its `sd`, `edf`, and the sd's `lower` and `upper`."""
        terms = self._outcome.smoothing
        index = pd.Index(list(terms), name="term", dtype=str)
        table = pd.DataFrame(list(terms.values()), index, ["sd", "edf"], dtype=float)
        return self._estimates.with_sd_limits(table) if terms else table

    @cached_property
    def marginal_log_likelihood(self) -> float:
        """`log_likelihood` with any random effects integrated out, by Laplace's approximation."""
        structure, sds = self._setup.structure, self.penalised_terms["sd"].to_numpy()
        if not structure.random_effects:
            return self.log_likelihood
        covariance = self._estimates.covariance
        return self.log_likelihood + integrated_out(structure, self._values, covariance, sds)

    def _criterion(self, cost: float, marginal: bool | None = None) -> float:
        """An information criterion; a fit that release 0.1 saved keeps its conditional one."""
        effects = list(map(str, self._setup.structure.random_effects))
        if not effects or not (self._estimates.sd_errors if marginal is None else marginal):
            return -2 * self.log_likelihood + cost * self.edf
        count = self.edf - self.penalised_terms["edf"][effects].sum() + len(effects)
        return float(-2 * self.marginal_log_likelihood + cost * count)

    @property
    def conditional_aic(self) -> float:
        """-2 `log_likelihood` + 2 `edf`: for predicting these same animals."""
        return self._criterion(2, False)

    @property
    def aic(self) -> float:
        """-2 `marginal_log_likelihood` + 2 `edf`, in which a random effect counts as its one sd."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """`aic` with log n in place of 2, where n counts the rows with any stream's value."""
        return self._criterion(math.log(max(self._n_observed, 1)))

    @property
    def icl(self) -> float:
        """`bic`, with the likelihood of the data and their Viterbi states together.

        It is above `bic` by more, the more the states overlap.
        """
        return self.bic + 2 * (self.log_likelihood - self._path_log_likelihood())

    def _path_log_likelihood(self) -> float:
        path, seen = self._states.path, self._coverage.observed
        return scores.path_log_likelihood(self._setup, self._values, self._rows(), path, seen)

    def sample_states(self, n: int = 1, seed: int = 0) -> pd.DataFrame:
        """Whole state sequences, drawn given the data at the estimated coefficients.

        Unlike the Viterbi path they have as many short bouts as the model expects, so anything
        computed from each, such as a count of bouts, comes with its uncertainty.

        Parameters
        ----------
        n, seed
            The number of sequences. The same seed gives the same ones.

        Returns
        -------
        DataFrame
            A column of states for each draw, on the index of `steps`. They are missing where
            `annotate` gives none.
        """
        n, rng = whole_number("n", n), np.random.default_rng(whole_number("seed", seed, 0))
        likelihood, engine = scores.likelihood_at(self._setup, self._values, self._rows())
        paths = scores.drawn_states(likelihood, engine, rng, n)
        paths[:, ~self._coverage.decoded] = -1
        kind = pd.CategoricalDtype(list(self.model.states))
        columns = {k: pd.Categorical.from_codes(path, dtype=kind) for k, path in enumerate(paths)}
        return pd.DataFrame(columns, self._steps.index).rename_axis(columns="draw")

    def annotate(
        self, steps: pd.DataFrame | None = None, *, available: AvailableSteps | None = None
    ) -> pd.DataFrame:
        """Rows with what the model says about each.

        Parameters
        ----------
        steps
            Other rows than the fitted ones. A dask DataFrame gives one, with each animal whole in
            one partition.
        available
            With selection, their available steps. By default they are drawn as for the fit.

        Returns
        -------
        GeoDataFrame or DataFrame
            The rows, with `state` (the Viterbi path), ``p_<state>`` (smoothed probabilities) and
            ``residual_<stream>`` (one-step-ahead normal pseudo-residuals). An animal without an
            observation, or a gap of over ten rows, has no state and no probabilities.
        """
        if steps is None and available is None:
            return self._annotated()
        setup, steps = self._setup.offered(available), self.steps if steps is None else steps
        if is_partitioned(steps):
            from geohmm.fitting.results import partitioned_study as study  # it loads dask

            other = study.read_other_rows(steps, setup, self._described)
            return study.annotated_partitions(other, setup, self._values)
        return annotated_anew(steps, setup, self._values, self._described)

    def _annotated(self) -> pd.DataFrame:
        return annotated(self._steps, self._setup, self._with_residuals, self._coverage.decoded)

    @cached_property
    def _with_residuals(self) -> Decoding:
        return decode_table(self._setup, self._values, self._rows(), self._steps.index)

    def _viterbi_shares(self, groups: Groups) -> Floats:
        return groups.shares(self._states.path)

    def _across_animals(self, groups: Groups) -> tuple[Floats, list[intervals.Spread]]:
        chances = self._states.probabilities
        own = groups.by_animal(chances)
        leverage = intervals.leverage_of_animals(self._estimates, self._rows(), chances, groups)
        pulls = intervals.pulls_of_animals(*leverage)
        return groups.expected(chances), intervals.between_animals(own, pulls)

    def _uncertainty(self, groups: Groups) -> intervals.Uncertainty:
        # An export has the budget of each animal and of all, which share their passes.
        if len(groups.labels) == 1:
            return self._uncertainty_by_animal.merged(self._animals.sizes.astype(float))
        if groups.is_like(self._animals):
            return self._uncertainty_by_animal
        return self._uncertainty_anew(groups)

    @cached_property
    def _animals(self) -> Groups:
        return self._groups("id" if "id" in self._steps else None, None)

    @cached_property
    def _uncertainty_by_animal(self) -> intervals.Uncertainty:
        return self._uncertainty_anew(self._animals)

    def _uncertainty_anew(self, groups: Groups) -> intervals.Uncertainty:
        chances, rows = self._states.probabilities, self._rows()
        return intervals.uncertainty_of_fit(self._estimates, self._drawn_at, rows, chances, groups)

    @cached_property
    def _drawn_at(self) -> Floats:
        return least_steep(self._estimates, lambda: self._objective().likelihood)

    @property
    def memberships(self) -> pd.DataFrame:
        """Each animal's probability of belonging to each mixture."""
        chances, ids = self._memberships()
        columns = [f"mixture{k + 1}" for k in range(self.model.mixtures)]
        return pd.DataFrame(np.array(chances.T), pd.Index(ids, name="id"), columns)

    def _memberships(self) -> tuple[Floats, list[Any]]:
        return self._states.memberships, self._rows().ids

    def _figures(self) -> list[str]:
        name = "AIC" if self.aic == self.conditional_aic else "marginal AIC"
        figures = f"log-likelihood {self.log_likelihood:,.2f}, {name} {self.aic:,.2f}, "
        lines = [figures + counted(self.n_parameters, "parameter")]
        if self.n_starts:
            verdict = "Converged" if self.converged else "NOT CONVERGED"
            reached = f"{self.n_starts_at_best} of {counted(self.n_starts, 'start')}"
            lines.append(f"{verdict}; {reached} reached the best value")
        return lines

    def _parts(self) -> Parts:
        record = {
            "model": self.model.to_dict(),
            "names": self._setup.structure.names,
            "log_likelihood": self.log_likelihood,
            "converged": self.converged,
            "climbs": self.n_starts,
            "climbs_at_best": self.n_starts_at_best,
            "notes": self.notes,
            "note_codes": note_codes(self.notes),
            "smoothing": self._outcome.smoothing,
            "counts_empty_rows": self._counts_empty_rows,
        }
        arrays = {name: getattr(self._estimates, name) for name in ESTIMATES}
        if self._setup.habitat and self._setup.habitat.available:
            record["available"], stored = self._setup.habitat.available.parts()
            arrays |= stored | {"monte_carlo": self._estimates.monte_carlo}
        arrays |= errors.arrays() if (errors := self._estimates.sd_errors) else {}
        arrays |= {} if self._outcome.ends is None else {"ends": self._outcome.ends}
        return Parts("fit", record, arrays, {"steps": self._steps})


def _snapshot(table: pd.DataFrame) -> pd.DataFrame:
    # From pandas 3 on, a shallow copy is safe from later changes to the original.
    return table.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
