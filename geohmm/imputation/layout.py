"""The table of positions that a prediction and every draw share, apart from the positions."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geohmm.engine.jit import Floats
from geohmm.imputation.estimation import Estimate
from geohmm.imputation.projection import LocalProjection
from geohmm.imputation.schedule import Rows

# Columns that describe one fix or one step, even where they happen not to vary.
_PER_ROW = (
    "segment time x y step angle heading padded sd_x sd_y correlation on_land outlier geometry"
)


@dataclass(frozen=True, eq=False)
class FittedAnimal:
    """One animal's walk, and where its plane lies on the map."""

    plane: LocalProjection
    origin: Floats  # the first fix, in the plane
    estimate: Estimate

    def on_map(self, positions: Floats) -> tuple[Floats, Floats]:
        """The x and y in the tracks' CRS of the walk's positions."""
        return self.plane.from_plane(positions + self.origin)


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows wanted, and the columns that are constant for each animal that has any."""

    rows: Rows
    constants: pd.DataFrame  # id first; one row for each entry of rows.times
    crs: Any

    def table(self, x: Floats, y: Floats, columns: dict[str, Any]) -> gpd.GeoDataFrame:
        """``id``, ``segment``, ``time``, `columns`, the constant columns and the geometry."""
        times = list(self.rows.times.values())
        animal = np.repeat(np.arange(len(times)), [len(own) for own in times])
        repeated = {name: column.array.take(animal) for name, column in self.constants.items()}
        time = pd.DatetimeIndex(np.concatenate(times).view("datetime64[ns]"), tz="UTC")
        front = {"id": repeated["id"], "segment": self.rows.segment, "time": time}
        geometry = gpd.points_from_xy(x, y, crs=self.crs)
        table = gpd.GeoDataFrame(front | columns | repeated, geometry=geometry)
        if self.rows.interval is not None:
            table.attrs["geohmm"] = {"interval_seconds": self.rows.interval / 1e9}
        return table


def constant_columns(fixes: gpd.GeoDataFrame, skipped: set[str]) -> pd.DataFrame:
    """One row per animal: its id, and the columns that never change within any animal."""
    first = ~fixes["id"].duplicated().to_numpy()
    skipped = {*skipped, *_PER_ROW.split(), "id"}
    names = [name for name in fixes if name not in skipped and _is_constant(fixes[name], first)]
    return pd.DataFrame(fixes.loc[first, ["id", *names]]).reset_index(drop=True)


def _is_constant(column: Any, first: Any) -> bool:
    if isinstance(column, gpd.GeoSeries):
        return False
    try:
        codes = pd.factorize(column)[0]
    except TypeError:  # lists and dicts cannot be compared this way
        return False
    return bool(codes.max() >= 0 and not np.diff(codes)[~first[1:]].any())
