"""Filling the empty tables of a closed SQLite file, by writing the pages of their B-trees.

Rows that come in the order of their keys need no searching or splitting, so this is many times
quicker than inserting them. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from geohmm._types import Integers
from geohmm.engine.jit import helper, inlined, kernel

Bytes = NDArray[np.uint8]

# Serial types. From `_BLOB` and `_TEXT` up, they also count two for each byte.
_NULL, _FLOAT, _BLOB, _TEXT = 0, 7, 12, 13
_NUMBER_BYTES = np.array([0, 1, 2, 3, 4, 6, 8, 8])
_LONGEST_VARINT = 9
_INTERIOR, _LEAF = 5, 13
_INTERIOR_HEADER, _LEAF_HEADER = 12, 8
_LOCK_BYTE = 2**30  # the page that holds it is never used


class KeyedRows(NamedTuple):
    """Rising positive `keys`, and the table's other columns: numbers, text or bytes in Arrow."""

    keys: Integers
    columns: Sequence[Any]


class PagedFile:
    """A database in UTF-8 without auto-vacuum, to which no connection is open."""

    def __init__(self, file: IO[bytes]) -> None:
        header = file.read(100)
        size = int.from_bytes(header[16:18])
        self._file, self._size = file, 2**16 if size == 1 else size
        self._usable = self._size - header[20]
        self._count = file.seek(0, 2) // self._size

    def fill(self, root: int, batches: Iterable[KeyedRows]) -> None:
        """Replace the table at a `root` page, which has only that page, and its key first."""
        pages = np.empty((0, self._size), np.uint8)  # the latest wait, as one alone is the root
        numbers, last_keys = [], []
        for rows in filter(lambda rows: len(rows.keys), batches):
            numbers.append(self._append(pages))
            pages, keys = self._leaves(rows)
            last_keys.append(keys)
        while sum(map(len, last_keys)) > 1:
            children = np.concatenate([*numbers, self._append(pages)])
            pages, keys = self._parents(children, np.concatenate(last_keys))
            numbers, last_keys = [], [keys]
        self._write((root - 1) * self._size, pages)
        self._write(28, struct.pack(">I", self._count))

    def _write(self, offset: int, data: Any) -> None:
        self._file.seek(offset)
        self._file.write(data)

    def _next_numbers(self, count: int) -> Integers:
        numbers, locked = self._count + 1 + np.arange(count), _LOCK_BYTE // self._size + 1
        return numbers + (numbers >= locked) * (self._count < locked)

    def _append(self, pages: Bytes) -> Integers:
        """Returns their numbers."""
        numbers = self._next_numbers(len(pages))
        before_lock = np.count_nonzero(numbers <= _LOCK_BYTE // self._size)
        for part in (slice(before_lock), slice(before_lock, None)):
            if len(own := numbers[part]):
                self._write(int(own[0] - 1) * self._size, pages[part])
                self._count = int(own[-1])
        return numbers

    def _leaves(self, rows: KeyedRows) -> tuple[Bytes, Integers]:
        """Full pages, and the last key in each."""
        data, bounds = _records(rows)
        sizes, usable = np.diff(bounds), self._usable
        kept, links = sizes.copy(), np.zeros(len(sizes), np.int64)
        most, least = usable - 35, (usable - 12) * 32 // 255 - 23
        for row in np.flatnonzero(sizes > most):
            surplus = least + (sizes[row] - least) % (usable - 4)
            kept[row] = surplus if surplus <= most else least
            links[row] = self._overflow(data[bounds[row] + kept[row] : bounds[row + 1]])
        # Any two pages in a row hold more than one's worth.
        room = 2 * (kept + 2 * _LONGEST_VARINT + 6).sum() // (usable - _LEAF_HEADER) + 1
        pages, last_keys = np.empty((room, self._size), np.uint8), np.empty(room, np.int64)
        keys = np.array(rows.keys, np.int64)
        count = _lay_out_leaves(data, bounds, kept, links, keys, usable, pages, last_keys)
        return pages[:count], last_keys[:count]

    def _overflow(self, rest: Bytes) -> int:
        """Write what a leaf has no room for, as a chain of pages. Returns the first."""
        count = -(-len(rest) // (self._usable - 4))
        pages, links = np.zeros((count, self._size), np.uint8), self._next_numbers(count)[1:]
        pages[:-1, :4] = links.astype(">u4")[:, None].view(np.uint8)
        for page, start in zip(pages, range(0, len(rest), self._usable - 4), strict=True):
            part = rest[start : start + self._usable - 4]
            page[4 : 4 + len(part)] = part
        return int(self._append(pages)[0])

    def _parents(self, children: Integers, keys: Integers) -> tuple[Bytes, Integers]:
        """The level above. It shares the children evenly, as a page must have two."""
        most = (self._usable - _INTERIOR_HEADER) // (6 + (int(keys[-1]).bit_length() + 6) // 7)
        count = -(-len(children) // most)
        bounds = np.arange(count + 1) * len(children) // count
        pages = np.zeros((count, self._size), np.uint8)
        _lay_out_parents(children, keys, bounds, self._usable, pages)
        return pages, keys[bounds[1:] - 1]


def _records(rows: KeyedRows) -> tuple[Bytes, Integers]:
    """The rows' records end to end, and where each starts and the last one ends."""
    # A value is a number's bits, or its place in `texts`. The key's own column is null.
    shape = 1 + len(rows.columns), len(rows.keys)
    kinds, values = np.empty(shape, np.uint32), np.empty(shape, np.int64)
    texts, room = [np.empty(0, np.uint8)], kinds.size * 2 * _LONGEST_VARINT
    for k, column in enumerate([pa.nulls(shape[1]), *rows.columns]):
        if column.null_count == len(column):
            kinds[k] = _NULL
            continue
        if pa.types.is_floating(column.type):  # SQLite reads a NaN as null
            kinds[k], values[k] = _FLOAT, _as_stored(column.cast(pa.float64()))
        elif pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            values[k] = _as_stored(column.cast(pa.int64()).fill_null(0))
            bits = int(max(values[k].max(), ~values[k].min())).bit_length() + 1
            kinds[k] = np.searchsorted(8 * _NUMBER_BYTES, bits)
        else:
            data, starts, sizes, kind = _spans(column)
            kinds[k], values[k] = kind + 2 * sizes, starts + sum(map(len, texts))
            texts.append(data)
            room += int(sizes.sum())
        if column.null_count:
            kinds[k] *= column.is_valid().to_numpy(zero_copy_only=False)
    records, bounds = np.empty(room, np.uint8), np.zeros(len(rows.keys) + 1, np.int64)
    _encode(kinds, values, np.concatenate(texts), records, bounds)
    return records, bounds


def _as_stored(column: Any) -> Integers:
    """An array's 64-bit words, whatever they are under its nulls."""
    return np.frombuffer(column.buffers()[1], np.int64, len(column), 8 * column.offset)


def _spans(column: Any) -> tuple[Bytes, Integers, Integers, int]:
    """The bytes of text or blobs, each row's start and size in them, and their serial type."""
    if pa.types.is_dictionary(column.type):
        if len(column.dictionary) > len(column):
            return _spans(column.dictionary_decode())
        data, starts, sizes, kind = _spans(column.dictionary)
        codes = _as_stored(column.indices.cast(pa.int64()).fill_null(0))
        return data, starts.take(codes), sizes.take(codes), kind
    kind = _BLOB if pa.types.is_binary(column.type) else _TEXT
    column = column.cast(pa.large_binary())
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    own = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
    return own, bounds[:-1] - bounds[0], np.diff(bounds), kind


@kernel
def _encode(
    kinds: NDArray[np.uint32], values: Integers, texts: Bytes, out: Bytes, bounds: Integers
) -> None:
    for row in range(kinds.shape[1]):
        size = 0
        for k in range(len(kinds)):
            size += _varint_size(int(kinds[k, row]))
        size += _varint_size(size + _varint_size(size))  # the header's size counts itself
        head, end = _put_varint(out, bounds[row], size), bounds[row] + size
        for k in range(len(kinds)):
            kind, value = int(kinds[k, row]), values[k, row]
            head = _put_varint(out, head, kind)
            if kind >= _BLOB:
                end = _copy(out, end, texts, value, (kind - _BLOB) >> 1)
            elif kind != _NULL:  # a whole word is quickest, and what follows covers its excess
                _put(out, end, value << 8 * (8 - _NUMBER_BYTES[kind]), 8)
                end += _NUMBER_BYTES[kind]
        bounds[row + 1] = end


@kernel
def _lay_out_leaves(
    records: Bytes,
    bounds: Integers,
    kept: Integers,
    links: Integers,
    keys: Integers,
    usable: int,
    pages: Bytes,
    last_keys: Integers,
) -> int:
    """Each record has `kept` bytes in its leaf, and `links` to the rest. Returns the count."""
    count = row = 0
    while row < len(keys):
        page, pointer, start = pages[count], _LEAF_HEADER, usable
        while row < len(keys):
            size, link = bounds[row + 1] - bounds[row], 4 if links[row] else 0
            cell = start - (_varint_size(size) + _varint_size(keys[row]) + kept[row] + link)
            if cell < pointer + 2:
                break
            end = _put_varint(page, _put_varint(page, cell, size), keys[row])
            _put(page, _copy(page, end, records, bounds[row], kept[row]), links[row], link)
            pointer, start, row = _put(page, pointer, cell, 2), cell, row + 1
        _put_header(page, _LEAF, (pointer - _LEAF_HEADER) // 2, start)
        for unused in range(pointer, start):
            page[np.uintp(unused)] = 0
        for reserved in range(usable, len(page)):
            page[np.uintp(reserved)] = 0
        last_keys[count] = keys[row - 1]
        count += 1
    return count


@kernel
def _lay_out_parents(
    children: Integers, keys: Integers, bounds: Integers, usable: int, pages: Bytes
) -> None:
    for number in range(len(pages)):
        page, start, last = pages[number], usable, bounds[number + 1] - 1
        pointer = _put(page, _LEAF_HEADER, children[last], 4)
        for child in range(bounds[number], last):
            start -= 4 + _varint_size(keys[child])
            _put_varint(page, _put(page, start, children[child], 4), keys[child])
            pointer = _put(page, pointer, start, 2)
        _put_header(page, _INTERIOR, last - bounds[number], start)


@helper
def _put_header(page: Bytes, kind: int, cells: int, start: int) -> None:
    """No page has free blocks or fragments."""
    _put(page, 0, kind << 56 | cells << 24 | start << 8, 8)


@inlined
def _put(out: Bytes, at: int, value: int, size: int) -> int:
    """Big-endian. Like the next two, it returns where it ends."""
    for k in range(size):
        out[np.uintp(at + k)] = value >> 8 * (size - 1 - k)
    return at + size


@inlined
def _put_varint(out: Bytes, at: int, value: int) -> int:
    """For values under 2**56."""
    if value >= 0x80:
        for shift in range(7 * (_varint_size(value) - 1), 0, -7):
            at = _put(out, at, 0x80 | value >> shift, 1)
    return _put(out, at, 0x7F & value, 1)


@inlined
def _copy(out: Bytes, at: int, source: Bytes, start: int, size: int) -> int:
    for k in range(size):  # unsigned, or the check for negative places keeps it from vectorising
        out[np.uintp(at + k)] = source[np.uintp(start + k)]
    return at + size


@inlined
def _varint_size(value: int) -> int:
    size = 1
    while value >> 7 * size:
        size += 1
    return size
