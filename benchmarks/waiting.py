"""How long a user waits: for the import, the first demo, a command, and after Ctrl-C."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, markdown, shared_folder, timed

NEW_WORK = """
import numpy as np, pandas as pd, geohmm as gh
from geohmm.engine.jit import on_first_compilation
rng = np.random.default_rng(0)
table = pd.DataFrame({"x": rng.gamma(2, size=500), "z": rng.random(500), "n": rng.poisson(2, 500)})
with on_first_compilation(lambda: print("compiled")):
    model = gh.Model(3, {"x": gh.Weibull(scale="bs(z, df=4)"), "n": gh.Poisson()}, "z")
    gh.fit(model, table, restarts=0).annotate()
"""
LONG_FIT = """
import geohmm as gh
from benchmarks.scale import MODEL, simulated_steps
table = simulated_steps({animals}, 10_000)
model = MODEL.replace(states=4, transitions="1")
print("ready", flush=True)
try:
    while True:
        gh.fit(model, table, restarts=0)
except KeyboardInterrupt:
    print("stopped", flush=True)
"""


def python(*arguments: str, folder: str, **settings: str) -> tuple[float, str]:
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **settings}
    seconds, done = timed(
        lambda: subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ),
        clock=time.perf_counter,
    )
    return seconds, done.stdout + done.stderr


def interruption(animals: int, after: float) -> float:
    command = [sys.executable, "-W", "ignore", "-c", LONG_FIT.format(animals=animals)]

    def with_ctrl_c() -> None:  # a shell's background jobs inherit it switched off
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, text=True, preexec_fn=with_ctrl_c
    ) as child:
        assert child.stdout is not None and child.stdout.readline() == "ready\n"
        time.sleep(after)
        child.send_signal(signal.SIGINT)
        seconds, line = timed(child.stdout.readline, clock=time.perf_counter)
    assert line == "stopped\n"
    return seconds


def run(quick: bool = False) -> list[str]:
    elephants = str(shared_folder() / "data" / "elephants_movebank.csv.gz")
    fit = [
        "-m",
        "geohmm",
        "fit",
        elephants,
        "--id",
        "Salif Keita",
        "--states",
        "2",
        "--out",
        "e.gpkg",
    ]
    with tempfile.TemporaryDirectory() as folder:
        cache = {} if quick else {"NUMBA_CACHE_DIR": str(Path(folder) / "cache")}
        importing = python("-c", "import geohmm", folder=folder)[0]
        demo, said = python("-m", "geohmm", "demo", folder=folder, **cache)
        command = python(*fit, folder=folder, **cache)[0]
        compiled = "compiled" in python("-c", NEW_WORK, folder=folder, **cache)[1]
    animals, delays = (1, [2.0]) if quick else (1000, [1.0, 3.0, 6.0, 12.0])
    stopping = max(interruption(animals, after) for after in delays)
    announced = "says so" if "compiling" in said.lower() else "SILENT"
    rows = [
        ["`python -c 'import geohmm'`", f"{importing:.2f} s"],
        ["The first `geohmm demo`, compiling", f"{demo:.1f} s, {announced}"],
        ["Then `geohmm fit` on the elephant, file to GeoPackage", f"{command:.1f} s"],
        [
            "Then new formulas, distributions, states and data",
            "COMPILES" if compiled else "nothing compiled",
        ],
        [
            f"Ctrl-C in a fit of {animals * 10_000:,} steps, slowest of {len(delays)}",
            f"{stopping:.3f} s",
        ],
    ]
    return markdown(["Waiting for", "Wall time"], rows)


if __name__ == "__main__":
    print("\n".join(run()))
