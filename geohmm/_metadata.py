"""What a table of fixes or steps says about itself, in ``attrs["geohmm"]``."""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypedDict, Unpack, cast

if TYPE_CHECKING:
    import pandas as pd

    from geohmm._types import Floats


class Metadata(TypedDict, total=False):
    """Plain JSON only, since pandas copies it often and saved fits store it."""

    units: dict[str, str]  # by column
    cubes: dict[str, str]  # by covariate: what its cube was understood to be
    interval_seconds: float | None  # between rows; None where they have no times
    irregular: bool  # True where the rows are the fixes, at their own times
    timed: bool  # False where MovingPandas was handed made-up times


class RemovedRows(NamedTuple):
    """Rows that were set aside for one reason, with their positions."""

    table: "pd.DataFrame"
    x: "Floats"
    y: "Floats"
    crs: Any
    reason: str


class Finding(NamedTuple):
    """A doubt about one animal's rows from `start` to `end` (nanoseconds; 0 without times)."""

    animal: str
    start: int
    end: int
    text: str


class Screening(NamedTuple):
    """What was set aside from a table, and what was doubted but kept.

    `animals` had rows in the table then. One that has none later was filtered out by the user.
    That of a partition `is_part` of a study's, and says nothing once other animals have joined.
    """

    removed: tuple[RemovedRows, ...] = ()
    findings: tuple[Finding, ...] = ()
    animals: frozenset[str] = frozenset()
    is_part: bool = False


class _Screened(dict[str, Any]):
    """Metadata that carries a `Screening`, which pandas neither copies, compares nor writes.

    As an entry it would be copied by nearly every operation, keep `pd.concat` from handing the
    units on, and make `to_parquet` fail.
    """

    screening: Screening

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = type(self)(copy.deepcopy(dict(self), memo))
        twin.screening = self.screening
        return twin


def metadata(table: "pd.DataFrame") -> Metadata:
    """The entries of a table, which may be none."""
    return cast(Metadata, table.attrs.get("geohmm", {}))


def set_metadata(table: "pd.DataFrame", **entries: Unpack[Metadata]) -> None:
    """Make these entries all of the table's ``attrs``."""
    table.attrs = {"geohmm": entries} if entries else {}


def set_screening(
    table: "pd.DataFrame",
    removed: tuple[RemovedRows, ...],
    findings: tuple[Finding, ...] = (),
    is_part: bool = False,
) -> None:
    """Let a table, and all that pandas makes of it, carry these. Call it after `set_metadata`."""
    entries = _Screened(metadata(table))
    entries.screening = Screening(removed, findings, _animals(table), is_part)
    table.attrs = {**table.attrs, "geohmm": entries}


def screening(table: "pd.DataFrame") -> Screening | None:
    """The table's screening, less the animals that have been filtered out of it since."""
    entries = table.attrs.get("geohmm")
    if not isinstance(entries, _Screened) or has_joined_partitions(table):
        return None
    whole = entries.screening
    gone = whole.animals - _animals(table) if "id" in table else frozenset()
    if not gone:
        return whole
    return Screening(
        without_animals(whole.removed, gone),
        tuple(finding for finding in whole.findings if finding.animal not in gone),
        whole.animals - gone,
        whole.is_part,
    )


def has_joined_partitions(table: "pd.DataFrame") -> bool:
    """Whether the table has the rows of several partitions, and so the screening of only one."""
    found = getattr(table.attrs.get("geohmm"), "screening", Screening())
    return found.is_part and not _animals(table) <= found.animals


def removed_rows(table: "pd.DataFrame") -> tuple[RemovedRows, ...]:
    """All that was set aside on the way to this table."""
    return (screening(table) or Screening()).removed


def reasons_counted(counts: dict[str, int]) -> str:
    """How many rows were set aside for each reason, the commonest first."""
    ordered = sorted(counts.items(), key=lambda each: (-each[1], each[0]))
    return "; ".join(f"{reason}: {count:,}" for reason, count in ordered)


def _animals(table: "pd.DataFrame") -> frozenset[str]:
    return frozenset(map(str, table["id"].unique())) if "id" in table else frozenset()


def without_animals(
    removed: tuple[RemovedRows, ...], animals: frozenset[str]
) -> tuple[RemovedRows, ...]:
    """What was set aside, less the rows of these animals."""
    others = (~rows.table["id"].astype(str).isin(animals).to_numpy() for rows in removed)
    return tuple(
        rows._replace(table=rows.table[kept], x=rows.x[kept], y=rows.y[kept])
        for rows, kept in zip(removed, others, strict=True)
        if kept.any()
    )


def is_timed(table: "pd.DataFrame") -> bool:
    """Whether its column `time` holds times."""
    return "time" in table and table["time"].dtype.kind == "M"
