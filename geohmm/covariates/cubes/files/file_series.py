"""Many files as one cube. A file is opened for its cells only when a fix needs them."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geohmm._errors import GeohmmError, listing, option, unknown
from geohmm.covariates.cubes import conventions
from geohmm.covariates.cubes.chunk_reader import chunk_edges
from geohmm.covariates.cubes.files.file_dates import Dates, dated
from geohmm.covariates.cubes.files.formats import NETCDF, OPENING, format_of, open_file
from geohmm.covariates.cubes.files.geotiffs import chosen_bands
from geohmm.covariates.cubes.grid_mappings import find_crs
from geohmm.covariates.cubes.lazy_blocks import Block, Stored, lazy_data
from geohmm.covariates.cubes.packing import (
    PACKING_ATTRIBUTES,
    RANGE_ATTRIBUTES,
    as_stored,
    stated_range,
)
from geohmm.covariates.cubes.quantities import are_different

# An image has no variables, so it becomes this one of a Dataset.
_BAND = "band_data"
_MOST_OPEN = 16
# With more files than this, each of one layer, their names save opening them all.
_FEW = 24


class Files:
    """The files of a series, of which the last few stay open."""

    def __init__(self, paths: Sequence[str], variable: Hashable) -> None:
        self.paths, self.variable = list(paths), variable
        self._open: OrderedDict[str, xr.Dataset] = OrderedDict()
        self._is_netcdf, self._lock = format_of(paths[0]) == NETCDF, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Files, (self.paths, self.variable)

    @contextmanager
    def opened(self, path: str) -> Iterator[xr.Dataset]:
        """A file, for this thread alone."""
        # xarray holds its lock on the NetCDF library while it reads cells, but not while it opens.
        locks: Any = (OPENING, NETCDF4_PYTHON_LOCK) if self._is_netcdf else (self._lock,) * 2
        with locks[0], locks[1]:
            if path not in self._open:
                self._open[path] = self._as_dataset(path)
                if len(self._open) > _MOST_OPEN:
                    self._open.popitem(last=False)[1].close()
            self._open.move_to_end(path)
            yield self._open[path]

    def _as_dataset(self, path: str) -> xr.Dataset:
        opened = open_file(path, self.variable, engine="netcdf4", lock=False)
        if isinstance(opened, xr.Dataset):
            dataset = conventions.with_coordinates(opened)
        else:
            bands = chosen_bands(opened, self.variable)
            single = bands.sizes.get("band") == 1
            dataset = (bands.squeeze("band") if single else bands).to_dataset(name=_BAND)
        dataset.set_close(opened.close)
        return dataset


def open_series(paths: Sequence[str], variable: Hashable, given: Dates | None) -> Any:
    """One Dataset of the files, in the order of their times, or one DataArray of images."""
    files, dates = Files(paths, variable), given or _named_dates(paths)
    if isinstance(variable, str) and not _holds(files, paths[0]):
        paths = _holding(files)
        files, dates = Files(paths, variable), given or _named_dates(paths)
    with files.opened(paths[0]) as first:
        maps = conventions.gridded_variables(first)
        if not maps:
            raise GeohmmError(f"{paths[0]} holds no variable with two dimensions or more.")
        names = [variable] if variable in maps else maps
        template = max((first[name] for name in names), key=lambda array: array.ndim)
        clock = None if given else _clock(template)
        if clock is None and dates is None and _clock(first) is not None:
            return first[names].compute()  # such as the depth of the sea, the same in each file
        name = "time" if clock is None else clock.name
        dim = clock.dims[0] if clock is not None and clock.ndim else name
        timed = [n for n in names if dim in first[n].dims or dim not in template.dims]
        # The rest, such as a grid or a land mask, is read now: its file may be closed later.
        whole = first.drop_vars([n for n in maps if n in timed or first[n].ndim > 2])
        whole = whole.drop_dims([dim], errors="ignore").drop_vars([name], errors="ignore").compute()
        layouts = {n: _layout(first[n], dim) for n in timed}
        ranges = {n: stated_range(first[n]) for n in timed}
        grid = _grid_of(template, first, dim)
    if clock is None:
        dates = dates or _covered_dates(files)
        held = {p: {name: xr.Variable(dim, dates.stamps[[k]])} for k, p in enumerate(paths)}
    else:
        held = _own_times(files, name, dim, dates)
    ordered = sorted(held, key=lambda path: held[path][name].values[0])
    _trim_joints([held[path] for path in ordered], name, dim)
    stamps = [held[path][name].values for path in ordered]
    _refuse_repeats(ordered, stamps)
    for key in set.intersection(*map(set, held.values())):
        whole[key] = xr.Variable.concat([held[path][key] for path in ordered], dim)
    whole = whole.set_coords(name)
    if clock is None and dates is not None and dates.period:
        whole[name].attrs["named_period"] = dates.period
    for key, (dims, shape, attrs, encoding, depth) in layouts.items():
        sizes = [min(depth, len(own) - at) for own in stamps for at in range(0, len(own), depth)]
        encoding["preferred_chunks"][dim] = tuple(sizes)
        checked = None if clock is None else name
        if by_file := _ranges_differ(files, key, ranges[key]):
            attrs = {name: each for name, each in attrs.items() if name not in RANGE_ATTRIBUTES}
        units = attrs.get("units")
        read = partial(_read, files, key, dims, ordered, stamps, checked, grid, units, by_file)
        data = lazy_data((sum(sizes), *shape), np.float64, read)
        whole[key] = xr.Variable(dims, data, attrs, encoding)
    return whole[_BAND].rename(variable) if _BAND in layouts else whole


def _ranges_differ(files: Files, key: Hashable, first: tuple[float, float] | None) -> bool:
    """Files that are each packed to their own extremes have a valid range each."""
    if first is None:
        return False
    with files.opened(files.paths[-1]) as last:
        return key in last and stated_range(last[key]) != first


def _holds(files: Files, path: str) -> bool:
    with files.opened(path) as dataset:
        return files.variable in dataset or _BAND in dataset


def _holding(files: Files) -> list[str]:
    """Those files that hold the variable, where a folder has one for each variable."""
    paths = [path for path in files.paths if _holds(files, path)]
    if not paths:
        with files.opened(files.paths[0]) as dataset:
            raise unknown("variable", files.variable, dataset.data_vars, "the files")
    return paths


def _named_dates(paths: Sequence[str]) -> Dates | None:
    root = os.path.commonpath([os.path.dirname(path) for path in paths]) if _local(paths) else ""
    names = [os.path.basename(path) for path in paths]
    return dated(names) or dated([path[len(root) :].replace(os.sep, "/") for path in paths])


def _local(paths: Sequence[str]) -> bool:
    return not any("://" in path for path in paths)


def _covered_dates(files: Files) -> Dates:
    """When each file says that it begins, as a last resort."""
    stamps = []
    for path in files.paths:
        with files.opened(path) as dataset:
            try:
                stamps.append(np.datetime64(str(dataset.attrs["time_coverage_start"]).rstrip("Z")))
            except (KeyError, ValueError):
                raise GeohmmError(
                    f"The files ({listing(map(os.path.basename, files.paths), 3)}) hold no times, "
                    "and their names do not each hold a different date, year first, as "
                    "ndvi_2020-01-31.tif does. Narrow the pattern to one variable, or pass a dict "
                    "from date to path. Join tiles of one date with gdalbuildvrt."
                ) from None
    return Dates(np.array(stamps, "datetime64[us]"), None)


def _clock(array: Any) -> xr.DataArray | None:
    """The coordinate that dates a file's layers, or its only layer."""
    found = conventions.find_time(array, ())
    if found is not None and found[1] == "dates" and found[0].ndim == 1:
        return found[0].compute()
    alone = [array[name] for name in ("valid_time", "time") if name in array.coords]
    return next((c.compute() for c in alone if not c.ndim and conventions.holds_dates(c)), None)


