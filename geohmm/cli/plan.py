"""A study as the commands hold it, whether it came from options or from a file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import geohmm as gh
from geohmm._errors import GeohmmError
from geohmm.fitting.results.result import Result
from geohmm.io.atomic import check_target
from geohmm.io.gis.exporting import check_format, choose_layers, partitioned_layer
from geohmm.io.gis.layers import SPATIAL, TABLES
from geohmm.model import Model

SCREENING = (
    "screen",
    "deployments",
    "trim_motionless",
    "max_speed",
    "max_dop",
    "min_satellites",
    "min_class",
)
_ENDINGS = {"report": (".html", ".htm"), "save": (".geohmm", ".zip")}


@dataclass(frozen=True)
class Output:
    """A file to write. `kind` is ``"save"``, ``"export"`` or ``"report"``."""

    kind: str
    path: Path
    layers: tuple[str, ...] | None = None

    def check(self, overwrite: bool, pooled: bool = False) -> Path:
        """Refuse now what `write` would refuse after the fit. Returns the file itself."""
        if self.kind == "export":
            available = [name for name in (*SPATIAL, *TABLES) if pooled or name != "ellipses"]
            choose_layers(self.layers, available, check_format(self.path))
        elif self.path.suffix.lower() not in _ENDINGS[self.kind]:
            raise GeohmmError(
                f"The file to {self.kind} to must end in {_ENDINGS[self.kind][0]}, but is "
                f"{self.path.name!r}."
            )
        return check_target(self.path, overwrite, "pass --overwrite")

    def check_partitioned(self, overwrite: bool) -> Path:
        """As `check`, for the fit of a dask DataFrame."""
        from geohmm.io.gis import partitioned_export as parts  # it loads dask

        if self.kind != "export":
            return self.check(overwrite)
        layer = partitioned_layer(self.path, self.layers, True)
        return parts.check_partitioned_target(self.path, layer, overwrite, "pass --overwrite")

    def write(self, result: Any, overwrite: bool) -> None:
        """Write the file, whole or not at all."""
        if self.kind == "export":
            gh.export(result, self.path, layers=self.layers, overwrite=overwrite)
        else:
            (gh.save if self.kind == "save" else gh.report)(result, self.path, overwrite=overwrite)


def outputs_of(exports: Sequence[Output], report: Path | None, save: Path | None) -> list[Output]:
    """The saved fit goes first, as the others can be made again from it."""
    first = [Output("save", save)] if save else []
    return [*first, *exports, *([Output("report", report)] if report else [])]


@dataclass(frozen=True)
class Imputation:
    """The arguments of `fit_ctcrw`, `Smoother.draw` and `fit_imputations`, and where to run."""

    smoothing: Mapping[str, Any]
    drawing: Mapping[str, Any]
    pooling: Mapping[str, Any]
    scheduler: str | None = None
    finest: str | None = None  # the shortest interval worth trying, if the command chose the route
    joint: Mapping[str, Any] | None = None  # the arguments of `fit_joint`, which then fits instead


@dataclass(frozen=True)
class Plan:
    """`reading`, `grid` and `fitting` are arguments of `read_tracks`, `prepare` and `fit`.

    `clock` holds covariates that are added only if the tracks have no column of that name.
    `other_inputs` are the files besides the tracks that no output may replace.
    Without an `imputation`, `error` (``"auto"``, ``"exact"``, metres or unsaid) and a number of
    `imputations`, or `joint`, are what `routes` chooses one by.
    """

    files: Sequence[Path]
    model: Model
    outputs: Sequence[Output]
    reading: Mapping[str, Any] = field(default_factory=dict)
    animals: Sequence[str] = ()
    grid: Mapping[str, Any] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    clock: Mapping[str, Any] = field(default_factory=dict)
    fitting: Mapping[str, Any] = field(default_factory=dict)
    imputation: Imputation | None = None
    other_inputs: Sequence[Path] = ()
    screening: Mapping[str, Any] = field(default_factory=dict)
    error: str | float | None = None
    imputations: int | None = None
    joint: bool = False
    fill_gaps: bool = False
    finds_mean_turn: bool = False
    available: Mapping[str, Any] = field(default_factory=dict)  # for `available_steps`
    finds_error: bool = False
    saved: Result | None = None  # a fit that takes the place of fitting the `model`
    cluster: Mapping[str, Any] | None = None  # where to run, if the rows are to stay in partitions

    @property
    def targets(self) -> list[Path]:
        """The files that the study writes."""
        return [output.path for output in self.outputs]

    def check_outputs(self, overwrite: bool) -> None:
        """Refuse outputs that cannot be written, or would replace an input or each other."""
        targets: set[Path] = set()
        for output in self.outputs:
            inputs = {*self.files, *self.other_inputs, *(each.parent for each in self.files)}
            refuse_input(output.path, inputs)
            pooled = self.imputation is not None or self.error == "auto"
            is_whole = self.cluster is None
            target = (
                output.check(overwrite, pooled) if is_whole else output.check_partitioned(overwrite)
            )
            if target in targets:
                raise GeohmmError(f"Two outputs are both {output.path}. Give each its own name.")
            targets.add(target)


def refuse_input(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output whose path leads to one of the inputs."""
    for path in inputs:
        with suppress(OSError):  # one of them does not exist
            if os.path.samefile(output.expanduser(), path):
                raise GeohmmError(f"{output} is an input. Give the output another name.")
