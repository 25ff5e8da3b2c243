"""Special functions at full double precision, free of branches so that loops over them vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from geohmm.engine.jit import Floats, inlined

LOG_2PI = math.log(2 * math.pi)

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(np.float64).tiny)
_BESSEL_SWITCH = 20.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _bessel_expansion(order: int) -> Floats:
    ratios = [((2 * k - 1) ** 2 - 4 * order**2) / (8 * k) for k in range(1, 24)]
    return np.cumprod([1.0, *ratios])


_EXP = np.array([1 / math.factorial(k) for k in range(14)])
_ATANH = np.array([2 / (2 * k + 1) for k in range(11)])
_STIRLING = np.array([b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)])
_DIGAMMA = np.array([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
_I0_SERIES = np.array([1 / math.factorial(k) ** 2 for k in range(36)])
_I1_SERIES = _I0_SERIES / np.arange(1, 37)
_I0_TAIL, _I1_TAIL = _bessel_expansion(0), _bessel_expansion(1)


def _reinterpretation(source: Any, target: Any) -> Any:
    def typing(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typing)


_bits = _reinterpretation(types.float64, types.int64)
_from_bits = _reinterpretation(types.int64, types.float64)


@inlined
def _polynomial(x: float, coefficients: Floats) -> float:
    total = 0.0
    last = len(coefficients) - 1
    for k in range(last + 1):
        total = total * x + coefficients[last - k]
    return total


@inlined
def exp(x: float) -> float:
    """The exponential, exactly 0 below -708 and capped at exp(700) so that sums stay finite."""
    clipped = 700.0 if x > 700.0 else x
    rounded = clipped * (1 / math.log(2.0)) + _ROUNDER
    power = rounded - _ROUNDER
    rest = clipped - power * _LN2_HIGH - power * _LN2_LOW
    value: float = _polynomial(rest, _EXP) * _from_bits((_bits(rounded) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@inlined
def log(x: float) -> float:
    """The natural logarithm; NaN for anything but a positive, normal, finite number."""
    bits = _bits(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value: float = np.int32(power) * math.log(2.0) + ratio * _polynomial(ratio * ratio, _ATANH)
    return value if (x >= _SMALLEST) & (x < math.inf) else math.nan


@inlined
def _shift_up(x: float) -> tuple[float, float, float]:
    """An argument of 8 or more, with the product x (x+1) ... (x+7) that it skips and its slope."""
    product, slope = x, 1.0
    for k in range(1, 8):
        slope = slope * (x + k) + product
        product *= x + k
    small = x < 8.0
    return (x + 8.0 if small else x), (product if small else 1.0), (slope if small else 0.0)


@inlined
def lgamma(x: float) -> float:
    """The log of the gamma function for x > 0, by Stirling's series."""
    y, product, _ = _shift_up(x)
    inverse = 1.0 / y
    series = inverse * _polynomial(inverse * inverse, _STIRLING)
    return (y - 0.5) * log(y) - y + 0.5 * LOG_2PI + series - log(product)


@inlined
def digamma(x: float) -> float:
    """The derivative of `lgamma`."""
    y, product, slope = _shift_up(x)
    inverse = 1.0 / y
    square = inverse * inverse
    return log(y) - 0.5 * inverse - square * _polynomial(square, _DIGAMMA) - slope / product


@inlined
def log_scaled_i0(x: float) -> float:
    """log(I0(x)) - x for x >= 0, where I0 is the modified Bessel function."""
    small = x < _BESSEL_SWITCH
    series = _polynomial(0.25 * x * x, _I0_SERIES)
    tail = _polynomial(1.0 / x, _I0_TAIL) / math.sqrt(2 * math.pi * x)
    return log(series if small else tail) - (x if small else 0.0)


@inlined
def bessel_ratio(x: float) -> float:
    """I1(x) / I0(x) for x >= 0."""
    square, inverse = 0.25 * x * x, 1.0 / x
    series = 0.5 * x * _polynomial(square, _I1_SERIES) / _polynomial(square, _I0_SERIES)
    tail = _polynomial(inverse, _I1_TAIL) / _polynomial(inverse, _I0_TAIL)
    return series if x < _BESSEL_SWITCH else tail
