"""Any accepted kind of track as one table of clean fixes."""

import os
import sys
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, listing, warn
from geohmm.tracks.cleaning import Fixes, clean, rank_ids
from geohmm.tracks.collection import from_movingpandas
from geohmm.tracks.columns import (
    Choices,
    find_id,
    find_position,
    find_time,
    names_degrees,
    no_position,
    set_aside,
)
from geohmm.tracks.positions import LONGITUDE_LATITUDE, coordinates
from geohmm.tracks.surface import MAP_UNITS, as_crs
from geohmm.tracks.times import parse_times

UNNAMED = "animal"


def as_fixes(tracks: Any) -> gpd.GeoDataFrame:
    """Clean fixes from a Trajectory, TrajectoryCollection, point GeoDataFrame or DataFrame."""
    notes: list[str] = []
    fixes = gather_fixes(tracks, notes).to_frame()
    if notes:
        warn(" ".join(notes))
    return fixes


def gather_fixes(tracks: Any, notes: list[str]) -> Fixes:
    """What `as_fixes` does, as plain parts and with its remarks added to `notes`."""
    return clean(standardise(as_table(tracks, notes), Choices(), notes)[0], notes)


def as_table(tracks: Any, notes: list[str]) -> pd.DataFrame:
    """The rows of any accepted kind of track."""
    if isinstance(tracks, pd.DataFrame):
        return tracks
    movingpandas = sys.modules.get("movingpandas")  # its objects cannot exist before it is loaded
    if movingpandas and isinstance(
        tracks, movingpandas.Trajectory | movingpandas.TrajectoryCollection
    ):
        return from_movingpandas(tracks, notes)
    cure = "Read a file with gh.read_tracks first." if isinstance(tracks, str | os.PathLike) else ""
    raise GeohmmError(
        "Tracks must be a Trajectory, a TrajectoryCollection, a GeoDataFrame of points or a "
        f"DataFrame with id, time, x and y, not a {type(tracks).__name__}. {cure}".strip()
    )


def standardise(
    table: pd.DataFrame, choices: Choices, notes: list[str], unnamed: str = UNNAMED
) -> tuple[Fixes, dict[str, str]]:
    """A table's rows under the standard names, and a description of what was recognised."""
    settings = dict(table.attrs.get("geohmm", {}))
    table = _with_index_as_columns(table)
    columns = list(table.columns)
    x, y, crs, geometry, used = _positions(table, choices)
    if crs is None and settings.get("units", {}).get("step") == MAP_UNITS:
        crs = as_crs("planar")
    id_column = find_id(columns, choices.id)
    time_columns = find_time(columns, choices.time)
    if choices.time is None and "time" in columns and table["time"].dtype.kind == "M":
        time_columns = ["time"]
    own = {"id": unnamed if id_column is None else table[id_column]}
    if time_columns:
        own["time"] = parse_times(table[time_columns], choices, notes)
    others = pd.DataFrame(table).drop(columns=[*used, *time_columns, *{id_column} - {None}])
    others = set_aside(others, ("id", "time", "geometry"), notes)
    rows = pd.DataFrame(own | dict(others.items()), index=table.index, copy=False)
    return Fixes(rows, x, y, crs, rank_ids(rows["id"]), geometry, settings), {}


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table on a plain index, keeping an index of times or with names as columns."""
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()].unique()
        raise GeohmmError(f"Several columns are called {listing(map(repr, twice))}. Rename them.")
    if isinstance(table.index, pd.DatetimeIndex) and not find_time(list(table.columns), None):
        return table.rename_axis("time").reset_index()
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(levels) if levels else table).reset_index(drop=True)


def _positions(table: pd.DataFrame, choices: Choices) -> tuple[Any, Any, Any, Any, list[Any]]:
    crs = as_crs(choices.crs)
    if isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name and choices.x is None:
        x, y = coordinates(table)
        return x, y, crs or table.crs, np.asarray(table.geometry.array), [table.geometry.name]
    projected = crs is not None and not crs.is_geographic
    pair = find_position(list(table.columns), choices.x, choices.y, projected)
    if pair is None:
        raise no_position(list(table.columns))
    x, y = (table[name].to_numpy(dtype=float, na_value=np.nan) for name in pair)
    if crs is None and names_degrees(*pair):
        crs = LONGITUDE_LATITUDE
    return x, y, crs, None, list(pair)
