import jax
import numpy as np

from jsmc._special import ordinary_log


def test_the_log_is_as_exact_as_its_type(precision):
    real = np.finfo(jax.dtypes.canonicalize_dtype(float))
    near_one = 1 + np.outer([1, -1], np.geomspace(real.eps, 0.5, 500)).ravel()
    values = np.concatenate([np.geomspace(real.tiny, real.max / 2, 5000), near_one])
    values = values.astype(real.dtype)
    exact = np.log(values.astype(np.longdouble))
    fit_error = 4e-8 if real.bits == 32 else 0
    found = jax.jit(ordinary_log)(values)
    np.testing.assert_allclose(found, exact, rtol=3 * real.eps, atol=fit_error)
