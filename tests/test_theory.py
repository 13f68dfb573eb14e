import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from scripts import problems


def linear(mu):
    return jnp.array([3.0, -1.0]) @ mu


def test_against_values_worked_by_hand():
    mu, scale = [0, 0], [1, 2]  # so |g|σ = (3, 2)
    assert afe.theory.gain(linear, mu, scale) == pytest.approx(2 * 13 / 25)
    np.testing.assert_allclose(afe.theory.optimal_allocation(linear, mu, scale), [0.6, 0.4])
    with_costs = afe.theory.optimal_allocation(linear, mu, scale, costs=[9, 1])
    np.testing.assert_allclose(with_costs, [1 / 3, 2 / 3])
    assert afe.theory.limit(linear, mu, scale, 0.1, 0.05) == pytest.approx(1.959964**2 * 2500)
    assert afe.theory.lower_bound(linear, mu, scale, 0.1, 0.05) == pytest.approx(2500 * np.log(5))
    upper = afe.theory.upper_bound(linear, mu, scale, 0.1, 0.06, lipschitz=0.5)
    assert upper == pytest.approx(85 * 4 * 2 * np.log(400) / 0.1 + 360 * 2500 * np.log(100))


def test_a_zero_gradient_has_no_gain():
    assert afe.theory.gain(problems.sum_of_squares, [0, 0, 0]) == pytest.approx(1)


def test_reference_limits():
    assert problems.squared_norm().limit(1e-4) == pytest.approx(1.25e13, rel=5e-3)
    assert problems.strata().limit(2e-4) == pytest.approx(617_707, abs=1)
    assert problems.lih().truth == pytest.approx(-7.880982, abs=1e-6)
