"""Cells of text as the numbers and flags that they spell."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, option, reading
from geohmm._types import Floats, Mask
from geohmm.tracks.parsing.text_columns import (
    Text,
    all_match,
    as_text,
    by_distinct,
    coded,
    factorised,
    in_arrow,
    in_use,
    is_coded,
    is_text,
    matches,
    trimmed,
    without_missing,
)

_SAMPLE_CELLS = 2_000
_GROUPING = "[ '\xa0\u2009\u2019\u202f]"
_NUMBER = {
    ".": r"^[+-]?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?$",
    ",": r"^[+-]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][+-]?\d+)?$",
}
_PART = r"(\d+(?:[.,]\d+)?)"
_DEGREES = re.compile(
    rf"([NSEW+-])?\s*{_PART}(?:[°º:\s]+{_PART}(?:['\u2019\u2032:\s]+{_PART})?)?"
    r"[°º'\"\u2019\u201d\u2032\u2033\s]*([NSEW])?"
)


def too_many(failed: int, total: int) -> bool:
    """Whether so many cells or lines are unreadable that the fault may lie in how they are read."""
    return failed > total / 10


def decimal_mark(table: pd.DataFrame, default: str | None = None) -> str | None:
    """The decimal mark of a table, if the columns that can tell agree.

    Where none can, a `default` of a comma holds if numbers have commas and not points.
    """
    head = table.head(_SAMPLE_CELLS)
    texts = [as_text(cells) for _, cells in head.items() if is_text(cells)]
    columns = [_tidy(text) for text in texts if not _starts_with_a_word(text)]
    numeric = [(text, marks) for text in columns if (marks := _fitting_marks(text))]
    telling = {marks[0] for _, marks in numeric if len(marks) == 1}
    if not telling and not any(matches(text, r"\.").any() for text, _ in numeric):
        return default
    return telling.pop() if len(telling) == 1 else None


def _starts_with_a_word(text: Text) -> bool:
    """Whether the first cell is plainly no number, which spares compiling any pattern."""
    return bool(len(text) and re.search("[a-df-z:]", text[0].as_py() or "", re.IGNORECASE))


def typed(values: pd.Series, mark: str | None, notes: list[str]) -> pd.Series:
    """A column of text as integers, floats or flags if every cell is one; otherwise as text."""
    if is_coded(values):
        words, codes = in_use(values)
        distinct = typed(words, mark, notes)
        cells = coded(in_arrow(distinct), codes) if is_text(distinct) else distinct.array[codes]
        return pd.Series(cells, values.index, copy=False)
    text = as_text(values)
    found = None if _are_words(text) else _quantities(text, mark, values.name, notes)
    if found is None and all_match(text, "(?i)^(true|false)$"):
        flags = pc.equal(pc.utf8_lower(text), "true").to_pandas()
        found = flags.astype("boolean" if text.null_count else bool)
    if found is None and not text.null_count:
        found = text.to_pandas()
    if found is None:  # among words, "-" and "?" may well be categories
        found = without_missing(trimmed(in_arrow(values)), "^(|NA|NaN|#N/A|NULL)$").to_pandas()
    return found.set_axis(values.index)


def _are_words(text: Text) -> bool:
    """Whether a sample shows a column to be far from one of numbers."""
    if len(text) < 10:  # too few to be remarked on
        return _starts_with_a_word(text)
    if len(text) < 2 * _SAMPLE_CELLS or _cast(text[:50], pa.float64()) is not None:
        return False
    some = factorised(_sample(text, _SAMPLE_CELLS))[0]
    return len(some) >= 100 and _readable(_tidy(some)).mean() < 0.25


def _sample(text: Text, size: int) -> Text:
    """About so many cells, evenly spread among those that are not missing."""
    known = text.drop_null()
    chosen = np.zeros(len(known), bool)
    chosen[:: len(known) // size + 1] = True
    return pa.chunked_array([known.filter(chosen).combine_chunks()])  # `take` would join all first


def _quantities(text: Text, mark: str | None, column: object, notes: list[str]) -> pd.Series | None:
    """Integers or floats, if every cell is one."""
    floats = _plain_floats(text, mark)
    if floats is None:
        text = _tidy(text)
        if not (fitting := _fitting_marks(text)):
            _note_stray_text(column, text, notes)
            return None
        if (chosen := _choose_mark(text, fitting, mark)) is None:
            notes.append(
                f"The column {column!r} stays text, as its commas could mark decimals or "
                f"thousands: pass {option('decimal', ',')} or {option('decimal', '.')}."
            )
            return None
        floats = _floats(text, chosen)
    is_whole = floats == np.floor(floats)
    whole = text if is_whole.all() else text.filter(is_whole)
    # A leading zero, or more digits than a float holds, makes a code rather than a quantity.
    suspect = pc.or_(pc.starts_with(whole, "0"), pc.greater(pc.binary_length(whole), 16))
    if matches(whole.filter(suspect), r"^(0\d+|-?\d{17,})$").any():
        return None
    integers = _cast(text, pa.int64()) if is_whole.all() else None
    return pd.Series(floats if integers is None else _in_numpy(integers, np.int64), copy=False)


def _plain_floats(text: Text, mark: str | None) -> Floats | None:
    """The numbers, if all are written as programs write them. That needs no pattern matched."""
    floats = None if mark == "," else _cast(text, pa.float64())  # or 1.234 may be over a thousand
    if floats is None or pc.all(pc.is_finite(floats)).as_py() is False:
        return None
    return _in_numpy(floats, float)


def _in_numpy(numbers: Any, kind: type) -> NDArray[Any]:
    """A single copy, which can be written to."""
    parts = (part.to_numpy(zero_copy_only=False) for part in numbers.chunks)
    return np.concatenate([np.empty(0, kind), *parts])


def _cast(text: Text, kind: pa.DataType) -> Any:
    try:
        text[:50].cast(kind)  # Arrow is slow to fail on many cells
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


def numbers(values: pd.Series, mark: str | None = None) -> Floats | None:
    """A column as floats, or None if it does not plainly hold numbers."""
    if values.dtype.kind in "iuf":
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    text = as_text(values)
    if (floats := _plain_floats(text, mark)) is not None:
        return floats
    text = _tidy(text)
    chosen = _choose_mark(text, _fitting_marks(text), mark)
    return _floats(text, chosen) if chosen else None


def mostly_numbers(values: pd.Series, mark: str | None = None) -> Floats | None:
    """As `numbers`, with NaN for stray words, so long as most cells are numbers."""
    if not is_text(values):
        return numbers(values, mark)
    text = as_text(values)
    if text.null_count < len(text) and _readable(_tidy(_sample(text, 200))).mean() <= 0.5:
        return None
    plain = numbers(values, mark)
    return numbers(values.where(_readable(_tidy(text))), mark) if plain is None else plain


def _readable(text: Text) -> Mask:
    return max((matches(text, pattern) for pattern in _NUMBER.values()), key=np.count_nonzero)


def coordinate(values: pd.Series, mark: str | None, degrees: bool) -> tuple[Floats, Mask]:
    """A column of coordinates, and its unreadable cells, of which there may be a few.

    Degrees may come with minutes, seconds and a hemisphere.
    """
    if values.dtype.kind in "iuf":
        return np.asarray(numbers(values)), np.zeros(len(values), bool)
    text = as_text(values)
    if (floats := _plain_floats(text, None if degrees else mark)) is not None:
        return floats, np.zeros(len(values), bool)
    text = _tidy(text, grouping=not degrees)  # no angle has thousands
    result = _degrees(text) if degrees else _lengths(text, mark, values.name)
    failed = np.isnan(result) & np.asarray(text.is_valid())
    # One word many times over, such as "No fix", is how a tag marks a failed attempt.
    cells = text.filter(failed)
    strays = cells.filter(matches(cells, r"\d"))
    count = len(strays) + len(cells.unique()) - len(strays.unique())
    if too_many(count, count + int(np.isfinite(result).sum())):
        raise GeohmmError(
            f"The column {values.name!r} holds {cells[0].as_py()!r}, which cannot be read as a "
            "coordinate like the others. Correct or empty such cells, or name other columns with "
            f"{reading('x', 'y')}."
        )
    return result, failed


def _lengths(text: Text, mark: str | None, column: object) -> Floats:
    fitting = _fitting_marks(text)
    if not fitting:
        text = pc.if_else(_readable(text), text, None)
        fitting = _fitting_marks(text)
    if chosen := _choose_mark(text, fitting, mark):
        return _floats(text, chosen)
    raise GeohmmError(
        f"In the column {column!r}, the comma in {text.filter(matches(text, ','))[0].as_py()!r} "
        f"could mark decimals or thousands. Use {reading(decimal=',')} or {option('decimal', '.')}."
    )


def _degrees(text: Text) -> Floats:
    plain = matches(text, r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$")
    result = _floats(pc.replace_substring(pc.if_else(plain, text, None), ",", "."), ".")
    result[~plain] = by_distinct(text.filter(~plain), _angle)
    return result


def _angle(cell: str) -> float:
    found = _DEGREES.fullmatch(cell.upper())
    if not found:
        return np.nan
    before, *spelled, after = found.groups()
    parts = [float(part.replace(",", ".")) for part in spelled if part]
    contradictory = before == "-" and after in ("N", "E")
    if contradictory or max(parts[1:], default=0) > 60 or any(part % 1 for part in parts[:-1]):
        return np.nan
    size = sum(part / 60.0**place for place, part in enumerate(parts))
    return -size if {before, after} & {"-", "S", "W"} else size


def _tidy(text: Text, grouping: bool = True) -> Text:
    """Numbers without typographic minus signs and spaces between thousands."""
    text = pc.replace_substring_regex(text, "^[\u2212\u2013]", "-")
    if grouping:
        grouped = matches(text, rf"^[+-]?\d{{1,3}}({_GROUPING}\d{{3}})+([.,]\d*)?$")
        if grouped.any():
            return pc.if_else(grouped, pc.replace_substring_regex(text, _GROUPING, ""), text)
    return text


def _fitting_marks(text: Text) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if all_match(text, pattern)]


def _choose_mark(text: Text, fitting: list[str], mark: str | None) -> str | None:
    """The column's own evidence first, then the table's. Without any, a point is a point."""
    if len(fitting) < 2:
        return fitting[0] if fitting else None
    return mark or (None if matches(text, ",").any() else ".")


def _floats(text: Text, mark: str) -> Floats:
    text = pc.replace_substring(text, "," if mark == "." else ".", "")
    text = pc.replace_substring(text, ",", ".") if mark == "," else text
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _note_stray_text(column: object, text: Text, notes: list[str]) -> None:
    """A formula would take a column of numbers with a stray word in it for categories."""
    distinct = factorised(text)[0]
    numeric = matches(distinct, "|".join(_NUMBER.values()))
    if numeric.sum() >= 10 and 0.5 <= numeric.mean() < 1:
        stray = distinct.filter(~numeric)[0].as_py()
        notes.append(f"The column {column!r} stays text, because it holds {stray!r}.")
