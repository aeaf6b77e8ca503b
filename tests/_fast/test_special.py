import jax
import numpy as np

from jsmc._fast.special import bounded_exp, ordinary_log


def test_the_log_is_as_exact_as_its_type(precision):
    real = np.finfo(jax.dtypes.canonicalize_dtype(float))
    near_one = 1 + np.outer([1, -1], np.geomspace(real.eps, 0.5, 500)).ravel()
    values = np.concatenate([np.geomspace(real.tiny, real.max / 2, 5000), near_one])
    values = values.astype(real.dtype)
    exact = np.log(values.astype(np.longdouble))
    fit_error = 4e-8 if real.bits == 32 else 0
    found = jax.jit(ordinary_log)(values)
    np.testing.assert_allclose(found, exact, rtol=3 * real.eps, atol=fit_error)


def test_the_wide_exponential_is_right_to_rounding_and_keeps_zero_and_nan():
    values = np.concatenate([np.linspace(-708, 709, 100_001), -np.geomspace(1e-20, 1, 1000), [0]])
    with jax.enable_x64():
        found = jax.jit(bounded_exp)(values)
        extremes = jax.jit(bounded_exp)(np.array([-np.inf, -1e300, -1e16, -746, np.nan, 0]))
    np.testing.assert_allclose(found, np.exp(values), rtol=5e-16)
    np.testing.assert_array_equal(extremes, [0, 0, 0, 0, np.nan, 1])