def _layout(array: xr.DataArray, dim: Hashable) -> tuple[Any, ...]:
    """Dimensions, time first; a layer's shape; attributes; encoding; and the layers in a chunk."""
    others = [other for other in array.dims if other != dim]
    edges = dict(zip(array.dims, chunk_edges(array.variable, others[-2:]), strict=True))
    packing = as_stored(array, [])
    attrs = {key: value for key, value in array.attrs.items() if key not in PACKING_ATTRIBUTES}
    # The cells come unpacked, as from xarray, each file's by its own scale.
    encoding = {"dtype": array.dtype} | {
        key: array.encoding[key]
        for key in ("dtype", "scale_factor", "add_offset", "_FillValue", "_Unsigned", "coordinates")
        if key in array.encoding
    }
    if (packing.scale, packing.offset) != (1, 0):
        encoding |= {"scale_factor": packing.scale, "add_offset": packing.offset}
    if len(packing.fills):
        encoding["_FillValue"] = packing.fills[0]
    if mapping := conventions.mapping_name(array):
        encoding["grid_mapping"] = mapping
    encoding["preferred_chunks"] = {other: int(edges[other][1]) for other in others}
    depth = int(edges[dim][1]) if dim in edges else 1
    return (dim, *others), [array.sizes[other] for other in others], attrs, encoding, depth


