"""No point of a box escapes any rule's enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy import linalg, special, stats

from afe_jax.bounds.interval import flatten, walker
from afe_jax.bounds.interval.enclosures import enclose_function
from afe_jax.bounds.interval.rules import REWRITES, RULES
from tests.bounds.interval.checks import SIZE, Checker, assert_sound_and_tight, seeded, weighted

INDEX = np.array([2, 0, 2, 3])
MATRIX = np.cos(np.arange(16.0)).reshape(4, 4)


def square(y):
    """Its pivots change, and it is singular in some boxes."""
    return jnp.array([[y[0], 1, 2.0], [y[1], 3 * y[2], -1], [2, y[3], y[0]]])


# A function that is undefined on part of the line makes the whole enclosure unbounded, so each
# of these is checked apart from the others.
LAX_FUNCTIONS = """
    abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log log1p
    logistic neg round rsqrt sign sin sinh sqrt square tan tanh
"""
UNARY = {name: getattr(lax, name) for name in LAX_FUNCTIONS.split()} | {
    "acosh": lambda x: lax.acosh(x + 1),
    "log2": jnp.log2,
    "cube": lambda x: x**3,
    "inverse square": lambda x: (4 * x) ** -2,
    "real power": lambda x: x**1.7,
    "whole power": lambda x: x**3.0,
    "softplus": jax.nn.softplus,
    "elu": jax.nn.elu,
    "huber": lambda x: jnp.where(jnp.abs(x) < 0.7, x**2 / 2, 0.7 * (jnp.abs(x) - 0.35)),
    "relu": jax.nn.relu,
    "x log x": lambda x: special.xlogy(x, x),
    "clamp": lambda x: lax.clamp(0.1, x, 0.7),
    "to integer": lambda x: x.astype(int) * 1.0,
    "gammaln": special.gammaln,
    "digamma": special.digamma,
    "polygamma": lambda x: special.polygamma(1, x + 1),
    "erfinv": special.erfinv,
    "normal cdf": lambda x: stats.norm.cdf(x) + stats.norm.logcdf(x),
    "normal quantile": stats.norm.ppf,
    "interp": lambda x: jnp.interp(x, np.array([-1, 0, 0.5, 2]), np.array([1, 3, -1, 0.0])),
    "finite": lambda x: jnp.where(jnp.isfinite(x), x, 0),
}
BINARY = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "pow": jnp.power,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "rem": lax.rem,
    "logaddexp": jnp.logaddexp,
    "xlogy": special.xlogy,
    "arctan2": jnp.arctan2,
    "less": lambda a, b: jnp.where((a < b) | (a >= 2), a, 2 * b),
    "equal": lambda a, b: jnp.where((a == b) ^ ~((a != 1) & (b <= 0)), a, b) + (a > 3),
}
WHOLE = {
    "sums": lambda y: jnp.cumsum(y) + y.sum() + MATRIX @ y,
    "products": lambda y: jnp.cumprod(y) + y[:3].prod(),
    "extremes": lambda y: lax.cummax(y) + lax.cummin(y, reverse=True) + y.max() - 2 * y.min(),
    "positions": lambda y: y + y.argmax() - 2 * y.argmin() + (y > 0).any() + (y > 0.5).all(),
    "sort": jnp.sort,
    "bilinear": lambda y: jnp.einsum("ij,kj->ik", y.reshape(2, 2), y[::-1].reshape(2, 2)),
    "shapes": lambda y: jnp.concatenate(
        [
            jnp.tile(y[1:3], 2),
            jnp.pad(jnp.stack(jnp.split(y, 2)).T.ravel(), 1, constant_values=y[0]),
            jnp.pad(sum(jnp.unstack(y.reshape(2, 2))), 1),
            lax.dynamic_update_slice(y, lax.dynamic_slice(y, (1,), (2,)), (0,)),
        ]
    ),
    "gather and scatter": lambda y: y[INDEX].at[INDEX].add(y).at[INDEX[:2]].set(y[2:]),
    "identities": lambda y: lax.optimization_barrier(
        checkpoint_name(jax.device_put(jnp.copy(jax.checkpoint(jnp.sin)(y))), "y")
    ),
    "scalar quotient": lambda y: (MATRIX[0] @ y) / (y.sum() + 1),
    "logsumexp": jax.nn.logsumexp,
    "softmax": jax.nn.softmax,
    "cumlogsumexp": lax.cumlogsumexp,
    "top_k": lambda y: sum(lax.top_k(y, 3)),
    "scatters": lambda y: (
        jax.ops.segment_max(y, INDEX, 4)[INDEX].at[INDEX[1:]].min(y[:3])
        + y.at[INDEX[1:]].multiply(y[:3], unique_indices=True)
        + y.at[np.array([1, 1, 9])].subtract(y[1:])
    ),
    "convolve": lambda y: jnp.convolve(y, y[:3]),
    "solve": lambda y: jnp.linalg.solve(square(y), y[1:]) + jnp.linalg.solve(square(INDEX), y[1:]),
    "inverse": lambda y: jnp.linalg.inv(square(y)),
    "a solver of one's own": lambda y: lax.custom_linear_solve(
        lambda x: y * x, y[::-1], lambda _, b: b / y, symmetric=True
    ),
    "determinants": lambda y: (
        sum(jnp.linalg.slogdet(square(y))) + jnp.linalg.det(MATRIX + jnp.diag(y + 1))
    ),
    "cholesky": lambda y: jnp.linalg.cholesky(square(y) @ square(y).T),
    "triangular": lambda y: (
        linalg.solve_triangular(square(y).T, y[1:], trans=1, unit_diagonal=True)
        + lax.linalg.triangular_solve(square(y)[::-1], y[None, :3], lower=True)[0]
    ),
    "cond": lambda y: lax.cond(y[0] > 0.1, jnp.sin, lambda y: y * y[1], y),
    "scan": lambda y: sum(
        map(weighted, lax.scan(lambda c, x: (jnp.tanh(c * y[0] + x), c * x), 0.5, y, reverse=True))
    ),
}
CASES = {
    **{name: lambda y, op=op: weighted(op(y)) for name, op in (UNARY | WHOLE).items()},
    **{name: lambda y, op=op: weighted(op(y[:2], y[2:])) for name, op in BINARY.items()},
}


@pytest.mark.parametrize("name", CASES)
def test_rule_is_sound_and_tight(name):
    assert_sound_and_tight(CASES[name])


def test_the_cases_reach_every_rule(monkeypatch):
    reached = set()
    for module in (flatten, walker):
        monkeypatch.setattr(module, "check_types", lambda step: reached.add(step.name))
    for f in CASES.values():
        jax.eval_shape(lambda box, f=f: enclose_function(f, box, box), np.zeros(SIZE))
    # Only some JAX releases, gradients or sharded programs emit these; each is a one-line alias.
    aliases = {"add_any", "fma", "fmuladd", "log2", "one_minus_square", "sharding_constraint"}
    aliases |= {"polynomial"}  # test_flatten.py has it where JAX does
    spelled = {name.replace("scatter_", "scatter-") for name in (*RULES, *REWRITES)}
    assert spelled - {name.replace("scatter_", "scatter-") for name in reached} <= aliases


SMOOTH = ["abs", "atan", "cos", "cube", "exp", "log", "relu", "sin", "softplus", "sqrt", "tanh"]
FORMULAS = st.recursive(
    st.sampled_from(["y", "y[::-1]", "(MATRIX @ y)", "(y - 0.5)", "(y.sum() + 0 * y)"]),
    lambda inner: (
        st.builds("UNARY[{!r}]({})".format, st.sampled_from(SMOOTH), inner)
        | st.builds("BINARY[{!r}]({}, {})".format, st.sampled_from(list(BINARY)[:7]), inner, inner)
    ),
    max_leaves=4,
)


@seeded(12)
@given(FORMULAS, FORMULAS, st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_random_compositions_are_sound(left, right, seed):
    Checker(eval(f"lambda y: weighted(jnp.tanh({left}) * {right})")).check(seed)
