"""`fit_imputations`: the course of a run, from the pilots to the pooled fit."""

import math
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from geohmm._errors import GeohmmError, collected_warnings, warn
from geohmm.covariates import Time, as_sources
from geohmm.fitting.reporting import Result
from geohmm.fitting.setup import Setup, set_up
from geohmm.imputation import pilots as piloting
from geohmm.imputation.checkpoint import Checkpoint
from geohmm.imputation.collecting import Collector, other_rows
from geohmm.imputation.draws import Draws
from geohmm.imputation.inputs import Prepared, Recipe, as_sequence, digest, row_digest
from geohmm.imputation.pooled import PooledFit
from geohmm.imputation.refitting import Imputed, Plan, fit_imputation
from geohmm.imputation.scheduling import Scheduler, constant, task
from geohmm.imputation.tally import column_periods
from geohmm.model import Model

_BATCH, _BATCH_ROWS = 10, 1_000_000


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
        A number is that many further climbs on every imputation.
    seed
        The seed of the searches. Draws have their own.
    checkpoint
        A folder that keeps each finished imputation. The same call goes on from there.
    batch_size
        How many imputations share one pass through each cube: by default 10, or fewer if they have
        over a million rows together. It does not change the result.
    progress
        Whether to show a progress bar. None shows one on a terminal or in a notebook, after a few
        seconds.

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
    _check_options(model, start, restarts, seed, checkpoint, batch_size)
    items = as_sequence(imputations)
    grid = {"interval": interval, "tolerance": tolerance, "max_gap": max_gap}
    draws = items if isinstance(items, Draws) else None
    source = _Source(items, Recipe(model, as_sources(covariates), grid, draws), batch_size)
    start = start._estimates if isinstance(start, Result) else start  # type: ignore[assignment]
    hidden, delay = (None, 3) if progress is None else (not progress, 0)
    with tqdm(desc="Imputations", total=len(items), disable=hidden, delay=delay) as bar:
        pilots = source.pilots()
        reference = piloting.reference_table(model, [*pilots.values(), *source.unlike(pilots)])
        setup, frame = _set_up(model, reference)
        kept = None
        if checkpoint is not None:
            options = {"start": _described(start), "restarts": restarts, "seed": seed}
            kept = Checkpoint(checkpoint, _identity(setup, reference, draws) | options)
        starts = kept.starts if kept else None
        if starts is None:
            starts = piloting.warm_starts(source.scheduler, setup, pilots, start, restarts, seed)
            if kept:
                kept.begin(starts)
        first = min(pilots)
        collector = Collector(setup, first, pilots[first], source.periods(pilots[first]))
        _fit_all(source, Plan(setup, starts, restarts, int(seed)), kept, collector, bar.update)
    return collector.result(
        reference, frame, lambda n: pilots[n] if n in pilots else source.prepared([n])[0].table
    )


def _check_options(
    model: Any, start: Any, restarts: Any, seed: Any, checkpoint: Any, batch_size: Any
) -> None:
    if not isinstance(model, Model):
        raise GeohmmError(f"The first argument must be a gh.Model, not a {type(model).__name__}.")
    if not isinstance(start, Result | Mapping | pd.Series | None):
        raise GeohmmError(f"start= takes an earlier fit or a dict, not a {type(start).__name__}.")
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise GeohmmError(f"checkpoint= takes the path of a folder, not {checkpoint!r}.")
    counts = {"restarts": (restarts, 0), "seed": (seed, 0), "batch_size": (batch_size, 1)}
    for name, (value, least) in counts.items():
        is_count = isinstance(value, Integral) and int(value) >= least
        if not is_count and (value is not None or name == "seed"):
            raise GeohmmError(f"{name}= takes a whole number from {least} up, not {value!r}.")


def _set_up(model: Model, reference: pd.DataFrame) -> tuple[Setup, pd.DataFrame]:
    with collected_warnings() as messages:
        setup, rows = set_up(model, reference)
    for message in messages:
        if not message.startswith("Filled"):  # each imputation's own fit counts those
            warn(f"In the first imputations together: {message}")
    return setup, rows.frame


