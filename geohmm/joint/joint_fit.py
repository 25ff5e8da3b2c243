"""`fit_joint`: the course of a run, from the fixes to the pooled fit."""

import math
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from geohmm._errors import GeohmmError, option, whole_number
from geohmm._progress import progress_bar
from geohmm.covariates import as_sources
from geohmm.ctcrw import LandMask, Smoother
from geohmm.fitting.estimation import check_search_options
from geohmm.fitting.likelihood.threads import serial_blas
from geohmm.fitting.results.result import Result
from geohmm.imputation import PooledFit
from geohmm.imputation.run.scheduling import Scheduler
from geohmm.joint import rounds
from geohmm.joint.forms import check_model
from geohmm.joint.gathering import pooled_fit
from geohmm.joint.resuming import KeptChains
from geohmm.joint.rounds import History, Mixing, judge, run_round
from geohmm.joint.setting_out import FixOptions, Outset, set_out
from geohmm.model import Model
from geohmm.partitions.tasks import constant, task
from geohmm.tracks import as_fixes, screen_tracks
from geohmm.tracks.fixes.quality import argos_rows
from geohmm.tracks.regular.grid import duration

# In `Scheduler.suit`'s cells: an iteration leaves Python's lock free for longer than a fit does.
_CELLS_PER_ROW = 20


