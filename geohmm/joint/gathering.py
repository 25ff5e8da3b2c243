"""Finished chains as a `PooledFit`, with what a reader must know of them."""

from typing import Any

import numpy as np
import pandas as pd

from geohmm._errors import (
    GeohmmError,
    Note,
    collected_warnings,
    counted,
    listing,
    note_codes,
    warn,
    worded,
)
from geohmm._types import Floats, Integers
from geohmm.fitting.likelihood.log_likelihood import Likelihood
from geohmm.fitting.results.annotation import decode_table
from geohmm.fitting.search.roles import is_news, order_notes
from geohmm.imputation import PooledFit
from geohmm.imputation.pooling.sampler_record import SamplerRecord
from geohmm.imputation.pooling.tally import Tally, column_periods, table_arrays
from geohmm.imputation.run.inputs import plain
from geohmm.joint.following import read_columns
from geohmm.joint.rounds import GOOD_R_HAT, History, Mixing
from geohmm.joint.setting_out import Outset
from geohmm.joint.track_density import Points
from geohmm.tracks import with_points

_BATCH_ROWS = 300_000
_EMPTY_SHARE = 0.01
_LOPSIDED = 0.25  # in sds: more than a quantile's Monte Carlo error
_USUAL_VALUES, _MOST_DRAWS = (0.05, 0.95), 500


def pooled_fit(
    outset: Outset, histories: list[History], verdict: Mixing, tracks: int, ess: int
) -> PooledFit:
    """Coefficients come from every iteration, and the rows from up to `tracks` of them."""
    setup, iterations = outset.target.setup, len(histories[0].past.trace)
    kept = [(each.past, k) for each in histories for k in range(len(each.past.kept))]
    kept = [kept[k] for k in np.linspace(0, len(kept) - 1, min(tracks, len(kept))).astype(int)]
    drawn = [past.tracks[k] for past, k in kept]
    free = [past.trace[past.kept[k], : setup.space.size] for past, k in kept]
    each = np.array(list(map(setup.space.to_user, free)))
    tally, steps, arrays = _rows(outset, drawn, [past.paths[k] for past, k in kept], each)
    reported = _as_reported(outset, verdict)
    faults = [*_unsettled(verdict, reported, ess, iterations), *_barred(outset, drawn, steps)]
    notes = [*faults, *_hidden(outset, verdict), *_empty(outset, verdict)]
    notes += _lopsided(outset, reported)
    arrays |= _coefficients(outset, verdict)
    notes += order_notes(setup, arrays["values"])
    for note in notes:
        if is_news(note, setup.structure.model):
            warn(note)
    quantities: Any = verdict.table.replace(np.inf, 99.0).to_dict("index")
    sampler = SamplerRecord(
        not faults, len(histories), iterations, quantities, _scatter(outset, verdict)
    )
    record = {
        "model": setup.structure.model.to_dict(),
        "names": list(setup.structure.names),
        "count": len(kept),
        "numbers": list(range(len(kept))),
        "log_likelihoods": arrays.pop("log_likelihoods").tolist(),
        "failures": [],
        "notes": notes,
        "note_codes": note_codes(notes),
        "varying": tally.varying,
        "counts_empty_rows": False,
        "sampler": sampler._asdict(),
    }
    arrays |= {"each": each, "paths": np.array(tally.paths), "probabilities": tally.probabilities()}
    tables = {"steps": steps, "mean": tally.mean_table(), "reference": outset.reference}
    return PooledFit(record, arrays, tables, setup)


