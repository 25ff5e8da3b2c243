"""Maps of tracks coloured by state, and of smoothed tracks with their errors."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from geohmm._errors import GeohmmError
from geohmm.imputation import Smoother, error_ellipses
from geohmm.model.links import Array
from geohmm.plot.backdrop import Backdrop
from geohmm.plot.canvas import Canvas, open_canvas
from geohmm.plot.colors import PALETTE
from geohmm.plot.furniture import furnish
from geohmm.plot.panels import GREY, INK, Colors, dots, palette, stroke
from geohmm.plot.paths import draw_steps, lay_out, placed_rows
from geohmm.plot.rows import Rows
from geohmm.tracks import coordinates

_MOST_ELLIPSES = 3000
_MOST_DOTS = 50_000
_MOST_IN_LEGEND = 20
_GAP: dict[str, Any] = {"linewidth": 0.7, "linestyle": ":"}
_ERRORS = ("sd_x", "sd_y", "correlation")
_SMOOTH, _FIX_ERROR = "#332288", "#999999"  # none of the first states' colours


def tracks(
    data: Any,
    *,
    animal: Any = None,
    start: Any = None,
    end: Any = None,
    ellipses: bool = False,
    colors: Colors = None,
    linewidth: float | None = None,
    extent: Any = None,
    projection: Any = None,
    ax: Any = None,
    **backdrop: Any,
) -> Any:
    """A map of the tracks, with each step in the state of its first fix.

    Nothing is asked of the network unless `tiles` or `coastlines` need it. If they cannot be had,
    the map is drawn without them, with one warning.

    Parameters
    ----------
    data
        A fit, what its `annotate` gives, or tracks without states, which are coloured by animal.
    animal, start, end
        Draw only these animals, and only between these times.
    ellipses
        Add each position's 95% ellipse, for a pooled fit or any table with ``sd_x`` and ``sd_y``.
    extent
        West, east, south and north, in the coordinates of the tracks.
    projection, ax
        One of cartopy's projections, or axes. By default the map is equal-area and centred on the
        tracks. Plain matplotlib axes keep the tracks' own coordinates.
    **backdrop
        ``raster``: what `gh.Raster` takes, drawn in ``cmap``; of a cube, the layer at
        ``raster_time``, by default the tracks' median time. ``tiles``: ``"satellite"``,
        ``"ocean"``, ``"streets"``, an xyzservices provider or its name, or an address with {z},
        {x} and {y}. ``coastlines``: True or a scale such as ``"50m"`` for Natural Earth, or your
        own shapes. ``timeout``: the seconds to wait for a silent server.

    Examples
    --------
    >>> table = pd.DataFrame({"x": [0, 500, 900], "y": [0, 300, 200], "state": ["a", "b", "b"]})
    >>> tracks(table).get_xlabel()
    'x (map units)'
    """
    rows, x, y = placed_rows(data, animal, start, end)
    if ellipses and not {"sd_x", "sd_y"} <= set(rows.table):
        raise GeohmmError(
            "ellipses=True needs the columns sd_x and sd_y, which gh.fit_imputations and a "
            "smoother's predict give. Leave it out."
        )
    (codes, shades), under = coloring(rows, colors), Backdrop.of(rows, **backdrop)
    known = np.isfinite(x + y)
    canvas = open_canvas(x[known], y[known], rows.table.crs, projection, extent, ax)
    credits, width = under.draw(canvas), linewidth or _line_width(len(rows))
    named = list(shades.items()) if rows.states or 1 < len(shades) <= _MOST_IN_LEGEND else []
    entries = [(name, stroke(color, linewidth=2.2)) for name, color in named]
    if rows.states and (codes[known] < 0).any():
        entries.append(("no state", stroke(GREY, linewidth=2.2)))
    entries += _draw_lines(canvas, rows, codes, list(shades.values()) or [INK], width)
    placed = canvas.place(x, y, rows.table.crs)
    # Among very many, only the fixes that begin no line need a mark of their own.
    marked = known & ((len(rows) <= _MOST_DOTS) | ~np.r_[rows.follows & known[1:], False])
    points = (placed[0][marked], placed[1][marked], codes[marked])
    dots(canvas.ax, *points, list(shades.values()) or [INK], 2.4 * width, zorder=2.4)
    if ellipses:
        fills = np.array([*(shades.values() or [INK]), GREY])[codes]
        entries += _draw_ellipses(canvas, rows.table, fills, "95% ellipses", GREY)
    furnish(canvas, *placed, credits)
    canvas.panels.legend(entries)
    return canvas.ax


def coloring(rows: Rows, colors: Colors) -> tuple[Array, dict[str, str]]:
    """Each row's code and the colours by name: of states, or else of animals, or else none."""
    if rows.states:
        return rows.codes, palette(rows.states, colors)
    codes, names = rows.animals
    if not 1 < len(names) <= len(PALETTE):
        return np.zeros(len(rows), int), {}
    return codes, palette([str(name) for name in names], colors)


def _line_width(count: int) -> float:
    return float(np.interp(np.log10(count), [2, 3, 4, 6], [1.3, 0.9, 0.6, 0.3]))


def _draw_lines(
    canvas: Canvas, rows: Rows, codes: Array, colors: list[str], width: float
) -> list[Any]:
    steps, gaps = lay_out(canvas, rows, *coordinates(rows.table))
    draw_steps(canvas.ax, steps, codes, colors, width)
    if not len(gaps.row):
        return []
    for start in range(0, len(gaps.row), 5000):
        line = gaps.take(slice(start, start + 5000)).line()
        canvas.ax.plot(*line.T, color=GREY, zorder=2.1, gid="gaps", **_GAP)
    return [("missed fixes", stroke(GREY, **_GAP))]


