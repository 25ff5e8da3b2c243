"""The export of rows in partitions: a folder of GeoParquet files, which the workers write."""

import os
import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from geohmm._drafts import draft_folder
from geohmm._errors import GeohmmError, listing
from geohmm.fitting.results.result import Result
from geohmm.io.atomic import check_target, replacing
from geohmm.io.gis.layers import Contents, Layer, point_layer, result_table
from geohmm.io.gis.writers import ONE_LAYER_WRITERS, write_parquet
from geohmm.partitions import Partitions
from geohmm.partitions.frames import Arrangement, check_geometry_is_read, tables_of
from geohmm.partitions.parts import itself
from geohmm.partitions.whole_study import run_stage
from geohmm.tracks import removed_fixes

_BY_PARTITION = ("fixes", "steps", "bouts", "removed")
_SMALL = ("parameters", "coefficients", "activity_budget", "activity_budget_by_id")
_PART = re.compile(r"part-\d+\.parquet")


def partitioned_layers(has_result: bool) -> list[str]:
    """The layers that can be written."""
    return [*_BY_PARTITION, *_SMALL * has_result]


def check_partitioned_target(
    path: str | os.PathLike[str], layer: str, overwrite: bool, how: str = "pass overwrite=True"
) -> Path:
    """As `check_target`. Only a folder that holds nothing but such an export is ever replaced."""
    extension = Path(path).suffix.lower()
    if extension == ".gpkg" or (layer in _BY_PARTITION and "parquet" not in extension):
        raise GeohmmError(
            f"Rows in partitions are written as a folder of GeoParquet files, so the name "
            f"{Path(path).name!r} must end in .parquet. For another format, export from memory."
        )
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if layer in _SMALL or not target.is_dir():
        return check_target(path, overwrite, how)
    if others := [each.name for each in target.iterdir() if not _PART.fullmatch(each.name)]:
        raise GeohmmError(
            f"{path} is a folder that holds {listing(others, 3)}. Choose another name."
        )
    if not overwrite:
        raise GeohmmError(f"{path} already exists. Choose another name, or {how} to replace it.")
    return target


def export_partitions(
    source: Any, path: str | os.PathLike[str], layer: str, overwrite: bool, notes: list[str]
) -> None:
    """Write one layer of a fit to a dask DataFrame, or of an annotated one, whole or not at all."""
    target = check_partitioned_target(path, layer, overwrite)
    if layer in _SMALL:
        with replacing(path, overwrite) as draft:
            ONE_LAYER_WRITERS[Path(path).suffix.lower()](draft, result_table(source, layer), notes)
        return
    tables = _tables(source, layer)
    try:
        with draft_folder(target.parent) as folder:
            (draft := folder / "new").mkdir()
            _write_parts(tables, layer, draft, notes)
            if check_partitioned_target(path, layer, overwrite).exists():
                os.replace(target, folder / "old")
            os.replace(draft, target)
    except OSError as error:
        raise GeohmmError(f"Cannot write {path}: {error.strerror or error}.") from error


def _tables(source: Any, layer: str) -> Partitions[pd.DataFrame]:
    if layer == "removed":
        return tables_of(removed_fixes(source))
    frame = source.annotate() if isinstance(source, Result) else source
    if "state" not in getattr(frame, "columns", ()):
        raise GeohmmError("Expected a table with a column 'state', such as fit.annotate(steps).")
    if layer == "fixes":
        return tables_of(frame)
    if "id" not in frame.columns:
        raise GeohmmError(f"The layer {layer!r} is made animal by animal. Add a column 'id'.")
    return Arrangement.of(tables_of(frame[["id"]]), "id", sort=False).apply(tables_of(frame))


def _write_parts(
    tables: Partitions[pd.DataFrame], layer: str, folder: Path, notes: list[str]
) -> None:
    bouts = tables.gather(_count_bouts) if layer in ("steps", "bouts") else [0] * len(tables)
    paths = [folder / f"part-{k:06}.parquet" for k in range(len(tables))]
    jobs = tables.map(_job, each=[*zip(paths, np.cumsum([0, *bouts]).tolist(), strict=False)])
    schemas = run_stage(jobs, _write_part, layer, notes=notes).gather(itself)
    written = [path for path, own in zip(paths, schemas, strict=True) if own]
    if not written:
        raise GeohmmError("The table has no rows. Check the filter that made it.")
    if not all(map(Path.is_file, written)):
        raise _unshared(folder)
    first, *others = (set(own) for own in schemas if own)
    if odd := {name for own in others for name, _ in own ^ first}:
        raise GeohmmError(
            f"The partitions differ in the type of {listing(odd)}. Give it one with astype."
        )
    for stray in set(folder.iterdir()) - set(written):  # left by a worker that died
        stray.unlink()


def _unshared(folder: Path) -> GeohmmError:
    return GeohmmError(
        f"The workers do not see the folder {folder.parents[1]}. Export to one that they share "
        "with this machine, or use fit.annotate().to_parquet(...) for object storage."
    )


def _count_bouts(table: pd.DataFrame) -> int:
    return len(Contents(table, [], is_part=True).layer("bouts").fields)


def _job(table: pd.DataFrame, place: tuple[Path, int]) -> tuple[pd.DataFrame, Path, int]:
    return table, *place


def _write_part(
    job: tuple[pd.DataFrame, Path, int], notes: list[str], name: str
) -> list[tuple[str, str]]:
    """Returns each field's name and type, or nothing if there was nothing to write."""
    table, path, bouts_before = job
    if not len(table) and name != "removed":
        return []
    if not path.parent.is_dir():
        raise _unshared(path.parent)
    layer = _layer(table, name, notes)
    if bouts_before:
        layer.fields["bout"] += bouts_before
    if name in ("steps", "bouts"):
        layer.fields["bout"] = layer.fields["bout"].astype("Int64")
    # Dask may run a task twice at once, if it took a slow worker for dead.
    write_parquet(draft := path.with_name(uuid.uuid4().hex), layer, notes)
    os.replace(draft, path)
    fields = pyarrow.parquet.read_schema(path)
    return [(each.name, str(getattr(each.type, "value_type", each.type))) for each in fields]


def _layer(table: pd.DataFrame, name: str, notes: list[str]) -> Layer:
    if name == "removed":
        return point_layer(name, table)
    check_geometry_is_read(table)
    contents = Contents(table, notes, is_part=True)
    if name == "steps" and not contents.is_spatial:
        raise GeohmmError(f"The layer {name!r} needs a geometry, and the table has none.")
    return contents.layer(name)
