"""Turning stored numbers into values: fill values, valid ranges, scale and offset.

xarray and rioxarray move an attribute into ``encoding`` when they apply it, so whatever is still
among the attributes has yet to be applied. Any calculation then drops the encoding.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, option
from geohmm._types import Floats
from geohmm.covariates.cubes.conventions import description, is_from_file, stated
from geohmm.covariates.cubes.flag_codes import as_numbers, empty_marks

if TYPE_CHECKING:
    import xarray as xr

_FILL_NAMES = ("_FillValue", "missing_value", "nodata", "nodatavals")
PACKING_ATTRIBUTES = (
    *_FILL_NAMES,
    *("scale_factor", "add_offset", "scales", "offsets", "_Unsigned", "unpacked_missing_value"),
)
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
# NetCDF fills unwritten cells with 9.97e36, and GDAL with 3.4e38, often without saying so.
_HUGE = 9.9e36
_ANY = (-_HUGE, _HUGE)
_USUAL_FILLS = (-9999, -99999, -32768, -32767, 32767, 65535)
# Codes for land, cloud and the like are few. More values than this beyond a range are data.
_MOST_CODES = 12

Range = tuple[float, float]


@dataclass(frozen=True)
class Packing:
    """What remains to be done to a cube's numbers.

    `valid` and `marks`, the codes of empty cells, are in unpacked units. A value beyond `doubted`,
    or among `suspects`, is kept with a warning. `whole` values are rounded: they are classes.
    """

    fills: Floats
    unsigned: bool
    scale: float
    offset: float
    valid: Range = _ANY
    marks: Floats = field(default_factory=lambda: np.empty(0))
    doubted: Range | None = None
    suspects: tuple[float, ...] = ()
    whole: bool = False

    def unpack(self, stored: NDArray[Any]) -> Floats:
        """Values as float64, NaN for empty cells."""
        values: Floats = stored.astype(float)
        with np.errstate(over="ignore"):
            # A fill value such as -9999.9 matches only at the precision that it was stored in.
            fills = self.fills.astype(stored.dtype) if stored.dtype.kind == "f" else self.fills
        empty = np.zeros(values.shape, dtype=bool)
        for fill in fills:
            empty |= stored == fill
        if self.unsigned:
            values[values < 0] += 256.0**stored.dtype.itemsize
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        for mark in self.marks:
            empty |= np.abs(values - mark) <= 1e-6 * abs(mark)
        values[empty | (values < self.valid[0]) | (values > self.valid[1])] = np.nan
        return np.rint(values) if self.whole else values

    def doubts(self, values: Floats) -> list[str]:
        """Remarks on unpacked values that may be no values at all."""
        remedy = f"If they mark empty cells, give the true limits with {option('valid_range')}."
        if self.doubted and ((values < self.doubted[0]) | (values > self.doubted[1])).any():
            low, high = (f"{limit:.4g}" if abs(limit) < _HUGE else "any" for limit in self.doubted)
            return [f"Values beyond its stated range ({low} to {high}) were kept. {remedy}"]
        if self.suspects and len(values) and np.fmax.reduce(np.abs(values), axis=None) >= 9999:
            for suspect in self.suspects:
                if (values == suspect).any():
                    return [f"Some of its cells hold {suspect:g}, which was kept. {remedy}"]
        return []


def as_stored(array: xr.DataArray, notes: list[str]) -> Packing:
    """The fill values, scale and offset that the way a DataArray was opened has left in it."""
    attrs, encoding = array.attrs, array.encoding
    integers = array.dtype.kind in "iu"
    scale, offset = _scaling(array)
    applied = not integers and ("scale_factor" in encoding or "add_offset" in encoding)
    if applied and not ("scales" in attrs or "offsets" in attrs):
        scale, offset = 1.0, 0.0
    if (scale, offset) != (1, 0) and not integers and not is_from_file(array):
        notes.append(
            f"Its values were multiplied by {scale:g} and {offset:g} was added, as its attributes "
            "ask. If you have done that already, delete scale_factor and add_offset from its attrs."
        )
    unsigned = array.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    fills = np.concatenate([as_numbers(attrs.get(name)) for name in _FILL_NAMES]).astype(float)
    marks = as_numbers(attrs.get("unpacked_missing_value")).astype(float)
    return Packing(np.unique(fills[~np.isnan(fills)]), unsigned, scale, offset, marks=marks)


def find_packing(
    array: xr.DataArray,
    original: xr.DataArray | None,
    notes: list[str],
    *,
    classes: bool,
    scale: float | None,
    valid_range: Any,
) -> Packing:
    """All that turns an array's numbers into values. `original` is the array in its file."""
    packing = as_stored(array, notes if scale is None else [])
    intact = array.dtype.kind in "iu" or is_from_file(array)
    # Without its encoding, only the file still knows how the range and the flags were packed.
    source = original if not intact and original is not None else array
    meant = written = _as_written(source)
    if scale is not None:
        meant = (scale, written[1])
    elif intact:
        meant = _as_meant(array, *written, notes)
    ratio = meant[0] / written[0]
    if meant != written:
        offset = (packing.offset - written[1]) * ratio + meant[1]
        packing = replace(packing, scale=packing.scale * ratio, offset=offset)
    codes = None if classes else empty_marks(array)
    if codes is not None:
        packing = replace(packing, marks=np.r_[packing.marks, codes * meant[0] + meant[1]])
    unmarked = not (classes or len(packing.fills) or stated(array, "_FillValue") is not None)
    flags = as_numbers(array.attrs.get("flag_values"))
    whole = classes and meant != (1, 0) and len(flags) > 0 and not (flags % 1).any()
    packing = replace(packing, whole=bool(whole and empty_marks(array) is None))
    if valid_range is not None:
        return replace(packing, valid=_given_range(valid_range))
    limits = _valid_range(array.attrs, source, *meant)
    if limits == _ANY:
        return replace(packing, suspects=_USUAL_FILLS if unmarked else ())
    if intact:
        return replace(packing, valid=limits)
    return _after_calculation(array, packing, limits, source is not array or meant != (1, 0), notes)


