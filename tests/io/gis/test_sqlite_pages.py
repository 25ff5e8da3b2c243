"""Tables written as pages, as SQLite itself then reads, checks and edits them."""

import os
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from geohmm.io.gis.sqlite_pages import KeyedRows, PagedFile


def filled(path, keys, columns, page_size=512, batch=700, file_size=None):
    """A connection to a table `t` with these rows."""
    with closing(sqlite3.connect(path)) as database:
        names = ", ".join(f"c{k}" for k in range(len(columns)))
        database.executescript(
            f"PRAGMA page_size = {page_size}; CREATE TABLE t (key INTEGER PRIMARY KEY, {names})"
        )
    if file_size:
        os.truncate(path, file_size)
    spans = [slice(start, start + batch) for start in range(0, len(keys), batch)]
    with open(path, "rb+") as file:
        PagedFile(file).fill(2, [KeyedRows(keys[k], [c[k] for c in columns]) for k in spans])
    return closing(sqlite3.connect(path))


def check(database, keys, columns):
    expected = list(zip(keys.tolist(), *(column.to_pylist() for column in columns), strict=True))
    assert database.execute("PRAGMA integrity_check(t)").fetchall() == [("ok",)]
    assert database.execute("SELECT * FROM t").fetchall() == expected
    for row in expected[:: len(expected) // 50 + 1]:
        assert database.execute("SELECT * FROM t WHERE key = ?", row[:1]).fetchall() == [row]


# One leaf, two, two levels of parents and three.
@pytest.mark.parametrize("count", [1, 12, 1500, 30_000])
def test_rows_of_every_type_are_read_back_and_can_be_edited(tmp_path, count):
    rng = np.random.default_rng(count)
    keys, gaps = np.cumsum(rng.integers(1, 2**20, count)), rng.random((3, count)) < 0.2
    words = pa.array(rng.choice(["", "é", "a longer name"], count), mask=gaps[0])
    columns = [
        pa.array(rng.choice([1.5, -3.0, np.inf, 1e-300], count), mask=gaps[1]),
        pa.array(rng.integers(-300, 300, count), mask=gaps[2]),
        pa.array(gaps[0], mask=gaps[1]),
        words,
        words.dictionary_encode(),
        pa.array([b"\0\xff" * (k % 5) for k in range(count)]),
        pa.nulls(count, pa.string()),
    ]
    with filled(tmp_path / "a.db", keys, columns) as database:
        check(database, keys, columns)
        database.execute("DELETE FROM t WHERE key % 3 = 0")
        database.execute("REPLACE INTO t (key, c3) SELECT key + 1, zeroblob(90) FROM t")
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_integers_at_the_limits_of_each_width(tmp_path):
    limits = [2 ** (bits - 1) for bits in (8, 16, 24, 32, 48)]
    values = [0, 2**63 - 1, -(2**63), *(v for n in limits for v in (n - 1, n, -n, -n - 1))]
    keys, columns = np.arange(len(values)) + 1, [pa.array(values)]
    with filled(tmp_path / "a.db", keys, columns, batch=1) as database:
        check(database, keys, columns)


@pytest.mark.parametrize("page_size", [512, 65536])
def test_records_of_any_length_overflow_where_sqlite_expects(tmp_path, page_size):
    rng = np.random.default_rng(0)
    sizes = range(1600) if page_size == 512 else [*range(65_485, 65_505), 73_720, 200_000]
    keys, columns = np.arange(len(sizes)) + 1, [pa.array([rng.bytes(size) for size in sizes])]
    with filled(tmp_path / "a.db", keys, columns, page_size) as database:
        check(database, keys, columns)


@pytest.mark.parametrize("width", [125, 126, 127, 300])
def test_a_header_whose_size_needs_two_bytes(tmp_path, width):
    keys, columns = np.array([1, 2]), [pa.array([k, None]) for k in range(width)]
    with filled(tmp_path / "a.db", keys, columns) as database:
        check(database, keys, columns)


@pytest.mark.parametrize("size", [100, 9000])  # in leaves, and in a chain
@pytest.mark.parametrize("pages_left", [0, 1, 3])
def test_the_page_of_the_lock_at_one_gibibyte_is_passed_over(tmp_path, size, pages_left):
    keys, columns = np.arange(300) + 1, [pa.array([bytes([k % 256]) * size for k in range(300)])]
    sparse = 2**30 - 4096 * pages_left
    with filled(tmp_path / "a.db", keys, columns, 4096, 100, sparse) as database:
        check(database, keys, columns)
    with open(tmp_path / "a.db", "rb") as file:
        file.seek(2**30)
        assert file.read(4096) == bytes(4096)
    os.remove(tmp_path / "a.db")
