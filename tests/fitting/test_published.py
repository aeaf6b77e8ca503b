"""Whole default fits of published problems, whose data may not be bundled."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jsmc
from benchmarks import published
from tests import truth
from tests.support import KEY

pytestmark = [pytest.mark.slow, pytest.mark.published]


def fitted_case(make):
    if (case := make()) is None:
        pytest.skip("set JSMC_REFERENCE_DATA to a folder with the published data")
    return case, case.fit(KEY)


def flat(tree):
    return np.hstack(jax.tree.leaves(tree)).astype(float)


@pytest.mark.parametrize("make", [published.leverage, published.theta_logistic])
def test_a_scalar_state_has_the_grids_maximum_and_standard_errors(make):
    case, fitted = fitted_case(make)
    axes = np.linalg.cholesky(fitted.covariance)

    def exact(offset):
        return case.exact(dict(zip(fitted.names, flat(fitted.params) + axes @ offset, strict=True)))

    origin = np.zeros(len(axes))
    slope = optimize.approx_fprime(origin, exact, 1e-4)
    covariance = np.linalg.inv(-truth.hessian(exact, origin, 0.02))
    assert fitted.converged and slope @ covariance @ slope / 2 < 0.02
    errors = np.sqrt(np.diag(axes @ covariance @ axes.T))
    np.testing.assert_allclose(flat(fitted.standard_errors), errors, rtol=0.1)


def test_three_volatilities_are_near_tmbs():
    case, fitted = fitted_case(published.three_volatilities)
    distances = abs(flat(fitted.params) - flat(case.params)) / flat(fitted.standard_errors)
    assert fitted.converged and distances.max() < 0.5


def test_deaths_from_alcohol_have_kfass_variances_on_a_boundary():
    with pytest.warns(jsmc.InferenceWarning, match="peaks on the boundary"):
        case, fitted = fitted_case(published.alcohol)
    for name, variances in case.params.items():
        # Half the smallest standard error that the boundary leaves, which is 0.0014.
        np.testing.assert_allclose(np.diag(fitted.params[name]), np.diag(variances), atol=7e-4)
    # The noise along its nearly flat axes must not pass for a poor approximation.
    with pytest.warns(jsmc.InferenceWarning, match="peaks on the boundary"):
        others = [case.fit(jax.random.key(seed)) for seed in (13, 15, 16)]
    assert all(one.method.endswith("which it corrects") for one in (fitted, *others))
