"""What a table says about the quality of its fixes: flags, Argos classes and measures of error."""

import re

import numpy as np
import pandas as pd

from geohmm._types import Floats, Integers, Mask
from geohmm.tracks.parsing.headers import plain_name

ARGOS_CLASSES = ("3", "2", "1", "0", "A", "B", "Z")

_TRUE = r"true|t|1|yes\*?|y|wahr|vrai|verdadero"
_FALSE = "false|f|0|no|n|falsch|faux|falso"
_FAILED = r"no ?fix|no ?sats?|not ?enough ?sats|failed|invalid|unresolved qfp|bad fix"
# The columns in which tags and their portals disown a fix, and the values that do.
_INVALID = {
    "valid isvalid gpsvalid fixvalid validfix": f"{_FALSE}|{_FAILED}",
    "status fixstatus gpsstatus fixtype gpsfixtype gpsfixtyperaw gpsfixattempt nav": _FAILED,
    "eobsstatus": "b|c|d",
    "junkstatus": _TRUE,
    "crc lotekcrcstatustext": "fail",
}

_SURE_CLASS_COLUMNS = (
    "argoslc argosclass argoslocclass argoslocationclass argoslocquality argosquality locclass "
    "locationclass"
)
_CLASS_COLUMNS = f"{_SURE_CLASS_COLUMNS} lc locquality locationquality quality class"
# Some archives write A, B and Z as negative numbers.
_CLASS_RANK = {name.lower(): rank for rank, name in enumerate(ARGOS_CLASSES)}
_CLASS_RANK |= {"-1": 4, "-2": 5, "-3": 6, "-9": 6}
_SENSORS = "sensortype sensor sensortypeid type loctype locationtype"
_GPS, _ARGOS = r".*(gps|fastloc|gnss).*|653|user", r"argos.*|82798"  # with Movebank's ids
_ARGOS_ERRORS = "argoserrorradius argossemimajor"
SEMI_MAJOR = "errorsemimajoraxis semimajoraxis semimajor smaj"
SEMI_MINOR = "errorsemiminoraxis semiminoraxis semiminor smin"
_ERRORS = (
    "argoserrorradius errorradius locationerrornumerical eobshorizontalaccuracyestimate "
    f"horizontalaccuracy accuracy argossemimajor {SEMI_MAJOR} sdx"
)
_DOP = "gpshdop hdop gpshorizontaldilution gpsdop gpspdop gpspositionaldilution pdop dop"
_SATELLITES = (
    "gpssatellitecount satellites satellitecount satcount satsused numsats nsats sats sat "
    "numberofsatellites"
)


def plain_columns(table: pd.DataFrame, names: str) -> list[pd.Series]:
    """The columns with any of these plain names, in the order of the names."""
    columns = {plain_name(name): name for name in table.columns}
    return [table[columns[name]] for name in names.split() if name in columns]


def _words(values: pd.Series) -> tuple[np.typing.NDArray[np.intp], list[str]]:
    """Each row's place (-1 if empty) among the column's values, and those in lower case."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists and dicts
        return np.full(len(values), -1), []
    return codes, [str(value).strip().lower().removesuffix(".0") for value in distinct]


def says(table: pd.DataFrame, names: str, pattern: str) -> Mask:
    """Where any column with one of these plain names matches, in lower case."""
    found = np.zeros(len(table), dtype=bool)
    for codes, words in map(_words, plain_columns(table, names)):
        if any(fitting := [bool(re.fullmatch(pattern, word)) for word in words]):
            found |= np.array([*fitting, False])[codes]
    return found


def sensor_is(table: pd.DataFrame, pattern: str) -> Mask:
    """Where the column that names each fix's source matches."""
    return says(table, _SENSORS, pattern)


def gps_rows(table: pd.DataFrame) -> Mask:
    """The fixes that the table says are from GPS or Fastloc, or were entered by hand."""
    return sensor_is(table, _GPS)


def flagged(table: pd.DataFrame) -> Mask:
    """The rows that Movebank hides. A mark as valid overrules all three marks as an outlier."""
    marks = "algorithmmarkedoutlier importmarkedoutlier manuallymarkedoutlier"
    outlier = says(table, marks, _TRUE) & ~says(table, "manuallymarkedvalid", _TRUE)
    return outlier | says(table, "visible", _FALSE)


def marked_invalid(table: pd.DataFrame) -> Mask:
    """The fixes that the tag itself, or its maker's software, calls failed or invalid."""
    marks = [says(table, names, pattern) for names, pattern in _INVALID.items()]
    if plain_columns(table, "keybinchecksum usedtimetogetfix"):  # e-obs, without Movebank's prefix
        marks.append(says(table, "status", _INVALID["eobsstatus"]))
    return np.asarray(np.logical_or.reduce(marks))


