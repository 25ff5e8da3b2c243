"""The lines under a header as columns of cells, a block of lines at a time.

pyarrow parses a block in which every line is one full row. It is lax about anything else, so any
other block is read line by line: a few bad lines slow only their own part of a large file.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice, pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from geohmm._errors import GeohmmError, counted, listing
from geohmm.tracks.parsing.cells import too_many
from geohmm.tracks.parsing.text_columns import Text
from geohmm.tracks.readers.archives import bytes_left

Row = Sequence[str]

BLOCK_BYTES = 2**21
# Small buffers share their pages, so that freeing one column would give no memory back.
_BLOCKS_A_CHUNK = 8
_THREADS = 2
_HEAD_BYTES = 2**20
_LINE_END = re.compile(rb"\r*\n|\r")
_SHORT_NUMBER = re.compile(r"-?([.,]?\d){0,5}")
_KEPT_LETTERS = 500  # of a malformed line
_WORDS = pa.large_string()


def first_lines(stream: IO[bytes], count: int) -> tuple[list[str], list[int]]:
    """Up to so many lines, and the place in the stream at which each starts and the last ends."""
    start = stream.tell()
    block = stream.read(_HEAD_BYTES) + stream.readline()
    ends = [found.end() for found in islice(_LINE_END.finditer(block), count)]
    bounds = [0, *ends, len(block)][: count + 1]
    lines = [block[first:end].decode().rstrip("\r\n") for first, end in pairwise(bounds)]
    return lines, [start + bound for bound in bounds]


def split_line(line: str, delimiter: str) -> Row:
    """The cells of one line, whatever is wrong with it."""
    line = line.strip() if delimiter == " " else line
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


class BlockReader:
    """Reads rows of `width` cells. Columns that repeat, by the `first` lines, are dictionaries.

    `malformed` gathers the lines that make no row, by their numbers in the file.
    """

    def __init__(
        self, delimiter: str, width: int, first: list[str], lines_before: int, notes: list[str]
    ) -> None:
        self._delimiter, self._width, self._notes = delimiter, width, notes
        self._header_lines = self._lines_before = lines_before
        self._remarks, self._short, self._faults = 0, 0, dict[int, str]()
        self.malformed: dict[int, str] = {}
        rows = [row for line in first if len(row := split_line(line, delimiter)) == width]
        repeats = [_will_repeat([row[k] for row in rows]) for k in range(width)]
        kinds = [pa.dictionary(pa.int32(), _WORDS) if each else _WORDS for each in repeats]
        self._schema = pa.schema([(str(k), kind) for k, kind in enumerate(kinds)])

    def read(self, stream: IO[bytes]) -> list[Text]:
        """The columns in the rest of a stream."""
        tables, parts = self._tables(stream), []
        while some := list(islice(tables, _BLOCKS_A_CHUNK)):
            parts.append(pa.concat_tables(some).combine_chunks())
        self._report()
        return list(pa.concat_tables(parts or [self._schema.empty_table()]).columns)

    def _tables(self, stream: IO[bytes]) -> Iterator[pa.Table]:
        """The cells of each block, while the next ones are being parsed."""
        ahead: deque[tuple[bytes, int, Future[Any]]] = deque()
        with ThreadPoolExecutor(_THREADS) as threads:
            while (block := self._next_block(stream)) or ahead:
                if block:
                    ahead.append((block, bytes_left(stream), threads.submit(self._parse, block)))
                if len(ahead) > _THREADS or not block:
                    block, to_come, parsed = ahead.popleft()
                    if (table := parsed.result()) is None:
                        table = self._read_irregular(block, to_come)
                    else:
                        self._lines_before += len(table)
                    yield table

    def _next_block(self, stream: IO[bytes]) -> bytes:
        """A block must not end inside quotes, so it goes on until a line is a full row."""
        start = stream.tell()
        stream.seek(start + BLOCK_BYTES)
        stream.readline()
        while (line := stream.readline()) and not self._is_full_row(line):
            pass
        return stream.read(stream.tell() - stream.seek(start))

    def _is_full_row(self, line: bytes) -> bool:
        row = next(_records([line.decode()], self._delimiter))[1]
        return row is not None and len(row) >= self._width and line.count(b'"') % 2 == 0

    def _parse(self, block: bytes) -> pa.Table | None:
        """The cells, if every line is one full row."""
        if self._delimiter == " " or not self._width or not block.endswith(b"\n"):
            return None
        letters = np.frombuffer(block, np.uint8)
        if b'"' in block:  # pyarrow would take a quote after a space for text
            quotes = np.flatnonzero(letters[2:] == ord('"'))
            if (letters[quotes[letters[quotes + 1] == ord(" ")]] == ord(self._delimiter)).any():
                return None
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=self._schema.names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(column_types=self._schema, check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) == np.count_nonzero(letters == ord("\n")) else None

    def _read_irregular(self, block: bytes, to_come: int) -> pa.Table:
        """A block that `_parse` refused, if only for the ends of its lines or blank ones around."""
        block = _LINE_END.sub(b"\n", block) if b"\r" in block else block
        table, count = self._parse(block.strip(b"\n") + b"\n"), block.count(b"\n")
        if table is None:
            in_file = self._lines_before - self._header_lines + count * (1 + to_come / len(block))
            rows = list(self._read_carefully(block.decode(), int(in_file) + (block[-1:] != b"\n")))
            cells = zip(*rows, strict=True) if rows else [[]] * self._width
            columns = [pa.array(column, _WORDS) for column in cells]
            table = pa.table(columns, self._schema.names).cast(self._schema)
        self._lines_before += count
        return table

    def _read_carefully(self, body: str, lines_in_file: int) -> Iterator[Row]:
        """Full rows from text with blank lines, remarks, short rows or line breaks inside quotes.

        A few garbled lines give empty rows.
        """
        delimiter, width = self._delimiter, self._width
        padding = re.sub(re.escape(delimiter), "", " \t")
        body = re.sub(rf'"[{padding}]+(?={re.escape(delimiter)}|$)', '"', body, flags=re.MULTILINE)
        lines, faults = io.StringIO(body).readlines(), self._faults
        for place, row in _records(lines, delimiter):
            number = self._lines_before + place + 1
            if row is None:
                faults[number] = "has a stray quote, or the file is cut short. Correct that line"
            elif "".join(row[width:]).strip():
                faults[number] = (
                    f"has {len(row)} fields, but the header has {width}. Put quotes around values "
                    f"that hold a {delimiter!r}, such as numbers with a decimal comma"
                )
            elif len(row) < width and not "".join(row[1:]).strip():
                self._remarks += bool("".join(row).strip())
            elif len(row) < width and place == len(lines) - 1 and not body.endswith("\n"):
                self._notes.append("Dropped the last line, which is cut short.")
                self.malformed[number] = lines[place][:_KEPT_LETTERS]
            else:
                self._short += len(row) < width
                yield [*row, *[""] * (width - len(row))][:width]
            if number in faults:
                if too_many(len(faults), lines_in_file):
                    raise GeohmmError(f"Line {min(faults)} {faults[min(faults)]}.")
                self.malformed[number] = lines[place].rstrip("\n")[:_KEPT_LETTERS]
                yield [""] * width

    def _report(self) -> None:
        if self._faults:
            self._notes.append(
                f"Skipped {counted(len(self._faults), 'line')} with a stray quote or too many "
                f"fields ({listing(self._faults)})."
            )
        if self._remarks:
            self._notes.append(f"Skipped {counted(self._remarks, 'line')} with a single field.")
        if self._short:
            count = counted(self._short, "short line")
            self._notes.append(f"Took the last fields of {count} as missing.")


def _will_repeat(cells: Row) -> bool:
    """Whether they do, or are numbers so short that they must in a large file."""
    return len(set(cells)) < len(cells) / 4 or all(map(_SHORT_NUMBER.fullmatch, cells))


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, Row | None]]:
    """Each record with the place of its first line. A stray quote spoils only its own line."""
    start = 0
    while start < len(lines):
        first, rest = start, (lines[place] for place in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                yield start, row
                start = first + reader.line_num
        except csv.Error:
            yield start, None
            start += 1
