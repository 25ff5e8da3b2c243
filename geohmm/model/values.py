"""Values: those of a column as numbers and where they are wrong, and those that cannot change."""

import re
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, listing
from geohmm._types import Floats, Mask
from geohmm.partitions import study_total

DURATION = "duration"  # the column of hours from each row to the next, in continuous time
_LARGEST_ANGLE = 2 * np.pi + 1e-2  # a full turn, rounded up


class FrozenDict(dict[str, Any]):
    """Unlike a mapping proxy, it can be pickled and still passes for a dict."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A Model cannot be changed. Make another with model.replace(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return FrozenDict, (dict(self),)


def as_numbers(column: "pd.Series[Any]", subject: str) -> Floats:
    """A column as floats, with NaN where it is missing."""
    if column.dtype.kind not in "mMc":
        try:
            return column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            pass
    text = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
    example = f", such as {text.iloc[0]!r}" if len(text) else ""
    raise GeohmmError(
        f"{subject} must hold numbers, but holds {column.dtype} values{example}. Convert it with "
        "pandas.to_numeric; for a stream of labels, use gh.Categorical()."
    )


def as_factor(column: "pd.Series[Any]") -> pd.Categorical:
    """A column with the levels that occur in the study: sorted, unless it has an order for them."""
    stated = pd.Categorical(column)
    factor = stated.remove_unused_categories()
    first, *others = study_total([factor.categories])
    if not others:
        return factor
    found = first.append(others).unique()
    if column.dtype == "category":
        return factor.set_categories(stated.categories[stated.categories.isin(found)])
    return factor.set_categories(pd.Categorical(found).categories)


def summed_names(given: object) -> tuple[str, ...] | None:
    """The distinct names in ``"a + b"`` or in a list; None if it is neither."""
    names = re.findall(r"(?:`[^`]*`|[^+])+", given) or [""] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(n, str) and n.strip() for n in names):
        return tuple(dict.fromkeys(name.strip().strip("`") for name in names))
    return None


def first_rows(wrong: Mask, labels: "pd.Index") -> str:
    """The labels of the first rows where `wrong` holds."""
    return f"first at row{'s' * int(wrong.sum() > 1)} {listing(labels[np.flatnonzero(wrong)[:3]])}"


def check_radians(subject: str, x: Floats) -> None:
    """Refuse angles that cannot be radians."""
    largest = np.nanmax(np.abs(x), initial=0.0)
    if largest > _LARGEST_ANGLE:
        raise GeohmmError(
            f"{subject} reaches {largest:g}, so it looks like degrees, but angles must be in "
            "radians. Convert it with numpy.radians."
        )
