import numba
import numpy as np
import pytest
from scipy import special as exact

from geohmm.engine import special

POSITIVE = np.concatenate([np.logspace(-290, 290, 3001), np.linspace(0.01, 60, 3001)])


def apply(function, values):
    @numba.njit(error_model="numpy")
    def loop(x):
        out = np.empty_like(x)
        for k in range(len(x)):
            out[k] = function(x[k])
        return out

    return loop(np.asarray(values, dtype=float))


def test_exp_is_exact_to_rounding_and_keeps_its_ends():
    x = np.linspace(-707, 699, 20001)
    values = apply(special.exp, [*x, -np.inf, -1e100, np.nan, np.inf])
    np.testing.assert_allclose(values[:-4], np.exp(x), rtol=5e-16)
    np.testing.assert_allclose(values[-4:], [0, 0, np.nan, np.exp(700)], rtol=1e-15)


def test_the_quicker_exp_is_as_exact_as_its_argument():
    x = -np.logspace(-18, np.log10(707), 20001)
    values = apply(special.exp_of_negative, [*x, 0.0, -np.inf, -1e100, np.nan])
    assert (np.abs(values[:-4] / np.exp(x) - 1) < 7e-16 - 2.3e-16 * x).all()
    np.testing.assert_array_equal(values[-4:], [1, 0, 0, np.nan])


def test_log_is_exact_to_rounding_and_refuses_the_rest():
    values = apply(special.log, [*POSITIVE, 1 + 1e-12, 0, -1, np.nan])
    np.testing.assert_allclose(values[:-3], np.log([*POSITIVE, 1 + 1e-12]), rtol=7e-16)
    assert np.isnan(values[-3:]).all()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (special.lgamma, exact.gammaln),
        (special.digamma, exact.digamma),
        (special.log_scaled_i0, lambda x: np.log(exact.i0e(x))),
        (special.bessel_ratio, lambda x: exact.i1e(x) / exact.i0e(x)),
    ],
    ids=["lgamma", "digamma", "log_scaled_i0", "bessel_ratio"],
)
def test_agreement_with_scipy(ours, theirs):
    np.testing.assert_allclose(apply(ours, POSITIVE), theirs(POSITIVE), rtol=3e-15, atol=2e-14)


def test_rising_factorials_keep_their_digits_at_any_size():
    @numba.njit(error_model="numpy")
    def both(x, k):
        return special.log_rising(x, k), special.log_rising_slope(x, k)

    for x in [1e-30, 1e-3, 1.0, 7.99, 8.0, 300.0, 1e9, 1e200]:
        for k in [0, 1, 5, 1000]:
            j = np.arange(k)
            expected = np.log1p(j / x).sum(), -(j / (x + j)).sum()
            np.testing.assert_allclose(
                both(x, float(k)), expected, rtol=1e-13, atol=2e-13 * (1 + k)
            )
