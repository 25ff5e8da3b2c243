"""How much faster two cores fit imputations than one, on threads and on processes.

Run ``python -m benchmarks.imputation_scaling`` on a quiet machine. Each figure is the shortest wall
time of a whole `gh.fit_imputations` call: drawing, covariates, search, fits and pooling. The
kernels are compiled and the cluster is running beforehand.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import geohmm as gh
from benchmarks.common import markdown, profiled, timed

MODEL = gh.Model(2, {"step": gh.Gamma(), "angle": gh.WrappedCauchy()}, "cosinor(hour, 24)")
SIZES = [(1000, 2, 100), (30_000, 3, 60), (200_000, 2, 40)]  # rows, states, draws
_ROWS_PER_ANIMAL = 5000


def simulated_fixes(rows: int, states: int) -> pd.DataFrame:
    """Hourly fixes, 30 m off, of simulated animals whose faster states are straighter."""
    rng = np.random.default_rng(rows)
    state = np.cumsum((rng.random(rows) < 0.08) * rng.integers(1, states, rows)) % states
    heading = np.cumsum(rng.vonmises(0, 0.7 * 3.0**state))
    path = np.cumsum(rng.gamma(3, 60 * 5.0**state) * np.exp(1j * heading))
    animal, hour = np.divmod(np.arange(rows), _ROWS_PER_ANIMAL)
    x, y = rng.normal([path.real, path.imag], 30)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, unit="h")
    return pd.DataFrame({"id": animal, "time": times, "x": x, "y": y})


@contextlib.contextmanager
def _two_processes() -> Iterator[None]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    keep_memory = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with (
        dask.config.set(keep_memory),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
    ):
        yield


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    return min(timed(work, clock=time.perf_counter)[0] for _ in range(repeats))


def run(quick: bool = False) -> list[str]:
    """Markdown lines. `quick` fits a few small imputations, and starts no processes."""
    schedulers = {
        "One core (s)": lambda: dask.config.set(scheduler="synchronous"),
        "Two threads": lambda: dask.config.set(scheduler="threads", num_workers=2),
        **({} if quick else {"Two processes": _two_processes}),
    }
    table, covariates = [], {"hour": gh.Time("hour")}
    for rows, states, count in [(300, 2, 4)] if quick else SIZES:
        smoother = timed(partial(gh.fit_ctcrw, simulated_fixes(rows, states), error=30))[1]
        draws = smoother.draw(count, "1h")
        fit, seconds = partial(gh.fit_imputations, MODEL.replace(states=states)), []
        work = partial(fit, draws, covariates, progress=False)
        for scheduler in schedulers.values():
            with scheduler():
                timed(partial(fit, draws[:8], covariates, restarts=0, progress=False))
                seconds.append(_seconds(work, 1 if quick else 3))
        with dask.config.set(scheduler="synchronous"):
            compiled = sum(own for path, own, _ in profiled(work).values() if "/engine/" in path)
        gains = (f"{seconds[0] / each:.2f} times" for each in seconds[1:])
        share = f"{compiled / seconds[0]:.0%}"
        table.append([f"{rows:,}", states, count, f"{seconds[0]:.1f}", *gains, share])
    return markdown(["Rows", "States", "Imputations", *schedulers, "In compiled kernels"], table)


if __name__ == "__main__":
    print("\n".join(run()))