def _grid_of(array: xr.DataArray, dataset: xr.Dataset, dim: Hashable) -> tuple[Any, dict[Any, Any]]:
    """What the files must share: the CRS of an image, and the ends and size of each coordinate."""
    ends = {}
    for name, coordinate in array.coords.items():
        if coordinate.ndim and dim not in coordinate.dims and coordinate.dtype.kind in "iuf":
            ends[name] = (coordinate.shape, _ends(coordinate))
    return find_crs(array, dataset) if _BAND in dataset else None, ends


def _ends(coordinate: xr.DataArray) -> Stored:
    return np.array([coordinate.variable[(at,) * coordinate.ndim].values for at in (0, -1)], float)


def _times_in(
    files: Files, path: str, name: Hashable, dim: Hashable
) -> dict[Hashable, xr.Variable]:
    """A file's stamps and their bounds."""
    with files.opened(path) as dataset:
        if name not in dataset.variables:
            raise GeohmmError(f"{path} has no {name!r}, unlike {files.paths[0]}. Leave it out.")
        bounds = conventions.stated(dataset[name], "bounds")
        keys = [key for key in (name, bounds, f"{name}_bnds") if key in dataset.variables]
        found = {key: dataset.variables[key].to_base_variable().compute() for key in keys}
    if found[name].dtype.kind in "iuf":
        raise GeohmmError(f"The times of {path} are not dates. Join the files with xarray.")
    return {k: v if dim in v.dims else v.set_dims((dim, *v.dims)) for k, v in found.items()}


