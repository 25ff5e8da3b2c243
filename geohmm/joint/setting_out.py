"""From tracks and a model to the posterior to sample, and a first place for each chain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import GeohmmError, Note, collected_warnings, warn
from geohmm._types import Floats
from geohmm.covariates import prepare_bare
from geohmm.covariates.evaluation import Covariate
from geohmm.ctcrw import LandMask, Smoother, fit_ctcrw
from geohmm.ctcrw.draws import fixes_of
from geohmm.ctcrw.usable_fixes import screen
from geohmm.fitting.coefficients.setup import set_up
from geohmm.fitting.estimation import fit_like
from geohmm.fitting.likelihood.log_likelihood import FIRST_DWELL_SIZE
from geohmm.fitting.results.door import estimates_of
from geohmm.imputation.run.warm_starts import reference_table
from geohmm.joint.following import Follower, moving_columns
from geohmm.joint.hidden_steps import directions
from geohmm.joint.lattice import Lattice, lay_out, report_gaps
from geohmm.joint.priors import weak_prior
from geohmm.joint.scatter import Scatter
from geohmm.joint.track_density import XX, YY, Points
from geohmm.joint.walker import SCATTER, Place, Target
from geohmm.model import Model
from geohmm.tracks import Fixes, coordinates, with_points

_FIRST_TRACKS = 4  # they settle the factor levels and knots, and show which covariates move
_FIRST_LEAP, _FIRST_WIDTH, _FIRST_SMOOTHING = 0.5, 0.1, 10.0
_NO_GAP = "36500D"  # the grid has its gaps already, whatever a smoother was told
_FARTHEST_START = 2.5  # in sds of the prior


@dataclass(frozen=True)
class FixOptions:
    """How the fixes are to be read: the arguments of `fit_joint`, with durations in nanoseconds."""

    interval: int
    origin: int | None
    max_gap: int | None
    error: Any
    max_speed: Any
    heavy_tails: bool
    land: LandMask | None
    smoother: Smoother | None = None


@dataclass(frozen=True, eq=False)
class Outset:
    """`reference` holds the model's columns of the first tracks."""

    target: Target
    places: list[Place]
    follower: Follower | None
    sources: dict[str, Covariate]
    reference: pd.DataFrame

    def tables(self, tracks: list[Points]) -> list[Fixes]:
        """The steps tables of some tracks, with one pass through each cube."""
        return _tables(self.target.lattice, self.sources, tracks)


def _tables(lattice: Lattice, sources: dict[str, Covariate], tracks: list[Points]) -> list[Fixes]:
    tables = prepare_bare(map(lattice.as_fixes, tracks), sources, **lattice.grid)
    return [each._replace(table=each.table.drop(columns="fix_time")) for each in tables]


def first_tracks(
    tracks: Any, reading: FixOptions, count: int, seed: int
) -> tuple[Lattice, Scatter, list[Points]]:
    """The rows and the fixes, and `count` tracks from the random walk that knows no states."""
    screened = screen(tracks, reading.error, reading.max_speed)
    if (smoother := reading.smoother) is None:
        with collected_warnings():
            limit: Any = reading.max_speed or "auto"
            smoother = fit_ctcrw(screened.fixes, error=reading.error, max_speed=limit)
    elif not _is_of(smoother, screened.fixes):
        raise GeohmmError(
            "smoother= takes what gh.fit_ctcrw gives for these same fixes. Or leave it out."
        )
    for name, reason in smoother.failures.items():
        warn(Note(f"Left out {name}, because {reason}.", "animal_not_fitted", animal=str(name)))
    animals = [each for each in screened.animals if each.id not in smoother.failures]
    timings = [lay_out(a.times, reading.interval, reading.origin, reading.max_gap) for a in animals]
    report_gaps(timings)
    times = {a.id: t.times.view("datetime64[ns]") for a, t in zip(animals, timings, strict=True)}
    with collected_warnings():
        land = reading.land
        draws = smoother.draw(
            count, times=times, max_gap=_NO_GAP, seed=seed, land=land, avoid_land=bool(land)
        )
        drawn = [fixes_of(draws, k) for k in range(count)]
    table = drawn[0].table.drop(columns="on_land", errors="ignore")
    template = drawn[0]._replace(table=table, removed=screened.set_aside(smoother.failures))
    lattice = Lattice.of(template, animals, timings, reading.interval)
    scatter = Scatter.of(animals, timings, reading.heavy_tails)
    # A walk through exact fixes repeats their steps of exactly 0.
    shake = np.random.default_rng(seed).normal(size=(count, len(lattice), 2)) @ np.array([1, 1j])
    shake *= 0.3 * np.sqrt(scatter.table(scatter.usual)[:, [XX, YY]].min())
    return lattice, scatter, list(shake + [lattice.in_plane(each.x, each.y) for each in drawn])


