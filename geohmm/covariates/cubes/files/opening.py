"""Whatever names a cube, opened: a path, a folder, a pattern, a list, or a dict by date."""

import glob
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from geohmm._errors import GeohmmError, listing
from geohmm.covariates.cubes.files.file_dates import Dates
from geohmm.covariates.cubes.files.formats import SUFFIXES, ZARR, format_of, open_file
from geohmm.covariates.source import as_datetimes, as_nanoseconds


def open_cube(source: Any, variable: Hashable = None) -> Any:
    """A DataArray or Dataset as it is, or files lazily opened as one."""
    import xarray as xr

    if isinstance(source, xr.DataArray | xr.Dataset):
        return source
    dates = None
    if isinstance(source, Mapping) and are_paths(list(source.values())):
        dates, paths = _dates(list(source)), [_located(path) for path in source.values()]
    elif are_paths(source):
        given = [source] if isinstance(source, str | os.PathLike) else source
        paths = list(dict.fromkeys(path for each in given for path in cube_files(each)))
    else:
        raise GeohmmError(
            "A cube must be an xarray DataArray or Dataset, or the path, folder, pattern or list "
            f"of GeoTIFF, NetCDF, Zarr or GRIB files, not {source!r:.60}."
        )
    if len(paths) == 1 and dates is None:
        return open_file(paths[0], variable)
    if len(formats := {format_of(path) or "other" for path in paths}) > 1:
        raise GeohmmError(
            f"The files are of several formats ({listing(sorted(formats))}). Choose one with a "
            "pattern, such as 'folder/*.tif'."
        )
    from geohmm.covariates.cubes.files.file_series import open_series

    return open_series(paths, variable, dates)


def are_paths(source: Any) -> bool:
    """Whether something is a path, or a list of some."""
    several = isinstance(source, Sequence) and not isinstance(source, str) and len(source) > 0
    return all(isinstance(each, str | os.PathLike) for each in (source if several else [source]))


def names_file(text: str) -> bool:
    """Whether a text names a cube on disk, rather than a column or a variable."""
    return text.lower().rstrip("/").endswith((*SUFFIXES, ".vrt")) or (
        os.sep in text and (os.path.exists(text) or bool(glob.glob(text)))
    )


def cube_files(source: str | os.PathLike[str]) -> list[str]:
    """The files that a path, a pattern or a folder with its subfolders stands for."""
    text = os.path.expanduser(source)
    if "://" not in text and not os.path.exists(text) and set(text) & set("*?["):
        found = [_located(path) for path in sorted(glob.glob(text, recursive=True))]
        if not (found := [path for path in found if format_of(path) or path.endswith(".vrt")]):
            raise GeohmmError(f"There is no file of a cube that matches {text}. Check the pattern.")
        return found
    path = _located(text)
    if not os.path.isdir(path) or format_of(path) == ZARR:
        return [path]
    if not (found := _inside(path)):
        raise GeohmmError(f"There is no GeoTIFF, NetCDF, Zarr or GRIB in {path}. Check the path.")
    return found


def _inside(folder: str) -> list[str]:
    found = []
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.startswith("."):
            continue
        if format_of(entry.path):
            found.append(entry.path)
        elif entry.is_dir(follow_symlinks=False):
            found += _inside(entry.path)
    return found


def _dates(keys: list[Any]) -> Dates:
    texts = [str(key) for key in keys]
    are_years = all(text.isdigit() and len(text) == 4 for text in texts)
    # pandas would read 01/02/2020 as January, and 13/02/2020 beside it as February.
    if not any(re.match(r"\d\d?[-/. ]\d", text) for text in texts):
        with suppress(ValueError):
            return Dates(as_datetimes(as_nanoseconds(texts)), "1 year" if are_years else None)
    raise GeohmmError(
        f"A dict of files goes from date to path, but its keys are {listing(keys, 3)}. Write each "
        "with its year first, as in '2020-01-31'."
    )


def _located(path: str | os.PathLike[str]) -> str:
    return os.fspath(path) if "://" in os.fspath(path) else str(existing(path))


def existing(path: str | os.PathLike[str]) -> Path:
    """The absolute form of a path, which workers in other folders can open too."""
    found = Path(path).expanduser().absolute()
    if not found.exists():
        raise GeohmmError(f"There is no file {found}. Check the path.")
    return found
