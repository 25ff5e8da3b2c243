"""`methods`: a paragraph for a paper, written from a result."""

from collections.abc import Iterator, Mapping, Sequence

import geohmm
from geohmm._errors import GeohmmError, counted
from geohmm._metadata import metadata, removed_rows
from geohmm.fitting import Fit
from geohmm.fitting.data.rows import interval_of
from geohmm.fitting.results.coverage import removal_counts
from geohmm.fitting.results.door import coverage_of, cycles_of, parts_of, setup_of
from geohmm.fitting.results.result import Result
from geohmm.fitting.results.summary import Summary, as_paragraphs, duration
from geohmm.io.narrative.references import Citations
from geohmm.model import Model
from geohmm.model.compiled.structure import Structure
from geohmm.model.distributions.stream import Stream
from geohmm.model.nesting import groups_of

_DISTRIBUTIONS = {
    "VonMises": "von Mises", "WrappedCauchy": "wrapped Cauchy", "LogNormal": "log-normal",
    "StudentT": "Student's t", "NegativeBinomial": "negative binomial", "Gamma": "gamma",
    "MultivariateNormal": "multivariate normal", "Normal": "normal", "Beta": "beta",
    "Exponential": "exponential", "Logistic": "logistic", "Binomial": "binomial",
    "Categorical": "categorical", "RandomWalk": "normal random-walk",
}  # fmt: skip
_STREAMS = {"step": "step lengths", "angle": "turning angles"}


def methods(result: Result) -> Summary:
    """A paragraph of methods for a paper, written from a result, and its references.

    It says what the result records. Add how the tracks were collected, and why you chose the model.

    Parameters
    ----------
    result
        A `Fit` or a `PooledFit`.

    Returns
    -------
    str
        The paragraph, and after blank lines each reference.

    Examples
    --------
    >>> import pandas as pd, geohmm as gh
    >>> steps = pd.DataFrame({"dives": [0, 1, 0, 9, 8, 12] * 5})
    >>> gh.methods(gh.fit(gh.Model(2, {"dives": gh.Poisson()}), steps))[:54]
    'We analysed 30 rows with data from 1 animal. We fitted'
    """
    if not isinstance(result, Result):
        raise GeohmmError(f"gh.methods takes a fit or a pooled fit, not a {type(result).__name__}.")
    cited = Citations()
    sentences = [*_data(result), *_model(result, cited), *_inference(result, cited)]
    return as_paragraphs([" ".join(sentences), *cited.listed()])


