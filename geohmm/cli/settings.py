"""Reading a TOML file, and checking its tables' keys and the kinds of their values."""

import codecs
import datetime
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from geohmm._errors import GeohmmError, unknown

MAX_BYTES = 2**18
MAX_DEPTH = 12


class Kind(NamedTuple):
    """What a value may be, in words and as a test."""

    words: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Kind") -> "Kind":
        return Kind(f"{self.words} or {other.words}", lambda v: self.accepts(v) or other.accepts(v))


def list_of(kind: Kind, words: str, length: int | None = None) -> Kind:
    """A list with at least one value, or with exactly `length`."""

    def accepts(value: Any) -> bool:
        sized = isinstance(value, list) and len(value) == (length or len(value) or 1)
        return sized and all(map(kind.accepts, value))

    return Kind(words, accepts)


def table_of(kind: Kind, words: str) -> Kind:
    """A table with any keys."""
    return Kind(words, lambda v: isinstance(v, dict) and all(map(kind.accepts, v.values())))


def whole(least: int, most: int = 2**63 - 1) -> Kind:
    """A whole number in a range."""
    limit = "up" if most == 2**63 - 1 else f"to {most:,}"
    words = f"a whole number from {least} {limit}"
    return Kind(words, lambda value: type(value) is int and least <= value <= most)


def exactly(word: str | bool) -> Kind:
    """One value."""
    words = f'"{word}"' if isinstance(word, str) else str(word).lower()
    return Kind(words, lambda value: type(value) is type(word) and value == word)


TEXT = Kind("text in quotes", lambda value: isinstance(value, str) and value != "")
TEXTS = list_of(TEXT, "a list of texts")
FLAG = Kind("true or false", lambda value: isinstance(value, bool))
NUMBER = Kind("a number", lambda value: type(value) in (int, float) and abs(value) < 1e300)
POSITIVE = Kind("a number above 0", lambda value: NUMBER.accepts(value) and value > 0)
DURATION = Kind('a duration such as "2h"', TEXT.accepts)
INSTANT = Kind("a date and time", lambda value: isinstance(value, datetime.date)) | TEXT
TABLE = Kind("a table", lambda value: isinstance(value, dict))
CRS = TEXT | Kind("an EPSG code", whole(1, 10**6).accepts)


def checked(
    table: Any, keys: Mapping[str, Kind], where: str, required: Collection[str] = ()
) -> dict[str, Any]:
    """A copy of a table that has only these `keys`, each with a value of its kind.

    >>> checked({"sead": 1}, {"seed": whole(0)}, "[fit]")
    Traceback (most recent call last):
    geohmm.GeohmmError: Unknown key 'sead' in [fit]. Did you mean 'seed'? Choose from: seed.
    """
    if not isinstance(table, dict):
        raise GeohmmError(f"{where} must be a table of keys and values, not {table!r:.60}.")
    for key, value in table.items():
        if key not in keys:
            raise unknown("key", key, keys, where)
        if not keys[key].accepts(value):
            raise GeohmmError(f"{key!r} in {where} must be {keys[key].words}, not {value!r:.60}.")
    for key in required:
        if key not in table:
            raise GeohmmError(f"{where} lacks the key {key!r}: {keys[key].words}.")
    return dict(table)


def read_toml(path: Path) -> dict[str, Any]:
    """The contents of a file in UTF-8, or in UTF-16 as Notepad can save it."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise GeohmmError(f"The file cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_BYTES:
        raise GeohmmError(f"A study file has at most {MAX_BYTES // 1024} KiB. Is this the one?")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_wide else "utf-8-sig"))
        contents = tomllib.loads(text)
    except UnicodeDecodeError:
        raise GeohmmError("The file is not Unicode text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise _not_toml(str(error), text) from None
    _check_depth(contents, MAX_DEPTH)
    return contents


def _not_toml(reason: str, text: str) -> GeohmmError:
    """Quotes the line, which shows up what an editor hides, such as a no-break space."""
    place = re.search(r"at line (\d+)", reason)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    quoted = f" The line reads {line!a:.100}." if line else ""
    hint = " In a path, write / for \\." if "\\" in line else ""
    return GeohmmError(f"The file is not valid TOML: {reason}.{quoted}{hint}")


def _check_depth(value: Any, room: int) -> None:
    if room < 0:
        raise GeohmmError(f"Tables and lists are nested more than {MAX_DEPTH} deep.")
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            _check_depth(inner, room - 1)