def fit_joint(
    model: Model,
    tracks: Any,
    covariates: Mapping[str, Any] | None = None,
    *,
    interval: Any,
    error: Any = "auto",
    seed: int = 0,
    origin: Any = None,
    max_gap: Any = None,
    max_speed: float | None = None,
    screen: bool = True,
    heavy_tails: bool = True,
    land: Any = None,
    smoother: Smoother | None = None,
    start: Result | Mapping[str, Any] | None = None,
    restarts: int | None = None,
    chains: int = 3,
    ess: int = 50,
    max_iterations: int = 3000,
    draws: int = 60,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> PooledFit:
    """Fit a model together with the true track, to fixes that are irregular or noisy.

    It samples the positions on a time grid, their states and the parameters, with several Markov
    chains on the current dask scheduler. The result is the same on any scheduler.

    Parameters
    ----------
    model
        A `Model` with the stream ``step``, usually ``angle``, and any others.
    tracks, covariates
        As in `prepare`. Covariates that depend on the position follow the sampled track.
    interval
        The length of a step, such as ``"1h"``.
    error
        As in `fit_ctcrw`. ``"auto"`` reads it from the columns.
    seed
        The same seed gives the same fit.
    origin
        Any time on the grid. By default the fixes' own schedule, or round times if they have none.
    max_gap
        A longer time between fixes gets no rows, and starts a new segment. By default 12
        intervals, or 4 times the animal's median spacing if that is more.
    max_speed
        In metres per second: fixes that need more are removed first. By default there is no limit.
    screen
        Whether to set aside fixes that the tag marks as invalid and, in tracks with no Argos fix,
        spikes; as in `prepare`.
    heavy_tails
        Whether the errors of Argos fixes follow Student's t, which outliers hardly pull on.
    land
        Polygons, a raster of ones and zeros, or a path to either. No step may touch it.
    smoother
        A `fit_ctcrw` of these fixes, if you have one. The chains' first tracks come from it.
    start, restarts
        As in `fit`, for the fit that the chains start from. `start` says which state is which.
    chains, ess, max_iterations
        The chains run until every R-hat is at most 1.05 and every effective sample size at least
        `ess`, or until each has made `max_iterations`.
    draws
        How many tracks to keep, for the states, the positions and the activity budget.
    checkpoint
        A folder that keeps the chains as they go. The same call goes on from there.
    progress
        Whether to show a progress bar. None shows one on a terminal or in a notebook.

    Returns
    -------
    PooledFit
        Posterior means with their intervals. `converged`, `notes` and `diagnostics` say whether to
        believe them, and name any parameter that the location error hides.

    Examples
    --------
    >>> import numpy as np, pandas as pd, geohmm as gh
    >>> rng = np.random.default_rng(0)
    >>> x = np.cumsum(rng.gamma(4, np.repeat([20, 200] * 2, 20)))
    >>> time = pd.date_range("2024-05-01", periods=80, freq="h")
    >>> simulated = pd.DataFrame({"time": time, "x": x, "y": rng.normal(0, 10, 80)})
    >>> model = gh.Model(["slow", "fast"], {"step": gh.Gamma()})
    >>> joint = gh.fit_joint(model, simulated, interval="1h", error=10, chains=2, ess=10, draws=4)
    >>> joint.activity_budget()["estimate"].round(1).tolist()
    [0.5, 0.5]
    """
    if not isinstance(model, Model):
        raise GeohmmError(f"The first argument must be a gh.Model, not a {type(model).__name__}.")
    check_model(model)
    check_search_options(start, restarts)
    seed, chains = whole_number("seed", seed, 0), whole_number("chains", chains, 2)
    ess, draws = whole_number("ess", ess), whole_number("draws", draws, 2)
    limit = whole_number("max_iterations", max_iterations, rounds.WARM_UP + rounds.ROUND)
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise GeohmmError(f"checkpoint= takes the path of a folder, not {checkpoint!r}.")
    if interval is None or not (step := duration(interval, "interval")):
        raise GeohmmError(f"Give the length of a step, such as {option('interval', '1h')}.")
    gap = None if max_gap is None else duration(max_gap, "max_gap")
    mask = None if land is None else LandMask(land)
    reading = FixOptions(
        step, _instant(origin), gap, error, max_speed, bool(heavy_tails), mask, smoother
    )
    if screen:
        fixes = as_fixes(tracks)
        tracks = screen_tracks(fixes, spikes=not argos_rows(fixes).any())
    with serial_blas:
        outset = set_out(
            model, tracks, as_sources(covariates), reading, start, chains, seed, restarts
        )
        wanted = math.ceil(draws / chains)
        kept = None if checkpoint is None else KeptChains(checkpoint, outset, start, seed, wanted)
        with progress_bar("Sampling", progress, total=limit, leave=bool(progress)) as bar:
            histories, verdict = _sample(outset, seed, wanted, ess, limit, kept, bar)
        return pooled_fit(outset, histories, verdict, draws, ess)


def _instant(origin: Any) -> int | None:
    if origin is None:
        return None
    try:
        time = pd.NaT if isinstance(origin, int | float) else pd.Timestamp(origin)
    except (TypeError, ValueError):
        time = pd.NaT
    if not isinstance(time, pd.Timestamp):
        raise GeohmmError(
            f"{option('origin')} takes a date and time such as '2024-03-01 12:30', not {origin!r}."
        )
    return int(time.as_unit("ns").value)


def _sample(
    outset: Outset, seed: int, wanted: int, ess: int, limit: int, kept: KeptChains | None, bar: Any
) -> tuple[list[History], Mixing]:
    """Rounds of one task for each chain, until the verdict is good or the limit is reached."""
    scheduler, histories = Scheduler(), kept.load() if kept else []
    scheduler.suit(_CELLS_PER_ROW * len(outset.target.lattice))
    target = scheduler.share(outset.target)
    followers = [scheduler.share(outset.follower and outset.follower.twin()) for _ in outset.places]
    while True:
        done = len(histories[0].past.trace) if histories else 0
        bar.update(done - bar.n)
        if done > rounds.WARM_UP:
            verdict = judge(outset.target, histories)
            left = verdict.unsettled(ess)
            bar.set_postfix_str(f"{len(left)} unsettled", refresh=False)
            if (not left and len(histories[0].past.kept) >= wanted) or done + rounds.ROUND > limit:
                return histories, verdict
        places = [each.place for each in histories] or outset.places
        tasks = [
            task(run_round, target, follower, constant(place), seed, chain, done)
            for chain, (follower, place) in enumerate(zip(followers, places, strict=True))
        ]
        results = scheduler.gather(tasks)
        for history, result in zip(histories, results, strict=False):
            history.add(*result)
        histories = histories or [History(place, wanted, leg) for place, leg in results]
        if kept:
            kept.save(histories)
