"""The flat jaxpr computes what f does, and only JAX's own functions are replaced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats

from afe_jax._jaxpr.fingerprint import primitives
from afe_jax.bounds.interval.enclosures import enclose_function
from afe_jax.bounds.interval.flatten import flatten
from tests.bounds.interval.checks import QUICK

Y = np.random.default_rng(0).uniform(0.1, 0.9, 18)
REPEATED = np.array([2, 0, 2, 30])


def stack(y):
    return y.reshape(2, 3, 3)


def positive(y):
    return stack(y)[0] @ stack(y)[0].T + jnp.triu(stack(y)[1], 1) / 50 + jnp.eye(3)


def grouped_convolution(y):
    signal, kernel = y.reshape(1, 9, 2), y[:12].reshape(3, 1, 4)
    axes = ("NWC", "WIO", "NWC")
    return lax.conv_general_dilated(signal, kernel, (2,), [(1, 2)], (2,), (2,), axes, 2)


CASES = {
    "grouped convolution": grouped_convolution,
    "scatter with repeats": lambda y: y.at[REPEATED].multiply(y[:4]).at[REPEATED].max(y[4:8]),
    "top_k with ties": lambda y: jnp.stack(lax.top_k(jnp.round(3 * y).reshape(2, 9), 5)),
    "stacked solve": lambda y: jnp.linalg.solve(stack(y), stack(y)[:1]),
    "mapped solve": lambda y: jax.vmap(linalg.solve, (0, None))(stack(y), y[:3]),
    "mapped slogdet": lambda y: jnp.stack(jax.vmap(jnp.linalg.slogdet)(stack(y))),
    "small determinants": lambda y: jnp.linalg.det(stack(y)) + jnp.linalg.det(stack(y)[:, 1:, 1:]),
    "positive solve": lambda y: linalg.solve(positive(y), y[:3], assume_a="pos"),
    "upper factor": lambda y: linalg.cholesky(positive(y)),
    "mapped quantile": lambda y: jax.vmap(stats.norm.ppf)(y),
    "varying knots": lambda y: jnp.interp(4 * y - 1, jnp.cumsum(y[:4]), y[4:8]),
    "polynomial": lambda y: jnp.polyval(np.arange(4.0), y),
}


@pytest.mark.parametrize("name", CASES)
def test_the_flat_jaxpr_has_rules_and_the_same_values(name):
    f = CASES[name]

    def both(y):
        return jax.extend.core.jaxpr_as_fun(flatten(f, y))(y)[0], f(y)

    np.testing.assert_allclose(*jax.jit(both, compiler_options=QUICK)(Y), rtol=1e-10, atol=1e-13)
    jax.eval_shape(lambda y: enclose_function(lambda y: f(y).sum(), y, y), Y)


def test_the_normal_quantile_is_one_step():
    assert primitives(flatten(special.ndtri, Y).jaxpr) >= {"afe_ndtri"}
    assert "afe_ndtri" in primitives(flatten(CASES["mapped quantile"], Y).jaxpr)


def test_a_name_alone_is_not_trusted():
    @jax.jit
    def solve(a, b):
        return a @ b

    assert "afe_solve" not in primitives(flatten(lambda y: solve(*stack(y)), Y).jaxpr)
