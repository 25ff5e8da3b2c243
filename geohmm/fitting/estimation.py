"""`fit` and `evaluate`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import (
    GeohmmError,
    Note,
    collected_warnings,
    counted,
    listing,
    unknown,
    warn,
    worded,
)
from geohmm._progress import progress_bar
from geohmm._types import Floats
from geohmm.fitting.coefficients.estimates import Estimates
from geohmm.fitting.coefficients.setup import Setup
from geohmm.fitting.coefficients.symmetry import SAME_ROWS, exchangeable_classes, match_states
from geohmm.fitting.data.available import AvailableSteps
from geohmm.fitting.data.covariate_table import model_formulas
from geohmm.fitting.likelihood.log_likelihood import LARGEST_DWELL_SIZE
from geohmm.fitting.likelihood.objective import Objective
from geohmm.fitting.likelihood.threads import serial_blas
from geohmm.fitting.optimise.finishing import Curvature, curvature_at, effective_freedom
from geohmm.fitting.optimise.monte_carlo import monte_carlo_notes, monte_carlo_shifts
from geohmm.fitting.problems import pose
from geohmm.fitting.results.fit import Fit, Outcome
from geohmm.fitting.results.predictions import without_errors
from geohmm.fitting.results.result import Result
from geohmm.fitting.results.stays import long_rows_notes
from geohmm.fitting.results.turn_notes import reversal_notes
from geohmm.fitting.search.maximising import maximise
from geohmm.fitting.search.rivals import distinct_optima
from geohmm.fitting.search.roles import is_news
from geohmm.model import Model
from geohmm.model.compiled.unused_formulas import check_formulas_are_used


def fit(
    model: Model,
    steps: pd.DataFrame,
    *,
    available: AvailableSteps | None = None,
    start: Result | Mapping[str, Any] | None = None,
    restarts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood. It needs no starting values.

    Parameters
    ----------
    model, steps
        A `Model`, and any table with its streams and covariates, such as `prepare` gives. The
        columns `id` and `segment` are optional; the chain restarts wherever either changes.
        A dask DataFrame needs `id`, and may have its rows in any partitions.
    available
        For a model with `selection`, the result of `available_steps` on these steps.
    start
        An earlier fit, of any model, or a dict: ``{"step.mean": [100, 500]}``, or by parameter
        or coefficient name. It gives the first start and the order of the states.
    restarts
        The number of further starts. None goes on until many in a row find nothing better.
    seed
        The same seed gives the same fit.
    progress
        Whether to show a progress bar. None shows one after a few seconds, if anyone is watching.

    Returns
    -------
    Fit
        The best optimum that the search found. See its `converged` and `notes`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, geohmm as gh
    >>> simulated = np.random.default_rng(0).gamma(4, np.repeat([25, 250] * 5, 50))
    >>> result = gh.fit(gh.Model(2, {"step": gh.Gamma()}), pd.DataFrame({"step": simulated}))
    >>> result.activity_budget()["estimate"].round(1).tolist()
    [0.5, 0.5]
    """
    return fit_like(
        None,
        model,
        steps,
        available=available,
        start=start,
        restarts=restarts,
        seed=seed,
        progress=progress,
    )


def fit_like(
    like: Setup | None,
    model: Model,
    steps: pd.DataFrame,
    *,
    available: AvailableSteps | None = None,
    start: Result | Estimates | Mapping[str, Any] | None = None,
    restarts: int | None = None,
    seed: Any = 0,
    progress: bool | None = False,
) -> Fit:
    """`fit`, with the settled model, factor levels and knots of `like` if that is given."""
    check_search_options(start, restarts)
    random_generator(seed)
    initial = start._estimates if isinstance(start, Result) else start
    initial = initial.to_dict() if isinstance(initial, pd.Series) else initial
    with serial_blas, np.errstate(all="ignore"):
        problem = pose(model, steps, like, available)
        problem.check_estimable()
        setup, objective = problem.setup, problem.objective()
        delay = 3 if progress is None else 0
        with progress_bar("Fitting", progress, unit=" starts", delay=delay, leave=False) as bar:
            best = maximise(setup, objective, problem.table, initial, restarts, seed, bar.update)
        free = best.optimum.free
        estimates = _estimates(setup, objective, free, best.curvature)
        log_likelihood = objective.likelihood.value(setup.space.to_engine(free))
    faults = [Note(fault, "not_converged") for fault in best.faults]
    caveats = _caveats(objective, estimates, best.curvature)
    for note in [*(Note(f"Not converged. {each}", each.code) for each in faults), *caveats]:
        warn(note)
    for note in best.doubts:
        if is_news(note, model):
            warn(note)
    smoothing = _smoothing(objective, best.curvature)
    outcome = Outcome(
        log_likelihood,
        not faults,
        best.n_starts,
        best.n_starts_at_best,
        (*faults, *best.doubts, *caveats),
        smoothing,
        ends=best.ends,
    )
    # An imputation's fit is decoded at once and let go. A user's reads its rows again, for memory.
    kept = objective.likelihood if like else None
    return problem.result(estimates.values, outcome, estimates, kept, other_optima)