def _as_written(array: xr.DataArray) -> Range:
    """The scale and offset of an array's file, whether or not they have been applied."""
    pending = as_stored(array, [])
    return (
        float(np.ravel(array.encoding.get("scale_factor", pending.scale))[0]),
        float(np.ravel(array.encoding.get("add_offset", pending.offset))[0]),
    )


def stated_range(array: xr.DataArray) -> Range | None:
    """The valid range of an array straight from its file, in the units of its own packing."""
    limits = _valid_range(array.attrs, array, *_as_written(array))
    return None if limits == _ANY else limits


def _given_range(limits: Any) -> Range:
    if limits is False:
        return _ANY
    pair = as_numbers(limits).astype(float)
    if len(pair) != 2 or not pair[0] <= pair[1]:
        raise GeohmmError(
            f"{option('valid_range')} takes the least and the greatest value, as in (0, 1), or "
            f"False, not {limits!r}."
        )
    low, high = (pair + np.abs(pair) * [-1e-6, 1e-6]).clip(*_ANY)  # for single precision
    return low, high


def _as_meant(array: xr.DataArray, scale: float, offset: float, notes: list[str]) -> Range:
    """The scale and offset under CF's formula, of products that have their own."""
    hdf4, remedy = "calibrated_nt" in array.attrs, f"{option('scale')} overrules that."
    if scale in (10, 100, 1000, 10000, 100000):
        top = as_numbers(array.attrs.get("valid_range", array.attrs.get("valid_max")))
        words = f"{description(array)} {array.attrs.get('units', '')}".lower()
        ratio = re.search(r"ndvi|\bevi|vegetation index|reflectance|albedo", words)
        if hdf4 or (scale >= 100 and (ratio or (len(top) and scale <= top.max() <= 2 * scale))):
            notes.append(
                f"Its values were divided by its scale_factor of {scale:g}, as MODIS means it, and "
                f"not multiplied. {remedy}"
            )
            return 1 / scale, -offset / scale
        if scale >= 1000:
            notes.append(
                f"Its values were multiplied by its scale_factor of {scale:g}. If that is meant as "
                f"a divisor, pass {option('scale', 1 / scale)}."
            )
    elif hdf4 and 0 < scale < 1 and abs(offset) >= 1000:
        notes.append(f"Its add_offset of {offset:g} was taken off before scaling, as in HDF4.")
        return scale, -offset * scale
    elif 0 < scale <= 0.01 and not offset and _stored_type(array).kind == "f":
        seen = np.abs(_glimpse(array)) / (scale if "scale_factor" in array.encoding else 1)
        seen = seen[seen < 999]  # not the fill values
        if len(seen) and 0 < seen.max() <= 1.5 and (seen % 1).any():
            notes.append(
                f"Its scale_factor of {scale:g} was not applied, as its numbers are fractions "
                f"already. {remedy}"
            )
            return 1.0, 0.0
    return scale, offset