def marked_before_deployment(table: pd.DataFrame) -> Mask:
    """The fixes that the tag took before it was put on the animal."""
    return says(table, "predeploymentdata predeployment", _TRUE)


def marked_dead(table: pd.DataFrame) -> Mask:
    """The fixes at which the tag's mortality sensor was set."""
    names = "mortality mortstatus mortalitystatus mortalityflag"
    return says(table, names, f"{_TRUE}|mortality.*|dead")


def argos_class_ranks(table: pd.DataFrame) -> Floats:
    """Each fix's place in `ARGOS_CLASSES`; NaN where it has no class, or is a GPS fix."""
    gps = gps_rows(table)
    for values in plain_columns(table, _CLASS_COLUMNS):
        codes, words = _words(values)
        ranks = np.array([*(_CLASS_RANK.get(word, np.nan) for word in words), np.nan])[codes]
        ranks[gps] = np.nan
        name = plain_name(values.name)
        stated = (sensor_is(table, _ARGOS) & ~np.isnan(ranks)).any()
        if stated or name in _SURE_CLASS_COLUMNS.split() or _look_like_classes(words, name):
            return np.asarray(ranks)
    return np.full(len(table), np.nan)


def _look_like_classes(words: list[str], name: str) -> bool:
    """Land cover of 1, 2 and 3 is no Argos class, and nor is an age class of A and B."""
    present = set(words) - {"", "g", "gps", *map(str, range(4, 16))}  # Fastloc counts satellites
    lettered, numbered = present & {"a", "b", "z", "-1", "-2"}, present & set("3210")
    telling = name.startswith(("lc", "loc")) and (present >= {"a", "b"} or present >= set("01"))
    telling &= not set(words) & set("456789")
    return bool((telling or (lettered and numbered)) and len(present - set(_CLASS_RANK)) <= 1)


def argos_rows(table: pd.DataFrame) -> Mask:
    """Which fixes are Argos locations, by their sensor, their class or Argos's own errors."""
    argos = sensor_is(table, _ARGOS) | ~np.isnan(argos_class_ranks(table))
    argos |= ~np.isnan(first_number(table, _ARGOS_ERRORS))
    # Only Argos gives ellipses that are not circles.
    argos |= first_number(table, SEMI_MAJOR) > first_number(table, SEMI_MINOR)
    return np.asarray(argos & ~gps_rows(table))


def dilution(table: pd.DataFrame) -> Floats:
    """Each fix's dilution of precision, the horizontal one if there are several; or NaN."""
    return first_number(table, _DOP)


def satellites(table: pd.DataFrame) -> Floats:
    """The number of satellites behind each fix, or NaN."""
    return first_number(table, _SATELLITES)


def error_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say how good each fix is."""
    found = plain_columns(table, f"{_ERRORS} {_DOP} {_SATELLITES}")
    if not np.isnan(argos_class_ranks(table)).all():
        found = plain_columns(table, _CLASS_COLUMNS)[:1] + found
    return [str(values.name) for values in found]


def error_measures(table: pd.DataFrame, rows: Integers) -> list[Floats]:
    """Each of the table's measures of error at some rows, most telling first. Less is better."""
    names = f"{_CLASS_COLUMNS} {_SENSORS} {_ERRORS} {SEMI_MINOR} {_DOP} {_SATELLITES}".split()
    table = table[[name for name in table if plain_name(name) in names]].iloc[rows]
    measures = [_class_rank(values) for values in plain_columns(table, _CLASS_COLUMNS)]
    measures += [_positive(values) for values in plain_columns(table, f"{_ERRORS} {_DOP}")]
    measures += [-_positive(values) for values in plain_columns(table, _SATELLITES)]
    has_gps_figures = ~np.isnan(np.fmin(dilution(table), satellites(table)))
    gps = gps_rows(table) | (has_gps_figures & ~argos_rows(table))
    if 0 < gps.sum() < len(gps):
        measures.insert(0, (~gps).astype(float))
    return [np.nan_to_num(measure, nan=np.inf) for measure in measures]


def _class_rank(values: pd.Series) -> Floats:
    """GPS ranks above every class, and no class just above Z."""
    codes, words = _words(values)
    ranks = _CLASS_RANK | {"g": -1}
    return np.array([*(ranks.get(word, 5.5) for word in words), 5.5], dtype=float)[codes]


def first_number(table: pd.DataFrame, names: str) -> Floats:
    """Each row's first positive number in the columns with these plain names, or NaN."""
    found = np.full(len(table), np.nan)
    for values in plain_columns(table, names):
        found = np.where(np.isnan(found), _positive(values), found)
    return found


def _positive(values: pd.Series) -> Floats:
    """Tags write zero or a negative number where they have no estimate."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(numbers > 0, numbers, np.nan)
