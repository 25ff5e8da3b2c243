"""Available steps as a fit sees them: cells of length and turn, and covariates at their ends."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geohmm._errors import GeohmmError, counted
from geohmm._metadata import is_timed
from geohmm._types import Floats, Integers
from geohmm.model.values import as_numbers

# The length cell of a step that is unavailable: the last, which has no width.
LENGTH_CELLS, TURN_CELLS = 2048, 256
UNAVAILABLE = LENGTH_CELLS
_ARRAYS = ("keys", "own", "lengths", "turns", "length_edges", "turn_edges")


def step_keys(table: pd.DataFrame) -> NDArray[np.uint64]:
    """What identifies each step in any part or order of a table: its animal, time and length."""
    when = (
        table["time"].to_numpy("datetime64[us]").view(np.int64) if is_timed(table) else table.index
    )
    parts = {"when": np.asarray(when), "step": as_numbers(table["step"], "The stream 'step'")}
    if "id" in table:
        codes, labels = pd.factorize(table["id"], use_na_sentinel=False)
        parts["id"] = pd.util.hash_array(np.array([*map(str, labels)], object))[codes]
    return pd.util.hash_pandas_object(pd.DataFrame(parts), index=False).to_numpy()


@dataclass(frozen=True, eq=False, repr=False)
class AvailableSteps:
    """The steps that the animals could have taken, as `gh.available_steps` makes them.

    Attributes
    ----------
    n
        The available steps beside each observed one.
    unavailable
        How many of them all were ruled out, by reason.

    Examples
    --------
    >>> import geohmm as gh
    >>> study = gh.datasets.deer()
    >>> gh.available_steps(study.truth, study.covariates, n=5).n
    5
    """

    # Each observed step has a set of n + 1 ends, by rising length. It is itself at position `own`,
    # which is -1 where it has no covariates. `lengths` and `turns` are positions among cells that
    # are equally likely under the proposal. Each row of `turn_edges` serves one band of lengths,
    # and the last serves the steps with no heading to turn from.
    keys: NDArray[np.uint64]
    own: Integers
    lengths: NDArray[np.uint16]
    turns: NDArray[np.uint16]
    length_edges: Floats
    turn_edges: Floats
    # By set and end, or by set alone for what is the same at every end. A factor holds its codes.
    values: dict[str, NDArray[np.floating[Any]]]
    levels: dict[str, list[Any]]
    unavailable: dict[str, int]
    # Draws for other steps in the same way. It holds the cubes, so it is not saved.
    redraw: Callable[[pd.DataFrame], "AvailableSteps"] | None = field(default=None)

    @property
    def n(self) -> int:
        """The available steps beside each observed one."""
        return int(self.lengths.shape[1]) - 1

    @property
    def ends(self) -> list[str]:
        """The covariates that differ among the ends of a step."""
        return [name for name, each in self.values.items() if each.ndim == 2] + ["step", "angle"]

    @property
    def nbytes(self) -> int:
        """The memory that they take."""
        return sum(each.nbytes for each in self.parts()[1].values())

    @cached_property
    def _order(self) -> Integers:
        return np.argsort(self.keys)

    def find(self, table: pd.DataFrame) -> Integers:
        """The set of each row of a table, or -1."""
        keys = step_keys(table)
        found = self._order[np.searchsorted(self.keys, keys, sorter=self._order) % len(self.keys)]
        return np.where(self.keys[found] == keys, found, -1)

    def cells(self, stream: str) -> tuple[Floats, Floats]:
        """The middle and the width of each cell of ``"step"`` or ``"angle"``."""
        edges = self.length_edges if stream == "step" else self.turn_edges
        middles, widths = ((edges[..., 1:] + edges[..., :-1]) / 2).ravel(), np.diff(edges).ravel()
        if stream == "step":
            return np.append(middles, middles[-1]), np.append(widths, 0.0)
        return middles, widths

    def parts(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A record of plain JSON, and arrays."""
        record = {"columns": list(self.values), "levels": self.levels}
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {f"values{k}": each for k, each in enumerate(self.values.values())}
        return record | {"unavailable": self.unavailable}, {
            f"available_{name}": each for name, each in arrays.items()
        }

    @classmethod
    def from_parts(cls, record: dict[str, Any], arrays: dict[str, Any]) -> "AvailableSteps":
        """The steps that `parts` described. The kernels trust their cells, so those are checked."""
        values = {name: arrays[f"available_values{k}"] for k, name in enumerate(record["columns"])}
        stored = {name: arrays[f"available_{name}"] for name in _ARRAYS}
        made = cls(
            **stored, values=values, levels=record["levels"], unavailable=record["unavailable"]
        )
        shape = (len(made.keys), made.n + 1)
        if not (
            made.lengths.dtype == made.turns.dtype == np.uint16
            and made.lengths.shape == made.turns.shape == shape
            and all(each.shape in (shape, shape[:1]) for each in (made.own, *values.values()))
            and made.length_edges.shape == (LENGTH_CELLS + 1,)
            and made.lengths.max() <= UNAVAILABLE
            and made.turns.max() < len(made.cells("angle")[0])
        ):
            raise GeohmmError("Its available steps are damaged. Copy or save it again.")
        return made

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "redraw": None}  # the sources may hold a lambda or an open file

    def __repr__(self) -> str:
        lost = sum(self.unavailable.values()) / (self.n * len(self.keys))
        return (
            f"<AvailableSteps: {self.n:,} for each of {counted(len(self.keys), 'step')}, with "
            f"{', '.join(self.values)}; {lost:.1%} unavailable; {self.nbytes / 1e6:,.1f} MB>"
        )
