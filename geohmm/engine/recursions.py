"""The forward-backward recursions.

Both sweeps take ``transitions[i * N + j, index[t]]`` for the move into row t, and
``initial[state, segment]``, which passes through one transition before the first row. They write
each segment's log-likelihood, and leave in `states[state, t]` weights proportional to the
one-step-ahead probabilities. With `backward` they leave the posterior probabilities there
instead, the expected transitions in `counts` (zero on entry), and the derivatives by `initial`; all
three are multiplied by the segment's weight.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from geohmm._types import Floats, Integers
from geohmm.engine.jit import inlined, kernel
from geohmm.engine.predictors import sum_of
from geohmm.engine.scratch import FORM, TILE
from geohmm.engine.special import exp_of_negative, log
from geohmm.engine.stack import state_vector
from geohmm.engine.vectors import (
    add_outer,
    column,
    moved,
    moved_back,
    plus,
    set_column,
    times,
    total,
    width,
)

# Rescaling only now and then takes the division off the loop's critical path.
_RESCALE_BELOW = 1e-30
# Below this, paths lost to underflow could matter, and the caller must use `sweep_in_logs`.
UNDERFLOW = 1e-200
_LARGEST_BETA = 1e288  # times the smallest number, that is still below rounding
_NEGLIGIBLE_LOG, _LEAST_LOG = -40.0, -700.0


@kernel
def exponentiate(densities: Floats, bounds: Integers, s: Floats, shifts: Floats) -> None:
    """Turn log-densities into densities relative to each row's largest, in place.

    `shifts` gets what that takes out of each segment's log-likelihood.
    """
    for segment in range(len(shifts)):
        shift = 0.0
        for start in range(bounds[segment], bounds[segment + 1], TILE):
            n = min(TILE, bounds[segment + 1] - start)
            for t in range(n):
                s[FORM + t] = -math.inf
            for state in range(len(densities)):
                values = densities[state][start:]
                for t in range(n):
                    s[FORM + t] = values[t] if values[t] > s[FORM + t] else s[FORM + t]
            for state in range(len(densities)):
                values = densities[state][start:]
                for t in range(n):
                    values[t] = exp_of_negative(values[t] - s[FORM + t])
            shift += sum_of(s[FORM : FORM + n])
        shifts[segment] = shift


def room_needed(n_states: int, n_matrices: int, n_rows: int) -> tuple[int, int]:
    """The shape of the `room` that `sweep` works in."""
    return 1, 2 * n_matrices * n_states * width(n_states) + n_rows


def sweep(densities: Floats, *arguments: Any) -> bool:
    """Run the scaled recursions on the output of `exponentiate`; False if they underflow.

    The arguments are those of `sweep_in_logs`, and then some `room`. A segment of weight 0 is
    skipped, and gets no log-likelihood.
    """
    return _sweeper(len(densities))(densities, *arguments)


@cache
def _sweeper(n: int) -> Callable[..., bool]:
    """The kernel of `sweep` for `n` states."""
    padded = width(n)

    @kernel
    def sweep_scaled(
        densities: Floats,
        transitions: Floats,
        index: Integers,
        initial: Floats,
        bounds: Integers,
        weights: Floats,
        backward: bool,
        log_likelihoods: Floats,
        states: Floats,
        counts: Floats,
        by_initial: Floats,
        room: Floats,
    ) -> bool:
        cells = transitions.shape[1] * n * padded
        moves, flows, scales = room[0, :cells], room[0, cells:], room[0, 2 * cells :]
        for u in range(transitions.shape[1]):
            for i in range(n):
                for j in range(padded):
                    place = np.uint64((u * n + i) * padded + j)
                    moves[place], flows[place] = transitions[i * n + j, u] if j < n else 0.0, 0.0
        for k in range(len(weights)):
            first, last, weight = bounds[k], bounds[k + 1], weights[k]
            alpha = start = column(initial, k, n)
            if weight == 0.0:
                set_column(by_initial, k, times(start, 0.0))
                for t in range(first, last):
                    set_column(states, t, times(start, 0.0))
                continue
            log_scale, size = 0.0, 1.0
            for t in range(first, last):
                reach = moved(moves, index[np.uint64(t)], alpha)
                alpha, scales[np.uint64(t)] = times(reach, column(densities, t, n)), 1.0
                size = total(alpha)
                if not size >= _RESCALE_BELOW:
                    if not size >= UNDERFLOW:
                        return False
                    log_scale, scales[t] = log_scale + math.log(size), 1.0 / size
                    alpha, size = times(alpha, 1.0 / size), 1.0
                set_column(states, t, alpha if backward else reach)
            log_likelihoods[k] = log_scale + math.log(size)
            if not backward:
                continue
            # Scaled as alpha was, beta keeps their inner product at `weight` without a division.
            set_column(states, last - 1, times(alpha, weight / size))
            reached = ahead = times(
                column(densities, last - 1, n), weight / size * scales[last - 1]
            )
            for t in range(last - 1, first, -1):
                u, alpha = index[np.uint64(t)], column(states, t - 1, n)
                beta = moved_back(moves, u, ahead)
                add_outer(flows, u, alpha, ahead)
                set_column(states, t - 1, times(alpha, beta))
                beta = times(beta, scales[np.uint64(t - 1)])
                ahead, reached = times(beta, column(densities, t - 1, n)), plus(reached, beta)
            add_outer(flows, index[first], start, ahead)
            beta = moved_back(moves, index[first], ahead)
            set_column(by_initial, k, beta)
            # A huge beta belongs to a state whose alpha may have underflowed.
            if not total(plus(reached, beta)) <= _LARGEST_BETA * weight:
                return False
        for u in range(transitions.shape[1] if backward else 0):
            for i in range(n):
                for j in range(n):
                    place = np.uint64((u * n + i) * padded + j)
                    counts[i * n + j, u] = flows[place] * moves[place]
        return True

    return sweep_scaled


@inlined
def _log_sum(values: Floats, n: int) -> float:
    top, whole = -math.inf, 0.0
    for i in range(n):
        top = max(top, values[i])
    for i in range(n):
        if values[i] - top > _NEGLIGIBLE_LOG:  # where logs are needed, most terms are not
            whole += exp_of_negative(values[i] - top) if values[i] < top else 1.0
        elif values[i] != values[i]:
            return math.nan
    return top + log(whole) if whole > 1.0 else top


@kernel
def sweep_in_logs(
    log_densities: Floats,
    log_transitions: Floats,
    index: Integers,
    log_initial: Floats,
    bounds: Integers,
    weights: Floats,
    backward: bool,
    log_likelihoods: Floats,
    states: Floats,
    counts: Floats,
    by_initial: Floats,
) -> None:
    """Run the recursions on logarithms: slower than `sweep`, but proof against underflow.

    They are needed where the data insist on a state that the chain can hardly reach.
    """
    n = len(log_densities)
    alpha, beta, ahead, parts = state_vector(), state_vector(), state_vector(), state_vector()
    for k in range(len(weights)):
        first, last, log_likelihood = bounds[k], bounds[k + 1], 0.0
        for i in range(n):
            alpha[i], beta[i] = log_initial[i, k], 0.0
        for t in range(first, last):
            for j in range(n):
                for i in range(n):
                    parts[i] = alpha[i] + log_transitions[i * n + j, index[t]]
                states[j, t] = _log_sum(parts, n)
                ahead[j] = states[j, t] + log_densities[j, t]
            whole = _log_sum(ahead, n)
            log_likelihood += whole
            for j in range(n):
                alpha[j] = ahead[j] - whole
                states[j, t] = alpha[j] if backward else math.exp(states[j, t])
        log_likelihoods[k] = log_likelihood
        for j in range(n if backward else 0):
            states[j, last - 1] = weights[k] * math.exp(alpha[j])
        for t in range(last - 1, first - 1 if backward else last, -1):
            u = index[t]
            for j in range(n):
                ahead[j] = log_densities[j, t] + beta[j]
            for i in range(n):
                for j in range(n):
                    parts[j] = log_transitions[i * n + j, u] + ahead[j]
                alpha[i] = states[i, t - 1] if t > first else log_initial[i, k]
                beta[i] = _log_sum(parts, n)
            for i in range(n):
                parts[i] = alpha[i] + beta[i]
            whole = _log_sum(parts, n)
            for i in range(n):
                beta[i] -= whole
                for j in range(n):
                    path = alpha[i] + log_transitions[i * n + j, u] + (ahead[j] - whole)
                    if not path < _LEAST_LOG:
                        counts[i * n + j, u] += weights[k] * exp_of_negative(path)
                if t > first:
                    states[i, t - 1] = weights[k] * exp_of_negative(alpha[i] + beta[i])
                else:
                    by_initial[i, k] = weights[k] * math.exp(min(beta[i], 700.0))
