"""Each test meets a refusal of the bounds, follows its advice and succeeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import afe_jax as afe
from tests.jaxpr.test_linear_calls import root_by_custom_root, root_by_fori, root_by_while
from tests.support import KEY, holds

pytestmark = pytest.mark.end_to_end  # most of these compile a run of their own

INTERVAL, SEARCH = afe.bounds.Interval(second_order=False), afe.bounds.ProjectedGradient()


def slope_at_one(bounds, f):
    """Both ends of the first partial's range, on a box that is nearly a point."""
    least, most = bounds.gradient_range(f, [1.0, 2.0], [1.0 + 1e-9, 2.0])
    return pytest.approx(np.array([least[0], most[0]]), rel=1e-4)


def test_one_output_of_several():
    def f(y):
        return 3 * y

    with pytest.raises(ValueError, match=r"Pick one output, as in lambda y: f\(y\)\[0\]"):
        slope_at_one(SEARCH, f)
    assert slope_at_one(SEARCH, lambda y: f(y)[0]) == 3


def test_an_optimizer_that_was_not_called():
    with pytest.raises(TypeError, match=r"optax.adam\(0.3\)"):
        afe.bounds.ProjectedGradient(optimizer=optax.adam)
    assert slope_at_one(afe.bounds.ProjectedGradient(optimizer=optax.adam(0.3)), jnp.prod) == 2


def test_an_operation_without_a_rule():
    def least_squared(y):
        return y[y.argmin()] ** 2

    with pytest.raises(TypeError, match=r"Write f without it, or use afe.bounds.ProjectedGradient"):
        slope_at_one(INTERVAL, least_squared)
    assert slope_at_one(INTERVAL, lambda y: y.min() ** 2) == 2
    assert slope_at_one(SEARCH, least_squared) == 2


def test_a_loop_of_unknown_length():
    with pytest.raises(TypeError, match=r"fori_loop.*custom_root and use afe.bounds.Projected"):
        slope_at_one(INTERVAL, lambda y: root_by_while(y[0]))
    assert slope_at_one(INTERVAL, lambda y: root_by_fori(y[0], 3)) == 0.5
    assert slope_at_one(SEARCH, lambda y: root_by_custom_root(y[0])) == 0.5


def test_an_f_that_is_too_long():
    def looped(y):
        return functools.reduce(lambda x, _: x + 1, range(401), y[0] ** 2)

    def scanned(y):
        return jax.lax.scan(lambda x, _: (x + 1, None), y[0] ** 2, length=401)[0]

    with pytest.raises(ValueError, match=r"array operations or jax.lax.scan, or use .*Projected"):
        slope_at_one(INTERVAL, looped)
    assert slope_at_one(INTERVAL, lambda y: y[0] ** 2 + jnp.ones(401).sum()) == 2
    assert slope_at_one(INTERVAL, scanned) == 2
    assert slope_at_one(afe.bounds.ProjectedGradient(starts=1, steps=1), looped) == 2


def test_a_product_that_is_rounded_to_integers():
    weights = np.array([3.0, 4.0])
    with pytest.raises(TypeError, match="Leave out its preferred_element_type"):
        slope_at_one(SEARCH, lambda y: jnp.dot(weights, y, preferred_element_type=jnp.int64))
    assert slope_at_one(SEARCH, lambda y: jnp.dot(weights, y)) == 3


class Unfinished(afe.bounds.Bounds):
    pass


class Rising(Unfinished):
    def gradient_range(self, f, low, high, *args):
        return jax.grad(f)(low, *args), jax.grad(f)(high, *args)


def test_own_bounds():
    def run(unit, **options):
        oracle = afe.oracles.Gaussian([3 * unit], unit)
        return afe.paper.estimate(jnp.sum, oracle, key=KEY, epsilon=unit, **options)

    with pytest.raises(NotImplementedError, match=r"define gradient_range\(f, low, high, \*args\)"):
        run(1.0, bounds=Unfinished())
    with pytest.raises(ValueError, match="other units, or leave out bounds="):
        run(1e100, bounds=Rising())
    for result, truth in [(run(1.0, bounds=Rising()), 3), (run(1e100), 3e100)]:
        assert result.ok and holds(result, truth)
