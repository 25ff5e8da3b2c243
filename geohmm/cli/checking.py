"""``geohmm check``: a look at the tracks before any model."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from geohmm._errors import GeohmmError, worded
from geohmm.cli.console import tell_notes, wrote
from geohmm.cli.events import stage
from geohmm.cli.pipeline import read_animals
from geohmm.cli.plan import refuse_input
from geohmm.io.atomic import check_target, replacing
from geohmm.io.gis.layers import Layer, point_layer
from geohmm.io.gis.writers import write_geopackage
from geohmm.tracks import check_tracks
from geohmm.tracks.checking.track_check import TrackCheck

_TABLES, _FIGURES = [".csv", ".gpkg", ".html"], [".png", ".pdf", ".svg"]
_ENDINGS = {"out": _TABLES, "plot": _FIGURES, "check": _TABLES + _FIGURES}
_PAGE = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><title>Check of the tracks</title>
<style>body {{font: 15px/1.5 sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em}}
table {{display: block; overflow-x: auto; white-space: nowrap}} td, th {{padding: 0 .5em}}
img {{max-width: 100%}}</style>
<h1>Check of the tracks</h1>
{table}
<img alt="The fixes of each animal, in time and space" src="data:image/png;base64,{figure}">
</html>
"""


@dataclass(frozen=True)
class CheckPlan:
    """`reading` and `settings` are arguments of `read_tracks` and `check_tracks`.

    Each of the `outputs` comes after the name of the option or key that gave it.
    """

    files: Sequence[Path]
    animals: Sequence[str]
    outputs: Sequence[tuple[str, Path]]
    reading: Mapping[str, Any]
    settings: Mapping[str, Any]

    @property
    def targets(self) -> list[Path]:
        """The files that the check writes."""
        return [path for _, path in self.outputs]


def run_check(study: CheckPlan, overwrite: bool, only_check: bool = False) -> None:
    """Print the table of `check_tracks` and its advice, and write the outputs."""
    inputs = [*study.files, *filter(None, [study.settings.get("deployments")])]
    for name, path in study.outputs:
        if path.suffix.lower() not in _ENDINGS[name]:
            where = worded("", f"--{name}", f"{name!r} in [output]")
            raise GeohmmError(f"{where} must end in {' or '.join(_ENDINGS[name])}, unlike {path}.")
        refuse_input(path, inputs)
        check_target(path, overwrite, "pass --overwrite")
    stage("Reading")
    fixes = read_animals(study.files, study.reading, study.animals)
    stage("Preparing")
    check = check_tracks(fixes, **study.settings)
    stage("Writing")
    paths = [] if only_check else study.targets
    for path in paths:
        with replacing(path, overwrite) as draft:
            _write(check, draft, path.suffix[1:].lower())
    tell_notes()
    click.echo(f"\n{check}\n")
    for path in paths:
        wrote(path, "check")


def _write(check: TrackCheck, path: Path, ending: str) -> None:
    if ending == "csv":
        check.to_csv(path)
    elif ending == "gpkg":
        _write_layers(check, path)
    elif ending == "html":
        figure = base64.b64encode(_figure(check, "png")).decode()
        path.write_text(_PAGE.format(table=check._repr_html_(), figure=figure), "utf-8")
    else:
        path.write_bytes(_figure(check, ending))


def _figure(check: TrackCheck, ending: str) -> bytes:
    from geohmm.plot import track_check  # matplotlib is slow to load

    track_check(check).savefig(image := io.BytesIO(), format=ending, dpi=150)
    return image.getvalue()


def _write_layers(check: TrackCheck, path: Path) -> None:
    fixes = check.checked.screened.fixes.to_frame().assign(gives_step=check.checked.stepping)
    advice = pd.DataFrame([(note.code, str(note)) for note in check.advice], None, ["on", "advice"])
    layers = [
        point_layer("fixes", fixes.filter(["id", "time", "gives_step", "geometry"])),
        point_layer("removed", check.removed.filter(["id", "time", "reason", "geometry"])),
        Layer("animals", pd.DataFrame(check).reset_index()),
        Layer("advice", advice),
    ]
    write_geopackage(path, layers, {}, {}, [])
