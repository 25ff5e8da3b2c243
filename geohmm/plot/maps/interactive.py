"""A map to pan and zoom in a notebook."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xyzservices

from geohmm._errors import GeohmmError, warn
from geohmm._types import Floats, Integers
from geohmm.covariates.frames import WGS84
from geohmm.plot.maps.canvas import around, middle_longitude, on_earth, transform
from geohmm.plot.maps.paths import placed_rows
from geohmm.plot.maps.track_maps import coloring
from geohmm.plot.maps.webtiles import credit, tile_provider
from geohmm.plot.panels import GREY, INK, Colors
from geohmm.plot.plotted_rows import Animals, Plotted, PlottedRows
from geohmm.simulation.layout import Moment

_MOST_FIXES = 50_000


def explore(
    data: Plotted,
    *,
    animal: Animals = None,
    start: Moment = None,
    end: Moment = None,
    tiles: str | xyzservices.TileProvider | None = None,
    colors: Colors = None,
    m: Any = None,
) -> Any:
    """A map to pan and zoom, with a layer for each state and a line for each bout.

    Python asks nothing of the network, but the browser that shows the map loads Leaflet, and any
    tiles, from it.

    Parameters
    ----------
    data
        A fit, what its `annotate` gives, or tracks without states, which are coloured by animal.
    animal
        The ``id`` of one animal, or of several. By default, all.
    start, end
        The first and last time to draw (UTC).
    tiles
        ``"satellite"``, ``"ocean"``, ``"streets"``, an xyzservices provider or its name, or an
        address with {z}, {x} and {y}. By default, none.
    colors
        A colour for any state, by name.
    m
        A folium map to add to.

    Returns
    -------
    folium.Map
        A notebook shows it, and its ``save`` writes a web page.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> table = pd.DataFrame({"lon": [16.0, 16.1, 16.3], "lat": [48.0, 48.1, 48.1]})
    >>> type(gh.plot.explore(table)).__name__
    'Map'
    """
    import folium

    rows, x, y = placed_rows(data, animal, start, end)
    if not on_earth(rows.table.crs):
        raise GeohmmError(
            "These tracks have no CRS, so a web map cannot place them. Use gh.plot.tracks, or give "
            "them theirs, as in gh.read_tracks(..., crs='EPSG:32633')."
        )
    provider = None if tiles is None or tiles is False else tile_provider(tiles)
    codes, shades = coloring(rows, colors)
    bouts = _bouts(rows, *transform(x, y, rows.table.crs, WGS84), codes)
    if m is None:
        m = folium.Map(tiles=None, control_scale=True, prefer_canvas=True)
        m.fit_bounds(bouts.total_bounds.reshape(2, 2)[:, ::-1].tolist(), padding=(20, 20))
    if provider is not None:
        _tile_layer(provider).add_to(m)
    layers = [*(shades or {"track": INK}).items(), ("no state", GREY)]
    for code, own in bouts.groupby("code"):
        _bout_layer(own.drop(columns="code"), *layers[code]).add_to(m)
    folium.LayerControl(collapsed=False).add_to(m)  # it serves as the legend
    return m


def _inert(text: object) -> str:
    """Text that stays text, though folium passes it through Jinja, JavaScript and HTML."""
    return "".join(c if c.isalnum() or c in " .,-_:" else f"&#{ord(c)};" for c in str(text))


def _bout_layer(bouts: gpd.GeoDataFrame, name: str, color: str) -> Any:
    import folium  # not through GeoDataFrame.explore, which takes seconds to import its classifiers

    style = {"color": color, "fillColor": color, "weight": 2.5, "opacity": 0.9, "fillOpacity": 0.9}
    return folium.GeoJson(
        bouts.to_geo_dict(),
        name=f'<span style="color:{color}">&#9632;</span> {_inert(name)}',
        style_function=lambda _: style,
        highlight_function=lambda _: {"weight": 5},
        tooltip=folium.GeoJsonTooltip(list(bouts.columns.drop("geometry"))),
        marker=folium.CircleMarker(radius=2, fill=True),
    )


def _tile_layer(provider: xyzservices.TileProvider) -> Any:
    import folium

    return folium.TileLayer(
        provider.build_url(),
        attr=_inert(credit(provider)),
        max_native_zoom=provider.get("max_zoom", 17),
        max_zoom=20,
        tms=provider.get("tms", False),
        control=False,
    )


def _bouts(
    rows: PlottedRows, longitude: Floats, latitude: Floats, codes: Integers
) -> gpd.GeoDataFrame:
    """A line for each run of one code, on to the next fix; a point where there is just one fix."""
    known = np.isfinite(longitude)
    longitude = around(longitude, middle_longitude(longitude))
    joined = rows.follows & (np.abs(np.diff(longitude)) < 180)  # false beside a missed fix
    kept, pieces = np.flatnonzero(known), np.r_[0, np.cumsum(~joined)]
    every = 1 + (len(kept) - 1) // _MOST_FIXES
    if every > 1:
        warn(
            f"A browser cannot show {len(kept):,} fixes, so 1 in {every} is drawn and short bouts "
            "are lost. Choose fewer with animal=, start= and end=; gh.plot.tracks draws them all."
        )
    kept = kept[::every]
    onward = np.r_[np.diff(pieces[kept]) == 0, False]
    firsts = np.flatnonzero(np.r_[True, ~onward[:-1] | (np.diff(codes[kept]) != 0)])
    lasts = np.r_[firsts[1:], len(kept)] - 1
    ends = lasts + onward[lasts]
    points = np.column_stack([longitude, latitude])[kept].round(6)
    shapes = [
        shapely.LineString(points[a : b + 1]) if b > a else shapely.Point(points[a])
        for a, b in zip(firsts, ends, strict=True)
    ]
    columns = _tooltips(rows, kept[firsts], kept[ends])
    return gpd.GeoDataFrame(columns | {"code": codes[kept[firsts]]}, geometry=shapes, crs=WGS84)


def _tooltips(rows: PlottedRows, firsts: Integers, ends: Integers) -> dict[str, Any]:
    columns: dict[str, Any] = {
        name: [_inert(value) for value in rows.table[name].iloc[firsts]]
        for name in ("id", "state")
        if name in rows.table
    }
    for name, at in (("from", firsts), ("to", ends)):
        if rows.time is None:
            columns[name] = [f"row {_inert(label)}" for label in rows.table.index[at]]
        else:
            columns[name] = pd.DatetimeIndex(rows.time[at]).strftime("%Y-%m-%d %H:%M:%S UTC")
    return columns
