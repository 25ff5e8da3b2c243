"""`fit_joint` on field files: the paper's three studies, and two raw Argos files.

``python -m benchmarks.joint_studies turtle fur_seal`` runs only those.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geohmm as gh
from benchmarks import paper
from benchmarks.common import markdown, shared_folder, timed

STREAMS = {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}
# The model, the fixes, the covariates, and the other arguments of `fit_joint`.
Case = tuple[gh.Model, Any, dict[str, Any], dict[str, Any]]


def _published(study: paper.Study, file: Path, crs: int | None, **options: Any) -> Case:
    return study.model, gh.read_tracks(file, crs=crs), study.covariates, options


def _fur_seal(data: Path) -> Case:
    grid = {"interval": "1h", "origin": "2007-10-07 17:49:25"}  # that of the dive counts
    return _published(paper.fur_seal(data, 2), data / "fur_seal.csv", None, **grid)


def _turtle(data: Path) -> Case:
    return _published(paper.turtle(data, 2), data / "turtle.csv", 26718, interval="2h")


def _grey_seal(data: Path) -> Case:
    options = {"interval": "2h", "start": paper.PAPERS_STATES}
    return _published(paper.grey_seal(data, 2), data / "grey_seal.csv", 32630, **options)


def _raw(file: str, interval: str) -> Callable[[Path], Case]:
    model = gh.Model(["local", "transit"], STREAMS)
    return lambda data: (model, gh.read_tracks(data / file), {}, {"interval": interval})


CASES: dict[str, Callable[[Path], Case]] = {
    "fur_seal": _fur_seal,
    "turtle": _turtle,
    "grey_seal": _grey_seal,
    "bearded_seals": _raw("bearded_seals_argos.csv.gz", "12h"),
    "harbour_seal": _raw("field/harbour_seal-Locations.csv.gz", "4h"),
}


def _row(name: str, **limits: Any) -> list[Any]:
    model, fixes, covariates, options = CASES[name](shared_folder() / "data")
    seconds, result = timed(lambda: gh.fit_joint(model, fixes, covariates, **options, **limits))
    if __name__ == "__main__":
        print(name, f"{seconds:.0f} s", result.summary(), sep="\n", file=sys.stderr, flush=True)
    shares = ", ".join(
        f"{state} {row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
        for state, row in result.activity_budget().iterrows()
    )
    codes = ", ".join(note.code for note in result.notes)
    return [name, len(result.steps), shares, result.converged, codes, f"{seconds:.0f}"]


def run(quick: bool = False, names: tuple[str, ...] = tuple(CASES)) -> list[str]:
    """Each study's activity budget, and whether it converged."""
    brief = {"max_iterations": 150, "chains": 2, "draws": 2}
    rows = [_row("fur_seal", **brief)] if quick else [_row(name) for name in names]
    return markdown(["Study", "Rows", "Budget", "Converged", "Notes", "Seconds"], rows)


if __name__ == "__main__":
    print("\n".join(run(names=tuple(sys.argv[1:]) or tuple(CASES))))