def other_optima(fit: Fit) -> list[Fit]:
    """The fits at the other local optima that a fit's search came upon, the highest first."""
    setup, ends = fit._setup, fit._outcome.ends
    if ends is None or not len(ends):
        return []
    with serial_blas, np.errstate(all="ignore"):
        starts = distinct_optima(setup, fit._objective(), fit._values, ends)
    classes = exchangeable_classes(setup.structure, fit._rows().known)
    every, found = np.vstack([fit._values, ends]), [fit]
    for start in starts:
        with suppress(GeohmmError):  # on all rows, it may have no finite likelihood
            other = fit_from(setup, fit._steps, start, every)
            pairs = [(each._states.probabilities, other._states.probabilities) for each in found]
            likeness = max(match_states(classes, *pair).agreement for pair in pairs)
            if other.converged and likeness < SAME_ROWS:
                found.append(other)
    return sorted(found[1:], key=lambda each: -each.log_likelihood)


def fit_from(setup: Setup, steps: pd.DataFrame, values: Floats, ends: Floats | None) -> Fit:
    """The fit that one ascent from these coefficients leads to, with the `ends` of a search."""
    with collected_warnings():
        start = Estimates.without_errors(setup, values)
        found = fit_like(setup, setup.structure.model, steps, start=start, restarts=0)
    chosen = Note("This optimum was chosen among those that a search found.", "chosen_optimum")
    outcome = replace(found._outcome, notes=(*found.notes, chosen), ends=ends)
    return Fit(setup, found._values, steps, outcome, found._estimates, None, other_optima)


def check_search_options(start: object, restarts: object) -> None:
    """Refuse a ``start=`` or ``restarts=`` of the wrong kind."""
    if not isinstance(start, Result | Estimates | Mapping | pd.Series | None):
        raise GeohmmError(
            "start= takes an earlier fit or a dict such as {'step.mean': [100, 500]}, not a "
            f"{type(start).__name__}."
        )
    if restarts is not None and not (isinstance(restarts, Integral) and int(restarts) >= 0):
        raise GeohmmError(f"restarts= takes None or a whole number from 0 up, not {restarts!r}.")


