"""The data themselves: series, histograms and autocorrelation."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geohmm._errors import GeohmmError
from geohmm._types import Floats
from geohmm.fitting.results.annotation import input_name
from geohmm.fitting.results.autocorrelation import autocorrelations
from geohmm.fitting.results.door import setup_of
from geohmm.fitting.results.summary import duration
from geohmm.model.links import wrap
from geohmm.plot.charts.bars import Bins, histogram, percent
from geohmm.plot.charts.timeline import draw_series, name_animals
from geohmm.plot.panels import (
    INK,
    PALE,
    WIDTH,
    Colors,
    GivenAxes,
    Panels,
    angle_ticks,
    literal,
    name_ticks,
    palette,
    remark,
    set_title,
    swatches,
)
from geohmm.plot.plotted_rows import Animals, Names, Plotted, PlottedRows, choose, read
from geohmm.simulation.layout import Moment

_Z_95 = 1.959963984540054
_MOST_LABELS = 60


def series(
    data: Plotted,
    columns: Names = None,
    *,
    animal: Animals = None,
    start: Moment = None,
    end: Moment = None,
    colors: Colors = None,
    ax: GivenAxes = None,
) -> Any:
    """Columns against time, coloured by state if the rows have one. Animals lie end to end.

    Parameters
    ----------
    data
        A fit, or a table such as `prepare` or `Fit.annotate` gives.
    columns
        One name or several. By default, a fit's streams, or ``step`` and ``angle``.
    animal
        The ``id`` of one animal, or of several. By default, all.
    start, end
        The first and last time to draw (UTC).
    colors
        A colour for any state, by name.
    ax
        The axes to draw on, one for each panel. By default, those of a new figure.

    Returns
    -------
    Axes or numpy.ndarray
        A panel for each column.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> gh.plot.series(pd.DataFrame({"step": [120.0, 40.0, 900.0]})).get_ylabel()
    'step'
    """
    rows = read(data, animal, start, end, rough=True)
    values = {name: _values(rows, name) for name in _columns(rows, columns)}
    shades = palette(rows.states, colors)
    panels = Panels(ax, len(values), 1, 1.6, width=WIDTH, sharex=True)
    for each, (name, (x, labels)) in zip(panels.axes, values.items(), strict=True):
        draw_series(each, rows, x, shades)
        each.set_ylabel(literal(rows.label(name), 20))
        if labels:
            name_ticks(each.yaxis, labels)
        elif rows.is_angle(name):
            angle_ticks(each.yaxis)
        if panels.own:
            each.label_outer()
    name_animals(panels.axes[0], rows)
    panels.legend(swatches(shades))
    panels.caption(rows.provenance)
    return panels.result()


def histograms(
    data: Plotted,
    columns: Names = None,
    *,
    animal: Animals = None,
    bins: Bins = None,
    log: bool = False,
    ax: GivenAxes = None,
) -> Any:
    """A histogram of each column. A long tail is cut, and the panel says by how much.

    Parameters
    ----------
    data
        A fit, or a table such as `prepare` or `Fit.annotate` gives.
    columns
        One name or several. By default, a fit's streams, or ``step`` and ``angle``.
    animal
        The ``id`` of one animal, or of several. By default, all.
    bins
        The number of bars, or their edges.
    log
        Whether positive columns get a logarithmic axis.
    ax
        The axes to draw on, one for each panel. By default, those of a new figure.

    Returns
    -------
    Axes or numpy.ndarray
        A panel for each column.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> gh.plot.histograms(pd.DataFrame({"step": [120.5, 40.2, 900.1]})).get_ylabel()
    'Density'
    """
    rows, drawn = read(data, animal, rough=True), []
    for name in _columns(rows, columns):
        x, labels = _values(rows, name)
        x = x[~np.isnan(x)]
        support = "category" if labels else _support(x, rows.is_angle(name), log)
        zeros = (x == 0) & log & (support == "positive")
        notes = [f"{percent(zeros.mean())} exactly 0 not shown"] if zeros.any() else []
        drawn.append((name, histogram(x[~zeros], len(x), support, bins, log), labels, notes))
    panels = Panels(ax, len(drawn))
    for each, (name, bars, labels, notes) in zip(panels.axes, drawn, strict=True):
        bars.draw(each)
        for bar in each.containers[-1]:
            bar.set_facecolor("#999999")
        each.set_xlabel(literal(rows.label(name)))
        remark(each, [*notes, *bars.left_out])
        if labels:
            name_ticks(each.xaxis, labels)
    panels.caption(rows.provenance)
    return panels.result()


def autocorrelation(
    data: Plotted,
    columns: Names = None,
    *,
    lags: int | None = None,
    animal: Animals = None,
    ax: GivenAxes = None,
) -> Any:
    """The `autocorrelation_table` as spikes, over the 95% band of independent values.

    Parameters
    ----------
    data
        A fit, or a table such as `prepare` or `Fit.annotate` gives.
    columns
        One name or several. By default, a fit's streams, or ``step`` and ``angle``.
    lags
        The longest lag, in rows. By default, enough to show a daily cycle.
    animal
        The ``id`` of one animal, or of several. By default, all.
    ax
        The axes to draw on, one for each panel. By default, those of a new figure.

    Returns
    -------
    Axes or numpy.ndarray
        A panel for each column.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> gh.plot.autocorrelation(pd.DataFrame({"step": [1.0, 5.0] * 10})).get_xlabel()
    'Lag (rows)'
    """
    rows = read(data, animal, rough=True)
    tables = {name: correlations(rows, name, lags) for name in _columns(rows, columns)}
    panels = Panels(ax, len(tables))
    for each, (name, table) in zip(panels.axes, tables.items(), strict=True):
        draw_correlations(each, rows, table)
        set_title(each, f"{name} (circular)" if rows.is_angle(name) else name)
    panels.caption(rows.provenance)
    return panels.result()


def autocorrelation_table(
    data: Plotted, columns: Names = None, *, lags: int | None = None, animal: Animals = None
) -> pd.DataFrame:
    """The correlation of each column with itself some rows later.

    No pair spans two animals or segments, and missing values keep their place. Angles are
    correlated through the sines of their deviations from the mean direction.

    Parameters
    ----------
    data
        A fit, or a table such as `prepare` or `Fit.annotate` gives.
    columns
        One name or several. By default, a fit's streams, or ``step`` and ``angle``.
    lags
        The longest lag, in rows. By default, enough to show a daily cycle.
    animal
        The ``id`` of one animal, or of several. By default, all.

    Returns
    -------
    DataFrame
        By `column` and `lag`: the `correlation`, from so many `pairs`. That of independent values
        stays within plus or minus `limit` 95% of the time.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> table = pd.DataFrame({"step": [1.0, 5.0] * 10})
    >>> gh.plot.autocorrelation_table(table, lags=2)["correlation"].tolist()
    [-1.0, 1.0]
    """
    rows = read(data, animal, rough=True)
    tables = [correlations(rows, name, lags) for name in _columns(rows, columns)]
    return pd.concat(tables, ignore_index=True)


def correlations(rows: PlottedRows, column: str, lags: int | None) -> pd.DataFrame:
    """One column's part of the `autocorrelation_table`."""
    x = rows.numbers(column)
    seen = ~np.isnan(x)
    if rows.is_angle(column):
        x = np.sin(x - np.angle(np.exp(1j * x[seen]).sum()))
    else:
        x = x - (x[seen].mean() if seen.any() else 0.0)
    found, pairs = autocorrelations(x, rows.runs, _lags(rows, lags))
    limit = _Z_95 / np.sqrt(np.where(np.isnan(found), np.nan, pairs))
    columns = {"lag": np.arange(len(found)) + 1, "correlation": found, "pairs": pairs}
    return pd.DataFrame({"column": column, **columns, "limit": limit})


