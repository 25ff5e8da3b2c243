"""What the benchmarks share. Each has ``run(quick)``, which returns lines of Markdown."""

import cProfile
import io
import json
import os
import pstats
import subprocess
import tarfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import geohmm as gh

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "ee99d06"
NAMES = (
    "gradients",
    "fits",
    "rough_fits",
    "continuous_time",
    "gaussian",
    "distributions",
    "two_time_scales",
    "scale",
    "cluster",
    "waiting",
    "large_files",
    "sampling",
    "imputation_scaling",
    "paper",
    "random_effects",
    "coverage",
    "budget_coverage",
    "selection",
    "field_tags",
    "joint",
    "joint_degraded",
    "joint_scale",
    "joint_studies",
)


def shared_folder() -> Path:
    """The folder of field data and peer results."""
    folder = Path(os.environ.get("GEOHMM_SHARED", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        raise SystemExit("This benchmark needs the field data: set GEOHMM_SHARED to their folder.")
    return folder


def released_package(folder: Path) -> Path | None:
    """Unpack the release into `folder`, to be a process's PYTHONPATH; None if git lacks it.

    Run that process from elsewhere than the repository, whose own package would come first.
    """
    try:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "geohmm"], cwd=ROOT, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        print(f"Not compared with the release: this copy's git history lacks {RELEASE}.")
        return None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def reference_case(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A peer's stored result, with its table."""
    folder = shared_folder() / "reference"
    case = json.loads((folder / f"{name}.json").read_text())
    return pd.read_csv(folder / case["table"]), case


def timed(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[float, Any]:
    """The median seconds of some work, by default in processor time, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gh.GeohmmWarning)
            result = work()
        seconds.append(clock() - start)
    return sorted(seconds)[len(seconds) // 2], result


def profiled(work: Callable[[], Any]) -> dict[str, tuple[str, float, float]]:
    """By ``file:function``: its path, its own seconds, and those with its callees."""
    with cProfile.Profile() as profile:
        timed(work)
    return {
        f"{Path(path).stem}:{name}": (Path(path).as_posix(), own, whole)
        for (path, _, name), (_, _, own, whole, _) in pstats.Stats(profile).stats.items()
        if Path(path).is_relative_to(Path(gh.__file__).parent)
    }


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """A table, and the blank line after it."""
    lines = [header, ["---"] * len(header), *rows]
    return [*(f"| {' | '.join(map(str, line))} |" for line in lines), ""]
