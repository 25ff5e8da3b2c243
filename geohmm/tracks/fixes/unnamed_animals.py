"""Noticing several animals in a table whose id is missing, or does not tell them apart.

Taken as one, they would give steps from each animal to the other.
"""

from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, listing, option, reading
from geohmm._metadata import is_timed
from geohmm._types import Integers, Times
from geohmm.tracks.fixes.cleaning import Fixes, changes
from geohmm.tracks.parsing.headers import id_candidates, placeholder_ids, plain_name, time_part
from geohmm.tracks.parsing.text_columns import is_text
from geohmm.tracks.parsing.times import looks_like_dates, nanoseconds
from geohmm.tracks.parsing.zones import NAT

_SAMPLE_ROWS = 20_000
# An archive's own name for the animal, which may wear two tags at once.
_CURATED_IDS = ("individuallocalidentifier", "deployid", "subjectname", "subjectid", "groupbycol")
_LOOSE_IDS = ("ref", "name", "uuid")


def finer_id(table: pd.DataFrame, current: Any, time: Times | None, notes: list[str]) -> Any:
    """A column of tags or names that tells apart animals which `current` merges, or None."""
    ours = current == "id" and is_timed(table)
    if current is None or ours:
        return None
    rivals = [name for name in id_candidates(list(table)) if name != current]
    if not rivals:
        return None
    own, names = pd.factorize(table[current])
    unnamed = placeholder_ids(table[current]) | ([str(name) for name in names] == ["0"])
    curated = plain_name(current) in _CURATED_IDS
    if curated:  # it is left empty for the fixes of a tag that is on no animal
        unnamed &= (own >= 0) & (table[current] != "").to_numpy(bool, na_value=False)
        if not unnamed.any():
            return None
    for name in rivals:
        tags, known = pd.factorize(table[name])
        if plain_name(name) in _LOOSE_IDS and len(names) > 1:
            continue
        if not 2 <= len(known) <= len(table) / 2 or placeholder_ids(table[name]).mean() > 0.1:
            continue
        if pd.Series(unnamed)[tags >= 0].groupby(tags[tags >= 0]).all().any():
            fault = "names no animal for some of its values"
        elif (
            not curated
            and time is not None
            and _at_once(own[tags >= 0], tags[tags >= 0], time[tags >= 0])
        ):
            fault = "gives one name to several that were tracked at once"
        else:
            if len(names) == 1 and plain_name(name) not in _LOOSE_IDS:
                message = f"All rows were taken as one animal, though {name!r} has several values."
                notes.append(Note(f"{message} {reading(id=name)} keeps them apart.", "assumed"))
            continue
        notes.append(f"Took the animals from {name!r}, as {current!r} {fault}.")
        return name
    return None


def _at_once(animal: Integers, tag: Integers, time: Times) -> bool:
    """Whether an animal has two tags that run side by side for half the life of one."""
    rows = pd.DataFrame({"animal": animal, "tag": tag, "time": time})[time != NAT]
    lives = rows.groupby(["animal", "tag"])["time"].agg(["min", "max"]).sort_values("min")
    before = lives.groupby("animal")["max"].cummax().astype(float).groupby("animal").shift()
    shared = np.minimum(before, lives["max"]) - lives["min"]
    return bool(((shared > 0) & (shared >= (lives["max"] - lives["min"]) / 2)).any())


def check_one_animal(fixes: Fixes, notes: list[str]) -> None:
    """Refuse rows that are plainly several animals', and remark on those that may be."""
    usable = np.isfinite(fixes.x + fixes.y) & ((fixes.x != 0) | (fixes.y != 0))
    fixes = fixes.take(np.flatnonzero(usable)[:_SAMPLE_ROWS])
    rows = np.arange(len(fixes.x))
    if len(rows) < 4:
        return
    time = nanoseconds(fixes.table["time"]) if "time" in fixes.table else rows
    tangled = _typical_step(fixes, np.argsort(time, kind="stable"))
    suspects, or_one = [], f"or {option('id', False)} if the rows are one animal's."
    for name, values in fixes.table.items():
        if name in ("id", "time", "segment") or time_part(name) or values.dtype.kind in "fbM":
            continue
        groups = pd.factorize(values.astype("string"), use_na_sentinel=False)[0]
        count = groups.max() + 1
        if not 2 <= count <= len(rows) / 2:
            continue
        in_blocks = changes(groups).sum() == count
        apart = _typical_step(fixes, np.lexsort((time, groups)), groups)
        message = (
            f"No column has a usual name for the animal, but {name!r} looks as if it tells "
            f"several apart. Use {reading(id=name)}, {or_one}"
        )
        if (len(rows) >= 10 and 0 < apart < tangled / 3) or (in_blocks and _overlap(time, groups)):
            raise GeohmmError(message)
        if in_blocks and is_text(values) and not looks_like_dates(values):
            suspects.append(Note(message, "assumed"))
    if len(rows) >= 10 and 0 < _typical_step(fixes, rows) < tangled / 3:
        raise GeohmmError(
            "No column names the animal, but the rows hold several tracks over the same period. "
            f"Add a column of ids and name it with {reading('id')}, {or_one}"
        )
    notes.extend(suspects[:1])


def note_tangled(fixes: Fixes, notes: list[str]) -> None:
    """Remark on ids whose track zigzags between two, as when several files call their animal 1."""
    if "time" not in fixes.table:
        return
    time, tangled = nanoseconds(fixes.table["time"]), []
    usable = np.flatnonzero(np.isfinite(fixes.x + fixes.y) & (fixes.x != 0) & (time != NAT))
    usable = usable[np.argsort(fixes.animal[usable], kind="stable")]
    for rows in np.split(usable, np.flatnonzero(changes(fixes.animal[usable]))[1:]):
        rows = rows[:: len(rows) // _SAMPLE_ROWS + 1]
        order = rows[np.argsort(time[rows], kind="stable")]
        if len(rows) >= 20 and fixes.animal[rows[0]] >= 0:
            usual = _typical_step(fixes, order)
            as_listed = usual if (order == rows).all() else _typical_step(fixes, rows)
            if 0 < min(as_listed, _typical_step(fixes, order[::2])) < usual / 5:
                tangled.append(fixes.table["id"].iloc[rows[0]])
    if tangled:
        text = (
            f"The rows of {listing(tangled)} seem to be several animals' over the same period. If "
            f"so, name the column that tells them apart with {reading('id')}, or make each file "
            f"one animal with {option('id', False)}."
        )
        notes.append(Note(text, "assumed"))


def _typical_step(fixes: Fixes, order: Integers, groups: Integers | None = None) -> float:
    """The median move between rows in this order, within groups, in the unit of the axes."""
    squares = np.diff(fixes.x[order]) ** 2 + np.diff(fixes.y[order]) ** 2
    squares = squares if groups is None else squares[np.diff(groups[order]) == 0]
    return float(np.sqrt(np.median(squares, overwrite_input=True)))


def _overlap(time: Times, groups: Integers) -> bool:
    """Whether the clock runs forward within each block of rows, over periods that overlap."""
    if (np.diff(time)[np.diff(groups) == 0] < 0).any():
        return False
    first = np.flatnonzero(changes(groups))
    start, end = time[first], time[np.append(first[1:], len(time)) - 1]
    order = np.argsort(start)
    return bool((start[order][1:] < end[order][:-1]).any())
