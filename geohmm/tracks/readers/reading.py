"""Reading tracks from files."""

import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj

from geohmm._errors import GeohmmError, Note, counted, listing, option, reading
from geohmm._metadata import RemovedRows
from geohmm._types import Floats
from geohmm.partitions import is_partitioned, needs_memory
from geohmm.tracks.fixes.cleaning import Fixes, clean, rank_ids
from geohmm.tracks.fixes.collection import deferred_collection, to_collection
from geohmm.tracks.fixes.intake import as_table, is_table, report
from geohmm.tracks.fixes.recognition import standardise
from geohmm.tracks.fixes.unnamed_animals import note_tangled
from geohmm.tracks.geometry.positions import LONGITUDE_LATITUDE
from geohmm.tracks.geometry.surface import MAP_UNITS, Surface, as_crs
from geohmm.tracks.parsing.cells import decimal_mark, typed
from geohmm.tracks.parsing.headers import Choices, placeholder_ids
from geohmm.tracks.parsing.numeric_times import elapsed_unit
from geohmm.tracks.parsing.text_columns import is_text, labels, release_memory, spelt_out
from geohmm.tracks.parsing.zones import as_zone
from geohmm.tracks.readers.archives import find_files
from geohmm.tracks.readers.file_formats import Sheet, read_file


class _Part(NamedTuple):
    source: str
    fixes: Fixes
    recognised: str


def read_tracks(
    paths: Any,
    *,
    id: str | bool | None = None,
    time: str | list[str] | bool | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    timezone: Any = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layer: str | None = None,
    time_unit: str | None = None,
    quiet: bool = False,
) -> Any:
    """Read animal tracks into a MovingPandas TrajectoryCollection.

    The format and the usual column names are recognised, and a line on standard error shows how.
    Where a file is ambiguous, the error names the argument that settles it. One warning counts the
    rows that were set aside, which `removed_fixes` lists.

    Parameters
    ----------
    paths
        A file, a pattern such as ``"tags/*.csv"``, a list of either, a DataFrame, or MovingPandas
        trajectories. Files may be CSV or TSV, Excel, GeoPackage, Shapefile, GeoJSON, Parquet or
        GPX; gzipped or zipped too.
    id
        The column that names the animal. Without one, or with ``False``, each file is one animal.
    time
        The column of times, ``[date, clock]`` or ``[year, month, day, ...]``. Without one, or with
        ``False``, the rows are taken as regular and in order.
    x, y
        The columns of longitude and latitude, or of easting and northing.
    crs
        What the coordinates are, such as ``"EPSG:32633"`` or ``"planar"``. Nothing is converted.
    timezone
        The zone of times that state none, such as ``"Europe/Berlin"`` or ``"+02:00"``. By default,
        UTC.
    dayfirst
        Whether 01/02/2024 is in February. By default, decided from the whole column.
    time_format
        A ``strptime`` layout, for times that are not recognised.
    decimal
        ``"."`` or ``","``, where the numbers do not tell.
    encoding
        The code page of text that is not Unicode, such as ``"cp1250"``.
    layer
        The layer of a GeoPackage, the sheet of a workbook or the member of a zip archive.
    time_unit
        The unit of times that are plain numbers: ``"s"``, ``"min"``, ``"h"`` or ``"days"``, or
        with their start, as in ``"hours since 2024-05-01 12:00"``.
    quiet
        Do not show what was recognised.

    Returns
    -------
    TrajectoryCollection
        One trajectory for each animal, indexed by UTC time, with the file's other columns.

    Examples
    --------
    >>> table = pd.DataFrame({"tag": "007", "date": ["30/4/2024", "1/5/2024"], "lon": [16.0, 16.1]})
    >>> tracks = read_tracks(table.assign(lat=48.0), quiet=True)
    >>> str(tracks.get_trajectory("007").get_end_time())
    '2024-05-01 00:00:00'
    """
    choices = Choices(
        id, time, x, y, crs, timezone, dayfirst, time_format, decimal, encoding, layer, time_unit
    )
    fixes = read_bare(paths, quiet=quiet, **choices._asdict())
    # A table in memory may change later, so its trajectories cannot wait.
    return to_collection(fixes.to_frame()) if is_table(paths) else deferred_collection(fixes)


