"""A large Movebank file: reading it beside pyarrow, and its way to a GeoPackage beside the release.

    python -m benchmarks.large_files [--copies 100] [--only reading|pipeline] [--folder DIR]

The file is the buffalo's, so many times over with distinct animals: 100 copies make 0.72 GB.
Reading is also measured on up to 0.21 GB of simulated sensors. Each measurement has a new process,
with the libraries imported and the kernels compiled beforehand.
"""

import argparse
import csv
import gzip
import io
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import RELEASE, ROOT, markdown, released_package, shared_folder

CHILD = """
import json, resource, sys, time, warnings
warnings.simplefilter("ignore")
found = {{}}

def measured(name, work, *arguments, **options):
    wall, processor = time.perf_counter(), time.process_time()
    result = work(*arguments, **options)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found[name] = wall, processor, peak * (1 if sys.platform == "darwin" else 1024)
    return result

{work}
for path in sys.argv[1:]:  # all but the last only warm up
    work(path)
print(json.dumps(found))
"""
PARSING = """
import pyarrow.csv
def work(path):
    measured("read", pyarrow.csv.read_csv, path, pyarrow.csv.ReadOptions(use_threads=False))
"""
READING = """
import geohmm as gh
def work(path):
    measured("read", gh.read_tracks, path, quiet=True)
"""
LIBRARY = """
import geohmm as gh
model = gh.Model(2, {"step": gh.Gamma(), "angle": gh.WrappedCauchy()})
def stages(path):
    steps = measured("prepare", gh.prepare, measured("read", gh.read_tracks, path, quiet=True))
    fit = measured("fit", gh.fit, model, steps)
    measured("export", gh.export, fit, "states.gpkg", overwrite=True)
def work(path):
    measured("all", stages, path)
"""
COMMAND = """
from geohmm.cli import main
def work(path):
    arguments = ["fit", path, "--out", "states.gpkg", "--overwrite"]
    measured("all", main, arguments, standalone_mode=False)
"""
STAGES = ("read", "prepare", "fit", "export", "all")

Figures = dict[str, list[float]]  # by stage: wall seconds, processor seconds, peak bytes so far


def buffalo_file(folder: Path, copies: int, rows: int | None = None) -> Path:
    """The file with so many copies of its first `rows`, which is made unless it is there."""
    path = folder / f"buffalo_{copies}x{rows or ''}.csv"
    if path.exists():
        return path
    with gzip.open(shared_folder() / "data" / "buffalo_movebank.csv.gz", "rt", newline="") as file:
        header, *fixes = csv.reader(file)
    name, once = header.index("individual-local-identifier"), io.StringIO()
    marked = ([*fix[:name], f"{fix[name]} @", *fix[name + 1 :]] for fix in fixes[:rows])
    csv.writer(once, lineterminator="\n").writerows(marked)
    with path.open("w", newline="") as file:
        file.write(",".join(header) + "\n")
        file.writelines(once.getvalue().replace("@", str(copy)) for copy in range(copies))
    return path


def sensor_file(folder: Path, animals: int) -> Path:
    """Simulated fixes with twelve columns of short numbers, which take the most memory a byte."""
    path, rng, count = folder / f"sensors_{animals}x.csv", np.random.default_rng(0), 20_000
    if path.exists():
        return path
    lon, lat = (rng.normal(0, 0.001, (2, count)).cumsum(axis=1) + np.array([[10], [50]])).round(5)
    columns = {"id": "@", "time": pd.date_range("2020", periods=count, freq="h")}
    columns |= {"lon": lon, "lat": lat}
    for k in range(4):
        columns[f"temperature_{k}"] = rng.normal(20, 10, count).round(1)
        columns[f"field_{k}"] = rng.normal(0, 100, count).round(2)
        columns[f"count_{k}"] = rng.integers(0, 4000, count)
    header, once = pd.DataFrame(columns).to_csv(index=False).split("\n", 1)
    with path.open("w", newline="") as file:
        file.writelines([f"{header}\n", *(once.replace("@", f"a{k}") for k in range(animals))])
    return path


def in_a_process(work: str, files: list[Path], package: Path = ROOT) -> Figures:
    with tempfile.TemporaryDirectory(dir=files[0].parent) as folder:
        command = [sys.executable, "-c", CHILD.format(work=work), *map(str, files)]
        settings = {**os.environ, "PYTHONPATH": str(package)}
        done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def reading(files: list[Path], repeats: int) -> list[str]:
    """The best of a few runs by turns. The peak is the whole process's, libraries included."""
    runs = [[in_a_process(w, files)["read"] for w in (PARSING, READING)] for _ in range(repeats)]
    arrow, ours = (list(map(min, zip(*each, strict=True))) for each in zip(*runs, strict=True))
    size = files[-1].stat().st_size
    rows = [
        [
            name,
            *(f"{own[k]:.2f} s, {own[k] / arrow[k]:.1f} times" for k in (0, 1)),
            f"{own[2] / 1e6:,.0f} MB, {own[2] / size:.1f} times the file",
        ]
        for name, own in (("`pyarrow.csv.read_csv`, one thread", arrow), ("`read_tracks`", ours))
    ]
    title = f"Reading {size / 1e6:,.0f} MB of {files[-1].name.partition('_')[0]}"
    return markdown([title, "Wall", "Processor", "Peak memory"], rows)


def pipeline(files: list[Path], release: Path | None) -> list[str]:
    """From the file to a GeoPackage with two states, and no options."""
    runs = {"This version": in_a_process(LIBRARY, files)}
    runs["This version's `geohmm fit`"] = in_a_process(COMMAND, files)
    if release is not None:
        runs[RELEASE] = in_a_process(LIBRARY, files, release)
    rows = [
        [
            name,
            *(f"{own[k][0]:.1f} ({own[k][1]:.1f})" if k in own else "" for k in STAGES),
            f"{own['all'][2] / 1e9:.1f} GB",
            f"{runs[RELEASE]['all'][0] / own['all'][0]:.1f}" if release else "",
        ]
        for name, own in runs.items()
    ]
    return markdown(["Wall (processor) seconds", *STAGES, "Peak", "Times faster"], rows)


def run(
    quick: bool = False, copies: int = 100, only: str | None = None, folder: Path | None = None
) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        place = (folder or Path(scratch)).resolve()
        if quick:
            return reading([buffalo_file(place, 2, 300)], 1)
        files = [buffalo_file(place, 1), buffalo_file(place, copies)]
        lines = []
        if only != "pipeline":
            for file in (files[1], sensor_file(place, min(4 * copies, 100))):
                lines += reading([buffalo_file(place, 1, 300), file], 3)
        if only != "reading":
            lines += pipeline(files, released_package(Path(scratch)))
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=100)
    parser.add_argument("--only", choices=["reading", "pipeline"])
    parser.add_argument("--folder", type=Path, help="where to keep the files for another run")
    print("\n".join(run(**vars(parser.parse_args()))))
