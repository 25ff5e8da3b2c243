"""The library's messages name Python's arguments. These say the same in each command's terms."""

import re

_ARGUMENTS = (
    "id time x y crs timezone dayfirst time_format decimal encoding layer interval tolerance "
    "max_gap transitions states restarts seed"
)
_VALUE = r"'[^']*'|\"[^\"]*\"|\[[^\]]*\]|True or False|True|False"
_ARGUMENT = re.compile(rf"(?<![\w'\"=/-])({'|'.join(_ARGUMENTS.split())})=({_VALUE})?")
_FLAGS = {
    "id=False": "--no-id",
    "time=False": "--no-time",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "dayfirst=True or False": "--dayfirst or --monthfirst",
}


def as_options(message: str) -> str:
    """A message for the user of ``geohmm fit``.

    >>> as_options("Give the zone, as in gh.read_tracks(..., timezone='UTC'), or time=False.")
    'Give the zone, as in --timezone "UTC", or --no-time.'
    """
    message = message.replace("gh.fit_ctcrw", "geohmm run with [imputations]")
    return _ARGUMENT.sub(_option, _without_calls(message, ""))


def _option(found: re.Match[str]) -> str:
    name, value = found.groups("")
    if found[0] in _FLAGS:
        return _FLAGS[found[0]]
    option = f"--{name}-column" if name in ("id", "time") else f"--{name.replace('_', '-')}"
    # Double quotes work in every shell, Windows' too.
    texts = [single or double for single, double in re.findall("'([^']*)'|\"([^\"]*)\"", value)]
    return " ".join(f'{option} "{text}"' for text in texts) or f"{option} {value}".strip()


def as_study_keys(message: str) -> str:
    """A message for the author of a study file.

    >>> as_study_keys("Pass dayfirst=True or dayfirst=False to gh.read_tracks.")
    'Pass dayfirst=true or dayfirst=false in [tracks].'
    """
    message = _without_calls(message, " in [tracks]").replace("gh.fit_ctcrw", "[imputations]")
    return re.sub(r"(?<=\w=)(True or False|True|False)\b", lambda word: word[0].lower(), message)


def _without_calls(message: str, place: str) -> str:
    message = re.sub(r"gh\.read_tracks\(\.\.\., (.*?[=\]'e])\)", rf"\1{place}", message)
    message = message.replace("tell gh.read_tracks", "give")
    message = message.replace(" to gh.read_tracks", place)
    return message.replace("with to_crs('EPSG:4326')", "to EPSG:4326")
