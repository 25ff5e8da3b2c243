"""Writing layers as GeoPackage, GeoParquet, GeoJSON and CSV, a batch of rows at a time."""

import codecs
import json
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyogrio
import shapely

from geohmm._errors import GeohmmError, counted, listing
from geohmm.io.arrow_columns import (
    distinct_names,
    free_name,
    is_text,
    is_whole,
    plain_table,
    value_type,
)
from geohmm.io.gis.geopackage_rows import Batches, fill_layer
from geohmm.io.gis.layers import Layer
from geohmm.io.gis.styles import qml
from geohmm.tracks import Surface

BATCH_ROWS = 2**16
PAGED_ROWS = 12_000  # a batch whose pages stay in the processor's cache
MOST_ROWS_BY_GDAL = 5_000  # for so few, it is not worth compiling the kernels that write pages
# QGIS 3.22 warns about 1.4, GDAL's default, and older programs about 1.3.
_GEOPACKAGE_VERSION = "1.2"
_SYNCING = "OGR_SQLITE_SYNCHRONOUS"
# A spreadsheet takes a cell that starts like this for a formula, unless it is just a number.
_FORMULA, _NUMBER = r"^(\s*[=+\-@]|[\t\r])", r"^[+-]?\d+(\.\d+)?$"


def write_geopackage(
    path: Path,
    layers: Iterable[Layer],
    colors: Mapping[str, str],
    levels: Mapping[str, int],
    notes: list[str],
) -> None:
    """Every layer, and for those with shapes the default style that QGIS looks for."""
    styles, waiting = [], list[tuple[Layer, pa.Table]]()
    with _filler(path) as add:
        for layer in layers:
            table = _unzoned_as_text(_in_milliseconds(plain_table(layer.fields, notes), notes))
            if layer.geometry_type and "state" in table.column_names and layer.name != "removed":
                styles.append(_style_row(layer, table, colors, levels))
            waiting.append((layer, table))
            # The fixes are written while the other shapes are made, and those beside the tables.
            if layer.name == "fixes" or (waiting[0][0].shapes and not layer.shapes):
                add(waiting)
                waiting = []
        if styles:
            layer = Layer("layer_styles", pd.DataFrame(styles))
            waiting.append((layer, plain_table(layer.fields, notes)))
        add(waiting)


@contextmanager
def _filler(path: Path) -> Iterator[Callable[[list[tuple[Layer, pa.Table]]], None]]:
    """A function that adds layers, and leaves the rows of long ones to another thread."""
    jobs, stopped = list[Future[None]](), threading.Event()

    def batches(layer: Layer, table: pa.Table) -> Batches:
        for rows in _spans(table, PAGED_ROWS):
            if stopped.is_set():
                raise CancelledError
            yield table[rows], layer.shapes and layer.shapes(rows)

    def wait() -> None:
        while jobs:
            jobs.pop(0).result()

    def add(layers: list[tuple[Layer, pa.Table]]) -> None:
        wait()
        for layer, table in layers:
            _add_to_geopackage(path, layer, table[: 0 if len(table) > MOST_ROWS_BY_GDAL else None])
        for layer, table in layers:
            if len(table) > MOST_ROWS_BY_GDAL:
                jobs.append(thread.submit(fill_layer, path, layer.name, batches(layer, table)))

    with ThreadPoolExecutor(1) as thread:
        try:
            yield add
            wait()
        finally:
            stopped.set()


def _unzoned_as_text(table: pa.Table) -> pa.Table:
    """A GeoPackage's DATETIME is in UTC. So is ``time``, but a user's own column may not be."""
    for k, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if pa.types.is_timestamp(column.type):
            if column.type.tz is None and name not in ("time", "end_time"):
                column = pc.replace_substring(column.cast(pa.string()), " ", "T")
            else:
                column = column.cast(pa.timestamp("ms", "UTC"))
            table = table.set_column(k, name, column)
    return table


def _add_to_geopackage(path: Path, layer: Layer, table: pa.Table) -> None:
    """The key and the geometry column give way to the user's columns."""
    geometry, key = (free_name(name, table.column_names) for name in ("geom", "fid"))
    options = {"FID": key, "GEOMETRY_NAME": geometry}
    version = {} if path.exists() else {"VERSION": _GEOPACKAGE_VERSION}
    # GDAL would wait for the disk several times a layer. The whole draft is synced once.
    before = pyogrio.get_gdal_config_option(_SYNCING)
    pyogrio.set_gdal_config_options({_SYNCING: False})
    try:
        _write_with_gdal(path, layer, table, "GPKG", layer_options=options, dataset_options=version)
    finally:
        pyogrio.set_gdal_config_options({_SYNCING: before})