def _identity(setup: Setup, reference: pd.DataFrame, draws: Draws | None) -> dict[str, Any]:
    """What a checkpoint must agree on. Covariates are known by the values that they gave."""
    return {
        "model": setup.structure.model.to_dict(),
        "draws": None if draws is None else draws.fingerprint,
        "data": digest(reference, reference.columns),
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


class _Source:
    """The imputations as tasks that give their tables."""

    def __init__(self, items: Sequence[Any], recipe: Recipe, batch_size: int | None) -> None:
        self.items, self.recipe, self.scheduler = items, recipe, Scheduler()
        self._batch_size, self._shared = batch_size, self.scheduler.share(recipe)
        self._rows = 1

    def _tasks(self, numbers: Sequence[int]) -> list[Any]:
        """A task for each imputation's `Prepared`, all from one task that samples the cubes."""
        batch = [n if self.recipe.draws is not None else self.items[n] for n in numbers]
        tables = task(Recipe.prepare, self._shared, constant(batch))
        return [task(operator.getitem, tables, position) for position in range(len(batch))]

    def prepared(self, numbers: Sequence[int]) -> list[Prepared]:
        """A few imputations' tables, here."""
        return self.scheduler.gather(self._tasks(numbers))

    def for_each(
        self,
        numbers: Sequence[int],
        make: Callable[[Any, int], Any],
        receive: Callable[[int, Any], object],
    ) -> None:
        """Run ``make(prepared, number)`` in waves of a batch per worker, which bounds memory."""
        while numbers:
            width = self.scheduler.width
            usual = min(_BATCH, max(_BATCH_ROWS // self._rows, 1), math.ceil(len(numbers) / width))
            size = self._batch_size or usual
            wave, numbers = numbers[: size * width], numbers[size * width :]
            tables = [t for k in range(0, len(wave), size) for t in self._tasks(wave[k : k + size])]
            tasks = [make(table, number) for table, number in zip(tables, wave, strict=True)]
            self.scheduler.run(tasks, lambda k, result, wave=wave: receive(wave[k], result))  # type: ignore[misc]

    def pilots(self) -> dict[int, pd.DataFrame]:
        """The tables of those of the first imputations that are fit for the model."""
        model, problems, tables = self.recipe.model, [], {}
        for number, each in enumerate(self.prepared(range(min(piloting.PILOTS, len(self.items))))):
            problem = each.problem or piloting.problem_with(model, each.table)
            problems.append(problem)
            tables |= {} if problem else {number: each.table}
        if not tables:
            raise GeohmmError(
                f"None of the first {len(problems)} imputations is usable. {problems[0]}"
            )
        first = min(tables)
        for number, table in tables.items():
            if row_digest(table) != row_digest(tables[first]):
                raise other_rows(number, first)
        self._rows = len(tables[first])
        return tables

    def survey(self, numbers: Sequence[int]) -> dict[int, Any]:
        """By number, the features and the digest of imputations that are prepared but not fitted."""
        found: dict[int, Any] = {}
        model = self.scheduler.share(self.recipe.model)
        self.for_each(numbers, lambda t, _: task(piloting.survey, model, t), found.__setitem__)
        return dict(sorted(found.items()))

    def unlike(self, pilots: dict[int, pd.DataFrame]) -> list[pd.DataFrame]:
        """Tables that between them have the levels and point masses that the pilots lack.

        Leaving such imputations out would bias the rest. Looking costs a pass through the cubes,
        so draws are spared it unless a factor can change from one to the next.
        """
        model, draws = self.recipe.model, self.recipe.draws
        seen = set().union(*(piloting.features(model, table) for table in pilots.values()))
        settled = set() if draws is None else set(draws.layout.constants)
        if all(name in settled for name, _ in seen) and (draws or self.recipe.covariates):
            return []
        tables = []
        for number, (own, _) in self.survey(range(max(pilots) + 1, len(self.items))).items():
            if own - seen:
                table = self.prepared([number])[0].table
                if piloting.problem_with(model, table) is None:
                    seen, tables = seen | own, [*tables, table]
        return tables

    def periods(self, table: pd.DataFrame) -> dict[str, float]:
        """The columns whose mean is taken on a circle, with its length."""
        sources = self.recipe.covariates.items()
        hours = [name for name, each in sources if isinstance(each, Time) and "hour" in each.kind]
        return column_periods(self.recipe.model, table) | dict.fromkeys(hours, 24.0)


def _fit_all(
    source: _Source,
    plan: Plan,
    kept: Checkpoint | None,
    collector: Collector,
    tick: Callable[[int], object],
) -> None:
    """Fit what the checkpoint lacks, and hand every imputation to the collector in order."""
    stored = kept.finished(len(source.items)) if kept else {}
    if kept and stored and source.recipe.draws is None:  # draws are known by their fingerprint
        for number, (_, data) in source.survey(list(stored)).items():
            if data != stored[number]:
                raise kept.refusal(f"was made for other data: imputation {number} differs")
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
