import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jsmc import resampling
from jsmc.applications import NormalInverseWishart, impute
from tests.support import KEY, approx, assert_mean

FULL = np.random.default_rng(0).multivariate_normal(
    [1, -2, 30], [[1, 0.6, 2], [0.6, 2, 1], [2, 1, 25]], 24
)
MONOTONE = FULL.copy()
MONOTONE[16:, 1:] = np.nan
PRIOR = NormalInverseWishart(np.array([0.0, 0, 25]), 0.5, 6.0, np.diag([3.0, 4, 60]))


def evidence(rows):
    """Of the leading columns, as a product of Student t predictions."""
    side = rows.shape[1]
    mean, count, scale, total = PRIOR.mean[:side], PRIOR.count, PRIOR.scale[:side, :side], 0.0
    for number, row in enumerate(rows):
        df = PRIOR.df - 2 + number
        total += stats.multivariate_t(mean, scale * (count + 1) / (count * df), df).logpdf(row)
        scale = scale + count / (count + 1) * np.outer(row - mean, row - mean)
        mean, count = (count * mean + row) / (count + 1), count + 1
    return total


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_table_without_gaps_has_the_closed_form():
    assert impute(KEY, FULL, prior=PRIOR).log_evidence == approx(evidence(FULL), abs=1e-4)
    found = impute(KEY, FULL)
    np.testing.assert_allclose(found.mean, FULL.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.covariance, np.cov(FULL.T) * 23 / 19, rtol=1e-5)
    means, covariances = found.sample(KEY, 40_000)
    assert_mean(covariances, found.covariance, within=0.5)
    assert_mean((means - found.mean) ** 2, found.mean_sd**2, within=0.08)


@pytest.mark.parametrize("conditional", [True, False], ids=["method A", "method B"])
@pytest.mark.parametrize("order", [None, np.roll(np.arange(24), 4)], ids=["by gaps", "gaps early"])
@pytest.mark.slow
def test_monotone_gaps_have_the_closed_form(conditional, order):
    runs = [
        impute(key, MONOTONE, prior=PRIOR, conditional=conditional, order=order, num_particles=4000)
        for key in jax.random.split(KEY, 60)
    ]
    exact = evidence(FULL[:, :1]) + evidence(FULL[:16]) - evidence(FULL[:16, :1])
    assert_mean([np.exp(run.log_evidence - exact) for run in runs], 1, within=0.15, bias=1e-4)
    first = (PRIOR.count * PRIOR.mean[0] + FULL[:, 0].sum()) / 24.5
    center = (PRIOR.count * PRIOR.mean + FULL[:16].sum(axis=0)) / 16.5
    scatter = (
        PRIOR.scale
        + (FULL[:16] - center).T @ (FULL[:16] - center)
        + 0.5 * np.outer(center - PRIOR.mean, center - PRIOR.mean)
    )
    assert_mean(
        [run.mean for run in runs],
        center + scatter[0] / scatter[0, 0] * (first - center[0]),
        within=0.08,
        bias=0.003,
    )


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_taking_complete_rows_first_evens_the_weights():
    table = np.where(np.random.default_rng(1).random(FULL.shape) < 0.25, np.nan, FULL)
    worst = np.argsort(-np.isnan(table).sum(axis=1))
    best, other = (
        impute(
            KEY, table, prior=PRIOR, order=o, resample_when=resampling.never, num_particles=5000
        ).ess[-1]
        for o in (None, worst)
    )
    assert best > 4 * other


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cloud collapsed")
def test_wild_early_draws_do_not_end_the_run():
    """After the fewest complete rows that Jeffreys' prior allows, predictions are Cauchy."""
    table = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 60)
    table[4:12, :2] = np.nan
    found = impute(
        KEY,
        table,
        conditional=False,
        order=np.arange(60),
        num_particles=20_000,
        resample_when=resampling.never,
    )
    assert (np.abs(found.mean - np.nanmean(table, axis=0)) < 3 * found.mean_sd).all()


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_dataframe_keeps_its_labels_and_observed_values():
    frame = pd.DataFrame(
        MONOTONE * 1e6 + 1e12, columns=list("abc"), index=range(100, 124)
    ).convert_dtypes()
    filled = impute(KEY, frame).to_dataframe()
    assert (
        filled.index.equals(frame.index)
        and list(filled) == list("abc")
        and filled.notna().all().all()
    )
    np.testing.assert_allclose(filled[:16], frame[:16].astype(float), rtol=1e-12)


@pytest.mark.parametrize(
    "table, message",
    [
        (MONOTONE[13:], "needs 4 complete rows, but table has 3"),
        (pd.DataFrame({"a": [1.0, 2], "b": np.nan}), "column 'b' of table has no values"),
        (pd.DataFrame({"a": [1.0, np.inf]}, index=["x", "y"]), "row 'y', column 'a'"),
        (np.column_stack([FULL[:, 0], 2 * FULL[:, 0]]), "combination of the others"),
    ],
)
def test_bad_tables_are_named(table, message):
    with pytest.raises(ValueError, match=message):
        impute(KEY, table)
