"""The autocorrelation of a series with gaps, which a figure draws and the report judges."""

import numpy as np

from geohmm._types import Floats, Integers

_FEWEST_PAIRS = 3


def autocorrelations(centred: Floats, runs: Integers, lags: int) -> tuple[Floats, Integers]:
    """At the lags from 1: the correlation, NaN where it is unknown, and its number of pairs.

    A pair has both its values and lies in one run. Only those count, so gaps dilute nothing.
    """
    seen, found, pairs = ~np.isnan(centred), np.full(lags, np.nan), np.zeros(lags, np.int64)
    for lag in range(1, lags + 1):
        paired = seen[lag:] & seen[:-lag] & (runs[lag:] == runs[:-lag])
        early, late = centred[:-lag][paired], centred[lag:][paired]
        spread, pairs[lag - 1] = np.sqrt(np.square(early).sum() * np.square(late).sum()), len(early)
        if spread > 0 and len(early) >= _FEWEST_PAIRS:
            found[lag - 1] = (early * late).sum() / spread
    return found, pairs
