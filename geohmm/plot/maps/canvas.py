"""The sheet that a map is drawn on: its projection, its limits, and the way onto it and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import ArrayLike

from geohmm._errors import GeohmmError, counted, warn
from geohmm._types import Floats
from geohmm.covariates.frames import WGS84, transformer
from geohmm.plot.panels import GivenAxes, Panels, discarding, new_figure
from geohmm.tracks import Surface

_WIDEST_REGION = np.radians(65)  # from the centre; beyond it the map is of the world
_MARGIN = 0.06


def on_earth(crs: pyproj.CRS | None) -> bool:
    """Whether coordinates in a CRS can be placed on the globe."""
    return crs is not None and crs.geodetic_crs is not None


def transform(x: Floats, y: Floats, source: Any, target: Any) -> tuple[Floats, Floats]:
    """Points in another CRS, NaN where they have no place in it."""
    if not on_earth(source) or not on_earth(target) or source.srs == target.srs:
        return np.asarray(x, float), np.asarray(y, float)
    if WGS84.srs not in (source.srs, target.srs):
        # Cartopy's projections name no datum, so going straight there would skip the datum shift.
        return transform(*transform(x, y, source, WGS84), WGS84, target)
    # Lists, because pyproj takes an array of one element for a scalar.
    across, up = (np.ravel(v) if np.size(v) > 1 else np.ravel(v).tolist() for v in (x, y))
    moved: Floats = np.array(transformer(source.srs, target.srs).transform(across, up))
    moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
    return moved[0].reshape(np.shape(x)), moved[1].reshape(np.shape(x))


def around(longitude: Any, centre: float) -> Floats:
    """Longitudes within half a turn of a centre."""
    return longitude - 360 * np.round((longitude - centre) / 360)


def middle_longitude(longitude: Floats) -> float:
    """Opposite the widest stretch of longitude that holds no point, so that the track is whole."""
    ordered = np.unique(np.round(longitude[np.isfinite(longitude)] % 360, 2))
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(around(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 0))


@dataclass(frozen=True)
class Canvas:
    """Axes whose data coordinates are in `crs`. Plain longitudes lie about `meridian`."""

    panels: Panels
    crs: Any
    meridian: float | None = None

    @property
    def ax(self) -> Any:
        """The map's axes."""
        return self.panels.axes[0]

    @property
    def projected(self) -> bool:
        """Whether the axes are cartopy's."""
        return hasattr(self.ax, "projection")

    def place(self, x: Floats, y: Floats, crs: Any) -> tuple[Floats, Floats]:
        """Points in the coordinates of the axes."""
        x, y = transform(x, y, crs, self.crs)
        return (x if self.meridian is None else around(x, self.meridian)), y

    def pixels(self, most: int, margin: float = 0.0) -> tuple[Floats, Floats]:
        """The centres of an image's pixels over the view, bottom row first; NaN off the globe."""
        (left, right), (bottom, top) = self.ax.get_xlim(), self.ax.get_ylim()
        size = max(right - left, top - bottom) / most
        axes = []
        for low, high in ((left, right), (bottom, top)):
            count = max(round((high - low) / size), 2)
            shares = (np.arange(count) + 0.5) / count * (1 + 2 * margin) - margin
            axes.append(low + shares * (high - low))
        x, y = np.meshgrid(*axes)
        if self.projected:
            outline = self.ax.projection.domain
            if not outline.contains(shapely.box(x.min(), y.min(), x.max(), y.max())):
                x[~shapely.contains_xy(outline, x, y)] = np.nan
        return x, y

    def show(self, image: ArrayLike, **style: Any) -> Any:
        """An image that was sampled at `pixels`, under the tracks."""
        extent = (*self.ax.get_xlim(), *self.ax.get_ylim())
        style |= {"origin": "lower", "extent": extent, "aspect": self.ax.get_aspect()}
        return self.ax.imshow(image, **style)


def open_canvas(
    points: Floats, crs: Any, projection: Any, extent: Sequence[float] | None, ax: GivenAxes
) -> Canvas:
    """Axes for points in `crs`, with limits that hold them all or the `extent`."""
    if ax is not None and projection is not None:
        raise GeohmmError("Pass ax= or projection=, not both: axes have their own projection.")
    if not on_earth(crs) and (projection is not None or hasattr(ax, "projection")):
        raise GeohmmError(
            "These tracks have no CRS, so they cannot be projected. Use plain axes, or give them "
            "theirs, as in gh.read_tracks(..., crs='EPSG:32633')."
        )
    x, y = points if extent is None else _outline(extent, crs)
    if ax is None:
        panels = _new_map(_projection(x, y, crs, projection) if on_earth(crs) else None)
    else:
        panels = Panels(ax, 1)
    own = getattr(panels.axes[0], "projection", None)
    plain_degrees = own is None and on_earth(crs) and crs.is_geographic
    canvas = Canvas(panels, own or crs, middle_longitude(x) if plain_degrees else None)
    with discarding(panels):
        _set_view(canvas, *canvas.place(x, y, crs), 0.0 if extent is not None else _MARGIN)
    return canvas


