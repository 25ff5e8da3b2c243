"""Filling a long layer of a GeoPackage from Arrow.

GDAL lays out the file and the empty layer, but it would make an object of each row. The values
and the geometry are stored as the standard has them, and as GDAL would store them.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.io.gis.shapes import Shapes, as_binary, joined
from geohmm.io.gis.spatial_index import packed_tree
from geohmm.io.gis.sqlite_pages import KeyedRows, PagedFile

_LITTLE_ENDIAN, _HAS_ENVELOPE, _EMPTY = 0x01, 0x02, 0x10
_INDEX_ROWS = 50_000  # at a time
_MINUTES = np.array([b"T%02d:%02d:" % divmod(minute, 60) for minute in range(1440)])
_SECONDS = np.array([b"%02d." % second for second in range(60)])
_MILLISECONDS = np.array([b"%03dZ" % count for count in range(1000)])

Batches = Iterable[tuple[pa.Table, Shapes | None]]


class _Geometry(NamedTuple):
    """What the file says of a layer's geometry column."""

    kind: str
    srs: int
    index_name: str
    node_bytes: int


def fill_layer(path: Path, name: str, batches: Batches) -> None:
    """Give an empty layer its rows, with their count, extent and spatial index."""
    with _connected(path, name) as database:
        if database.execute("PRAGMA encoding").fetchone() != ("UTF-8",):
            raise sqlite3.DatabaseError("GDAL is set to make databases in UTF-16")
        if database.execute("PRAGMA auto_vacuum").fetchone()[0]:
            database.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
        roots = dict(database.execute("SELECT name, rootpage FROM sqlite_master WHERE rootpage"))
        geometry = _geometry_of(database, name)
    bounds: list[Floats] = []
    with open(path, "rb+") as file:
        pages = PagedFile(file)
        pages.fill(roots[name], _rows(batches, geometry, bounds))
        boxes = np.concatenate(bounds)
        count, placed = len(boxes), np.flatnonzero(~np.isnan(boxes[:, 0] + boxes[:, 1]))
        if geometry and len(placed):
            boxes = boxes.take(placed, axis=0)
            tree = packed_tree(placed + 1, boxes, geometry.node_bytes)
            for ending, table in tree._asdict().items():
                parts = table.to_batches(_INDEX_ROWS)
                rows = (KeyedRows(part[0].to_numpy(), [part[1]]) for part in parts)
                pages.fill(roots[f"{geometry.index_name}_{ending}"], rows)
        if hasattr(os, "posix_fadvise"):  # the disk can start now, so the last sync is short
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with _connected(path, name) as database:
        database.execute("DELETE FROM sqlite_sequence WHERE name = ?", [name])
        database.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", [name, count])
        _update(database, "gpkg_ogr_contents", name, feature_count=count)
        if len(placed):
            west, south, east, north = boxes.T
            extent = {"min_x": west.min(), "min_y": south.min(), "max_x": east.max()}
            _update(database, "gpkg_contents", name, **extent, max_y=north.max())


@contextmanager
def _connected(path: Path, name: str) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path)) as database, database:
            # The file is a draft, which is thrown away if anything fails, and synced if not.
            database.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            yield database
    except sqlite3.Error as error:
        raise GeohmmError(f"Cannot write {name!r} to {path.name}: {error}") from error


def _geometry_of(database: sqlite3.Connection, name: str) -> _Geometry | None:
    query = "SELECT column_name, geometry_type_name, srs_id FROM gpkg_geometry_columns"
    for column, kind, srs in database.execute(f"{query} WHERE table_name = ?", [name]).fetchall():
        index = f"rtree_{name}_{column}"
        [(size,)] = database.execute(f'SELECT length(data) FROM "{index}_node"')
        return _Geometry(kind, srs, index, size)
    return None


def _update(database: sqlite3.Connection, table: str, layer: str, **values: float) -> None:
    settings = ", ".join(f"{column} = ?" for column in values)
    statement = f"UPDATE {table} SET {settings} WHERE table_name = ?"
    database.execute(statement, [*values.values(), layer])


def _rows(
    batches: Batches, geometry: _Geometry | None, bounds: list[Floats]
) -> Iterator[KeyedRows]:
    """Each batch as it is stored. The box of every row, or NaN, goes to `bounds`."""
    count = 0
    for fields, shapes in batches:
        columns = [_stored(column) for column in fields.columns]
        if geometry and shapes:
            columns.insert(0, _blobs(shapes, geometry.srs, geometry.kind != "POINT"))
        bounds.append(shapes.bounds if shapes else np.broadcast_to(np.nan, (len(fields), 4)))
        yield KeyedRows(np.arange(len(fields)) + count + 1, columns)
        count += len(fields)


def _stored(column: Any) -> Any:
    """Dates and times as ISO text. Times are in milliseconds and in UTC."""
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_date(column.type):
        return column.cast(pa.date32(), safe=False).cast(pa.string())
    return _spelt_times(column) if pa.types.is_timestamp(column.type) else column


def _spelt_times(column: Any) -> Any:
    """From tables of days and of the clock, in a fifth of the time that Arrow takes."""
    time = column.cast(pa.int64()).fill_null(0).to_numpy()
    day, minute, second = time // 86_400_000, time // 60_000, time // 1000
    codes, days = pd.factorize(day)
    dates = days.astype("datetime64[D]").astype("S")
    if (np.char.str_len(dates) != 10).any():  # years beyond the standard's four digits
        return pc.strftime(column.cast(pa.timestamp("ms")), "%Y-%m-%dT%H:%M:%SZ")
    parts = [
        dates.astype("S10").take(codes),
        _MINUTES.take(minute - 1440 * day),
        _SECONDS.take(second - 60 * minute),
        _MILLISECONDS.take(time - 1000 * second),
    ]
    known = column.is_valid().to_numpy(zero_copy_only=False)
    return as_binary(np.rec.fromarrays(parts), known).view(pa.string())


def _blobs(shapes: Shapes, srs: int, with_envelope: bool) -> Any:
    """Well-known binary behind the standard's header. An empty shape's envelope is NaN."""
    layout = [("magic", "S3"), ("flags", "u1"), ("srs", "<i4"), ("box", "<f8", 4 * with_envelope)]
    headers = np.empty(len(shapes.bounds), layout)
    headers["magic"], headers["srs"] = b"GP\0", srs
    flags = _LITTLE_ENDIAN | _HAS_ENVELOPE * with_envelope
    headers["flags"] = np.where(np.isnan(shapes.bounds[:, 0]), flags | _EMPTY, flags)
    if with_envelope:
        headers["box"] = shapes.bounds[:, [0, 2, 1, 3]]
    return joined(as_binary(headers), shapes.wkb)
