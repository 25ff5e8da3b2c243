"""Histograms that say what they leave out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.fitting.results.summary import number
from geohmm.model.distributions.distribution import DISCRETE
from geohmm.model.links import wrap
from geohmm.plot.panels import PALE, angle_ticks, letters

Bins = int | Sequence[float] | Floats | None

_TAIL = 0.005
_MOST_BARS = 60
_TICKS: dict[str, Any] = {"steps": [1, 2, 5, 10], "min_n_ticks": 1}


@dataclass(frozen=True)
class Bars:
    """A histogram whose area is the share of all values that it shows.

    `support` is as for a distribution. With `log`, heights are per unit of log10.
    """

    edges: Floats
    heights: Floats
    support: str
    log: bool
    left_out: tuple[str, ...]

    @property
    def discrete(self) -> bool:
        """Whether the heights are probabilities of whole numbers."""
        return self.support in DISCRETE

    def draw(self, ax: Axes) -> None:
        """The bars, with the scale and the label of their heights."""
        widths = np.diff(self.edges)
        inset = 0.1 if self.discrete and widths.max() == 1 else 0.0
        style: dict[str, Any] = {"color": PALE, "edgecolor": "white", "linewidth": 0.3}
        ax.bar(self.edges[:-1] + inset, self.heights, widths - 2 * inset, align="edge", **style)
        if self.log:
            ax.set_xscale("log")
        elif self.support == "circle":
            angle_ticks(ax.xaxis)
        else:
            ax.xaxis.set_major_locator(
                MaxNLocator(int(letters(ax) / 8) + 1, **_TICKS, integer=self.discrete)
            )
        ax.set_xlim(self.edges[0], self.edges[-1])
        ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        per_decade = "Density (per decade)" if self.log else "Density"
        ax.set_ylabel("Probability" if self.discrete else per_decade)


def is_skewed(x: Floats, chances: Floats) -> bool:
    """Whether most values of some state would crowd into the first bar of a linear axis.

    `chances` are by value and state.
    """
    crowded = x < span(x, "positive")[1] / _MOST_BARS
    return bool((2 * (crowded @ chances) > chances.sum(axis=0)).any())


def histogram(x: Floats, total: int, support: str, bins: Bins = None, log: bool = False) -> Bars:
    """Bars for the values `x`, which are some of `total`; the others are point masses."""
    log = log and support == "positive" and bool(len(x))
    x = wrap(x) if support == "circle" else np.log10(x) if log else x
    edges = _edges(x, support, bins, log)
    heights = np.histogram(x, edges)[0] / np.diff(edges) / total
    below, above = x < edges[0], x > edges[-1]
    edges = 10**edges if log else edges
    last = np.floor(edges[-1]) if support == "count" else edges[-1]
    first = np.ceil(edges[0]) if support == "count" else edges[0]
    left_out = tuple(
        f"{percent(beyond.sum() / total)} {side} {number(end)} not shown"
        for beyond, side, end in ((below, "below", first), (above, "above", last))
        if beyond.any()
    )
    return Bars(edges, heights, support, log, left_out)


def percent(share: float) -> str:
    """Two or three digits, and never a rounded 0% for something that is there."""
    return "<0.01%" if 0 < share < 1e-4 else f"{100 * share:.{2 if share < 0.1 else 3}g}%"


def _edges(x: Floats, support: str, bins: Bins, log: bool) -> Floats:
    if support in DISCRETE:
        low, high = span(x, support)
        width = np.ceil((high - low + 1) / (_MOST_BARS if support == "count" else np.inf)) or 1
        return np.arange(low, high + width + 0.5, width) - 0.5
    low, high = span(x, "real" if log else support)
    if bins is None:
        count = _bar_count(x, high - low)
        if support in ("circle", "unit") or log:
            # An odd number of bars puts one on the straight-ahead angle.
            return np.linspace(low, high, (count | 1) + 1)
        return np.asarray(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    if isinstance(bins, int | np.integer) and 0 < bins <= 1000:
        return np.linspace(low, high, bins + 1)
    edges = np.asarray(bins)
    rising = edges.ndim == 1 and edges.dtype.kind in "iuf" and (np.diff(edges) > 0).all()
    if not rising or len(edges) < 2 or (log and edges[0] <= 0):
        raise GeohmmError(
            f"bins= takes a number of bars up to 1,000, or their rising edges (above 0 with "
            f"log=True), not {bins!r}."
        )
    return np.log10(edges) if log else edges.astype(float)


def _bar_count(x: Floats, reach: float) -> int:
    """Rice's rule, or Freedman and Diaconis's where a sharp peak calls for more."""
    spread = np.ptp(np.quantile(x, [0.25, 0.75])) if len(x) else 0.0
    per_root = max(2.5, reach / (2 * spread) if spread else 0.0)
    return int(np.clip(per_root * len(x) ** (1 / 3), 8, _MOST_BARS))


def span(x: Floats, support: str) -> tuple[float, float]:
    """The range worth drawing: all of it, unless a long tail would squeeze the rest."""
    if support == "circle":
        return -np.pi, np.pi
    if support in ("unit", "binary") or not len(x):
        return 0.0, 1.0
    if support == "category":
        return 0.0, float(x.max())
    least, low, high, most = np.quantile(x, [0, _TAIL, 1 - _TAIL, 1], method="nearest")
    slack = (high - low) / 4 or np.inf
    low, high = least if low - least <= slack else low, most if most - high <= slack else high
    if support in ("positive", "count") and low < high / 3:
        low = 0.0
    if low == high and support != "count":
        return float(low - (abs(low) or 1) / 2), float(high + (abs(high) or 1) / 2)
    return float(low), float(high)
