"""The appendix's other frequencies: the least of |∇ᵢf|/‖∇f‖₁ over the box."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._numerics.moments import Moments
from afe_jax._problem.problem import Problem
from afe_jax.paper._gradient_box import bound_gradient, least_shares
from scripts.problems import sum_of_squares

MEANS, WIDTH, SIGMA = np.array([2.0, -1.0, 0.6]), 0.4, np.array([1.0, 3.0, 0.5])


def coupled(mu):
    return jnp.exp(mu @ np.array([1.0, 0.5, 0.2])) + mu[0] * mu[1]


def shares(f, means):
    problem = Problem(f, afe.oracles.Gaussian(means), delta=0.1)

    @jax.jit
    def compute():
        seen = Moments(count=jnp.ones(3), mean=jnp.asarray(means), sum_squares=None)
        return least_shares(problem, bound_gradient(problem, seen, WIDTH), SIGMA, SIGMA)

    return compute()


@pytest.mark.parametrize("f", [sum_of_squares, coupled])
def test_it_is_the_minimum_over_a_grid(f):
    grid = np.array(list(itertools.product(np.linspace(-WIDTH, WIDTH, 9), repeat=3)))
    weights = np.abs(jax.vmap(jax.grad(f))(MEANS + grid)) * SIGMA[None]
    least = (weights / weights.sum(axis=1, keepdims=True)).min(axis=0)
    np.testing.assert_allclose(shares(f, MEANS), least, rtol=1e-6)


def test_a_partial_that_may_be_zero_gets_no_share():
    assert shares(sum_of_squares, np.array([2.0, 0.1, 0.6])).tolist()[1] == 0
