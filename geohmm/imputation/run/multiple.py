"""`fit_imputations`: the course of a run, from the warm starts to the pooled fit."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, collected_warnings, warn, whole_number
from geohmm._progress import progress_bar
from geohmm._types import Floats
from geohmm.covariates import as_sources
from geohmm.ctcrw.draws import Draws, fingerprint_of
from geohmm.fitting.coefficients.setup import Setup, set_up
from geohmm.fitting.estimation import check_search_options
from geohmm.fitting.results.door import estimates_of, parts_of
from geohmm.fitting.results.result import Result
from geohmm.imputation.pooling.pooled import PooledFit
from geohmm.imputation.pooling.tally import column_periods, summarised
from geohmm.imputation.run import warm_starts
from geohmm.imputation.run.batches import Batches
from geohmm.imputation.run.checkpoint import Checkpoint
from geohmm.imputation.run.collecting import Collector
from geohmm.imputation.run.inputs import Recipe, as_sequence, digest
from geohmm.imputation.run.refitting import Imputed, Refitting, fit_imputation
from geohmm.imputation.run.warm_starts import WarmStarts
from geohmm.model import Model
from geohmm.partitions.tasks import task


def fit_imputations(
    model: Model,
    imputations: Any,
    covariates: Mapping[str, Any] | None = None,
    *,
    start: Result | Mapping[str, Any] | None = None,
    restarts: int | None = None,
    seed: int = 0,
    interval: Any = None,
    tolerance: Any = None,
    max_gap: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> PooledFit:
    """Fit a model to many plausible tracks and pool the fits. It needs no starting values.

    It runs on the current dask scheduler: threads, or the cluster of an active client. The result
    is the same on any of them.

    Parameters
    ----------
    model
        A `Model`.
    imputations
        The result of `Smoother.draw`, or any sequence of tracks or of prepared tables, all with
        the same animals and times.
    covariates, interval, tolerance, max_gap
        As in `prepare`, which is applied to each track. Draws bring their own interval.
    start
        An earlier fit or a dict, as in `fit`. It says which state is which.
    restarts
        None searches the first four imputations in full, and starts the others from their optima.
        A number is that many further starts on every imputation.
    seed
        The seed of the searches. Draws have their own.
    checkpoint
        A folder that keeps each finished imputation. The same call goes on from there.
    batch_size
        How many imputations share one pass through each cube: by default 10, or fewer if they have
        over a million rows together. It does not change the result.
    progress
        Whether to show a progress bar. None shows one on a terminal or in a notebook.

    Returns
    -------
    PooledFit
        The estimates by Rubin's rules, and the states over all imputations.

    Examples
    --------
    >>> import numpy as np, pandas as pd, geohmm as gh
    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.gamma(9, np.repeat([20, 200] * 3, 30)))
    >>> time = pd.date_range("2024-05-01", periods=180, freq="h")
    >>> simulated = pd.DataFrame({"time": time, "x": x, "y": rng.normal(0, 20, 180)})
    >>> draws = gh.fit_ctcrw(simulated, error=20).draw(5, "1h")
    >>> pooled = gh.fit_imputations(gh.Model(["slow", "fast"], {"step": gh.Gamma()}), draws)
    >>> pooled.activity_budget()["estimate"].round(1).tolist()
    [0.5, 0.5]
    """
    check_search_options(start, restarts)
    _check_options(model, seed, checkpoint, batch_size)
    grid = {"interval": interval, "tolerance": tolerance, "max_gap": max_gap}
    run = Run(as_sequence(imputations), covariates, grid, seed, batch_size, progress)
    first = estimates_of(start) if isinstance(start, Result) else start
    return run.pooled(model, first, restarts, checkpoint)


@dataclass(frozen=True)
class Run:
    """The imputations and how they are prepared. A result keeps it, to pool another optimum."""

    items: Any = None
    covariates: Mapping[str, Any] | None = None
    grid: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    batch_size: int | None = None
    progress: bool | None = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Run, ()  # a copy of a result, like a saved one, leaves the draws and cubes behind

    def pooled(
        self,
        model: Model,
        start: Any,
        restarts: int | None,
        checkpoint: str | os.PathLike[str] | None = None,
        like: PooledFit | None = None,
    ) -> PooledFit:
        """The whole run. If it is `like` an earlier one, `start` holds its warm starts."""
        draws, seed, progress = self.items, self.seed, self.progress
        draws = draws if isinstance(draws, Draws) else None
        recipe = Recipe(model, as_sources(self.covariates), self.grid, draws)
        source, total = Batches(self.items, recipe, self.batch_size), len(self.items)
        with progress_bar("Imputations", progress, total=total, leave=bool(progress)) as bar:
            leading = source.leading_tables()
            if like:
                reference = parts_of(like).tables["reference"]
            else:
                tables = [*leading.values(), *source.unlike(leading)]
                reference = warm_starts.reference_table(model, tables)
            setup, frame = _set_up(model, reference)
            first, kept = min(leading), None
            if checkpoint is not None:
                options = {"start": _described(start), "restarts": restarts, "seed": seed}
                identity = _identity(setup, reference, leading[first], draws)
                kept = Checkpoint(checkpoint, identity | options)
            warm = start if like else kept.starts if kept else None
            if warm is None:
                warm = warm_starts.find(source.scheduler, setup, leading, start, restarts, seed)
                if kept:
                    kept.begin(warm)
            periods = column_periods(model, leading[first], recipe.covariates)
            collector = Collector(setup, first, source.table(first), periods)
            plan = Refitting(setup, warm.starts, restarts, int(seed))
            _fit_all(source, plan, kept, collector, bar.update)
        drawn = draws is not None
        return collector.result(reference, frame, source.table, warm.ends, self.again, drawn)

    def again(self, earlier: PooledFit, values: Floats) -> PooledFit:
        """Pool the optimum that these coefficients lead to in each imputation."""
        parts, run = parts_of(earlier), self
        if self.items is None:
            steps, reference = parts.tables["steps"], parts.tables["reference"]
            times = {"time": steps["time"].array} if "time" in steps else {}
            firsts = range(0, len(reference), len(steps))
            tables = [reference.iloc[k : k + len(steps)].assign(**times) for k in firsts]
            run = replace(self, items=[table.set_axis(steps.index) for table in tables])
            text = (
                f"This result no longer has its imputations, so the {len(tables)} that it stores "
                "are pooled, without their positions. For all of them, pass the new result to "
                "gh.fit_imputations as start=, with restarts=0."
            )
            warn(Note(text, "stored_imputations_only"))
        ends = np.vstack([estimates_of(earlier).values, parts.arrays["ends"]])
        return run.pooled(earlier.model, WarmStarts(values[None], ends), None, like=earlier)


def _check_options(model: object, seed: object, checkpoint: object, batch_size: object) -> None:
    if not isinstance(model, Model):
        raise GeohmmError(f"The first argument must be a gh.Model, not a {type(model).__name__}.")
    if model.time == "continuous":
        raise GeohmmError(
            "Imputations lie on a regular grid, so they cannot be combined with time='continuous'. "
            "Leave that out, or fit the fixes themselves with gh.RandomWalk(error=...)."
        )
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise GeohmmError(f"checkpoint= takes the path of a folder, not {checkpoint!r}.")
    whole_number("seed", seed, 0)
    if batch_size is not None:
        whole_number("batch_size", batch_size)


def _set_up(model: Model, reference: pd.DataFrame) -> tuple[Setup, pd.DataFrame]:
    with collected_warnings() as messages:
        setup, rows = set_up(model, reference)
    for message in messages:
        if message.code != "filled_covariates":  # each imputation's own fit counts those
            text = f"In the first imputations together: {message}"
            warn(Note(text, message.code, **message.fields))
    return setup, rows.frame


def _identity(
    setup: Setup, reference: pd.DataFrame, first: pd.DataFrame, draws: Draws | None
) -> dict[str, Any]:
    """What a checkpoint must agree on. Covariates are known by the values that they gave."""
    return {
        "model": setup.structure.model.to_dict(),
        "draws": None if draws is None else fingerprint_of(draws),
        "data": digest(reference, reference.columns),
        "columns": {n: digest(first, [n]) for n, _, _ in summarised(setup.structure.model, first)},
        "names": setup.structure.names,
    }


def _described(start: Any) -> Any:
    if start is None:
        return None
    if not isinstance(start, Mapping | pd.Series):
        start = dict(zip(start.setup.structure.names, start.values, strict=True))
    return {
        str(name): _described(value)
        if isinstance(value, Mapping)
        else [f"{v:.6g}" if isinstance(v, int | float) else v for v in np.ravel(value).tolist()]
        for name, value in start.items()
    }


def _fit_all(
    source: Batches,
    plan: Refitting,
    kept: Checkpoint | None,
    collector: Collector,
    tick: Callable[[int], object],
) -> None:
    """Fit what the checkpoint lacks, and hand every imputation to the collector in order."""
    stored = kept.finished(len(source.items)) if kept else {}
    if kept and stored and source.recipe.draws is None:  # draws are known by their fingerprint
        for number, (_, data) in source.survey(list(stored)).items():
            if data != stored[number]:
                raise kept.folder.refusal(f"was made for other data: imputation {number} differs")
    early: dict[int, Imputed] = {}

    def hand_over() -> None:
        while (number := collector.count) in early or number in stored:
            collector.add(kept.load(number) if kept and number in stored else early.pop(number))

    def receive(number: int, result: Imputed) -> None:
        if kept:
            kept.save(number, result)
        early[number] = result
        hand_over()
        tick(1)

    hand_over()
    tick(len(stored))
    shared = source.scheduler.share(plan)
    numbers = [number for number in range(len(source.items)) if number not in stored]
    source.for_each(numbers, lambda table, n: task(fit_imputation, shared, table, n), receive)
