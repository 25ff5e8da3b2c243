"""Time and memory for each step of the pipeline as simulated studies grow, and two cores."""

import ctypes
import ctypes.util
import gc
import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil

import geohmm as gh
from benchmarks.common import markdown, profiled, timed

MODEL = gh.Model(2, {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}, "cosinor(hour, 24)")
STAGES = ("prepare", "fit", "annotate", "export")


def simulated_steps(animals: int, length: int) -> pd.DataFrame:
    rng, shape = np.random.default_rng(0), (animals, length)
    states = np.cumsum(rng.random(shape) < rng.uniform(0.05, 0.2, (animals, 1)), axis=1) % 2
    turns = 2 * np.arctan(np.where(states, 0.2, 0.6) * rng.standard_cauchy(shape))
    lengths = rng.gamma(2, np.where(states, 400, 50))
    ids = np.repeat([f"animal{k}" for k in range(animals)], length)
    return pd.DataFrame({"id": ids, "step": lengths.ravel(), "angle": turns.ravel()})


def simulated_fixes(animals: int, length: int) -> pd.DataFrame:
    import geopandas

    steps = simulated_steps(animals, length)
    headings = steps["angle"].to_numpy().reshape(animals, length).cumsum(axis=1)
    path = (steps["step"].to_numpy().reshape(animals, length) * np.exp(1j * headings)).cumsum(
        axis=1
    )
    times = np.tile(pd.date_range("2020-01-01", periods=length, freq="h").to_numpy(), animals)
    points = geopandas.points_from_xy(30 + path.real.ravel() / 111e3, path.imag.ravel() / 111e3)
    return geopandas.GeoDataFrame({"id": steps["id"], "time": times}, geometry=points, crs=4326)


def measured(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """Wall seconds, the peak of resident bytes over those before, and the result."""
    gc.collect()
    # Freed memory that the allocator keeps would hide the next stage's needs.
    getattr(ctypes.CDLL(ctypes.util.find_library("c")), "malloc_trim", lambda _: None)(0)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    seconds, result = timed(work, clock=time.perf_counter)
    done.set()
    watcher.join()
    return seconds, max(*sizes, process.memory_info().rss) - sizes[0], result


def pipeline(animals: int, length: int) -> list[tuple[float, float]]:
    fixes = simulated_fixes(animals, length)
    with tempfile.TemporaryDirectory() as folder:
        prepare = measured(lambda: gh.prepare(fixes, {"hour": gh.Time("hour")}, interval="1h"))
        fit = measured(lambda: gh.fit(MODEL, prepare[2]))
        annotate = measured(lambda: len(fit[2].annotate()))
        export = measured(lambda: gh.export(fit[2], Path(folder) / "study.gpkg"))
    return [stage[:2] for stage in (prepare, fit, annotate, export)]


def warm_pipeline(animals: int, length: int) -> list[tuple[float, float]]:
    pipeline(2, 200)
    return pipeline(animals, length)


def growth(animals: int, lengths: list[int]) -> list[str]:
    rows = []
    for length in lengths:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            stages = fresh.submit(warm_pipeline, animals, length).result()
        size = animals * length
        rows.append(
            [f"{size:,}", *(f"{s / size * 1e6:.2f} µs, {b / size:.0f} B" for s, b in stages)]
        )
    return markdown([f"Steps of {animals:,} animals", *(f"`{name}`" for name in STAGES)], rows)


def profile(animals: int, lengths: list[int]) -> list[str]:
    """Where the time of a fit on one core goes."""
    parts = {
        "Checking the table": "setup:set_up",
        "Laying out chunks": "chunks:__init__",
        "Search on a sample": "multistart:attempt",
        "Optimising on all rows": "maximising:_best_on_all_rows",
        "Hessian": "finishing:finish",
    }
    rows = []
    timed(partial(gh.fit, MODEL, simulated_steps(1, 240).assign(hour=np.arange(240))))
    for length in lengths:
        table = simulated_steps(animals, length).assign(hour=np.arange(animals * length) % 24)
        with mock.patch.dict(os.environ, GEOHMM_THREADS="1"):
            spent = {key: each[2] for key, each in profiled(partial(gh.fit, MODEL, table)).items()}
        shares = (spent.get(key, 0.0) / spent["estimation:fit"] for key in parts.values())
        rows.append([f"{len(table):,}", *(f"{share:.0%}" for share in shares)])
    return markdown(["Steps", *parts], rows)


def fits(quick: bool) -> list[str]:
    table = simulated_steps(*((4, 300) if quick else (50, 3000)))
    separate = MODEL.replace(transitions="id")
    timed(lambda: gh.fit(separate, table.groupby("id").head(20), restarts=0))
    seconds, result = timed(lambda: gh.fit(separate, table), clock=time.perf_counter)
    lines = [
        f"A transition effect for each of {table['id'].nunique()} animals on {len(table):,} steps "
        f"({result.n_parameters} coefficients, converged: {result.converged}): {seconds:.1f} s."
    ]
    table = simulated_steps(*((4, 300) if quick else (1000, 10_000)))
    table["hour"], by_cores = np.arange(len(table)) % 24, []
    for cores in "12" * 5:  # by turns, because the machine's speed drifts
        with mock.patch.dict(os.environ, GEOHMM_THREADS=cores):
            by_cores.append(timed(lambda: gh.fit(MODEL, table), clock=time.perf_counter)[0])
    one, two = np.median(by_cores[::2]), np.median(by_cores[1::2])
    return [
        *lines,
        f"A fit of {len(table):,} steps: {one:.1f} s on one core and {two:.1f} s on two, "
        f"{one / two:.2f} times as fast.",
    ]


def run(quick: bool = False) -> list[str]:
    sizes = (3, [100]) if quick else (1000, [100, 1000, 10_000])
    return [*growth(*sizes), *profile(*sizes), *fits(quick)]


if __name__ == "__main__":
    print("\n".join(run()))