def _style_row(
    layer: Layer, table: pa.Table, colors: Mapping[str, str], levels: Mapping[str, int]
) -> dict[str, Any]:
    times = [field.name for field in table.schema if pa.types.is_timestamp(field.type)]
    # Only our own layers have an end: in the fixes, such a column would be the user's.
    times = [name for name in times if name == "time" or layer.name != "fixes"]
    style = qml(str(layer.geometry_type), colors, times, table["state"].null_count > 0, levels)
    return {
        "f_table_catalog": "",
        "f_table_schema": "",
        "f_table_name": layer.name,
        "f_geometry_column": free_name("geom", table.column_names),
        "styleName": "state",
        "styleQML": style,
        "styleSLD": "",
        "useAsDefault": True,
        "description": "Coloured by state",
        "owner": "",
        "ui": "",
        "update_time": pd.Timestamp.now("UTC").floor("s"),
    }


def write_geojson(path: Path, layer: Layer, notes: list[str]) -> None:
    """One layer by RFC 7946: in WGS 84, whatever the tracks' CRS."""
    if layer.shapes is None or layer.crs is None or layer.crs.geodetic_crs is None:
        lack = "no geometry" if layer.shapes is None else "no CRS that ties it to the Earth"
        raise GeohmmError(
            f"GeoJSON holds longitude and latitude, but the layer {layer.name!r} has {lack}. "
            "Write a .gpkg, .parquet or .csv instead."
        )
    table = _in_milliseconds(plain_table(layer.fields, notes), notes)
    for k, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if pa.types.is_floating(column.type) and pc.any(pc.is_inf(column)).as_py():
            notes.append(f"JSON has no infinity, so such values of {name!r} were left empty.")
            table = table.set_column(k, name, pc.if_else(pc.is_inf(column), None, column))
    if "OGC_FID" in table.column_names:  # GDAL would take it out of the properties
        table = table.rename_columns({"OGC_FID": free_name("OGC_FID", table.column_names)})
        notes.append("GDAL keeps the name 'OGC_FID' for itself, so that column got a number.")
    options = {"RFC7946": "YES", "AUTODETECT_JSON_STRINGS": "NO"}
    _write_with_gdal(path, layer, table, "GeoJSON", layer_options=options)


def _in_milliseconds(table: pa.Table, notes: list[str]) -> pa.Table:
    """Times at the precision that GDAL keeps."""
    for k, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if pa.types.is_timestamp(column.type):
            if not is_whole(column, "ms"):
                notes.append(f"The times in {name!r} were rounded to milliseconds.")
                column = pc.round_temporal(column, unit="millisecond")
            table = table.set_column(k, name, column.cast(pa.timestamp("ms", column.type.tz)))
    return table


def _write_with_gdal(
    path: Path, layer: Layer, table: pa.Table, driver: str, **options: Any
) -> None:
    schema = pa.schema([(field.name, value_type(field.type)) for field in table.schema])
    if layer.shapes is not None:
        geometry = free_name("geometry", table.column_names)
        schema = schema.append(pa.field(geometry, pa.binary()))
        options |= {"geometry_name": geometry, "geometry_type": layer.geometry_type}
        options["crs"] = _crs_text(layer.crs)
    failures: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            for part in _with_shapes(layer, table, "geometry"):
                yield from part.rename_columns(schema.names).cast(schema).to_batches()
        except (Exception, KeyboardInterrupt) as failure:  # Arrow would turn Ctrl-C into text
            failures.append(failure)

    stream = pa.RecordBatchReader.from_batches(schema, batches())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            pyogrio.write_arrow(stream, path, layer=layer.name, driver=driver, **options)
        except RuntimeError as error:
            raise GeohmmError(f"Cannot write {layer.name!r} to {path.name}: {error}") from error
    if failures:
        raise failures[0]


def _crs_text(crs: Any) -> str | None:
    if crs is None:
        return None
    authority = crs.to_authority(min_confidence=100)
    return ":".join(authority) if authority else str(crs.to_wkt())


def _spans(table: pa.Table, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, len(table), size)]


def _with_shapes(layer: Layer, table: pa.Table, name: str) -> Iterator[pa.Table]:
    for rows in _spans(table, BATCH_ROWS):
        part = table[rows].combine_chunks()
        if layer.shapes is not None:
            part = part.append_column(name, layer.shapes(rows).wkb)
        yield part