def _coefficients(outset: Outset, verdict: Mixing) -> dict[str, Any]:
    """The posterior's mean and covariance, and the part of that which location error causes."""
    space, structure = outset.target.setup.space, outset.target.setup.structure
    draws = verdict.draws.reshape(-1, verdict.draws.shape[2])
    free, groups = draws[:, : space.size], list(structure.penalties.values())
    centre = space.restore(free.mean(axis=0))
    total = (free - centre).T @ (free - centre) / (len(free) - 1)
    values, vectors = np.linalg.eigh(total - verdict.within)
    jacobian = space.spread(space.jacobian(centre))
    lift = space.pull(np.eye(len(structure.names)))
    variances = np.einsum("fe,fe->e", lift, total @ lift)
    precisions = np.exp(draws[:, space.size : space.size + len(groups)])
    sds = (precisions**-0.5).mean(axis=0) * space.units([own[0] for own in groups])
    spent = np.median(precisions, axis=0) * [variances[own].sum() for own in groups]
    return {
        "values": space.to_user(centre),
        "covariance": jacobian @ total @ jacobian.T,
        "between": jacobian @ (vectors * values.clip(0)) @ vectors.T @ jacobian.T,
        "flat": np.zeros((len(jacobian), 0)),
        "bounded": np.zeros(len(jacobian), bool),
        "terms": np.column_stack([sds, np.maximum(list(map(len, groups)) - spent, 0.0)]),
    }


