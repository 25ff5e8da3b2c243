"""Imputations prepared in batches, as dask tasks, a bounded number at a time."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from geohmm._errors import GeohmmError
from geohmm.ctcrw.draws import animal_columns
from geohmm.imputation.run import warm_starts
from geohmm.imputation.run.collecting import other_rows
from geohmm.imputation.run.inputs import Prepared, Recipe, row_digest
from geohmm.imputation.run.scheduling import Scheduler
from geohmm.partitions.tasks import constant, task

_BATCH, _BATCH_ROWS = 10, 1_000_000


class Batches:
    """The imputations as tasks that give their tables."""

    def __init__(self, items: Sequence[Any], recipe: Recipe, batch_size: int | None) -> None:
        self.items, self.recipe, self.scheduler = items, recipe, Scheduler()
        self._batch_size, self._shared = batch_size, self.scheduler.share(recipe)
        self._rows = 1
        self._leading: dict[int, Prepared] = {}

    def _tasks(self, numbers: Sequence[int]) -> list[Any]:
        """A task for each imputation's `Prepared`, all from one task that samples the cubes."""
        batch = [n if self.recipe.draws is not None else self.items[n] for n in numbers]
        tables = task(Recipe.prepare, self._shared, constant(batch))
        return [task(operator.getitem, tables, position) for position in range(len(batch))]

    def _prepared(self, numbers: Sequence[int]) -> list[Prepared]:
        return self.scheduler.gather(self._tasks(numbers))

    def table(self, number: int) -> pd.DataFrame:
        """One imputation's table, here and with its points."""
        if number not in self._leading:
            return self._prepared([number])[0].whole().table
        self._leading[number] = self._leading[number].whole()
        return self._leading[number].table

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

    def leading_tables(self) -> dict[int, pd.DataFrame]:
        """The tables of those of the first imputations that are fit for the model."""
        model, problems = self.recipe.model, []
        tables: dict[int, pd.DataFrame] = {}
        self._leading = dict(
            enumerate(self._prepared(range(min(warm_starts.SEARCHED, len(self.items)))))
        )
        for number, each in self._leading.items():
            problem = each.problem or warm_starts.problem_with(model, each.table)
            problems.append(problem)
            tables |= {} if problem else {number: each.table}
        if not tables:
            raise GeohmmError(
                f"None of the first {len(problems)} imputations is usable. {problems[0]}"
            )
        first, digests = min(tables), {n: row_digest(table) for n, table in tables.items()}
        for number, digest in digests.items():
            if digest != digests[first]:
                raise other_rows(number, first)
        self._rows = len(tables[first])
        self.scheduler.suit(self._rows * len(model.states))
        return tables

    def survey(self, numbers: Sequence[int]) -> dict[int, Any]:
        """By number, the features and digests of imputations that are prepared but not fitted."""
        found: dict[int, Any] = {}
        model = self.scheduler.share(self.recipe.model)
        self.for_each(numbers, lambda t, _: task(warm_starts.survey, model, t), found.__setitem__)
        return dict(sorted(found.items()))

    def unlike(self, leading: dict[int, pd.DataFrame]) -> list[pd.DataFrame]:
        """Tables that between them have the levels and point masses that the `leading` lack.

        Leaving such imputations out would bias the rest. Looking costs a pass through the cubes,
        so draws are spared it unless a factor can change from one to the next.
        """
        model, draws = self.recipe.model, self.recipe.draws
        seen = set().union(*(warm_starts.features(model, table) for table in leading.values()))
        settled = set() if draws is None else set(animal_columns(draws))
        if all(name in settled for name, _ in seen) and (draws or self.recipe.covariates):
            return []
        tables: list[pd.DataFrame] = []
        for number, (own, _) in self.survey(range(max(leading) + 1, len(self.items))).items():
            if own - seen:
                table = self._prepared([number])[0].table
                if warm_starts.problem_with(model, table) is None:
                    seen, tables = seen | own, [*tables, table]
        return tables
