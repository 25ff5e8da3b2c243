"""Tables in a saved fit, which must come back with the very types that a model saw.

Parquet forgets categories that are not text, so a factor is stored as codes, with its levels in a
table of their own. Geometry is WKB. The Parquet is neither compressed nor dictionary-coded: the zip
packs it, so that the zip's limit on the unpacked size holds for the table too.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from geohmm._errors import GeohmmError
from geohmm.io.arrow_columns import as_text, distinct_names, to_arrow

_BATCH_ROWS = 2**14


def write_table(
    create: Callable[[str], Any], stem: str, table: pd.DataFrame, notes: list[str]
) -> dict[str, Any]:
    """Write a table to members that `create` opens, and return what else `read_table` needs."""
    names = distinct_names(list(table.columns), notes, str)
    columns, factors, geometries = {}, {}, {}
    for k, name in enumerate(names):
        column = table.iloc[:, k]
        if column.dtype.name == "geometry":
            columns[name] = shapely.to_wkb(np.asarray(column.array))
            geometries[name] = column.array.crs and column.array.crs.to_wkt()
        elif column.dtype.name == "category":
            levels = _storable(name, pd.Series(column.cat.categories), notes)
            _write(create, f"{stem}.levels{k}", pd.DataFrame({"level": levels}))
            columns[name], factors[name] = column.array.codes, {"ordered": column.cat.ordered}
        else:
            columns[name] = _storable(name, column, notes).array
    _write(create, stem, pd.DataFrame(columns, _storable_index(table.index, notes), copy=False))
    active = getattr(table, "active_geometry_name", None)
    return {
        "factors": factors,
        "geometries": geometries,
        "active_geometry": active if active in geometries else None,
        "attrs": _storable_attrs(table.attrs, notes),
    }


def _storable(name: str, column: "pd.Series[Any]", notes: list[str]) -> "pd.Series[Any]":
    array = to_arrow(column)
    if array is not None and not (column.dtype == object and pa.types.is_nested(array.type)):
        return column
    notes.append(f"The values of {name!r} have no one plain type, so they were saved as text.")
    return as_text(column)


def _storable_index(index: "pd.Index[Any]", notes: list[str]) -> "pd.Index[Any]":
    if isinstance(index, pd.RangeIndex):
        return index
    levels = [pd.Series(index.get_level_values(k)) for k in range(index.nlevels)]
    arrays = [_storable("the index", level, notes) for level in levels]
    if index.nlevels == 1:
        return pd.Index(arrays[0]).rename(index.name)
    return pd.MultiIndex.from_arrays(arrays, names=index.names)


def _storable_attrs(attrs: Mapping[Any, Any], notes: list[str]) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    for key, value in attrs.items():
        try:
            kept |= json.loads(json.dumps({key: value}))
        except (TypeError, ValueError):
            notes.append(f"The table's attrs[{key!r}] is not plain JSON, so it was not saved.")
    return kept


def _write(create: Callable[[str], Any], stem: str, frame: pd.DataFrame) -> None:
    import pyarrow.parquet  # an export needs this package, but not Parquet

    table = pa.Table.from_pandas(frame)
    with create(f"{stem}.parquet") as member:
        pyarrow.parquet.write_table(table, member, compression="none", use_dictionary=False)


def read_table(
    read: Callable[[str], bytes], stem: str, layout: Mapping[str, Any], limit: int
) -> pd.DataFrame:
    """The table that `write_table` wrote, if it takes no more than `limit` bytes."""
    table = _read(read(f"{stem}.parquet"), limit)
    for name, factor in layout["factors"].items():
        levels = _read(read(f"{stem}.levels{table.columns.get_loc(name)}.parquet"), limit)["level"]
        table[name] = pd.Categorical.from_codes(table[name], pd.Index(levels.array), **factor)
    for name, crs in layout["geometries"].items():
        table[name] = gpd.array.from_wkb(table[name].to_numpy(object, na_value=None), crs=crs)
    if layout["active_geometry"] is not None:
        table = gpd.GeoDataFrame(table, geometry=layout["active_geometry"])
    table.attrs = layout["attrs"]
    return table


def _read(data: bytes, limit: int) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    if any(chunk.compression != "UNCOMPRESSED" for chunk in chunks):
        raise ValueError("a table is compressed a second time")
    batches, size = [], 0
    for batch in file.iter_batches(_BATCH_ROWS):  # a few bytes can stand for any number of nulls
        batches.append(batch)
        size += batch.nbytes + len(batch) * batch.num_columns
        if size > limit:
            raise GeohmmError(
                f"A table in it unpacks to more than {limit / 2**20:,.0f} MiB, the limit for a "
                "file of its size. Save the fit of a table with fewer empty columns."
            )
    return pa.Table.from_batches(batches, file.schema_arrow).to_pandas()