def _joined(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def _data(result: Result) -> Iterator[str]:
    steps, observed = result.steps, coverage_of(result).observed
    animals = counted(steps["id"][observed].nunique() if "id" in steps else 1, "animal")
    text = f"We analysed {counted(int(observed.sum()), 'row')} with data from {animals}"
    if interval := interval_of(steps):
        first, last = steps["time"][observed].min(), steps["time"][observed].max()
        spacing = "a median interval" if result.model.time == "continuous" else "intervals"
        text += f", at {spacing} of {duration(interval)} between {first.day} {first:%B %Y} and "
        text += f"{last.day} {last:%B %Y}"
    yield text + "."
    if removed := sum(len(each.x) for each in removed_rows(steps)):
        yield f"We set aside {counted(removed, 'fix', 'fixes')} ({removal_counts(steps)})."
    if empty := int((~observed).sum()):
        yield f"Another {counted(empty, 'row')} had no observation, and counted as missing data."
    for name, how in dict(metadata(steps).get("cubes", {})).items():
        yield f"The covariate {name} was read from a raster ({how.rstrip('.')})."


def _model(result: Result, cite: Citations) -> Iterator[str]:
    model, structure = result.model, setup_of(result).structure
    yield (
        f"We fitted a hidden {'semi-' if structure.dwell else ''}Markov model "
        f"{cite('Zucchini et al. 2016', 'McClintock and Michelot 2018')} with "
        f"{counted(len(model.states), 'state')} ({_joined(model.states)})"
        f"{', in continuous time' if structure.rates else ''}."
    )
    streams = [_stream(each) for each in structure.streams]
    independent = ", independently given the state" if len(streams) > 1 else ""
    yield f"In each state, {_joined(streams)}{independent}."
    yield from (text for each in structure.streams for text in _formulas(each, structure))
    if len(model.states) > 1:
        yield from _chain(result, cite)
    if (habitat := setup_of(result).habitat) and habitat.available and model.selection:
        yield (
            f"The end of each step was selected {_by_key('on', model.selection, 'in')}, with a "
            f"coefficient for each state {cite('Klappstein et al. 2023')}, among "
            f"{habitat.available.n:,} available steps."
        )
    if structure.penalties:
        terms = _joined(list(dict.fromkeys(key.term for key in structure.penalties)))
        yield (
            f"The coefficients of {terms} were penalised as normal random effects, with standard "
            "deviations estimated from the data."
        )
    if model.constraints:
        yield f"We imposed {_joined(model.constraints)}."
    if model.known_states:
        yield f"States were taken as known where {model.known_states} gave them."
    if model.prior_sd:
        yield f"Coefficients had zero-mean normal priors, with standard deviation {model.prior_sd}."


def _stream(stream: Stream) -> str:
    kind = type(stream.distribution).__name__
    name = _DISTRIBUTIONS.get(kind, kind)
    text = f"{_STREAMS.get(stream.name, stream.name)} followed a{'n' * (name[0] in 'aeioAEIO')}"
    masses = _joined([each.removesuffix("_mass") for each in stream.atoms])
    return f"{text} {name} distribution" + (f" with a point mass at {masses}" if masses else "")


def _formulas(stream: Stream, structure: Structure) -> Iterator[str]:
    subject, model = _STREAMS.get(stream.name, stream.name), structure.model
    for parameter, link in stream.links.items():
        by_formula: dict[str, list[str]] = {}
        for state in model.states:
            if stream.key(parameter, state) in structure.fixed:  # the constraint is quoted instead
                continue
            toward = stream.toward(state) if link.name == "angle" else ()
            formula = stream.formula(parameter, state)
            if toward:
                text = f"was biased toward {_joined(toward)}"
            elif formula is None and link.name == "angle":
                text = "was fixed at zero"
            elif formula is not None and formula.strip() != "1":
                text = f"depended on {formula.strip()}"
            else:
                continue
            by_formula.setdefault(text, []).append(state)
        for text, states in by_formula.items():
            where = "each state" if len(states) == len(model.states) else _joined(states)
            yield f"In {where}, the {parameter.replace('_', ' ')} of {subject} {text}."


def _by_key(word: str, formula: str | Mapping[str, str], link: str) -> str:
    if isinstance(formula, str):
        return f"{word} {formula}"
    return _joined([f"{word} {text} {link} {key}" for key, text in formula.items()])


def _moves(subject: str, formula: str | Mapping[str, str], link: str) -> str:
    if isinstance(formula, str) and formula.strip() == "1":
        return f"{subject} were constant."
    return f"{subject} depended {_by_key('on', formula, 'for')}, through a {link} link."


def _chain(result: Result, cite: Citations) -> Iterator[str]:
    model, dwell = result.model, setup_of(result).structure.dwell
    subject, link = "Transition probabilities", "multinomial logit"
    if model.time == "continuous":
        subject, link = "Transition rates", "log"
    yield _moves(subject, model.transitions, link)
    if model.coarse:
        nests = [f"{name} ({_joined(own)})" for name, own in groups_of(model.states).items()]
        yield (
            f"The states were nested in the coarse states {_joined(nests)}, with one coarse state "
            f"for each {model.coarse.by} {cite('Leos-Barajas et al. 2017')}."
        )
        if model.coarse.streams:
            yield f"The coarse state alone governed {_joined(list(model.coarse.streams))}."
        if model.coarse.shared:
            yield "The coarse states shared the distributions of their fine states."
        yield _moves("Coarse transition probabilities", model.coarse.transitions, link)
    if model.initial in ("stationary", "uniform"):
        yield f"Each track began in the {model.initial} distribution."
    elif model.initial.strip() != "1":
        yield f"The initial distribution depended on {model.initial}."
    if dwell:
        kinds = [f"{('Poisson', 'negative binomial')[len(k) - 1]} in {s}" for s, k in dwell.items()]
        yield f"Dwell times were shifted {_joined(kinds)} {cite('Langrock and Zucchini 2011')}."
    if dwell and model.dwell_mean != Model.dwell_mean:
        yield f"Their means depended {_by_key('on', model.dwell_mean, 'in')}, as each stay began."
    if model.mixtures > 1:
        yield (
            f"Each animal belonged to one of {model.mixtures} latent classes, with transitions of "
            f"its own {cite('DeRuiter et al. 2017')}."
        )


def _search(fit: Fit, maximised: str, software: str) -> Iterator[str]:
    value = f"(log-likelihood {fit.log_likelihood:,.1f})"
    if not fit.n_starts:
        yield f"We evaluated the model at given coefficients in {software}."
    elif fit.n_starts > 1:
        yield (
            f"We maximised {maximised}, from {fit.n_starts} starts, of which "
            f"{fit.n_starts_at_best} reached the reported optimum {value}."
        )
    elif len(parts_of(fit).arrays.get("ends", ())):
        yield f"We maximised {maximised}, and chose one of several local optima {value}."
    else:
        yield f"We maximised {maximised}, from a single start {value}."
    if any(getattr(note, "code", "") == "passed_over" for note in fit.notes):
        yield "A higher optimum was rejected, as its states did not have their intended meanings."


def _inference(result: Result, cite: Citations) -> Iterator[str]:
    software = f"geohmm {geohmm.__version__}"
    is_penalised = result.model.prior_sd or setup_of(result).structure.penalties
    likelihood = f"the {'penalised ' if is_penalised else ''}likelihood"
    record = {} if isinstance(result, Fit) else parts_of(result).record
    if isinstance(result, Fit):
        yield from _search(result, f"{likelihood} numerically in {software}", software)
        yield (
            "States were decoded by the Viterbi algorithm. The 95% intervals come from the "
            "observed information and the delta method; those of activity budgets also allow for "
            "the uncertain states, through sequences drawn given the data."
        )
    elif sampler := record.get("sampler"):
        yield (
            f"To allow for location error, we sampled the true positions, the states and the "
            f"parameters together by Markov chain Monte Carlo in {software}, in "
            f"{counted(sampler['chains'], 'chain')} of {sampler['iterations']:,} iterations. "
            f"States and activity budgets summarise {record['count']} of the sampled tracks."
        )
    else:
        opening = "To allow for uncertain data, we"
        if record.get("drawn"):
            yield (
                "To allow for location error and irregular fixes, we drew tracks from a "
                f"continuous-time correlated random walk {cite('Johnson et al. 2008')} fitted to "
                "each animal."
            )
            opening = "We"
        yield (
            f"{opening} maximised {likelihood} in {software} on each of "
            f"{record['count']} imputations {cite('McClintock 2017')}, and pooled "
            f"{len(record['numbers'])} of them by Rubin's rules {cite('Rubin 1987')}. Each row "
            "was given its commonest Viterbi state, and activity budgets are means over the "
            "imputations."
        )
    if not result.converged:
        yield "The fit did not converge."
    if clocks := [each.name for each in cycles_of(result).clocks]:
        yield (
            f"Long-run shares and dwell times are those of the periodically stationary chain over "
            f"the cycle of {_joined(clocks)} {cite('Koslik et al. 2023')}."
        )