def random_generator(seed: Any) -> np.random.Generator:
    """The generator for a ``seed=`` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise GeohmmError(f"seed= takes a whole number from 0 up, not {seed!r}.") from None


def _estimates(
    setup: Setup,
    objective: Objective,
    free: Floats,
    curvature: Curvature,
    values: Floats | None = None,
) -> Estimates:
    space = setup.space
    jacobian = space.spread(space.jacobian(free))
    bounded = np.zeros(len(jacobian), bool)
    for position in curvature.active:
        bounded[space.inequalities[position].columns] = True
    covariance = jacobian @ curvature.covariance @ jacobian.T
    values = space.to_user(free) if values is None else values
    symmetric = (covariance + covariance.T) / 2
    errors = None
    if objective.rows.choices:
        shifts = jacobian @ monte_carlo_shifts(objective, free, curvature.covariance)
        errors = np.linalg.norm(shifts, axis=1)
    flat = jacobian @ curvature.flat
    estimates = Estimates(setup, values, symmetric, flat, bounded, monte_carlo=errors)
    return estimates.given_sds(_sds(objective))


def _caveats(objective: Objective, estimates: Estimates, curvature: Curvature) -> list[Note]:
    space, notes = objective.space, monte_carlo_notes(estimates)
    if curvature.active:
        sentences = dict.fromkeys(repr(space.inequalities[k].sentence) for k in curvature.active)
        notes.append(
            Note(f"The estimate lies on the boundary of {listing(sentences)}.", "boundary")
        )
    if (curvature.active or curvature.flat.size) and (names := without_errors(estimates)):
        # One track cannot tell where others would start, so this is the rule rather than a worry.
        routine = "The initial distribution is on a boundary, as is usual with few segments; "
        text = (
            f"{routine if all(names.values()) else 'On a boundary or not identified, '}so without "
            f"a standard error: {listing(names, 40)}. The other standard errors hold."
        )
        keys = space.structure.spellings.exact
        if not curvature.active and any(
            keys[name].kind == "transition" and keys[name].term != "Intercept" for name in names
        ):
            text += (
                " Predictions that rest on these have no interval. Where a covariate separates the "
                f"states, use fewer terms{worded(', or a prior_sd', '', ', or a prior_sd')}."
            )
        unusual = {} if all(names.values()) else {"unusual": True}
        notes += reversal_notes(estimates, names)
        notes.append(Note(text, "no_standard_error", coefficients=list(names), **unusual))
    if max(objective.likelihood.dwell_sizes) >= LARGEST_DWELL_SIZE:
        text = f"Dwell times beyond {LARGEST_DWELL_SIZE:,} steps are taken as geometric."
        notes.append(Note(text, "dwell_truncated"))
    return [*notes, *long_rows_notes(objective.likelihood, estimates)]


def _sds(objective: Objective) -> Floats:
    return objective.smoothing**-0.5 * objective.space.units([own[0] for own in objective.groups])


def _smoothing(objective: Objective, curvature: Curvature) -> dict[str, tuple[float, float]]:
    if not objective.groups:
        return {}
    freedom = effective_freedom(objective, curvature)
    pairs = zip(_sds(objective).tolist(), freedom.tolist(), strict=True)
    return dict(zip(map(str, objective.structure.penalties), pairs, strict=True))


def evaluate(
    model: Model, steps: pd.DataFrame, coefficients: Any, *, available: AvailableSteps | None = None
) -> Fit:
    """The `Fit` at given free coefficients, without optimising.

    Parameters
    ----------
    model, steps
        As in `fit`. Knots and centres are learnt from `steps`; to keep those of a fit, use
        `Fit.score`.
    coefficients
        A dict or a Series by name, or the `coefficients` table of a fit.
    available
        As in `fit`.

    Returns
    -------
    Fit
        It is never `converged`, and its standard errors mean something only at a maximum.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> model = gh.Model(["only"], {"wait": gh.Exponential()})
    >>> table = pd.DataFrame({"wait": [1.0, 2.0]})
    >>> gh.evaluate(model, table, {"wait.rate[only]:Intercept": 0.0}).log_likelihood
    -3.0
    """
    with serial_blas, np.errstate(all="ignore"):
        problem = pose(model, steps, None, available)
        setup = problem.setup
        check_formulas_are_used(setup.structure)
        values = complete_coefficients(setup, coefficients)
        objective, engine = problem.objective(), setup.space.from_user(values)
        objective.likelihood.widen_dwell(engine)
        log_likelihood = objective.likelihood.value(engine)
        if log_likelihood == -np.inf:
            raise GeohmmError(
                "The likelihood cannot be computed at these coefficients. Check that they are on "
                "the link scale, and for the covariates' own units."
            )
        smoothing = {}
        if objective.groups:
            smoothing = _smoothing(objective, _curvature_as_given(objective, engine))
    notes = (Note("Evaluated at the given coefficients, not optimised.", "not_optimised"),)
    if learnt := [term for each in model_formulas(model) for term in each.learnt_terms]:
        text = (
            f"The knots or centres of {listing(dict.fromkeys(learnt))} are learnt from these "
            "rows, so the coefficients of a fit to other rows mean something else here. For those, "
            "use fit.score(steps) or fit.annotate(steps)."
        )
        warn(Note(text, "learnt_anew"))
    outcome = Outcome(log_likelihood, False, notes=notes, smoothing=smoothing)
    return problem.result(values, outcome, _estimates_as_given)


def _curvature_as_given(objective: Objective, engine: Floats) -> Curvature:
    """The curvature, with each penalised term's sd taken from its own coefficients."""
    squares = [np.mean(engine[columns] ** 2) for columns in objective.groups]
    objective.set_smoothing(1 / np.maximum(squares, 1e-10))
    return curvature_at(objective, objective.space.pull(engine))


def _estimates_as_given(result: Fit) -> Estimates:
    """Standard errors cost a pass for each coefficient, so `evaluate` leaves them until asked."""
    setup = result._setup
    with serial_blas, np.errstate(all="ignore"), collected_warnings():
        objective = result._objective()
        engine = setup.space.from_user(result._values)
        objective.likelihood.widen_dwell(engine)
        curvature = _curvature_as_given(objective, engine)
    return _estimates(setup, objective, setup.space.pull(engine), curvature, result._values)


def complete_coefficients(setup: Setup, coefficients: Any) -> Floats:
    """All coefficients from the free ones by name, checked against the constraints."""
    if isinstance(coefficients, pd.DataFrame) and "estimate" in coefficients:
        coefficients = coefficients["estimate"]
    if not isinstance(coefficients, Mapping | pd.Series):
        raise GeohmmError(f"Give the coefficients as a dict by name: {listing(setup.names)}.")
    structure, names, space = setup.structure, setup.structure.names, setup.space
    given = np.full(len(names), np.nan)
    for name, value in coefficients.items():
        if (key := structure.spellings.get(str(name))) is None or not key.term:
            raise unknown("coefficient", name, setup.names)
        if not isinstance(value, int | float | np.number) or not np.isfinite(value):
            raise GeohmmError(f"The coefficient {name!r} must be a finite number, not {value!r}.")
        given[structure.positions[key]] = value
    missing = [names[k] for k in space.free if np.isnan(given[k])]
    if missing:
        raise GeohmmError(f"Give {counted(len(missing), 'more coefficient')}: {listing(missing)}.")
    values = space.complete(given[space.free])
    for k in np.flatnonzero(np.abs(given - values) > 1e-9 * (1 + np.abs(values))):
        raise GeohmmError(f"The constraints make {names[k]} {values[k]:g}, not {given[k]:g}.")
    for inequality in space.inequalities:
        tangent = inequality.at(values)
        if (tangent.matrix @ values[tangent.columns] > tangent.bounds + 1e-8).any():
            raise GeohmmError(f"These coefficients break the constraint {inequality.sentence!r}.")
    return values
