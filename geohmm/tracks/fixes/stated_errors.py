"""The location error that a table states for each fix, under standard names."""

import numpy as np
import pandas as pd

from geohmm.tracks.fixes.quality import (
    ARGOS_CLASSES,
    SEMI_MAJOR,
    SEMI_MINOR,
    argos_class_ranks,
    argos_rows,
    dilution,
    first_number,
    gps_rows,
    plain_columns,
    sensor_is,
)

_ORIENTATION = "argosorientation errorellipseorientation ellipseorientation orientation eor"
_RADIUS = (
    "locationerrornumerical eobshorizontalaccuracyestimate horizontalaccuracyestimate "
    "gpshorizontalerror horizontalerror horizontalaccuracy haccuracy haccuracym accuracy "
    "argoserrorradius errorradius"
)
_METRES_PER_DOP = 10.0  # the radial error of a usual collar at a dilution of 1
# The kinds of fix that say no more than what made them, and the words for each in a sensor column.
LIGHT = ".*geolocator.*|gls|gpe|3886361"
_SOURCES = {"RADIO": "radio.*|vhf|673", "LIGHT": LIGHT}


def stated_errors(fixes: pd.DataFrame) -> pd.DataFrame:
    """What each fix says of its error; missing where it says nothing.

    The columns are an ellipse (``semi_major``, ``semi_minor``, ``orientation``), ``sd_x`` and
    ``sd_y`` in metres, and ``class``: an Argos class, ``G`` for Fastloc and for GPS among Argos
    fixes, ``COLLAR`` for other GPS, ``RADIO`` or ``LIGHT``.
    """
    argos, gps, ranks = argos_rows(fixes), gps_rows(fixes), argos_class_ranks(fixes)
    sources = {name: sensor_is(fixes, words) for name, words in _SOURCES.items()}
    # Beside Argos fixes, a position that was typed in ("User") is not one of the tag's.
    sources["G" if argos.any() or sensor_is(fixes, "fast.*").any() else "COLLAR"] = (
        gps & ~sensor_is(fixes, "user")
    )
    kinds = np.select(list(sources.values()), list(sources), "").astype(object)
    classed = ~np.isnan(ranks)
    kinds[classed] = np.array(ARGOS_CLASSES)[ranks[classed].astype(int)]
    # A class is calibrated on animals, so it beats Argos's radius. Argos's dilution is not GPS's.
    radius = np.where(classed, np.nan, first_number(fixes, _RADIUS))
    radius = np.where(np.isnan(radius) & ~argos, _METRES_PER_DOP * dilution(fixes), radius)
    sd_x = first_number(fixes, "sdx xsd")
    sds = {
        "sd_x": sd_x,
        "sd_y": np.where(np.isnan(sd_x), np.nan, first_number(fixes, "sdy ysd sdx xsd")),
    }
    columns = {name: np.where(np.isnan(sd), radius / np.sqrt(2), sd) for name, sd in sds.items()}
    ellipse = {
        "semi_major": first_number(fixes, f"argossemimajor {SEMI_MAJOR}"),
        "semi_minor": first_number(fixes, f"argossemiminor {SEMI_MINOR}"),
        "orientation": _orientation(fixes),
    }
    return pd.DataFrame(ellipse | columns | {"class": kinds}).replace(np.inf, np.nan)


def _orientation(fixes: pd.DataFrame) -> pd.Series:
    values = next(iter(plain_columns(fixes, _ORIENTATION)), pd.Series(np.nan, fixes.index))
    return pd.to_numeric(values, errors="coerce").astype(float).reset_index(drop=True)
