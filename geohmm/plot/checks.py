"""Whether the model fits: pseudo-residuals, and simulated tracks against the real ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geohmm._errors import GeohmmError
from geohmm.model.links import Array
from geohmm.plot.observations import correlations, draw_correlations
from geohmm.plot.panels import GREY, INK, PALE, Colors, Panels, literal, palette, swatches
from geohmm.plot.rows import Rows, choose, read
from geohmm.plot.timeline import draw_series

_PREFIX = "residual_"
_MOST_QUANTILES = 2000


def residuals(
    data: Any,
    streams: Any = None,
    *,
    animal: Any = None,
    lags: int | None = None,
    colors: Colors = None,
    ax: Any = None,
) -> Any:
    """For each stream a row of three panels: its pseudo-residuals' series, Q-Q and autocorrelation.

    `data` is a fit or what its `annotate` gives. Under a good model the residuals are independent
    and standard normal, and so lie within the grey 95% bands at most points.

    >>> table = pd.DataFrame({"residual_step": np.random.default_rng(0).normal(size=200)})
    >>> residuals(table).shape
    (1, 3)
    """
    rows = read(data, animal)
    names = choose("stream", streams, _with_residuals(rows), "streams=")
    shades = palette(rows.states, colors)
    tables = [correlations(rows, _PREFIX + name, lags) for name in names]
    panels = Panels(ax, 3 * len(names), 3, 2.05, width_ratios=[1.45, 1, 1])
    grid = panels.result().reshape(-1, 3)
    for (series, normal, lagged), name, table in zip(grid, names, tables, strict=True):
        values = rows.numbers(_PREFIX + name)
        draw_series(series, rows, values, shades)
        series.axhline(0, color=INK, linewidth=0.6)
        series.set_ylabel(literal(f"Residual of {name}", 22))
        _draw_quantiles(normal, values[~np.isnan(values)])
        draw_correlations(lagged, rows, table)
    panels.legend(list(swatches(shades).items()))
    caption = "Grey: pointwise 95% bands for independent standard normal values."
    if rows.result is not None:
        streams = [s for s in rows.result._estimates.setup.structure.streams if s.name in names]
        if any(stream.discrete or stream.atoms for stream in streams):
            caption += " Counts, labels and exact zeros give steps even under a good model."
    panels.caption(f"{caption} {rows.provenance}")
    return grid


def _with_residuals(rows: Rows) -> list[str]:
    names = [
        str(column).removeprefix(_PREFIX)
        for column in rows.table
        if str(column).startswith(_PREFIX) and rows.table[column].notna().any()
    ]
    if rows.result is not None:
        names = [name for name in rows.result.model.streams if name in names]
    if not names:
        raise GeohmmError("These rows have no residuals. Pass the fit, or fit.annotate().")
    return names


def _draw_quantiles(ax: Any, values: Array) -> None:
    """Of very many values: all those in the tails, and as many between as can be told apart."""
    count, ranks = len(values), np.arange(1, len(values) + 1)
    expected = special.ndtri((ranks - 0.5) / count)
    if count > _MOST_QUANTILES:
        marks = np.linspace(expected[0], expected[-1], _MOST_QUANTILES)
        ranks = np.unique(np.searchsorted(expected, marks)) + 1
    x = expected[ranks - 1]
    band = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (0.025, 0.975))
    ax.fill_between(x, *band, color=PALE, linewidth=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.6)
    ax.plot(x, np.sort(values)[ranks - 1], "o", color=INK, ms=1.8, mew=0, gid="quantiles")
    ax.set(xlabel="Normal quantile", ylabel="Residual quantile")
