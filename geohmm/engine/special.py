"""Special functions at full double precision, without branches so that loops vectorise."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from geohmm._types import Floats
from geohmm.engine.jit import inlined

LOG_2PI = math.log(2 * math.pi)

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding this leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST = float(np.finfo(np.float64).tiny)
_BESSEL_SWITCH = 20.0
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _bessel_expansion(order: int) -> Floats:
    ratios = [((2 * k - 1) ** 2 - 4 * order**2) / (8 * k) for k in range(1, 24)]
    return np.cumprod([1.0, *ratios], dtype=np.float64)


def _polynomial(coefficients: Iterable[float]) -> Any:
    """A polynomial as straight-line code, since LLVM vectorises only innermost loops.

    Its even and odd powers form two chains, which halves the latency of Horner's rule.
    """
    values = [float(each) for each in coefficients]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        (x,) = arguments
        square = builder.fmul(x, x)
        even, odd = (
            reduce(lambda total, c: multiply_add(total, square, c), map(x.type, part[::-1]))
            for part in (values[::2], values[1::2])
        )
        return multiply_add(odd, x, even)

    def typing(_: Any, x: Any) -> Any:
        return types.float64(types.float64), generate

    return intrinsic(typing)


_I0_TERMS = np.array([1 / math.factorial(k) ** 2 for k in range(36)])

_exp = _polynomial(1 / math.factorial(k) for k in range(14))
# Economised: on [-1/2, 1/2], 11 of Chebyshev's terms are as exact as 14 of Taylor's.
_TWO_TO_THE = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(14)])
_power_of_two = _polynomial(
    _TWO_TO_THE.convert([-0.5, 0.5], Chebyshev).truncate(11).convert(kind=Polynomial).coef
)
_atanh = _polynomial(2 / (2 * k + 1) for k in range(11))
_stirling = _polynomial(b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1))
_digamma = _polynomial(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))
_i0_series, _i1_series = _polynomial(_I0_TERMS), _polynomial(_I0_TERMS / np.arange(1, 37))
_i0_tail, _i1_tail = _polynomial(_bessel_expansion(0)), _polynomial(_bessel_expansion(1))
# x (x + 1) ... (x + 7), and its derivative.
_RISING = np.poly(-np.arange(8))
_rising, _rising_slope = _polynomial(_RISING[::-1]), _polynomial(np.polyder(_RISING)[::-1])


def _reinterpretation(source: Any, target: Any) -> Any:
    def typing(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typing)


_bits = _reinterpretation(types.float64, types.int64)
_from_bits = _reinterpretation(types.int64, types.float64)


@inlined
def exp(x: float) -> float:
    """The exponential, exactly 0 below -708 and capped at exp(700) so that sums stay finite."""
    clipped = 700.0 if x > 700.0 else x
    rounded = clipped * (1 / math.log(2.0)) + _ROUNDER
    power = rounded - _ROUNDER
    rest = clipped - power * _LN2_HIGH - power * _LN2_LOW
    value: float = _exp(rest) * _from_bits((_bits(rounded) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@inlined
def exp_of_negative(x: float) -> float:
    """A quicker `exp` for x <= 0, which is as exact as x itself."""
    scaled = x * (1 / math.log(2.0))
    rounded = scaled + _ROUNDER
    rest = scaled - (rounded - _ROUNDER)
    value: float = _power_of_two(rest) * _from_bits((_bits(rounded) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@inlined
def log(x: float) -> float:
    """The natural logarithm; NaN for anything but a positive, normal, finite number."""
    bits = _bits(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value: float = np.int32(power) * math.log(2.0) + ratio * _atanh(ratio * ratio)
    return value if (x >= _SMALLEST) & (x < math.inf) else math.nan


@inlined
def log1p(x: float) -> float:
    """log(1 + x) for x >= 0, with what the sum rounds away put back."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@inlined
def lgamma(x: float) -> float:
    """The log of the gamma function for x > 0, by Stirling's series."""
    y, product = (x + 8.0, _rising(x)) if x < 8.0 else (x, 1.0)
    inverse = 1.0 / y
    series = inverse * _stirling(inverse * inverse)
    return float((y - 0.5) * log(y) - y + 0.5 * LOG_2PI + series - log(product))


@inlined
def digamma(x: float) -> float:
    """The derivative of `lgamma`."""
    y, skipped = (x + 8.0, _rising_slope(x) / _rising(x)) if x < 8.0 else (x, 0.0)
    inverse = 1.0 / y
    square = inverse * inverse
    return float(log(y) - 0.5 * inverse - square * _digamma(square) - skipped)


@inlined
def log_rising(x: float, k: float) -> float:
    """log(Gamma(x + k) / (Gamma(x) x^k)), without the digits that two `lgamma` lose at large x."""
    y, product = (x + 8.0, _rising(x + k) / _rising(x)) if x < 8.0 else (x, 1.0)
    low, high = 1.0 / y, 1.0 / (y + k)
    series = high * _stirling(high * high) - low * _stirling(low * low)
    return float((y + k - 0.5) * log1p(k * low) - k + series + k * log(y / x) - log(product))


@inlined
def log_rising_slope(x: float, k: float) -> float:
    """The derivative of `log_rising` by log x."""
    shift = _rising_slope(x) / _rising(x) - _rising_slope(x + k) / _rising(x + k)
    y, skipped = (x + 8.0, shift) if x < 8.0 else (x, 0.0)
    low, high = 1.0 / y, 1.0 / (y + k)
    series = low * low * _digamma(low * low) - high * high * _digamma(high * high)
    return float(x * (log1p(k * low) + 0.5 * k * low * high + series + skipped) - k)


@inlined
def log_scaled_i0(x: float) -> float:
    """log(I0(x)) - x for x >= 0, where I0 is the modified Bessel function."""
    small = x < _BESSEL_SWITCH
    series = _i0_series(0.25 * x * x)
    tail = _i0_tail(1.0 / x) / math.sqrt(2 * math.pi * x)
    return log(series if small else tail) - (x if small else 0.0)


@inlined
def bessel_ratio(x: float) -> float:
    """I1(x) / I0(x) for x >= 0."""
    square, inverse = 0.25 * x * x, 1.0 / x
    series = 0.5 * x * _i1_series(square) / _i0_series(square)
    tail = _i1_tail(inverse) / _i0_tail(inverse)
    return float(series if x < _BESSEL_SWITCH else tail)
