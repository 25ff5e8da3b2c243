"""How much faster two cores fit imputations than one, on threads and on processes.

Run ``python -m benchmarks.imputation_scaling`` on a quiet machine. Each figure is the shortest wall
time of a whole `gh.fit_imputations` call: drawing, covariates, search, fits and pooling. The
kernels are compiled and the cluster is running beforehand.
"""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import geohmm as gh
from benchmarks.common import markdown

MODEL = gh.Model(
    ["resting", "travelling"],
    {"step": gh.Gamma(), "angle": gh.WrappedCauchy()},
    transitions="cosinor(hour, 24)",
)
SIZES = {300: 200, 10_000: 60, 100_000: 20}  # rows, and how many imputations of them
_ROWS_PER_ANIMAL = 5000


def simulated_fixes(rows: int) -> pd.DataFrame:
    """Hourly fixes, 30 m off, of simulated animals that rest and travel by turns."""
    rng = np.random.default_rng(rows)
    travelling = np.cumsum(rng.random(rows) < 0.08) % 2
    heading = np.cumsum(rng.vonmises(0, np.where(travelling, 6.0, 0.7)))
    path = np.cumsum(rng.gamma(3, np.where(travelling, 400, 60)) * np.exp(1j * heading))
    animal, hour = np.divmod(np.arange(rows), _ROWS_PER_ANIMAL)
    x, y = rng.normal([path.real, path.imag], 30)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, unit="h")
    return pd.DataFrame({"id": animal, "time": times, "x": x, "y": y})


@contextlib.contextmanager
def _two_processes() -> Iterator[None]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        yield


def _seconds(draws: Any, repeats: int) -> float:
    covariates, taken = {"hour": gh.Time("hour")}, []
    gh.fit_imputations(MODEL, draws[:4], covariates, restarts=0, progress=False)
    for _ in range(repeats):
        began = time.perf_counter()
        gh.fit_imputations(MODEL, draws, covariates, progress=False)
        taken.append(time.perf_counter() - began)
    return min(taken)


def run(quick: bool = False) -> list[str]:
    """Markdown lines. `quick` fits a few small imputations, and starts no processes."""
    schedulers = {
        "One core": lambda: dask.config.set(scheduler="synchronous"),
        "Two threads": lambda: dask.config.set(scheduler="threads", num_workers=2),
        **({} if quick else {"Two processes": _two_processes}),
    }
    columns = ["Rows", "Imputations", *(f"{name} (s)" for name in schedulers)]
    table = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gh.GeohmmWarning)
        for rows, count in ({300: 4} if quick else SIZES).items():
            draws, seconds = gh.fit_ctcrw(simulated_fixes(rows), error=30).draw(count, "1h"), []
            for scheduler in schedulers.values():
                with scheduler():
                    seconds.append(_seconds(draws, 1 if quick else 2))
            gains = (f"{each:.1f} ({seconds[0] / each:.2f} times as fast)" for each in seconds[1:])
            table.append([f"{rows:,}", count, f"{seconds[0]:.1f}", *gains])
    return markdown(columns, table)


if __name__ == "__main__":
    print("\n".join(run()))