def _outline(extent: Sequence[float] | None, crs: Any) -> tuple[Floats, Floats]:
    """Points over a rectangle in `crs`."""
    box = np.asarray(extent)
    if box.shape == (4,) and box.dtype.kind in "iuf" and np.isfinite(box).all():
        west, east, south, north = box.astype(float)
        degrees = on_earth(crs) and crs.is_geographic
        east += 360 * (degrees and east < west)
        if west < east and south < north and not (degrees and max(-south, north) > 90):
            x, y = np.meshgrid(np.linspace(west, east, 41), np.linspace(south, north, 41))
            return x.ravel(), y.ravel()
    raise GeohmmError(
        f"extent= is (west, east, south, north) in the coordinates of the tracks, not {extent!r}."
    )


def _projection(x: Floats, y: Floats, crs: Any, given: Any) -> Any:
    """By default an equal-area projection centred on the points, in which no seam is near."""
    from cartopy import crs as ccrs

    if given is not None:
        if not isinstance(given, ccrs.Projection):
            raise GeohmmError(
                f"projection= takes one of cartopy's, such as cartopy.crs.UTM(30), not {given!r}."
            )
        return given
    known = np.flatnonzero(np.isfinite(x + y))
    extremes = [pick(v[known]) for v in (x, y) for pick in (np.argmin, np.argmax)]
    some = known[np.r_[np.arange(0, len(known), 1 + len(known) // 20_000), extremes]]
    longitude, latitude = transform(x[some], y[some], crs, WGS84)
    if not np.isfinite(longitude).any() or np.nanmax(np.abs(latitude)) > 90:
        raise GeohmmError(f"The coordinates do not fit their CRS, {crs.name}. Set the right one.")
    lon, lat = np.radians([longitude, latitude])[:, np.isfinite(longitude)]
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    centre = (points.min(axis=1) + points.max(axis=1)) / 2
    centre /= np.linalg.norm(centre) or 1.0
    if (centre @ points).min() < np.cos(_WIDEST_REGION):
        return ccrs.EqualEarth(central_longitude=round(middle_longitude(longitude)))
    middle = np.degrees([np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])])
    if abs(middle[1]) > 80 and np.ptp(around(longitude, middle_longitude(longitude))) > 180:
        middle = np.array([0, np.copysign(90, middle[1])])  # the familiar view of a pole
    return ccrs.LambertAzimuthalEqualArea(*map(float, middle.round(3)))


def _new_map(projection: Any) -> Panels:
    figure = new_figure(6.4, 6.0, "compressed")
    panels = Panels(figure.add_subplot(projection=projection), 1)
    panels.own = True
    return panels


def _set_view(canvas: Canvas, x: Floats, y: Floats, margin: float) -> None:
    ax, bounds = canvas.ax, np.array([[-np.inf, np.inf]] * 2)
    if canvas.projected:
        bounds = np.array([ax.projection.x_limits, ax.projection.y_limits])
    inside = (bounds[0, 0] <= x) & (x <= bounds[0, 1]) & (bounds[1, 0] <= y) & (y <= bounds[1, 1])
    if not inside.any():
        raise GeohmmError("No position lies within the projection. Leave projection= and ax= out.")
    if margin and not inside.all():
        warn(f"Left out {counted(int((~inside).sum()), 'position')} beyond the projection's edge.")
    low, high = (np.array([pick(x[inside]), pick(y[inside])]) for pick in (np.min, np.max))
    aspect = 1.0
    if canvas.meridian is not None:
        aspect = 1 / max(np.cos(np.radians(low[1] + high[1]) / 2), 0.1)
    half = (high - low) * (0.5 + margin) * [1, aspect]
    if margin:
        # A straight track still gets a map with some breadth, and a still animal one with size.
        degrees = canvas.meridian is not None or bounds[0, 1] <= 360
        half = np.maximum(half, 0.45 * half.max() or (0.001 if degrees else 100.0))
    limits = ((low + high) / 2)[:, None] + (half / [1, aspect])[:, None] * [-1, 1]
    limits = limits.clip(bounds[:, :1], bounds[:, 1:])
    ax.set(xlim=limits[0], ylim=limits[1], aspect=aspect)
    if canvas.panels.own:
        width, height = np.ptp(limits, axis=1) * [1, aspect]
        scale = min(5.9 / width, 5.4 / height)
        ax.figure.set_size_inches(max(scale * width + 0.9, 4.2), scale * height + 0.85)


def metres_per_unit(canvas: Canvas) -> float | None:
    """The scale along the x axis, if it holds within 5% in all directions over the whole view."""
    x, y = canvas.pixels(5)
    step = np.ptp(canvas.ax.get_xlim()) / 1000
    start, globe = transform(x, y, canvas.crs, WGS84), Surface(WGS84)
    moves = [(step, 0.0), (0.0, step / canvas.ax.get_aspect())]
    ends = [transform(x + dx, y + dy, canvas.crs, WGS84) for dx, dy in moves]
    scales = np.array([globe.measure(*start, *end)[0] / step for end in ends])
    middle = float(np.median(scales[0]))
    return middle if (np.abs(scales / middle - 1) < 0.05).all() else None
