"""The samplers against SciPy's distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from afe_jax._numerics import samplers
from tests.support import KEY, keys

DRAWS = 200_000
QUANTILES = np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 40), 1 - 1e-3, 1 - 1e-4]


def assert_fits(draws, edges, cdf):
    """Pearson's test on the cells that end at `edges`, pooled until each expects 5 draws."""
    edges = np.unique(edges)
    levels = cdf(edges)
    keep = (np.diff(levels, prepend=0) * DRAWS >= 5) & ((1 - levels) * DRAWS >= 5)
    if not keep.any():  # all but a few draws are the same
        odd = np.sum(draws != np.median(draws))
        assert odd <= stats.poisson.ppf(1 - 1e-5, 5 * len(edges))
        return
    observed = np.bincount(np.searchsorted(edges[keep], draws), minlength=keep.sum() + 1)
    expected = np.diff(levels[keep], prepend=0, append=1) * DRAWS
    assert stats.chisquare(observed, expected).pvalue > 1e-5


@pytest.mark.parametrize("p", [1e-12, 1e-7, 0.003, 0.2, 0.49, 0.5, 0.9, 1 - 1e-9])
@pytest.mark.parametrize("n", [1, 2, 20, 21, 51, 3400, 1e6, 1e8, 1e10, 1e13, 1e14])
def test_binomial_fits(n, p):
    key = jax.random.key(hash((n, p)) % 2**31)
    draws = np.asarray(samplers.binomial(key, np.full(DRAWS, float(n)), np.full(DRAWS, p)))
    assert np.all((draws >= 0) & (draws <= n) & (draws % 1 == 0))
    if p > 0.5:
        draws, p = n - draws, 1 - p
    edges = np.floor(n * p + np.sqrt(n * p * (1 - p)) * stats.norm.ppf(QUANTILES)).clip(0, n)
    assert_fits(draws, edges, stats.binom(n, p).cdf)


def test_binomial_keeps_its_last_digit_at_huge_counts():
    draws = np.asarray(samplers.binomial(KEY, np.full(DRAWS, 1e14), np.full(DRAWS, 0.3)))
    assert stats.chisquare(np.bincount((draws % 16).astype(int))).pvalue > 1e-5


def test_binomial_edges_and_invalid_input():
    n = np.array([0, 0, 7, 7, 1e14, 1e14, 5, np.nan, np.inf, -1])
    p = np.array([0.5, 1, 0, 1, 0, 1, np.nan, 0.5, 0.5, 0.5])
    expected = [0, 0, 0, 7, 0, 1e14] + [np.nan] * 4
    np.testing.assert_array_equal(samplers.binomial(KEY, n, p), expected)


@pytest.mark.parametrize("freedom", [1, 2, 3, 10, 1e3, 1e6, 1e10, 1e14])
def test_chisquare_fits(freedom):
    draws = samplers.chisquare(jax.random.key(int(freedom)), np.full(DRAWS, float(freedom)))
    # SciPy loses accuracy beyond 1e6; at 1e10 the skewness is below 3e-5.
    law = stats.chi2(freedom) if freedom <= 1e6 else stats.norm(freedom, np.sqrt(2 * freedom))
    assert_fits(np.asarray(draws), law.ppf(QUANTILES), law.cdf)


def test_normal_fits_and_streams_are_uncorrelated():
    draws = np.array([samplers.normal(samplers.fold_in(KEY, i), (DRAWS,)) for i in range(3)])
    assert_fits(draws[0], stats.norm.ppf(QUANTILES), stats.norm.cdf)
    rows = np.vstack([draws, np.roll(draws[0], 1), draws[1] ** 2])
    assert np.abs(np.corrcoef(rows) - np.eye(5)).max() < 4.5 / DRAWS**0.5


def test_a_draw_does_not_depend_on_its_batch():
    n, p = jnp.floor(jnp.geomspace(1, 1e12, 50)), jnp.linspace(0, 1, 50)
    batched = jax.vmap(samplers.binomial, (0, None, None))(keys(70), n, p)
    np.testing.assert_array_equal(batched, [samplers.binomial(key, n, p) for key in keys(70)])
