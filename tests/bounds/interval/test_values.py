"""The forward pass alone, which guards the default search against poles."""

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax.bounds.interval.enclosures import enclose_value


def value_range(f, low, high):
    return jax.jit(lambda *box: enclose_value(f, *box))(np.array(low), np.array(high))


def test_the_range_is_infinite_only_where_the_box_may_hold_a_pole():
    def f(y):
        return y[0] / y[1]

    np.testing.assert_allclose(value_range(f, [1.0, 2.0], [3.0, 4.0]), [0.25, 1.5])
    np.testing.assert_equal(np.array(value_range(f, [1.0, -1.0], [3.0, 4.0])), [-np.inf, np.inf])


def test_no_entry_of_a_factor_is_bounded_if_a_later_pivot_may_fail():
    def f(y):
        return jnp.linalg.cholesky(jnp.diag(y))[0, 0]

    low, high = jax.jit(jax.vmap(lambda *box: enclose_value(f, *box)))(
        np.array([[4, 1.0], [4, -1]]), np.array([[4, 3.0], [4, 3]])
    )
    np.testing.assert_allclose([low, high], [[2, -np.inf], [2, np.inf]])


def test_a_function_without_a_rule_has_no_range():
    assert value_range(lambda y: jnp.abs(jnp.fft.fft(y)).sum(), [1.0, 2.0], [3.0, 4.0]) is None