def _draw_ellipses(canvas: Canvas, table: Any, fills: Any, name: str, sample: str) -> list[Any]:
    """The 95% ellipses of a table's rows, or of evenly spaced rows among very many."""
    every = 1 + (len(table) - 1) // _MOST_ELLIPSES
    table, fills = table.iloc[::every], np.broadcast_to(fills, len(table))[::every]
    errors = [table.get(column, 0.0) for column in _ERRORS]
    shapes = error_ellipses(*coordinates(table), *errors, table.crs)
    drawn = shapely.area(shapes) > 0
    if not drawn.any():
        return []
    corners = shapely.get_coordinates(shapes[drawn]).reshape(drawn.sum(), -1, 2)
    rings = np.stack(canvas.place(corners[..., 0], corners[..., 1], table.crs), axis=-1)
    jumps = np.abs(np.diff(rings[..., 0], axis=1)).max(axis=1)
    whole = jumps < 0.5 * np.ptp(rings[..., 0], axis=1)  # not torn by the edge of a world map
    shown = PolyCollection(rings[whole], facecolors=fills[drawn][whole], linewidths=0, alpha=0.16)
    shown.set(zorder=1.8, gid=name)
    canvas.ax.add_collection(shown, autolim=False)
    label = name if every == 1 else f"{name} (1 in {every:,})"
    return [(label, Patch(facecolor=sample, alpha=0.3))]


def smoothed_track(
    smoother: Any,
    interval: Any = None,
    *,
    animal: Any = None,
    start: Any = None,
    end: Any = None,
    ellipses: str | None = "track",
    extent: Any = None,
    projection: Any = None,
    ax: Any = None,
    **backdrop: Any,
) -> Any:
    """A map of ``smoother.predict(interval)`` over ``smoother.fixes``, with 95% ellipses.

    `ellipses` are those of the ``"track"``, of the ``"fixes"``, ``"both"`` or None. Fixes that
    were ruled out are crosses; they do not widen the view. The rest is as for `tracks`.

    >>> import geohmm as gh
    >>> x, y = np.random.default_rng(1).normal(size=(2, 40)).cumsum(axis=1).cumsum(axis=1) * 100
    >>> time = pd.date_range("2024-05-01", periods=40, freq="h")
    >>> smoother = gh.fit_ctcrw(pd.DataFrame({"time": time, "x": x, "y": y}), error=50)
    >>> smoothed_track(smoother, "30min").get_xlabel()
    'x (map units)'
    """
    if not isinstance(smoother, Smoother):
        raise GeohmmError(
            f"gh.plot.smoothed_track takes the result of gh.fit_ctcrw, not a "
            f"{type(smoother).__name__}. For other tracks use gh.plot.tracks."
        )
    if ellipses not in ("track", "fixes", "both", None, False):
        raise GeohmmError(f"ellipses= is 'track', 'fixes', 'both' or None, not {ellipses!r}.")
    rows, x, y = placed_rows(smoother.predict(interval), animal, start, end)
    fixes, fix_x, fix_y = placed_rows(smoother.fixes, rows.animals[1], start, end)
    under, crs = Backdrop.of(rows, **backdrop), rows.table.crs
    canvas = open_canvas(np.r_[x, fix_x], np.r_[y, fix_y], crs, projection, extent, ax)
    credits, (codes, shades) = under.draw(canvas), coloring(rows, None)
    shades = shades or {"smoothed track": _SMOOTH}
    _draw_lines(canvas, rows, codes, list(shades.values()), 1.2 * _line_width(len(rows)))
    named = shades.items() if len(shades) <= _MOST_IN_LEGEND else []
    entries = [(name, stroke(color, linewidth=2)) for name, color in named]
    placed, size = canvas.place(fix_x, fix_y, crs), 2.4 * _line_width(len(fixes))
    dots(canvas.ax, *placed, np.zeros(len(fixes), int), [INK], size, zorder=2.0)
    entries.append(("fixes", stroke(INK, marker="o", markersize=2.5, linestyle="")))
    if ellipses in ("fixes", "both"):
        entries += _draw_ellipses(canvas, fixes.table, _FIX_ERROR, "95% of a fix", _FIX_ERROR)
    if ellipses in ("track", "both"):
        fills = np.array(list(shades.values()))[codes]
        sample = _SMOOTH if len(shades) == 1 else GREY
        entries += _draw_ellipses(canvas, rows.table, fills, "95% of the track", sample)
    entries += _draw_removed(canvas, smoother.removed, fixes)
    furnish(canvas, *placed, credits)
    canvas.panels.legend(entries)
    return canvas.ax


def _draw_removed(canvas: Canvas, removed: Any, fixes: Rows) -> list[Any]:
    during = removed["time"].between(*fixes.table["time"].agg(["min", "max"]))
    removed = removed[during & removed["id"].isin(fixes.animals[1])]
    if not len(removed):
        return []
    style: dict[str, Any] = {"marker": "x", "markersize": 3, "mew": 0.6, "linestyle": ""}
    placed = canvas.place(*coordinates(removed), removed.crs)
    canvas.ax.plot(*placed, color="#BB1111", zorder=2.0, gid="removed", **style)
    return [("ruled out", stroke("#BB1111", **style))]