def read_bare(paths: Any, *, quiet: bool = False, **options: Any) -> Fixes:
    """What `read_tracks` reads, as plain parts and with repeated text still coded."""
    choices = _checked(Choices(**options))
    notes: list[str] = []
    if is_partitioned(paths):
        raise needs_memory("gh.read_tracks", "gh.prepare takes the dask DataFrame as it is.")
    if is_table(paths):
        found = standardise(as_table(paths, notes, choices.timezone), choices, notes)
        parts = [_Part("a table", found.readable(notes), found.roles)]
    else:
        parts = _read_parts(paths, choices, notes)
    fixes, origin = _join(parts, notes), _origin(parts)
    del parts
    release_memory()
    if choices.id is None:
        note_tangled(fixes, notes)
    fixes = clean(fixes, notes, spend=True)
    names = pd.Series(fixes.table["id"].unique())
    for name in names[placeholder_ids(names)]:
        message = f"The id {name!r} was taken as an animal's name; if it means none, drop its rows."
        notes.append(Note(message, "assumed"))
    if not quiet:
        print(_summary(fixes, origin), file=sys.stderr)
    report(notes, "cleaned_fixes")
    return fixes._replace(settings={}, unplaced=None, expected_padding=0)


def _checked(choices: Choices) -> Choices:
    if choices.decimal not in (None, ".", ","):
        raise GeohmmError(f"{option('decimal', choices.decimal)} must be '.' or ','.")
    if choices.dayfirst not in (None, True, False):
        raise GeohmmError(f"dayfirst={choices.dayfirst!r} must be True or False.")
    if (choices.x is None) != (choices.y is None) or (choices.x and choices.x == choices.y):
        raise GeohmmError(f"Name two coordinate columns, as in {reading(x='east', y='north')}.")
    if choices.timezone is not None:
        as_zone(choices.timezone)
    if choices.time_unit is not None:
        elapsed_unit(choices.time_unit)
    return choices._replace(crs=as_crs(choices.crs))


def _read_parts(paths: Any, choices: Choices, notes: list[str]) -> list[_Part]:
    parts = []
    used: Counter[str] = Counter()
    for path in find_files(paths):
        try:
            for sheet in read_file(path, choices, notes):
                # Files of one name in two folders must not become one animal.
                used[sheet.name] += 1
                name = sheet.name if used[sheet.name] == 1 else f"{sheet.name} {used[sheet.name]}"
                parts.append(_Part(path.name, *_from_sheet(sheet, name, choices, notes)))
        except GeohmmError as problem:
            raise GeohmmError(f"{path.name}: {problem}") from problem.__cause__
    return parts


def _from_sheet(sheet: Sheet, name: str, choices: Choices, notes: list[str]) -> tuple[Fixes, str]:
    if not sheet.textual:
        found = standardise(sheet.table, choices, notes, source=name)
        return found.readable(notes), found.roles
    mark = choices.decimal or decimal_mark(sheet.table, sheet.decimal)
    found = standardise(sheet.table, choices._replace(decimal=mark), notes, name)
    # First, or a garbled row would make every column text.
    fixes, roles = found.readable(notes), found.roles
    del found
    for column in list(sheet.table):  # so that each column's text is freed once it is typed
        del sheet.table[column]
    columns = {}
    for column in list(fixes.table):
        release_memory()
        values = fixes.table.pop(column)
        is_typed = column in ("id", "time") or not is_text(values)
        columns[column] = values if is_typed else typed(values, mark, notes)
    fixes = fixes._replace(table=pd.DataFrame(columns, copy=False))
    return _with_malformed(fixes, sheet.malformed, name) if sheet.malformed else fixes, roles


