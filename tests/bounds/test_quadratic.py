import jax
import jax.numpy as jnp
import numpy as np
import pytest

import afe_jax as afe
from afe_jax._inputs.objective import bind
from afe_jax._numerics.pytree import jit_arrays
from afe_jax.bounds.quadratic import quadratic_remainder
from tests.bounds.regions import region_of
from tests.support import KEY, holds


def quadratic(y, linear, square):
    return linear @ y + square @ y**2


def test_it_holds_a_dense_grid_of_the_region_and_is_not_loose():
    rng, bound, looseness = np.random.default_rng(0), jit_arrays(quadratic_remainder), []
    for _ in range(200):
        anchor, linear, square, slope = rng.normal(size=(4, 2)) * 10 ** rng.uniform(-2, 1, (4, 1))
        below, above, axes = rng.uniform(0.3, 2, (3, 2))
        region = region_of(anchor, anchor - below, anchor + above, axes)
        found = bound(bind(quadratic, 2, (linear, square)), region, slope)

        steps = np.reshape(np.meshgrid(*np.linspace(-below, above, 201).T), (2, -1)).T
        steps = steps[np.sum((steps / axes) ** 2, axis=1) <= 1]
        f = (anchor + steps) @ linear + (anchor + steps) ** 2 @ square
        h = f - quadratic(anchor, linear, square) - steps @ slope
        for values, low, high in [(h, found.low, found.high), (f, found.f_low, found.f_high)]:
            assert low <= values.min() and values.max() <= high
            looseness.append((high - low) / np.ptp(values))
    assert np.median(looseness) < 1.05 and max(looseness) < 2


@pytest.mark.parametrize(
    ("f", "is_quadratic"),
    [
        (lambda y: jnp.mean((y - 1) ** 2) / 3 + y[0], True),
        (lambda y: y @ y - jnp.sum(jnp.square(2 * y) + y * (1 - y)), True),
        (lambda y: jnp.sum(y**3), False),
        (lambda y: jnp.sum(y * y * y), False),
        (lambda y: jnp.sum(jnp.square(y**2)), False),
        (lambda y: (y**2) @ y, False),
        (lambda y: jnp.sum(y**-2), False),
        (lambda y: jnp.sum(jnp.abs(y) * y), False),
        (lambda y: jnp.sum(jnp.where(y > 0, y**2, 0)), False),
        (lambda y: jnp.sum(jax.nn.relu(y) ** 2), False),
    ],
)
def test_only_a_quadratic_is_taken_for_one(f, is_quadratic):
    assert bind(f, 3).structure.quadratic == is_quadratic


def test_large_terms_that_cancel_at_a_vertex_are_allowed_for():
    f = bind(lambda y: jnp.sum(1e20 * y**2 + y**2 - 1e20 * y**2 + y**2), 1)
    found = jit_arrays(quadratic_remainder)(f, region_of([0.0], [-1.0], [1.0]), np.zeros(1))
    assert found.high >= 2 and found.f_high >= 2


@pytest.mark.parametrize(
    ("f", "is_proved"),
    [
        (lambda y: jnp.sum(y**2), True),
        (lambda y: y[0] ** 2 - 3 * (y[1] - 1) ** 2 + y[2], True),
        (lambda y: (jnp.sum(y[1:] ** 2), y[::-1] ** 2, y.mean()), True),
        (lambda y: y[0] * y[1], False),
        (lambda y: (y[0] - y[1]) ** 2, False),
        (lambda y: y[1:] @ y[:-1], False),
        (lambda y: jnp.sum(y * y[0]), False),
        (lambda y: jnp.sum(y[:, None] * y[None, :]), False),
        (lambda y: jnp.sum(jnp.subtract(*jnp.split(y[1:], 2)) ** 2), False),
        (lambda y: jnp.sum(y.astype(jnp.float32) ** 2), False),
    ],
)
def test_a_declaration_proves_nothing(f, is_proved):
    f = bind(f, 3)
    for separable in (None, True):
        assert afe.bounds.ProjectedGradient(separable=separable).proves(f) == is_proved
    assert not afe.bounds.ProjectedGradient(separable=False).proves(f)


def test_a_sum_of_squares_is_certified():
    oracle = afe.oracles.Gaussian([3.0, 0.0, -1.0])
    result = afe.estimate(lambda mu: jnp.sum(mu**2), oracle, key=KEY, epsilon=0.01)
    assert result.ok and holds(result, 10.0) and "(certified)" in str(result)
