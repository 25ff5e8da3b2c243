"""Fitted densities over the data's histograms."""

from typing import Any

import numpy as np

from geohmm.plot.bars import Bars, histogram, is_skewed, percent
from geohmm.plot.curves import Mixture, mixtures
from geohmm.plot.panels import (
    INK,
    PALE,
    Colors,
    Panels,
    literal,
    name_ticks,
    palette,
    remark,
    stroke,
    swatches,
)
from geohmm.plot.rows import need_result, read

_TOTAL: dict[str, Any] = {"linewidth": 1.0, "linestyle": (0, (3, 1.5))}


def densities(
    result: Any,
    streams: Any = None,
    *,
    bins: Any = None,
    log: bool | None = None,
    colors: Colors = None,
    ax: Any = None,
) -> Any:
    """Each state's fitted density, times its share of the rows, over the histogram of each stream.

    The curves are those of `density_table`. Their sum, dashed, should follow the bars. Point
    masses and any tail beyond the axis are given as percentages above the panel. `bins` is a
    number of bars or their edges, and `log` puts positive streams on a logarithmic axis; by
    default only the very skewed ones are.

    >>> import pandas as pd, geohmm as gh
    >>> steps = pd.DataFrame({"step": [120.0, 40.0, 900.0, 310.0]})
    >>> densities(gh.fit(gh.Model(1, {"step": gh.Gamma()}), steps)).get_xlabel()
    'step'
    """
    found = mixtures(need_result(result, "gh.plot.densities"), streams)
    shades, rows = palette(result.model.states, colors), read(result, rough=True)
    bars = [_bars(each, bins, log) for each in found]
    panels = Panels(ax, len(found))
    for axes, mixture, own in zip(panels.axes, found, bars, strict=True):
        own.draw(axes)
        _curves(axes, mixture, own, shades)
        axes.set_xlabel(literal(rows.label(mixture.column), 30))
        remark(axes, [*_masses(mixture), *own.left_out])
    entries = [(state, stroke(color, linewidth=2)) for state, color in shades.items()]
    entries += [("all states", stroke(INK, **_TOTAL))] if len(shades) > 1 else []
    panels.legend([*entries, *swatches({"data": PALE}).items()])
    averaged = "Curves are averaged over the covariates of the rows in each state. "
    panels.caption(averaged * any(each.varies for each in found) + rows.provenance)
    return panels.result()


def _bars(mixture: Mixture, bins: Any, log: bool | None) -> Bars:
    log = is_skewed(mixture.regular) and bins is None if log is None else log
    return histogram(mixture.regular, len(mixture.observed), mixture.stream.support, bins, log)


def _curves(ax: Any, mixture: Mixture, bars: Bars, shades: dict[str, str]) -> None:
    x = mixture.grid(bars.edges[0], bars.edges[-1], bars.log)
    scale = x * np.log(10) if bars.log else 1.0
    curves = {state: y * scale for state, y in mixture.weighted(x).items()}
    total = np.sum(list(curves.values()), axis=0)
    if mixture.stream.support in ("binary", "category"):
        _stacks(ax, x, curves, shades)
        name_ticks(ax.xaxis, getattr(mixture.stream.distribution, "categories", [0, 1]))
        ax.hlines(total, x - 0.4, x + 0.4, color=INK, **_TOTAL)
    else:
        marks = {"marker": "o", "markersize": 3} if bars.discrete and len(x) <= 40 else {}
        for state, y in curves.items():
            ax.plot(x, y, color=shades[state], linewidth=1.2 if marks else 1.7, gid=state, **marks)
        if len(curves) > 1:
            ax.plot(x, total, color=INK, gid="all states", **_TOTAL)
    # A density may be infinite at an end of its range, so the outer bars do not set the height.
    margin = 0.0 if bars.discrete else np.diff(bars.edges)[[0, -1]] / 4
    low, high = bars.edges[[0, -1]] + np.array([1, -1]) * margin
    peak = total[(x >= low) & (x <= high) & np.isfinite(total)].max(initial=0)
    tallest = bars.heights.max() or peak or 1.0
    ax.set_ylim(0, 1.06 * max(tallest, min(peak, 3 * tallest)))


def _stacks(ax: Any, x: Any, curves: dict[str, Any], shades: dict[str, str]) -> None:
    """Labels have no order, so a line between them would mislead."""
    bottom = np.zeros(len(x))
    for state, y in curves.items():
        ax.bar(x, y, 0.35, bottom=bottom, color=shades[state], gid=state)
        bottom = bottom + y


def _masses(mixture: Mixture) -> list[str]:
    lines = []
    for atom in mixture.atoms:
        fitted = sum(y[0] for y in mixture.weighted(np.array([atom])).values())
        seen = np.mean(mixture.observed == atom)
        lines.append(f"exactly {atom:g}: {percent(seen)}, fitted {percent(fitted)}")
    return lines
