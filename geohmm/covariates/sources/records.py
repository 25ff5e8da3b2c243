"""Timed records of one or more animals, and finding those around a given time."""

from collections.abc import Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, listing, warn
from geohmm._types import Floats, Integers
from geohmm.covariates.source import to_microsecond
from geohmm.partitions import tally

Keys = NDArray[np.complexfloating[Any, Any]]


class Records:
    """Records sorted by animal and time. Without ids, they serve every animal.

    A key is ``animal + 1j * time``: NumPy orders complex numbers by their real part first, so one
    search serves all animals.
    """

    def __init__(self, ids: Any, time: Floats) -> None:
        self.animals = None
        animal = np.zeros(len(time), dtype=int)
        if ids is not None:
            animal, names = _factorize(ids)
            self.animals = pd.Index(names)
        self.order = np.lexsort((time, animal))
        self.animal, self.time = animal[self.order], time[self.order]
        self._keys = self.animal + 1j * self.time

    def keys(self, ids: Any, time: Floats) -> Keys:
        """The keys of some rows. An animal without records gets one that matches nothing."""
        if self.animals is None:
            return 1j * time
        codes, names = _factorize(ids)
        known = self.animals.get_indexer(pd.Index(names))
        for note in tally(partial(_refuse_strangers, self.animals), int((known >= 0).sum()), names):
            warn(note)
        return np.asarray(known[codes] + 1j * time)

    def first_from(self, keys: Keys) -> Integers:
        """The position of the first record at or after each key."""
        return np.searchsorted(self._keys, keys, side="left")

    def around(self, keys: Keys) -> tuple[Integers, Integers, Floats, Floats]:
        """The animal's records on either side of each key, and how far off: infinite if none."""
        before = np.maximum(np.searchsorted(self._keys, keys, side="right") - 1, 0)
        after = np.minimum(self.first_from(keys), len(self._keys) - 1)
        since, until = keys - self._keys[before], self._keys[after] - keys
        lags = [np.where((d.real == 0) & (d.imag >= 0), d.imag, np.inf) for d in (since, until)]
        return before, after, to_microsecond(lags[0]), to_microsecond(lags[1])

    def bracket(self, keys: Keys, most: float = np.inf) -> tuple[Integers, Integers, Floats]:
        """Those records, and the share of the time between them: NaN unless one is near enough."""
        before, after, since, until = self.around(keys)
        usable = np.isfinite(since + until) & (np.minimum(since, until) <= most)
        since, until = np.where(usable, since, np.nan), np.where(usable, until, np.nan)
        return before, after, since / np.maximum(since + until, 1)

    def nearest(self, keys: Keys) -> Floats:
        """How far off the animal's nearest record is: infinite if it has none."""
        return np.asarray(np.minimum(*self.around(keys)[2:]))

    @cached_property
    def gaps(self) -> Floats:
        """The times between an animal's records, or a zero if there are none."""
        gaps = to_microsecond(np.diff(self.time))[np.diff(self.animal) == 0]
        return gaps[gaps > 0] if (gaps > 0).any() else np.zeros(1)


def _refuse_strangers(own: Iterable[str], matched: int, names: list[str]) -> list[str]:
    """For the whole study, since one partition may hold only animals without records."""
    if names and not matched:
        raise GeohmmError(
            f"None of its ids ({listing(own)}) is one of the tracks' ({listing(names)}). Make them "
            "match, or drop its id column to serve all animals."
        )
    return []


def _factorize(ids: Any) -> tuple[Integers, list[str]]:
    """Ids as codes and text, so that 7, 7.0 and "7" name the same animal."""
    codes, found = pd.factorize(ids)
    text = [str(int(one) if isinstance(one, float) and one % 1 == 0 else one) for one in found]
    merged, names = pd.factorize(np.array(text, dtype=object))
    return merged[codes], list(names)


def read_table(path: Path) -> pd.DataFrame:
    """A CSV, Parquet or Excel file. Ids stay text, with any leading zeros."""
    suffixes = [suffix.lower() for suffix in path.suffixes]
    try:
        if ".parquet" in suffixes:
            return pd.read_parquet(path)
        if ".xlsx" in suffixes:
            return pd.read_excel(path)
        return pd.read_csv(path, sep="\t" if ".tsv" in suffixes else ",", dtype={"id": str})
    except (OSError, ValueError) as error:
        raise GeohmmError(
            f"Could not read {path} ({error}). Read it with pandas, and pass the DataFrame."
        ) from error