def _after_calculation(
    array: xr.DataArray, packing: Packing, limits: Range, unpacked: bool, notes: list[str]
) -> Packing:
    """A mask or a mean leaves the range true, and a change of unit does not: values tell."""
    seen = replace(packing, marks=np.empty(0)).unpack(_glimpse(array))
    seen = np.unique(seen[~np.isnan(seen)].astype(np.float32))
    beyond = int(((seen < limits[0]) | (seen > limits[1])).sum())
    stated_limits = (array.attrs[key] for key in RANGE_ATTRIBUTES if key in array.attrs)
    stored = np.concatenate([*map(as_numbers, stated_limits)])
    tight = np.abs(stored).max() < 255  # codes for land and the like lie above such a range
    if not unpacked and stored.dtype.kind in "iu" and tight and (seen % 1).any() and not beyond:
        notes.append(
            "Its valid range is in packed units, and a calculation has dropped the scale, so it "
            f"was not applied. Give the true limits with {option('valid_range')}."
        )
    if beyond > _MOST_CODES:
        return packing
    holds = len(seen) - beyond > max(beyond, 2)
    return replace(packing, valid=limits) if holds else replace(packing, doubted=limits)


def _glimpse(array: xr.DataArray) -> NDArray[Any]:
    """Some cells: from all over an array in memory, or else from its middle."""
    variable, most = array.variable, [1] * (array.ndim - 2) + [256, 256]
    sizes = zip(variable.shape, most, strict=False)
    if variable.chunks is None and variable._in_memory:
        return variable[tuple(slice(0, n, -(-n // max(k, 4))) for n, k in sizes)].values.ravel()
    return variable[tuple(slice(max(n - k, 0) // 2, (n + k) // 2) for n, k in sizes)].values.ravel()


def _stored_type(array: xr.DataArray) -> np.dtype[Any]:
    stored: np.dtype[Any] = np.dtype(array.encoding.get("dtype", array.dtype))
    return stored


def _scaling(array: xr.DataArray) -> Range:
    found = []
    for name, by_band, default in (("scale_factor", "scales", 1), ("add_offset", "offsets", 0)):
        values = as_numbers(array.attrs.get(name, array.attrs.get(by_band, default)))
        if len(set(values)) > 1:  # rioxarray lists them where the bands differ
            if "band" in array.coords:
                values = values[np.ravel(array["band"]).astype(int) - 1]
            if len(set(values)) > 1:
                raise GeohmmError(
                    f"The cube has {by_band} for several bands, but not one band's number. "
                    "Select it with cube.sel(band=...), without drop=True."
                )
        found.append(float(values[0]) if len(values) else default)
    return found[0], found[1]


def _valid_range(attrs: Any, source: xr.DataArray, scale: float, offset: float) -> Range:
    stored = _stored_type(source)
    unsigned = str(stated(source, "_Unsigned")).lower() == "true"
    both = as_numbers(attrs.get("valid_range"))
    given = [as_numbers(attrs.get("valid_min")), as_numbers(attrs.get("valid_max"))]
    if len(both) == 2 and stored.kind in "iu" and _too_large(both, stored, scale, offset):
        both = both.astype(np.int64)  # GDAL hands over a packed range as floats
    limits = []
    for side, limit in zip((-1, 1), both[:, None] if len(both) == 2 else given, strict=True):
        if len(limit) != 1:
            limits.append(side * _HUGE * np.sign(scale))
        elif stored.kind in "iu" and limit.dtype.kind == "f":
            # CF wants the range in packed units, but a range of floats is an unpacked one.
            limits.append(float(limit[0]) + side * abs(scale) / 2)
        elif stored.kind in "iu":
            wrap = 256.0**stored.itemsize if unsigned and limit[0] < 0 else 0
            limits.append((float(limit[0]) + wrap + side / 2) * scale + offset)
        else:
            limits.append((float(limit[0]) + side * 1e-6 * abs(float(limit[0]))) * scale + offset)
    return min(limits), max(limits)


def _too_large(limits: NDArray[Any], stored: np.dtype[Any], scale: float, offset: float) -> bool:
    """Whether limits are whole numbers far beyond any value that the packing can express."""
    most = np.iinfo(stored).max
    return bool((limits % 1 == 0).all() and most >= limits.max() > 2 * most * abs(scale) + offset)
