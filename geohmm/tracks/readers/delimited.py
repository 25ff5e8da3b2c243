"""Delimited text, and rows of cells from any source, as a table of text under its header."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from geohmm._errors import GeohmmError, counted
from geohmm._types import Mask
from geohmm.tracks.parsing.headers import Choices, find_id, find_time, position_candidates
from geohmm.tracks.parsing.text_columns import Text, coded, in_arrow, release_memory, trimmed
from geohmm.tracks.readers.line_blocks import BlockReader, Row, first_lines, split_line

_DELIMITERS = ",;\t| "
_HEAD_LINES = 200
_FIGURE = re.compile(r"-?\d")
_LAYOUT = re.compile(r"(?i)(dd[./-]mm|mm[./-]dd)[./-]yy[yhms: ]*")


class Delimited(NamedTuple):
    """A table of text, its delimiter, and the lines that made no row, by their numbers."""

    table: pd.DataFrame
    delimiter: str
    malformed: dict[int, str]


def read_delimited(stream: IO[bytes], choices: Choices, notes: list[str]) -> Delimited:
    """The table in a stream of CSV-like UTF-8."""
    head, starts = first_lines(stream, _HEAD_LINES)
    found: dict[str, tuple[bool, int, int]] = {}
    for mark in _DELIMITERS:
        # Spaces also stand inside names and titles, so they are the last resort.
        is_moot = mark == " " and any(names_coordinates for names_coordinates, *_ in found.values())
        if not found or (not is_moot and any(mark in line for line in head)):
            found[mark] = find_header([split_line(line, mark) for line in head], choices)
    delimiter = max(found, key=lambda mark: (found[mark][0], mark != " ", found[mark][1]))
    place = found[delimiter][2]
    header = split_line(head[place], delimiter)
    if sum(map(_is_figure, header)) > max(len(header) / 2, 1) and not found[delimiter][0]:
        header, place = [""] * len(header), place - 1  # the first row is a fix too
    elif _has_row_names(head[place + 1 :], delimiter, len(header)):
        header = ["row_name", *header]
    reader = BlockReader(delimiter, len(header), head[place + 1 :], place + 1, notes)
    stream.seek(starts[place + 1])
    columns = reader.read(stream)
    return Delimited(under_header(columns, header, choices, notes), delimiter, reader.malformed)


def _is_figure(cell: str) -> bool:
    return bool(re.match(r"\s*[+-]?[.,]?\d", cell))


def _has_row_names(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether rows start with a number that the header does not name, as R's write.table has it."""
    lines = [line for line in lines if line.strip()]
    rows = [split_line(line, delimiter) for line in lines]
    return len(rows) > 1 and all(
        len(row) == width + 1 and row[-1] and (row[0] == str(k) or re.match(r'"\d+"', line))
        for k, (row, line) in enumerate(zip(rows, lines, strict=True), 1)
    )


def find_header(rows: Sequence[Row], choices: Choices) -> tuple[bool, int, int]:
    """Whether a row names coordinates, its number of names, and its place.

    Of several such rows the fullest wins; without any, the first as full as most rows are.
    """
    sizes = [sum(bool(cell.strip()) for cell in row) for row in rows]
    words = [tuple(cell.strip() for cell in row if not _FIGURE.match(cell)) for row in rows]
    headers = {names for names in set(words) if _names_coordinates(names, choices)}
    naming = [place for place, names in enumerate(words) if names in headers]
    if naming:
        place = max(naming, key=sizes.__getitem__)
        return True, sizes[place], place
    usual = Counter(filter(None, sizes)).most_common(1)
    if not usual:
        return False, 0, 0
    place = next(place for place, size in enumerate(sizes) if size >= usual[0][0])
    return False, usual[0][0], place


def _names_coordinates(row: Row, choices: Choices) -> bool:
    names = list(dict.fromkeys(row))
    try:
        return len(names) > 1 and bool(position_candidates(names, choices))
    except GeohmmError:
        return False


def under_header(
    cells: list[Text], header: Row, choices: Choices, notes: list[str]
) -> pd.DataFrame:
    """Name the columns, and drop empty columns without a name and rows that hold no data.

    `cells` is emptied on the way, to free its memory. A column may be an Arrow dictionary.
    """
    names, seen = trimmed(in_arrow(list(header))).to_pylist(), Counter[str]()
    blank, repeated = np.ones((2, len(cells[0]) if cells else 0), bool)
    columns = {}
    for place, name in enumerate(names):
        values = _as_column(cells.pop(0))
        release_memory()
        blank, repeated = _still(blank, values, ""), _still(repeated, values, name)
        if name or (values != "").any():
            name = name or f"column_{place + 1}"
            columns[f"{name}.{seen[name]}" if seen[name] else name] = values
            seen[name] += 1
    table = pd.DataFrame(columns, pd.RangeIndex(len(blank)), copy=False)
    if not find_time(list(table), choices.time) and find_id(table, choices.id) is None:
        # With nothing but coordinates in a row, an empty one among the others is a missed fix.
        blank = np.minimum.accumulate(blank) | np.minimum.accumulate(blank[::-1])[::-1]
    if repeated.any():
        notes.append(f"Skipped {counted(int(repeated.sum()), 'repeat')} of the header.")
    if (blank | repeated).any():
        table = table[~(blank | repeated)].reset_index(drop=True)
    return _below_captions(table, notes)


def _as_column(cells: Text) -> pd.Series:
    """Trimmed cells, coded if they come as a dictionary and do repeat."""
    if not pa.types.is_dictionary(cells.type):
        return trimmed(cells).to_pandas()
    if sum(len(part.dictionary) for part in cells.chunks) > len(cells) / 2:
        return _as_column(cells.cast(pa.large_string()))
    whole = cells.combine_chunks()
    words = trimmed(pa.chunked_array([whole.dictionary]))
    return pd.Series(coded(words, whole.indices.to_numpy()), copy=False)


def _still(rows: Mask, values: pd.Series, word: str) -> Mask:
    """Those of the rows that have this word in the column too."""
    return rows & (values == word).to_numpy() if rows.any() else rows


def _below_captions(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The table without the ruled lines and rows of units that follow its header."""
    count, renamed = 0, dict[str, str]()
    for row in table.head(3).to_numpy().tolist():
        if not re.fullmatch(r"[-=_]{4,}", "".join(row)):
            if not _holds_units(row):
                break
            notes.append("Skipped the row of units under the header.")
            # The layout of a date settles its order, so it joins the header.
            units = zip(table, row, strict=True)
            renamed |= {name: f"{name} ({unit})" for name, unit in units if _LAYOUT.fullmatch(unit)}
        count += 1
    return table.iloc[count:].rename(columns=renamed).reset_index(drop=True) if count else table


def _holds_units(row: Row) -> bool:
    """Whether a row has words in most of its cells and no number."""
    words = [cell for cell in row if cell and cell.upper() not in ("NA", "NAN")]
    return len(words) > len(row) / 2 and not any(map(_is_figure, row))