def _own_times(files: Files, name: Hashable, dim: Hashable, dates: Dates | None) -> dict[str, Any]:
    """The stamps of each file: from its name, where the first, middle and last bear that out."""
    paths = files.paths
    if dates is not None and dates.period is None and len(paths) > _FEW:
        tried = {k: _times_in(files, paths[k], name, dim) for k in (0, len(paths) // 2, -1)}

        def foreseen(k: int) -> dict[Hashable, xr.Variable]:
            later = dates.stamps[k] - dates.stamps[0]
            return {key: v.copy(data=v.values + later) for key, v in tried[0].items()}

        daily = np.median(np.diff(np.sort(dates.stamps))) <= np.timedelta64(1, "D")
        plain = daily and tried[0][name].size == 1 and tried[0][name].dtype.kind == "M"
        if plain and all(
            key in own and own[key].equals(guess)
            for k, own in tried.items()
            for key, guess in foreseen(k).items()
        ):
            return {path: foreseen(k) for k, path in enumerate(paths)}
    wanted = _holding(files) if isinstance(files.variable, str) else paths
    return {path: _times_in(files, path, name, dim) for path in wanted}


def _trim_joints(held: list[dict[Hashable, xr.Variable]], name: Hashable, dim: Hashable) -> None:
    """A model's file often ends with the layer that the next begins with. The latter is kept."""
    for own, following in zip(held, held[1:], strict=False):  # noqa: RUF007
        if own[name].size > 1 and own[name].values[-1] == following[name].values[0]:
            own.update({key: times.isel({dim: slice(-1)}) for key, times in own.items()})


def _refuse_repeats(paths: list[str], stamps: list[Stored]) -> None:
    seen: dict[Any, str] = {}
    for path, own in zip(paths, stamps, strict=True):
        for stamp in own:
            if seen.setdefault(stamp, path) != path:
                raise GeohmmError(
                    f"{seen[stamp]} and {path} both hold {str(stamp)[:16]}. Narrow the pattern to "
                    f"one file for each time, or choose among variables with {option('variable')}."
                )


def _read(
    files: Files,
    key: Hashable,
    dims: tuple[Any, ...],
    paths: list[str],
    stamps: list[Stored],
    clock: Hashable,
    grid: tuple[Any, dict[Any, Any]],
    units: str | None,
    has_own_ranges: bool,
    block: Block,
) -> Stored:
    firsts = np.cumsum([0, *map(len, stamps)])
    layers = np.arange(firsts[-1])[block[0]]
    owners = np.searchsorted(firsts, layers, side="right") - 1
    parts = []
    for owner in np.unique(owners):
        within = layers[owners == owner] - firsts[owner]
        with files.opened(paths[owner]) as dataset:
            _check(dataset, key, grid, paths[owner], files.paths[0])
            if clock and (np.ravel(dataset[clock])[within] != stamps[owner][within]).any():
                raise GeohmmError(
                    f"The time in {paths[owner]} is not the one that its name gives, as it is in "
                    "the other files. Join the files with xarray.open_mfdataset."
                )
            array = dataset[key]
            if are_different(units, array.attrs.get("units")):
                raise GeohmmError(
                    f"{paths[owner]} is in {array.attrs['units']!r}, but {files.paths[0]} in "
                    f"{units!r}. Convert the files to one unit."
                )
            own = slice(within[0], within[-1] + 1, block[0].step)
            window = dict(zip(dims, (own, *block[1:]), strict=True))
            cells = array.variable.isel(window, missing_dims="ignore").compute()
        packing = as_stored(array, [])
        if has_own_ranges:
            packing = replace(packing, valid=stated_range(array) or packing.valid)
        parts.append(packing.unpack(cells.set_dims(dims).values))
    return np.concatenate(parts)


def _check(dataset: xr.Dataset, key: Hashable, grid: Any, path: str, first: str) -> None:
    """Refuse a file whose cells are not those of the first."""
    if key not in dataset:
        raise GeohmmError(f"{path} has no {key!r}, unlike {first}. Narrow the pattern.")
    (crs, ends), array = grid, dataset[key]
    same = crs is None or crs == find_crs(array, dataset)
    for name in ends.keys() & set(array.coords):
        shape, values = ends[name]
        near = 0.05 * abs(values[1] - values[0]) / max(shape)
        same &= array[name].shape == shape and np.allclose(
            _ends(array[name]), values, rtol=1e-7, atol=np.nan_to_num(near), equal_nan=True
        )
    if not same:
        raise GeohmmError(
            f"{path} is not on the same grid as {first}. Bring the files to one grid, as with "
            "gdalwarp, or sample them apart."
        )
