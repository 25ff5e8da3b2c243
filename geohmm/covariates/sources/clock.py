"""Covariates from the clock and the sun."""

import zoneinfo

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, reading
from geohmm._types import DAY, HOUR, Floats
from geohmm.covariates.cubes.calendars import days_into_year
from geohmm.covariates.frames import globe
from geohmm.covariates.source import (
    Places,
    Reader,
    Reading,
    Source,
    as_datetimes,
    as_nanoseconds,
    choice,
)
from geohmm.tracks import Surface

_UNITS = {
    "hour": "h",
    "solar_hour": "h",
    "day_of_year": "d",
    "sun_altitude": "degrees",
    "elapsed_days": "d",
}
_NOON_OF_2000 = 10957.5  # days since 1970


class Time(Source):
    """A covariate from the time of each row.

    Parameters
    ----------
    kind
        ``"hour"``: of the day, from 0 to 24, with its fraction. ``"solar_hour"``: the same on a
        sundial at the fix, so that the sun is highest at 12. ``"day_of_year"``: 1.0 as the year
        begins, with its fraction. ``"sun_altitude"``: degrees above the horizon, without
        refraction. ``"elapsed_days"``: since the animal's first row.
    timezone
        The zone of ``"hour"`` and ``"day_of_year"``, such as ``"Africa/Nairobi"``. By default, UTC.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> time = pd.date_range("2024-05-01 06:00", periods=3, freq="30min")
    >>> track = pd.DataFrame({"time": time, "x": [500, 800, 900], "y": 0})
    >>> gh.prepare(track, {"hour": gh.Time("hour")})["hour"].tolist()
    [6.0, 6.5, 7.0]
    """

    def __init__(self, kind: str, *, timezone: str | None = None) -> None:
        self.kind, self.timezone = choice("kind", kind, _UNITS), timezone
        self.positional = kind in ("solar_hour", "sun_altitude")
        self.period = 24.0 if kind in ("hour", "solar_hour") else None
        try:
            pd.Timestamp(0, tz=timezone)
        except (zoneinfo.ZoneInfoNotFoundError, KeyError, TypeError, ValueError):
            raise GeohmmError(
                f"Unknown time zone {timezone!r}. Use a name such as 'Africa/Nairobi'."
            ) from None

    def bind(self, surface: Surface, cached: bool = False) -> Reader:
        earth = globe(surface) if self.positional else None
        if earth is not None and not earth.own.geographic:
            raise GeohmmError(
                f"{self.kind!r} depends on longitude and latitude, but the tracks have no CRS. "
                f"Give them one, as in {reading(crs='EPSG:32633')}, or use 'hour'."
            )

        def read(places: Places) -> Reading:
            if earth is None:
                values = self._by_clock(places)
            else:
                hour, altitude = sun(places.when(), *earth.into(places.x, places.y))
                values = hour if self.kind == "solar_hour" else altitude
            return Reading({"": values}, units={"": _UNITS[self.kind]})

        return read

    def _by_clock(self, places: Places) -> Floats:
        time = places.when()
        if self.kind == "elapsed_days":
            assert places.origin is not None
            return (time - places.origin) / DAY
        if self.timezone is not None:
            local = pd.DatetimeIndex(as_datetimes(time), tz="UTC").tz_convert(self.timezone)
            time = as_nanoseconds(local.tz_localize(None))
        return time % DAY / HOUR if self.kind == "hour" else 1 + days_into_year(time)

    def __repr__(self) -> str:
        return f"Time({self.kind!r})"


def sun(time: Floats, longitude: Floats, latitude: Floats) -> tuple[Floats, Floats]:
    """Apparent solar time in hours and the sun's altitude in degrees, from its mean orbit."""
    days = time / DAY - _NOON_OF_2000
    mean_longitude = 280.460 + 0.9856474 * days
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt = np.radians(23.439 - 4e-7 * days)
    ascension = np.degrees(np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic)))
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    hour = (time % DAY / HOUR + (longitude + mean_longitude - ascension) / 15) % 24
    north, from_noon = np.radians(latitude), np.radians(15 * (hour - 12))
    height = np.sin(north) * np.sin(declination)
    height += np.cos(north) * np.cos(declination) * np.cos(from_noon)
    return hour, np.degrees(np.arcsin(np.clip(height, -1, 1)))