def _rows(
    outset: Outset, tracks: list[Points], paths: list[Integers], coefficients: Floats
) -> tuple[Tally, pd.DataFrame, dict[str, Any]]:
    """Sums over the tracks' tables, the first of those, and what each says of its animals."""
    setup, size = outset.target.setup, max(_BATCH_ROWS // len(tracks[0]), 1)
    model, memberships, log_likelihoods = setup.structure.model, [], []
    moving = outset.follower.moving if outset.follower else []
    batches = (outset.tables(tracks[k : k + size]) for k in range(0, len(tracks), size))
    with collected_warnings():  # the first tracks gave them already
        for number, bare in enumerate(each for batch in batches for each in batch):
            table = plain(bare.table)
            if not number:
                steps = with_points(bare)
                tally = Tally(model, steps, column_periods(model, steps, outset.sources))
            for name in (name for name in read_columns(model) if name not in moving):
                if not table[name].equals(outset.reference[name][: len(table)]):
                    raise GeohmmError(
                        f"The column {name!r} was the same on the first tracks but not on later "
                        "ones, so the fit did not follow it. Compute it from a source such as "
                        "gh.Center or gh.Raster, and not from the geometry."
                    )
            user = coefficients[number]
            likelihood = Likelihood(setup.space, setup.read(table))
            decoding = decode_table(setup, user, likelihood, table.index, False)
            log_likelihoods.append(likelihood.value(setup.space.from_user(user)))
            memberships.append(decoding.memberships)
            columns, labels = table_arrays(model, table)
            columns["positions"] = np.array([bare.x, bare.y])
            columns |= {"path": paths[number], "probabilities": decoding.probabilities}
            tally.add(columns, labels)
    means = np.mean(memberships, axis=0)
    return tally, steps, {"memberships": means, "log_likelihoods": np.array(log_likelihoods)}


def _scatter(outset: Outset, verdict: Mixing) -> dict[str, dict[str, float]]:
    found, names = {}, list(verdict.table.index)
    for scale in outset.target.scatter.scales:
        values = np.exp(verdict.draws[:, :, names.index(f"error.{scale.name}")])
        limits = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
        found[scale.name] = dict(zip(("estimate", "lower", "upper"), limits, strict=True))
    return found


def _unsettled(verdict: Mixing, reported: Floats, ess: int, iterations: int) -> list[Note]:
    if not (names := verdict.unsettled(ess)):
        return []
    table = verdict.table.loc[names]
    limit = worded("max_iterations=", "'max_iterations' in a study file's [joint]")
    worst = str(table["r_hat"].idxmax())
    draws = reported[:, :, list(verdict.table.index).index(worst)]
    lower, upper = np.quantile(draws, _USUAL_VALUES, axis=1)
    apart = bool(lower.max() > upper.min())
    cause = (
        "They keep to separate values, so the fixes may allow several answers: try fewer states, a "
        f"longer interval, or a higher {limit}."
        if apart
        else f"Their values overlap, but they move through them too slowly: raise {limit}."
    )
    text = (
        f"Not converged within the limit of {counted(iterations, 'iteration')}. R-hat is up to "
        f"{table['r_hat'].max():.2f} (wanted: {GOOD_R_HAT}) and the effective sample size down to "
        f"{table['ess'].min():.0f} (wanted: {ess}), for {listing(names, 6)}. The chains put "
        f"{worst} at {', '.join(f'{each:.3g}' for each in draws.mean(axis=1))}. {cause}"
    )
    return [Note(text, "not_converged", quantities=names, apart=apart)]


def _as_reported(outset: Outset, verdict: Mixing) -> Floats:
    """Some of the draws, with the coefficients as the user's and the terms' precisions as sds."""
    space = outset.target.setup.space
    firsts = [own[0] for own in outset.target.setup.structure.penalties.values()]
    draws = verdict.draws[:, :: 1 + verdict.draws.shape[1] // _MOST_DRAWS].copy()
    free, terms = draws[..., : space.size], draws[..., space.size : space.size + len(firsts)]
    free[:] = np.apply_along_axis(space.to_user, 2, free)[..., space.free]
    terms[:] = np.exp(-terms / 2) * space.units(firsts)
    return draws


def _lopsided(outset: Outset, reported: Floats) -> list[Note]:
    """Effects whose draws keep to one side of 0, though an interval about their mean does not."""
    setup, found = outset.target.setup, {}
    for k, (name, entry) in enumerate(zip(setup.names, setup.space.free, strict=True)):
        own = reported[:, :, k]
        lower, upper = np.quantile(own, [0.025, 0.975])
        beyond = 1.96 * own.std() - abs(own.mean())  # how far that interval passes 0
        is_effect = setup.structure.keys[entry].term != "Intercept"
        if is_effect and lower * upper > 0 and beyond > _LOPSIDED * own.std():
            found[name] = f"{name} ({lower:.3g} to {upper:.3g})"
    text = (
        f"The draws are lopsided for {listing(found.values(), 6)}. These are their own 95% limits; "
        "those of the table are symmetric, and so take in 0."
    )
    return [Note(text, "lopsided_coefficients", coefficients=list(found))] if found else []


def _barred(outset: Outset, tracks: list[Points], steps: pd.DataFrame) -> list[Note]:
    if outset.follower is None or outset.follower.land is None:
        return []
    ashore = np.any([outset.follower.ashore(z) for z in tracks], axis=0)
    if not ashore.any():
        return []
    rows = steps.loc[ashore, ["id", "time"]].itertuples(index=False)
    text = (
        f"Not converged: {counted(int(ashore.sum()), 'step')} could not be got off the land "
        f"({listing((f'{name} at {time:%Y-%m-%d %H:%M}' for name, time in rows), 4)}). The animal "
        "may have hauled out there, the coast may be too coarse, or the interval too long to go "
        "round it. Mend the mask, or shorten the interval."
    )
    return [Note(text, "on_land", rows=int(ashore.sum()))]


def _hidden(outset: Outset, verdict: Mixing) -> list[Note]:
    setup, table = outset.target.setup, verdict.table
    keys = [setup.structure.keys[k] for k in setup.space.free]
    hidden = [key for key, flag in zip(keys, table["hidden"], strict=False) if flag]
    if not hidden:
        return []
    names = listing(dict.fromkeys(key._replace(term="") for key in hidden), 12)
    text = (
        f"The location error hides {names}: these steps are hardly longer than the uncertainty of "
        "their positions. Such parameters are barely or not identified, rest partly on the prior "
        "and need not have converged, so do not report them. The other estimates allow for that."
    )
    return [Note(text, "hidden_parameters", coefficients=list(map(str, hidden)))]


def _empty(outset: Outset, verdict: Mixing) -> list[Note]:
    states = outset.target.setup.structure.states
    shares = verdict.draws[:, :, -len(states) :].mean(axis=(0, 1))
    empty = [state for state, share in zip(states, shares, strict=True) if share < _EMPTY_SHARE]
    text = (
        f"Under {_EMPTY_SHARE:.0%} of the rows are in {listing(empty)}, whose parameters may stand "
        "for a few bad fixes or for the prior alone. Try fewer states."
    )
    return [Note(text, "artefact_state", states=empty)] if empty else []
