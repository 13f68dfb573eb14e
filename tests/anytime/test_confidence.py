"""The region holds μ at all times, even when the counts chase the arms that look worst."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._problem.batches import read_batch
from afe_jax._problem.problem import Problem
from afe_jax.anytime import confidence, update
from afe_jax.anytime.proved import Proved
from afe_jax.noise.bounded import psi, psi_over_square
from scripts import jobs
from scripts.problems import sum_of_squares
from tests.support import assert_rate_at_most, keys, over_keys

DELTA = 0.9  # so that even this conservative region is sometimes left
ROWS = np.random.default_rng(0).beta(0.4, 2, (4, 300))
PAIRS = np.array([[0.0, 1], [2, 3]])
ORACLES = {
    "sub-Gaussian": (afe.oracles.Gaussian([0, 1, -2, 5], [1, 2, 0.1, 1]), [0, 1, -2, 5]),
    "unknown": (afe.oracles.Gaussian([0, 1, -2, 5], [1, 2, 0.1, 1], False), [0, 1, -2, 5]),
    "bounded": (afe.oracles.Bernoulli([0.5, 0.1, 0.004, 0.97], -1, 1), [0, -0.8, -0.992, 0.94]),
    "heavy": (jobs.student().oracle, jobs.student().means),
    "paired": (afe.oracles.Gaussian(PAIRS, covariance=np.ones((2, 2, 2))), PAIRS),
    "finite": (afe.oracles.Population(ROWS.ravel(), np.arange(1200) // 300), ROWS.mean(axis=1)),
}


@pytest.mark.parametrize("name", ORACLES)
def test_region_covers_and_is_not_loose(name):
    oracle, means = ORACLES[name]
    means = np.array(means, float)
    problem = Problem(sum_of_squares, oracle, delta=0.01)
    rounds = 16 if name == "heavy" else 40  # a simulator draws every sample

    def one_round(key, state, index):
        seen = state.seen
        error = jnp.abs(seen.mean - means).reshape(oracle.n, -1)[:, 0] * jnp.sqrt(seen.count)
        counts = jnp.ceil(seen.count * jnp.where(error > error.mean(), 0.05, 0.5)) + 1
        counts = jnp.minimum(counts, problem.sampling.unseen(seen.count))
        batch = oracle.draw_next(key, index, seen.count, counts)
        # These batches are whole. test_short_rounds.py has the box under short ones.
        state = update.observe(problem, state, read_batch(problem, counts, batch)[0])
        box = confidence.find_box(problem, state, DELTA)
        region = confidence.find_region(problem, state, box, DELTA)
        offset = (means - state.anchor).ravel()
        offset = jnp.where(jnp.abs(offset) < 1e-14, 0, offset)
        in_box = jnp.where(offset > 0, offset / region.above, -offset / region.below)
        in_ellipsoid = jnp.where(offset == 0, 0, offset / region.axes)
        extent = jnp.nan_to_num(in_box).max(), jnp.linalg.norm(in_ellipsoid)
        return state, extent

    @over_keys
    def run(key):
        start = update.start(Proved(problem), jnp.bool_(True), is_hosted=False, ladder=None)
        return jax.lax.scan(lambda s, i: one_round(key, s, i), start, jnp.arange(rounds))[1]

    in_box, in_ellipsoid = (np.asarray(extent).max(axis=1) for extent in run(keys(300)))
    # The union over the grid leaves each bound far more room than its share of δ.
    assert_rate_at_most(in_box > 1, DELTA / 8)
    assert_rate_at_most(in_ellipsoid > 1, DELTA / 8)
    assert np.median(in_box) > (0.15 if name == "heavy" else 0.3)
    assert name == "finite" or np.median(in_ellipsoid) > (0.15 if name == "heavy" else 0.3)


def test_psi_is_an_upper_bound_that_does_not_cancel():
    x = np.geomspace(1e-12, 0.55, 200)
    series = sum(x**k / k for k in range(2, 120))
    ratio = psi(x) / series
    assert np.all((ratio > 1 - 1e-12) & (ratio < 1 + 1e-6))
    ratio = x**2 * psi_over_square(x) / series
    assert np.all((ratio > 1 - 1e-12) & (ratio < 1 + 1e-4))
    assert psi_over_square(np.array(1.5)) == np.inf
