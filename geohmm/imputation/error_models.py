"""How far each fix may lie from the animal: known errors, Argos ellipses and Argos classes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, counted, listing, unknown
from geohmm.engine.jit import Floats
from geohmm.imputation.estimation import Scale

# The distance in metres that held 68% of Argos fixes of each class from five species of seal at
# sea (Costa et al. 2010, doi:10.1371/journal.pone.0008677).
_RADIUS_68 = {"3": 490, "2": 1010, "1": 1200, "0": 4180, "A": 6190, "B": 10280}
# Errors are two to three times larger in longitude than in latitude (Boyd and Brightsmith 2013,
# doi:10.1371/journal.pone.0063051). At two, the 68% distance is this many east-west sds.
_RADIUS_IN_SDS = 1.147
ARGOS_SD = {
    "G": (50.0, 50.0),  # half of the 100 m that the Argos manual gives as the limit for GPS
    **{
        name: (float(round(radius / _RADIUS_IN_SDS)), float(round(radius / _RADIUS_IN_SDS / 2)))
        for name, radius in _RADIUS_68.items()
    },
}
INVALID_CLASS = "Z"
# Some archives store the lettered classes as numbers.
_NUMBERED_CLASSES = {"-1": "A", "-2": "B", "-3": "Z", "-9": "Z", "GPS": "G"}
_POOR_CLASSES = ("0", "A", "B")
_WIDEST_BOUNDS = (0.1, 1e6)
_USUAL_EXTRA_SD = 300.0


def _column(fixes: pd.DataFrame, name: str) -> Any:
    if name not in fixes.columns:
        raise unknown("error column", name, fixes.columns)
    return fixes[name]


def _numbers(fixes: pd.DataFrame, name: str, *, signed: bool = False) -> Floats:
    """A column as floats, with NaN where it is empty."""
    column = _column(fixes, name)
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unread = column[np.isnan(values)].dropna().astype(str).str.strip()
    wrong = [*unread[unread != ""], *values[np.isinf(values) | ((values < 0) & (not signed))]]
    if wrong:
        raise GeohmmError(
            f"The error column {name!r} must hold {'degrees' if signed else 'metres, 0 or more'}, "
            f"but has {counted(len(wrong), 'value')} such as {str(wrong[0])!r}. Leave it empty "
            "where the error is unknown."
        )
    return np.asarray(values)


@dataclass(frozen=True)
class ErrorSD:
    """Known errors: columns of standard deviations in metres, along the x and y axes.

    For longitude and latitude the axes are east and north. One column serves both. Zero is an
    exact fix, and an empty cell leaves the fix to the next error model in a list.

    >>> error = ErrorSD("sd_x", "sd_y")
    """

    x_column: str
    y_column: str | None = None

    def _sds(self, fixes: pd.DataFrame) -> Floats:
        """The sd of each fix in metres along x and along y; NaN where unknown."""
        names = (self.x_column, self.y_column or self.x_column)
        return np.column_stack([_numbers(fixes, name) for name in names])


@dataclass(frozen=True)
class ErrorEllipse:
    """Argos error ellipses, from three columns.

    The semi-axes are in metres and are sqrt(2) standard deviations long; the orientation of the
    major axis is in degrees clockwise from true north. An ellipse with a zero or missing value
    leaves its fix to the next error model in a list.

    Argos ellipses are often too narrow, and the walk then mistakes noise for frantic movement. So
    an extra error, the same in every direction, can be estimated per animal. With ``widen="auto"``
    that is done, with a warning, only where the fixes demand it; True and False decide for every
    animal. Circles, the custom for GPS fixes in these columns, are never widened.

    >>> error = ErrorEllipse("semi_major", "semi_minor", "orientation")
    """

    semi_major: str
    semi_minor: str
    orientation: str
    _: KW_ONLY
    widen: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.widen not in (True, False, "auto"):
            raise GeohmmError(f"widen is True, False or 'auto'; got {self.widen!r}.")

    def _sds(self, fixes: pd.DataFrame) -> Floats:
        """The sd of each fix in metres along the major and the minor axis; NaN where unknown."""
        axes = np.column_stack([_numbers(fixes, self.semi_major), _numbers(fixes, self.semi_minor)])
        oriented = np.isfinite(_numbers(fixes, self.orientation, signed=True))
        usable = (axes > 0).all(axis=1) & (oriented | (axes[:, 0] == axes[:, 1]))
        return np.where(usable[:, None], axes / np.sqrt(2), np.nan)

    def _directions(self, fixes: pd.DataFrame) -> Floats:
        """The major and the minor axis of each fix, as (east, north) unit vectors."""
        bearing = np.radians(np.nan_to_num(_numbers(fixes, self.orientation, signed=True)))
        sin, cos = np.sin(bearing), np.cos(bearing)
        return np.column_stack([sin, cos, cos, -sin]).reshape(-1, 2, 2)

    def _scales(self) -> list[Scale]:
        """The sd of the extra error, if it is to be estimated."""
        extra = Scale("extra_sd", _USUAL_EXTRA_SD, *_WIDEST_BOUNDS, 3.0, self.widen == "auto")
        return [extra] if self.widen else []


@dataclass(frozen=True)
class ArgosClass:
    """Errors by Argos location class: 3, 2, 1, 0, A, B, and G for GPS. Class Z is dropped.

    Parameters
    ----------
    column
        The column of classes. An empty cell leaves the fix to the next error model in a list.
    sd
        Standard deviations in metres that replace the published ones or add a class: by class,
        one number or an (east, north) pair.
    estimate
        The classes whose errors are estimated, per animal. By default 0, A and B, for which
        Argos promises nothing, unless `sd` gives them.
    bounds
        By class, (lower, upper) limits in metres on an estimate; None is no limit. By default
        classes 0, A and B are no better than class 1. A class named here is estimated.
    prior_sd
        The sd of a normal prior that ties the log of an estimate to the published value, which
        steadies a class with few fixes. None gives plain maximum likelihood.

    >>> ArgosClass("lc", sd={"G": 20}).standard_deviations["G"]
    (20.0, 20.0)
    """

    column: str
    _: KW_ONLY
    sd: Mapping[Any, Any] = field(default_factory=dict)
    estimate: Sequence[Any] | None = None
    bounds: Mapping[Any, tuple[float | None, float | None]] = field(default_factory=dict)
    prior_sd: float | None = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.sd, Mapping) and isinstance(self.bounds, Mapping)):
            raise GeohmmError(
                'sd and bounds are dicts by class, as in sd={"3": 250}, bounds={"B": (500, 9000)}.'
            )
        if not isinstance(self.estimate, Sequence | None):
            raise GeohmmError(
                f'estimate lists classes, as in ["A", "B"], or [] for none; got {self.estimate!r}.'
            )
        if self.prior_sd is not None and not self.prior_sd > 0:
            raise GeohmmError(f"prior_sd must be above 0, or None; got {self.prior_sd!r}.")
        self._scales()

    @property
    def standard_deviations(self) -> dict[str, tuple[float, float]]:
        """The (east, north) sd in metres of each class, before any estimation."""
        return ARGOS_SD | {_class(name): _sd_pair(name, sd) for name, sd in self.sd.items()}

    @property
    def _estimated(self) -> list[str]:
        """The classes whose errors are estimated."""
        given = {_class(name) for name in self.sd}
        default = [name for name in _POOR_CLASSES if name not in given]
        names = [*(default if self.estimate is None else self.estimate), *self.bounds]
        return list(dict.fromkeys(map(_class, names)))

    def _classes(self, fixes: pd.DataFrame) -> Any:
        """The class of each fix as an array of text, with "" where there is none."""
        codes, values = pd.factorize(_column(fixes, self.column))
        names = [_class(value) for value in values]
        strange = set(names) - {*self.standard_deviations, INVALID_CLASS, ""}
        if strange:
            raise GeohmmError(
                f"Column {self.column!r} holds {listing(sorted(strange))}, which Argos does not "
                f"use as classes ({listing(ARGOS_SD)}, Z). Name the right column, or give their "
                f"errors in metres: gh.ArgosClass({self.column!r}, sd={{{min(strange)!r}: 100}})."
            )
        return np.array([*names, ""])[codes]

    def _sds(self, fixes: pd.DataFrame) -> Floats:
        """The east and north sd of each fix in metres, before any estimation; NaN where unknown."""
        table = pd.DataFrame(self.standard_deviations).T
        return np.asarray(table.reindex(self._classes(fixes)), dtype=float)

    def _scales(self) -> list[Scale]:
        """The east and the north sd of each estimated class, in turn."""
        sds, scales = self.standard_deviations, []
        for name in self._estimated:
            if name not in sds:
                raise unknown("Argos class", name, sds)
            for axis, label in enumerate(("sd_x", "sd_y")):
                lower, upper = self._limits(name, axis)
                usual = float(np.clip(sds[name][axis], lower, upper))
                scales.append(Scale(f"{label}[{name}]", usual, lower, upper, self.prior_sd))
        return scales

    def _limits(self, name: str, axis: int) -> tuple[float, float]:
        given: dict[str, Any] = {_class(key): pair for key, pair in self.bounds.items()}
        if name not in given:
            floor = self.standard_deviations["1"][axis] if name in _POOR_CLASSES else 0.0
            return max(floor, _WIDEST_BOUNDS[0]), _WIDEST_BOUNDS[1]
        if np.shape(given[name]) == (2,):
            lower, upper = given[name]
            lower, upper = lower or _WIDEST_BOUNDS[0], _WIDEST_BOUNDS[1] if upper is None else upper
            if 0 < lower < upper:
                return float(lower), float(min(upper, _WIDEST_BOUNDS[1]))
        raise GeohmmError(
            f"The bounds of class {name} must be (lower, upper) in metres with lower below upper; "
            f"got {given[name]!r}. To fix a class, use sd={{{name!r}: metres}}."
        )


def _class(value: object) -> str:
    """A class as its usual text, whether it was stored as 3, 3.0, "3.0", "b" or -2."""
    text = str(value).strip().upper().removesuffix(".0")
    return _NUMBERED_CLASSES.get(text, text)


def _sd_pair(name: object, sd: Any) -> tuple[float, float]:
    pair = list(sd) if np.shape(sd) == (2,) else [sd, sd]
    if _class(name) == INVALID_CLASS:
        raise GeohmmError("Class Z marks a failed fix and is always dropped; take it out of sd.")
    if not all(isinstance(value, Real) and 0 <= float(value) < np.inf for value in pair):
        raise GeohmmError(
            f"The sd of class {name} must be metres, or an (east, north) pair of them; got {sd!r}."
        )
    return float(pair[0]), float(pair[1])