def draw_correlations(ax: Axes, rows: PlottedRows, table: pd.DataFrame) -> None:
    """Spikes over the band."""
    lag, limit = table["lag"].to_numpy(), np.repeat(table["limit"].to_numpy(), 2)
    sides = np.repeat(lag, 2) + np.tile([-0.5, 0.5], len(lag))
    ax.fill_between(sides, -limit, limit, color=PALE, linewidth=0)
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.vlines(lag, 0, table["correlation"], color=INK, linewidth=min(1.4, 55 / len(lag)))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlim(0, len(lag) + 0.5)
    ax.set_xlabel(f"Lag (steps of {duration(rows.interval)})" if rows.interval else "Lag (rows)")
    ax.set_ylabel("Autocorrelation")
    if table["correlation"].isna().all():
        ax.set_ylim(-1, 1)
        remark(ax, ["too few or equal values"])


def _lags(rows: PlottedRows, lags: int | None) -> int:
    if lags is None:
        two_days = 2.1 * 86400 / rows.interval if rows.interval else 0  # to show a daily cycle
        usual = max(two_days, 30) if two_days <= 110 else 40
        return max(int(min(usual, np.bincount(rows.runs).max() // 3)), 1)
    if not isinstance(lags, int | np.integer) or not 0 < lags < len(rows):
        raise GeohmmError(f"lags= is a whole number from 1 to {len(rows) - 1:,}, not {lags!r}.")
    return int(lags)


def _columns(rows: PlottedRows, columns: Names) -> list[str]:
    if columns is not None:
        return choose("column", columns, list(rows.table.columns), "columns=")
    if rows.result is not None:
        streams = setup_of(rows.result).structure.streams
        steps = rows.result.steps
        return [input_name(c, rows.table, steps) for stream in streams for c in stream.columns]
    usual = [name for name in ("step", "angle") if name in rows.table]
    if not usual:
        raise GeohmmError(
            "The table has no column 'step' or 'angle'. Make them with gh.prepare(tracks), or name "
            "the columns to draw."
        )
    return usual


def _values(rows: PlottedRows, column: str) -> tuple[Floats, list[Any]]:
    """A column as numbers; for labels, their positions in the list that comes with them."""
    values, labels = rows.table[column], []
    if values.isna().all():
        raise GeohmmError(f"The column {column!r} has no values here. Choose another.")
    if values.dtype.kind == "O" and values.nunique() <= _MOST_LABELS:
        factor = pd.Categorical(values).remove_unused_categories()
        x, labels = np.where(factor.codes < 0, np.nan, factor.codes), list(factor.categories)
    else:
        x = wrap(rows.numbers(column)) if rows.is_angle(column) else rows.numbers(column)
    return x, labels


def _support(x: Floats, is_angle: bool, log: bool) -> str:
    if is_angle:
        return "circle"
    if (x < 0).any():
        return "real"
    return "count" if (x == np.round(x)).all() and x.max() < 200 and not log else "positive"