def _with_malformed(fixes: Fixes, lines: dict[int, str], source: str) -> Fixes:
    """Enter lines in `removed`. Nothing in them can be trusted, so they have no id or time."""
    texts = [f"{source}, line {number}: {line}" for number, line in lines.items()]
    keys = fixes.table.filter(["id", "time"]).iloc[:0].reindex(range(len(texts)))
    table = spelt_out(keys).assign(unreadable=pd.array(texts, "string"))
    nowhere = np.full(len(texts), np.nan)
    rows = RemovedRows(table, nowhere, nowhere, fixes.crs, "malformed line")
    return fixes._replace(removed=(*fixes.removed, rows))


def _join(parts: list[_Part], notes: list[str]) -> Fixes:
    """The rows of several tables as one."""
    parts = [part for part in parts if len(part.fixes.x)] or parts[:1]
    if len(parts) == 1:
        return parts[0].fixes
    tables = [spelt_out(part.fixes.table) for part in parts]
    untimed = [part.source for part in parts if "time" not in part.fixes.table]
    if 0 < len(untimed) < len(parts):
        raise GeohmmError(
            f"Some files have times, but not {listing(untimed)}. Read those apart, or name the "
            f"column with {option('time')}."
        )
    if untimed:  # nothing says that one file's rows follow on from another's
        tables = [
            table.assign(segment=f"{place} " + labels(table.get("segment", table["id"])))
            for place, table in enumerate(tables)
        ]
    table = pd.concat(_with_one_type(tables), ignore_index=True)
    crs, x, y = _in_one_crs(parts, notes)
    removed = sum((part.fixes.removed for part in parts), ())
    return Fixes(table, x, y, crs, rank_ids(table["id"]), None, {}, removed=removed)


def _with_one_type(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """A column that is text in one table, as Argos classes can be, is text in all."""
    kinds = {(name, is_text(values)) for table in tables for name, values in table.items()}
    mixed = {name for name, text in kinds if (name, not text) in kinds}
    return [
        table.assign(**{name: labels(table[name]) for name in mixed & set(table.columns)})
        for table in tables
    ]


def _in_one_crs(parts: list[_Part], notes: list[str]) -> tuple[pyproj.CRS | None, Floats, Floats]:
    crs = parts[0].fixes.crs
    positions = [(part.fixes.x, part.fixes.y) for part in parts]
    if any(part.fixes.crs != crs for part in parts):
        unknown = [part.source for part in parts if Surface(part.fixes.crs).unit == MAP_UNITS]
        if unknown:
            raise GeohmmError(
                f"Some files have a CRS, but not {listing(unknown)}. If all share one, pass "
                f"{option('crs')}."
            )
        crs = LONGITUDE_LATITUDE
        notes.append("The files differ in their CRS, so all were converted to EPSG:4326.")
        positions = [_to_degrees(part.fixes) for part in parts]
    x, y = (np.concatenate(axis) for axis in zip(*positions, strict=True))
    return crs, x, y


def _to_degrees(fixes: Fixes) -> tuple[Floats, Floats]:
    convert = pyproj.Transformer.from_crs(fixes.crs, LONGITUDE_LATITUDE, always_xy=True)
    x, y = convert.transform(fixes.x, fixes.y)
    zero = (fixes.x == 0) & (fixes.y == 0)  # stays recognisable as "no position"
    return np.where(zero, 0, x), np.where(zero, 0, y)


def _origin(parts: list[_Part]) -> str:
    sources = listing(dict.fromkeys(part.source for part in parts), 3)
    return f"{sources}: {' / '.join(dict.fromkeys(part.recognised for part in parts))}"


def _summary(fixes: Fixes, origin: str) -> str:
    count = counted(int(np.isfinite(fixes.x).sum()), "fix", "fixes")
    animals = counted(fixes.table["id"].nunique(), "animal")
    period = ""
    if "time" in fixes.table:
        period = f", {fixes.table['time'].min():%Y-%m-%d} to {fixes.table['time'].max():%Y-%m-%d}"
    crs = "planar, no CRS" if Surface(fixes.crs).unit == MAP_UNITS else fixes.crs.name
    return f"Read {count} of {animals}{period}, from {origin} ({crs})."