def _is_of(smoother: Any, fixes: Any) -> bool:
    """Whether it has these animals, and mostly these fixes: either may have been screened."""
    if not isinstance(smoother, Smoother) or smoother.fixes.crs != fixes.crs:
        return False
    own, given = (
        pd.MultiIndex.from_arrays([each["id"], each["time"], *coordinates(each)])
        for each in (smoother.fixes, fixes)
    )
    animals = {*smoother.fixes["id"].unique(), *smoother.failures}
    return animals == set(fixes["id"].unique()) and bool(own.isin(given).mean() > 0.5)


def set_out(
    model: Model, tracks: Any, sources: dict[str, Covariate], reading: FixOptions, start: Any,
    chains: int, seed: int, restarts: int | None = None,
) -> Outset:  # fmt: skip
    """Each chain starts on a track of its own, at the best fit to the first of them."""
    lattice, scatter, first = first_tracks(tracks, reading, max(chains, _FIRST_TRACKS), seed)
    with collected_warnings() as said:
        tables = list(map(with_points, _tables(lattice, sources, first)))
    for note in dict.fromkeys(said):
        warn(note)
    if len(tables[0]) != len(lattice):
        raise GeohmmError("The rows could not be laid on their grid. Choose another interval.")
    with collected_warnings():
        set_up(model, tables[0])  # its messages name the rows of one table
        reference = reference_table(model, tables)
        setup = set_up(model, reference)[0]
        fitted = fit_like(setup, model, tables[0], start=start, restarts=restarts, seed=seed)
    rows, space = setup.read(tables[0]), setup.space
    engine = space.from_user(estimates_of(fitted).values)
    prior = weak_prior(setup, rows.frame, engine, float(np.nanmedian(rows.values["step"])))
    free = _off_boundaries(space.pull(engine), prior.precision, prior.pull)
    in_order = start is None and model.ordered
    ways = [directions(setup, state) for state in setup.structure.states]
    target = Target(setup, rows, lattice, lattice.metric(first[0]), scatter, prior, in_order, ways)
    moving, follower = moving_columns(model, sources, tables), None
    if moving or reading.land is not None:
        follower = Follower(model, lattice, sources, moving, reading.land, tables[0], rows)
        replace(follower, land=None).check_reach(first[0], first[1])
    widths = np.full(SCATTER + len(scatter.scales), _FIRST_WIDTH)
    place = Place(
        z=first[0],
        free=space.restore(free),
        logs=scatter.usual,
        smoothing=np.full(len(setup.structure.penalties), _FIRST_SMOOTHING),
        anchor=first[0],
        widths=np.append(_FIRST_LEAP, widths[1:]),
        information=np.eye(space.size),
        slowest=np.array(0),
        short=np.array(1.0),
        dwell_sizes=np.full(len(model.states), FIRST_DWELL_SIZE),
    )
    places = [replace(place, z=z, anchor=z) for z in first[:chains]]
    return Outset(target, places, follower, sources, reference)


def _off_boundaries(free: Floats, precision: Floats, pull: Floats) -> Floats:
    """A maximum may have logits of -80, from which a chain would be slow to return."""
    covariance = np.linalg.inv(precision)
    centre, reach = covariance @ pull, _FARTHEST_START * np.sqrt(covariance.diagonal())
    return np.asarray(np.clip(free, centre - reach, centre + reach))
