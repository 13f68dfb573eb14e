"""Our loops give what JAX's do, however they are vmapped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from afe_jax._numerics.lockstep import lockstep, repeat

STARTS, FACTORS = np.array([1.0, 7, 200]), np.array([2.0, 3])


def steps_to_pass_100(start, factor):
    def step(state):
        return jnp.where(state[0] < 100, jnp.stack([state[0] * factor, state[1] + 1]), state)

    return lockstep(lambda state: state[0] < 100, step, jnp.stack([start, 0]), factor)[1]


def cubed(start, factor):
    return repeat(lambda x: x * factor, 3, jnp.asarray(start), factor)


@pytest.mark.parametrize(
    ("loop", "expected"),
    [(steps_to_pass_100, [[7, 5], [4, 3], [0, 0]]), (cubed, np.outer(STARTS, FACTORS**3))],
)
def test_each_instance_ends_where_it_would_alone(loop, expected):
    assert loop(STARTS[1], FACTORS[1]) == expected[1][1]
    by_start, by_factor = jax.vmap(loop, (0, None)), jax.vmap(loop, (None, 0))
    np.testing.assert_array_equal(jax.vmap(by_factor, (0, None))(STARTS, FACTORS), expected)
    np.testing.assert_array_equal(jax.vmap(by_start, (None, 0), 1)(STARTS, FACTORS), expected)
    assert by_start(STARTS[:0], 2.0).shape == (0,)
