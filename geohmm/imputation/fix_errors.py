"""The error of every fix in a table, from whatever was passed as ``error=``."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError
from geohmm.engine.jit import Floats, Integers
from geohmm.imputation.error_models import INVALID_CLASS, ArgosClass, ErrorEllipse, ErrorSD
from geohmm.imputation.estimation import Scale
from geohmm.imputation.projection import LocalProjection
from geohmm.imputation.walk import Flags

ErrorModel = float | ErrorSD | ErrorEllipse | ArgosClass | None
_NEARLY_NORTH = np.cos(np.radians(15))


@dataclass(frozen=True, eq=False)
class FixErrors:
    """Two independent errors per fix, each with a known part and perhaps one to estimate."""

    directions: Floats  # fixes x 2 x 2: two vectors, each a metre long on the ground
    sds: Floats  # fixes x 2: the known part in metres; NaN where no model applies
    scale_index: Integers  # fixes x 2: k adds scales[k - 1], and 0 nothing
    scales: list[Scale]
    from_ellipse: Flags
    from_class: Flags
    invalid: Flags  # class Z

    @property
    def unknown(self) -> Flags:
        """The fixes for which no model has a value."""
        return np.asarray(np.isnan(self.sds).any(axis=1))

    @property
    def usual_vectors(self) -> Floats:
        """The two errors as vectors one sd long, before any estimation."""
        usual = np.array([0.0, *[scale.usual for scale in self.scales]])
        return np.asarray(self.directions * np.hypot(self.sds, usual[self.scale_index])[:, :, None])

    @property
    def argos(self) -> Flags:
        """The fixes whose error comes from an ellipse or a class."""
        return self.from_ellipse | self.from_class

    def take(self, rows: Integers | Flags) -> "FixErrors":
        """The errors of some fixes."""
        names = ("directions", "sds", "scale_index", "from_ellipse", "from_class", "invalid")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def in_plane(self, plane: LocalProjection, x: Floats, y: Floats) -> "FixErrors":
        """The same errors with their axes turned from the map's directions to the plane's."""
        frames = plane.grid_axes(x, y)
        if self.argos.any():
            compass = plane.compass_axes(x, y)
            # A class's error is too rough for a few degrees to matter, so it follows the grid, as
            # is the custom, unless the grid's north is far from the true one.
            upright = plane.centre is None and np.mean(compass[:, 1, 1] > _NEARLY_NORTH) > 0.95
            turned = self.from_ellipse if upright else self.argos
            frames[turned] = compass[turned]
        return replace(self, directions=self.directions @ frames)

    def scales_in_use(self, *, optional: bool) -> tuple[Integers, list[Scale]]:
        """`scale_index` and `scales` for only those that occur, with or without optional ones."""
        wanted = np.array([False, *[optional or not scale.optional for scale in self.scales]])
        index = self.scale_index * wanted[self.scale_index]
        used = np.union1d([0], index)
        return np.searchsorted(used, index), [self.scales[k - 1] for k in used[1:]]


def fix_errors(fixes: pd.DataFrame, error: Any) -> FixErrors:
    """Apply to each fix the first error model that has a value for it."""
    count = len(fixes)
    upright, unset = np.tile(np.eye(2), (count, 1, 1)), np.full((count, 2), np.nan)
    flags = (np.zeros(count, bool) for _ in range(3))
    errors = FixErrors(upright, unset, np.zeros((count, 2), int), [], *flags)
    for model in _as_list(error):
        if isinstance(model, ErrorSD | ErrorEllipse | ArgosClass):
            sds = model._sds(fixes)
        else:
            sds = np.full((count, 2), model or 0.0)
        rows = errors.unknown & ~np.isnan(sds).any(axis=1)
        errors.sds[rows] = sds[rows]
        if isinstance(model, ErrorEllipse):
            errors.from_ellipse[rows] = True
            errors.directions[rows] = model._directions(fixes)[rows]
            _add_scales(errors, rows & (sds[:, 0] != sds[:, 1]), model._scales())
        if isinstance(model, ArgosClass):
            _add_classes(errors, rows, model, model._classes(fixes))
    return errors


def _add_classes(errors: FixErrors, rows: Flags, model: ArgosClass, classes: Any) -> None:
    errors.from_class[rows] = True
    errors.invalid[classes == INVALID_CLASS] = True
    scales = model._scales()
    for k, name in enumerate(model._estimated):
        own = rows & (classes == name)
        errors.sds[own] = 0.0
        _add_scales(errors, own, scales[2 * k : 2 * k + 2])


def _add_scales(errors: FixErrors, rows: Flags, scales: list[Scale]) -> None:
    """Give some fixes a scale for each axis, or one for both."""
    if scales:
        errors.scale_index[rows] = len(errors.scales) + np.array([1, len(scales)])
        errors.scales.extend(scales)


def error_columns(error: Any) -> set[str]:
    """The names of the columns that the error models read."""
    values = (
        value for model in _as_list(error) for value in getattr(model, "__dict__", {}).values()
    )
    return {value for value in values if isinstance(value, str)}


def _as_list(error: Any) -> list[ErrorModel]:
    models = list(error) if isinstance(error, list | tuple) and error else [error]
    for model in models:
        metres = isinstance(model, Real) and not isinstance(model, bool)
        if metres and 0 <= model < np.inf:
            continue
        if not isinstance(model, ErrorSD | ErrorEllipse | ArgosClass | None):
            raise GeohmmError(
                f"error={model!r} is not an error model. Give None for exact fixes, an sd in "
                'metres, gh.ErrorSD("sd_x", "sd_y"), gh.ErrorEllipse("semi_major", "semi_minor", '
                '"orientation"), gh.ArgosClass("lc"), or a list of these.'
            )
    if sum(isinstance(model, Real) for model in models) > 1:
        raise GeohmmError(
            f"error={error!r} holds several numbers, but the first would apply to every fix. For "
            "different errors in x and y, put them in two columns and use gh.ErrorSD."
        )
    return models