def write_parquet(path: Path, layer: Layer, notes: list[str]) -> None:
    """One layer as GeoParquet 1.0, or as plain Parquet if it has no shapes."""
    from pyarrow.parquet import ParquetWriter  # it loads every remote file system

    table = plain_table(layer.fields, notes)
    schema, geometry = table.schema, free_name("geometry", table.column_names)
    if layer.shapes is not None:
        # An absent "crs" would mean WGS 84; null means unknown.
        crs = None if layer.crs is None else layer.crs.to_json_dict()
        column = {"encoding": "WKB", "geometry_types": [layer.geometry_type], "crs": crs}
        geo = {"version": "1.0.0", "primary_column": geometry, "columns": {geometry: column}}
        schema = schema.append(pa.field(geometry, pa.binary()))
        schema = schema.with_metadata({"geo": json.dumps(geo)})
    # Measurements seldom repeat, and trying a dictionary for them doubles the time.
    coded = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with ParquetWriter(path, schema, use_dictionary=coded) as writer:
        for part in _with_shapes(layer, table, geometry):
            writer.write_table(part)


def write_csv(path: Path, layer: Layer, notes: list[str]) -> None:
    """One layer in UTF-8, with points as two columns and other shapes as WKT."""
    table = plain_table(layer.fields, notes)
    leading = _shape_columns(layer)
    names = distinct_names([*leading, *table.column_names], notes)
    names = [*names[len(leading) :], *leading]
    defused: dict[str, int] = {}
    header = _defused(pa.array(names), "the header", defused)
    texts = [column for column in table.columns if is_text(value_type(column.type))]
    ascii_only = all(_is_ascii(each) for each in [header, *texts])
    units = [_coarsest_unit(column) for column in table.columns]
    with open(path, "wb") as file:
        file.write(b"" if ascii_only else codecs.BOM_UTF8)  # or Excel assumes a code page
        for rows in _spans(table, BATCH_ROWS) or [slice(0, 0)]:
            part = table[rows]
            cells = [
                _cells(*each, defused) for each in zip(part.columns, names, units, strict=False)
            ]
            cells += _shape_cells(layer, rows, len(leading)) if len(part) else [[]] * len(leading)
            options = pyarrow.csv.WriteOptions(include_header=rows.start == 0)
            pyarrow.csv.write_csv(pa.table(cells, names=header.to_pylist()), file, options)
    if defused:
        notes.append(
            f"Put an apostrophe before {counted(sum(defused.values()), 'text')} in "
            f"{listing(defused)}, which a spreadsheet would run as a formula."
        )


def _shape_columns(layer: Layer) -> list[str]:
    if layer.geometry_type is None:
        return []
    if layer.geometry_type != "Point":
        return ["WKT"]
    return ["longitude", "latitude"] if Surface(layer.crs).geographic else ["x", "y"]


def _shape_cells(layer: Layer, rows: slice, width: int) -> list[Any]:
    if layer.shapes is None:
        return []
    shapes = layer.shapes(rows)
    if width == 1:
        texts = shapely.to_wkt(shapely.from_wkb(shapes.wkb), rounding_precision=-1)
        return [pa.array(texts, pa.string())]
    return [pa.array(axis, mask=np.isnan(axis)) for axis in shapes.bounds.T[:2].copy()]


def _is_ascii(texts: Any) -> bool:
    return pc.all(pc.string_is_ascii(pc.unique(texts).cast(pa.large_string()))).as_py() is not False


def _coarsest_unit(column: Any) -> str | None:
    if not pa.types.is_timestamp(column.type):
        return None
    return next(unit for unit in ("s", "ms", "us", "ns") if is_whole(column, unit))


def _cells(column: Any, name: str, time_unit: str | None, defused: dict[str, int]) -> Any:
    if time_unit is not None:
        text = column.cast(pa.timestamp(time_unit, column.type.tz)).cast(pa.string())
        return pc.replace_substring(text, " ", "T")
    if is_text(value_type(column.type)):
        return _defused(column.cast(pa.string()), repr(name), defused)
    return column


def _defused(texts: Any, where: str, counts: dict[str, int]) -> Any:
    """Text that stays text in a spreadsheet. `counts` gathers how many had to be changed."""
    risky = pc.and_not(*(pc.match_substring_regex(texts, each) for each in (_FORMULA, _NUMBER)))
    if not (count := pc.sum(risky).as_py()):
        return texts
    counts[where] = counts.get(where, 0) + count
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)


ONE_LAYER_WRITERS = {
    ".parquet": write_parquet,
    ".geoparquet": write_parquet,
    ".geojson": write_geojson,
    ".csv": write_csv,
}
