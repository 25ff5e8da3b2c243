"""The same result on every scheduler, in bounded memory, with each chunk read once a batch."""

import os
import shutil
import threading
import weakref
from collections import Counter

import dask
import dask.array
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from distributed import Client, LocalCluster, get_worker
from numba.core.caching import _CacheLocator

import geohmm as gh
from geohmm.engine import kalman
from geohmm.imputation.run import multiple, scheduling

MODEL = gh.Model(["slow", "fast"], {"step": gh.Gamma(mean="depth"), "angle": gh.VonMises()})
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


def depths(on_read=None):
    """A simulated lazy cube of 16 chunks around the tracks."""
    values = dask.array.from_array(np.random.default_rng(0).normal(size=(400, 400)), 100)
    values = values.map_blocks(on_read, meta=values._meta) if on_read else values
    axes = {"y": np.linspace(4.9e6, 5.1e6, 400), "x": np.linspace(4e5, 6e5, 400)}
    return xr.DataArray(values, axes).rio.write_crs(32631)


@pytest.fixture(scope="module")
def draws(two_seals):
    return gh.fit_ctcrw(two_seals, error=30).draw(12, "1h", seed=3)


@pytest.fixture(scope="module")
def threaded(draws):
    with dask.config.set(scheduler="threads"):
        return gh.fit_imputations(MODEL, draws, {"depth": depths()})


@pytest.mark.parametrize(("least", "on_main"), [(10**9, True), (0, False)])
def test_by_default_only_large_fits_go_to_threads(
    draws, threaded, identical, monkeypatch, least, on_main
):
    places, original = set(), multiple.fit_imputation

    def watched(*arguments):
        places.add(threading.current_thread() is threading.main_thread())
        return original(*arguments)

    monkeypatch.setattr(multiple, "fit_imputation", watched)
    monkeypatch.setattr(scheduling, "_WORTH_THREADS", least)
    identical(gh.fit_imputations(MODEL, draws, {"depth": depths()}), threaded)
    assert places == {on_main}


def test_draws_give_what_their_tracks_give(draws, identical):
    covariates = {"home": gh.Center((5e5, 5e6)), "depth": lambda steps: steps.geometry.y % 1000}
    identical(*(gh.fit_imputations(MODEL, each, covariates) for each in (draws, list(draws))))


def test_any_workers_and_batches(draws, threaded, identical):
    with dask.config.set(scheduler="threads", num_workers=5):
        identical(gh.fit_imputations(MODEL, draws, {"depth": depths()}, batch_size=1), threaded)


def test_a_scheduler_of_the_users_own(draws, threaded, identical):
    graphs = []

    def get(graph, keys, **_):
        graphs.append(graph)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=get):
        identical(gh.fit_imputations(MODEL, draws, {"depth": depths()}), threaded)
    assert graphs


def test_each_chunk_is_read_once_for_a_batch(draws):
    reads = Counter()

    def on_read(block, block_id=None):
        reads[block_id] += 1
        return block

    gh.fit_imputations(MODEL, draws, {"depth": depths(on_read)}, restarts=0, batch_size=6)
    assert len(reads) < 16
    assert max(reads.values()) == 3  # the warm starts, and two batches


def test_results_are_let_go_as_the_run_goes_on(switching, blur, monkeypatch):
    arrays, alive, original = [], [], multiple.fit_imputation

    def watched(*arguments):
        result = original(*arguments)
        arrays.append(weakref.ref(result.by_row["probabilities"]))
        alive.append(sum(each() is not None for each in arrays))
        return result

    monkeypatch.setattr(multiple, "fit_imputation", watched)
    with dask.config.set(num_workers=2):
        gh.fit_imputations(gh.Model(2, {"step": gh.Gamma()}), blur(switching(), 30), batch_size=2)
    assert len(alive) == 30 and max(alive) <= 8


def test_a_fault_in_the_users_function_stops_the_run(draws):
    with pytest.raises(KeyError, match="nothing"):
        gh.fit_imputations(MODEL, draws, {"depth": lambda steps: steps["nothing"]})


def test_a_cube_persisted_on_the_cluster(draws, threaded, identical):
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as cluster,
        Client(cluster),
    ):
        identical(gh.fit_imputations(MODEL, draws, {"depth": depths().persist()}), threaded)


def test_processes_with_a_cold_cache_and_a_worker_that_dies(
    draws, threaded, identical, tmp_path, monkeypatch
):
    folder, died, cache = tmp_path / "run", tmp_path / "died", tmp_path / "numba"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    # Both workers begin by drawing tracks, and race to compile and store those kernels.
    engine = cache / _CacheLocator.get_suitable_cache_subpath(kalman.__file__)
    others = shutil.ignore_patterns("kalman.*", "*.pyc")
    shutil.copytree(kalman.filter_track.stats.cache_path, engine, ignore=others)

    def dying(block):
        if len(list(folder.glob("imputation-*"))) >= 4 and not died.exists():
            died.write_text(get_worker().address)
            os._exit(1)
        return block

    cube = {"depth": depths(dying)}
    with LocalCluster(n_workers=2, processes=True, **LOCAL) as cluster, Client(cluster):
        pooled = gh.fit_imputations(MODEL, draws, cube, checkpoint=folder, batch_size=2)
    assert died.exists() and any(engine.glob("kalman.*.nbi"))
    identical(pooled, threaded)
