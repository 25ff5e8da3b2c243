"""Importing this module gives every DataArray and Dataset a ``.geohmm`` accessor."""

from typing import Any

import xarray as xr

from geohmm.covariates import sample

__all__ = ["GeohmmAccessor"]


@xr.register_dataarray_accessor("geohmm")
@xr.register_dataset_accessor("geohmm")
class GeohmmAccessor:
    """geohmm's functions of a cube, as its methods."""

    def __init__(self, cube: xr.DataArray | xr.Dataset) -> None:
        self._cube = cube

    def sample(self, tracks: Any, **options: Any) -> Any:
        """The cube's values at every fix, as `geohmm.sample` gives them.

        >>> import pandas as pd
        >>> depth = xr.DataArray([[10, 20], [30, 40]], {"y": [0, 1000], "x": [0, 1000]}, ("y", "x"))
        >>> depth.geohmm.sample(pd.DataFrame({"x": [900, 100], "y": [900, 100]})).tolist()
        [40.0, 10.0]
        """
        return sample(self._cube, tracks, **options)
