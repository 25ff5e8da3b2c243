"""Random numbers inside the kernels, from a stretch's own seed."""

import math

import numpy as np

from geohmm._types import Integers
from geohmm.engine.jit import helper, inlined
from geohmm.engine.random_bits import next_bits
from geohmm.engine.special import log


@inlined
def uniform(seed: Integers) -> float:
    """The next number in (0, 1)."""
    return float((np.int64(next_bits(seed, 0) >> np.uint64(12)) + 0.5) * 2.0**-52)


@helper
def normal(seed: Integers) -> complex:
    """Two independent standard normal numbers, by Marsaglia's polar method."""
    while True:
        x, y = 2.0 * uniform(seed) - 1.0, 2.0 * uniform(seed) - 1.0
        square = x * x + y * y
        if square < 1.0:
            factor = math.sqrt(-2.0 * log(square) / square)
            return complex(x * factor, y * factor)
