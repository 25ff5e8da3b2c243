"""Units of length, speed and temperature, in the spellings that files use."""

import re

_LENGTHS = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
    r"ft|foot|feet": 0.3048,
    r"us[ _-]?(survey[ _])?(ft|foot|feet)": 1200 / 3937,
    r"mi|miles?": 1609.344,
}
_DURATIONS = {r"s|secs?|seconds?": 1, r"h|hrs?|hours?": 3600, r"d|days?": 86400}
_SPEEDS = {r"kn|kts?|knots?": 1852 / 3600, r"mph": 0.44704, r"kph|kmh": 1 / 3.6}
_TEMPERATURES = {r"k|kelvins?|deg\w*[ _]?k(elvin)?": 0.0, r"(°|deg\w*[ _]?)?c(elsius)?": 273.15}
_NUMBER = r"(\d+\.?\d*(?:e[-+]?\d+)?)?[\s*]*"


def metres(units: object) -> float | None:
    """The metres in a unit of length, or None for any other.

    >>> metres("100  km"), metres("degrees")
    (100000.0, None)
    """
    parts = re.fullmatch(_NUMBER + "(.*)", str(units).strip().lower())
    size = _size(parts[2], _LENGTHS) if parts else None
    return float(parts[1] or 1) * size if parts and size else None


def metres_per_second(units: object) -> float | None:
    """The metres per second in a unit of speed, or None for any other.

    >>> metres_per_second("cm s-1"), metres_per_second("m s**-1"), metres_per_second("K")
    (0.01, 1.0, None)
    """
    text = re.sub(r"\*\*|[\^{}()]", "", str(units).strip().lower()).replace("⁻¹", "-1")
    times = "|".join(_DURATIONS)
    parts = re.fullmatch(rf"(.+?)(?:\s*/\s*|[ _]per[ _])({times})", text)
    parts = parts or re.fullmatch(rf"(.+?)[ .*_]*({times})-1", text)
    if parts is None:
        return _size(text, _SPEEDS)
    length, time = metres(parts[1]), _size(parts[2], _DURATIONS)
    return length / time if length and time else None


def are_different(one: object, other: object) -> bool:
    """Whether two units are both known, and are not two spellings of the same.

    >>> are_different("K", "degC"), are_different("m/s", "m s-1"), are_different("psu", "1e-3")
    (True, False, False)
    """
    first, second = (
        (metres(units), metres_per_second(units), _size(str(units).strip().lower(), _TEMPERATURES))
        for units in (one, other)
    )
    return first != second and (None, None, None) not in (first, second)


def _size(name: str, sizes: dict[str, float] | dict[str, int]) -> float | None:
    return next((size for form, size in sizes.items() if re.fullmatch(form, name)), None)
