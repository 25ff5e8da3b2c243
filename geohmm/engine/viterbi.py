"""The most likely sequence of states, for plain and semi-Markov chains alike."""

import math

from geohmm.engine.jit import Floats, Integers, kernel

# What `trail[t, state]` remembers: the state that its first sub-state was best entered from, the
# sub-state that it was best left from, and whether its last sub-state was best reached by staying.
_ENTERED_FROM, _LEFT_FROM, _STAYED = range(3)
TRAIL_FIELDS = 3


@kernel
def viterbi(
    log_densities: Floats,
    log_transitions: Floats,
    index: Integers,
    log_initial: Floats,
    bounds: Integers,
    edges: Integers,
    log_leave: Floats,
    log_stay: Floats,
    log_ages: Floats,
    work: Floats,
    trail: Integers,
    path: Integers,
) -> None:
    """Fill `path`. The sub-states are those of `semimarkov`; `work` holds them and the states."""
    n = len(log_densities)
    best, leaving = work[n:], work[:n]
    for k in range(len(bounds) - 1):
        for i in range(n):
            for r in range(edges[i], edges[i + 1]):
                best[r] = log_initial[i, k] + log_ages[r]
        for t in range(bounds[k], bounds[k + 1]):
            for i in range(n):
                leaving[i], trail[t, i, _LEFT_FROM] = -math.inf, 0
                for r in range(edges[i], edges[i + 1]):
                    if best[r] + log_leave[r] > leaving[i]:
                        leaving[i], trail[t, i, _LEFT_FROM] = best[r] + log_leave[r], r - edges[i]
            top = -math.inf
            for j in range(n):
                entering, source = -math.inf, 0
                for i in range(n):
                    value = leaving[i] + log_transitions[i * n + j, index[t]]
                    if value > entering:
                        entering, source = value, i
                oldest = edges[j + 1] - 1
                stayed = best[oldest] + log_stay[oldest]
                for r in range(oldest, edges[j], -1):
                    best[r] = best[r - 1] + log_stay[r - 1]
                best[edges[j]] = entering
                trail[t, j, _ENTERED_FROM], trail[t, j, _STAYED] = source, stayed > best[oldest]
                best[oldest] = max(best[oldest], stayed)
                for r in range(edges[j], edges[j + 1]):
                    best[r] += log_densities[j, t]
                    top = max(top, best[r])
            # Without this, one wild observation would round away all later differences.
            for r in range(edges[n]):
                best[r] -= top
        state, position = 0, 0
        for j in range(n):
            for r in range(edges[j], edges[j + 1]):
                if best[r] > best[position]:
                    state, position = j, r
        for t in range(bounds[k + 1] - 1, bounds[k] - 1, -1):
            path[t] = state
            if position == edges[state + 1] - 1 and trail[t, state, _STAYED]:
                continue
            if position > edges[state]:
                position -= 1
            else:
                state = int(trail[t, state, _ENTERED_FROM])
                position = edges[state] + trail[t, state, _LEFT_FROM]
