"""Which states of a model are exchangeable, and coefficients with the states in another order."""

from collections.abc import Callable, Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.model.compiled.structure import Structure
from geohmm.model.keys import Key
from geohmm.model.nesting import groups_of

_MOST_MOVABLE = 12  # beyond it, listing the orders would take longer than optimising
# Roles count as exchanged when a forbidden matching is better by this much, in summed cosines.
_CLEARLY_BETTER = 0.2
# Likenesses of the least similar states: above these, optima are one, or tell the same story.
SAME_ROWS, SAME_STORY = 0.998, 0.93


def exchangeable_classes(structure: Structure, known: Integers | None = None) -> list[list[int]]:
    """Groups of states among which any reordering leaves the model, and `known` states, as is."""
    count = len(structure.states)
    labelled = _labelled(known)
    leader, plain = list(range(count)), _description(structure, lambda key: key)
    for a, b in combinations(range(count), 2):
        is_open = leader[a] == a and leader[b] == b and not {a, b} & labelled
        if is_open and plain == _description(
            structure, _renaming(structure, swapping(count, a, b))
        ):
            leader[b] = a
    return [[k for k in range(count) if leader[k] == first] for first in sorted(set(leader))]


def _labelled(known: Integers | None) -> set[int]:
    return set() if known is None else set(np.flatnonzero(np.bincount(known + 1)[1:]).tolist())


def reassignments(classes: list[list[int]], known: Integers | None) -> list[list[int]]:
    """The orders that give three or four states another class's part, each outcome once."""
    kind = {state: k for k, members in enumerate(classes) for state in members}
    movable = sorted(kind.keys() - _labelled(known))
    orders: dict[frozenset[tuple[int, int]], list[int]] = {}
    for size in (3, 4) if len(classes) > 1 and len(movable) <= _MOST_MOVABLE else ():
        for states in combinations(movable, size):
            for sources in permutations(states):
                moves = dict(zip(states, sources, strict=True))
                if all(kind[state] != kind[source] for state, source in moves.items()):
                    outcome = frozenset((source, kind[state]) for state, source in moves.items())
                    orders.setdefault(outcome, [moves.get(k, k) for k in range(len(kind))])
    return list(orders.values())


def _renaming(structure: Structure, order: Sequence[int]) -> Callable[[Key], Key]:
    """From a key to that of the same thing in the states ``order[k]``."""
    source = {state: structure.states[k] for state, k in zip(structure.states, order, strict=True)}
    groups = groups_of(structure.states)
    for coarse, own in groups.items():  # it goes along if its fine states stay together
        sources = {source[state] for state in own}
        source[coarse] = next((c for c in groups if sources == set(groups[c])), coarse)
    return lambda key: key._replace(states=tuple(source[state] for state in key.states))


def swapping(count: int, a: int, b: int) -> list[int]:
    """The order in which two states change places."""
    return [b if k == a else a if k == b else k for k in range(count)]


def _description(structure: Structure, rename: Callable[[Key], Key]) -> set[object]:
    """Everything that the model says about named states, under a renaming."""
    facts: set[object] = set()
    in_chain = {key for each in structure.multinomials for key in each.keys}
    for key, each in structure.predictors.items():
        if key not in in_chain:
            facts.add((rename(key), each.design and each.design.key, each.offset))
    for multinomial in structure.multinomials:
        designs = [structure.predictors[key].design for key in multinomial.free]
        keys = {design.key for design in designs if design}
        # Where all logits share a formula, it does not matter which entry is the reference.
        shared = keys.pop() if len(keys) == 1 else None
        own = dict(zip(multinomial.free, (shared or (d and d.key) for d in designs), strict=True))
        for key, value in zip(multinomial.keys, multinomial.fixed, strict=True):
            facts.add((rename(key), own.get(key), -1.0 if np.isnan(value) else value))
    for rule in structure.comparisons:
        for sign in (1, -1) if rule.equality else (1,):
            weights = frozenset((rename(n), sign * w) for n, w in rule.weights.items())
            facts.add((weights, sign * rule.constant, rule.equality))
    for sd, covered in structure.priors:
        stems = {key.stem for key in covered}
        if len(covered) < sum(key.stem in stems for key in structure.keys):  # it picks out states
            facts |= {(rename(key), "prior", sd) for key in covered}
    return facts


def reordered(structure: Structure, user: Floats, order: Sequence[int]) -> Floats:
    """The user's coefficients with state k taking the part of state ``order[k]``."""
    return _renamed(structure, user, _renaming(structure, order))


def with_mixtures_reordered(structure: Structure, user: Floats, order: Sequence[int]) -> Floats:
    """The user's coefficients with mixture k taking the part of mixture ``order[k]``."""
    return _renamed(
        structure, user, lambda k: k if k.mixture is None else k._replace(mixture=order[k.mixture])
    )


def _renamed(structure: Structure, user: Floats, rename: Callable[[Key], Key]) -> Floats:
    def terms(key: Key | None) -> dict[str, float]:
        source = key and structure.predictors.get(rename(key))
        return dict(zip(source.terms, user[source.span], strict=True)) if source else {}

    references = {key: each.reference for each in structure.multinomials for key in each.free}
    result = np.zeros_like(user)
    for key, predictor in structure.predictors.items():
        own, base = terms(key), terms(references.get(key))
        result[predictor.span] = [own.get(t, 0.0) - base.get(t, 0.0) for t in predictor.terms]
    return result


def order_within(classes: list[list[int]], keys: Sequence[float]) -> list[int]:
    """The order that sorts each class of states by `keys`."""
    order = list(range(len(keys)))
    for members in classes:
        for place, state in zip(members, sorted(members, key=keys.__getitem__), strict=True):
            order[place] = state
    return order


class StateMatch(NamedTuple):
    """State k of a reference is state ``order[k]`` of another decoding of the same rows.

    `agreement` is the likeness, from 0 to 1, of the rows of the least similar pair of states.
    `exchanged` says that states which the model treats differently have taken each other's rows,
    which no relabelling can mend.
    """

    order: list[int]
    agreement: float
    exchanged: bool


def match_states(classes: list[list[int]], reference: Floats, own: Floats) -> StateMatch:
    """The best matching within `classes`, from two sets of probabilities by state and row."""
    # Bhattacharyya coefficients, so that a rare state counts in full.
    roots = [np.sqrt(p / (p.sum(axis=1, keepdims=True) + 1e-300)) for p in (reference, own)]
    likeness, order = np.nan_to_num(np.einsum("at,bt->ab", *roots)), np.arange(len(own))
    for members in classes:
        order[members] = np.array(members)[_best_order(likeness[np.ix_(members, members)])]
    gain = likeness[:, _best_order(likeness)].trace() - likeness[:, order].trace()
    agreement = float(likeness[:, order].diagonal().min())
    return StateMatch(order.tolist(), agreement, bool(gain > _CLEARLY_BETTER))


def _best_order(likeness: Floats) -> Integers:
    from scipy.optimize import linear_sum_assignment  # slow to import, and most fits never need it

    # The small diagonal settles ties in favour of leaving things as they are.
    return linear_sum_assignment(likeness + 1e-9 * np.eye(len(likeness)), maximize=True)[1]
