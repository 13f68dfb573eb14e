"""Enclosures hold the exact real result, not only the rounded one."""

from decimal import Decimal, getcontext
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from afe_jax.bounds.interval.enclosures import enclose_function

POINTS = np.random.default_rng(0).uniform(0.1, 3, (300, 4))
getcontext().prec = 60


@pytest.mark.parametrize(
    ("f", "exact", "number"),
    [
        (lambda y: y[0] * y[1] - y[2] / y[3], None, Fraction),
        (lambda y: y[0] ** 7 + y[1] + y[2], None, Fraction),
        (lambda y: (1e16 * y[0] + y[1]) - 1e16 * y[0], lambda y: y[1], Fraction),
        (jnp.sum, sum, Fraction),
        (lambda y: jnp.exp(y[0]), lambda y: y[0].exp(), Decimal),
        (lambda y: jnp.log(y[0]), lambda y: y[0].ln(), Decimal),
        (lambda y: jnp.sqrt(y[0]), lambda y: y[0].sqrt(), Decimal),
        (lambda y: jnp.tanh(y[0]), lambda y: 1 - 2 / ((2 * y[0]).exp() + 1), Decimal),
    ],
)
def test_a_point_box_holds_the_exact_value(f, exact, number):
    low, high = jax.jit(jax.vmap(lambda y: enclose_function(f, y, y).value))(POINTS)
    for point, lo, hi in zip(POINTS.tolist(), low.tolist(), high.tolist(), strict=True):
        assert number(lo) <= (exact or f)([number(x) for x in point]) <= number(hi)
    assert np.all(high - low < 200)


def test_underflow_and_overflow_round_outward():
    tiny, huge = np.full(2, 1e-200), np.full(2, 1e200)
    assert enclose_function(jnp.prod, tiny, tiny).value.hi > 0
    assert enclose_function(jnp.prod, huge, huge).value.lo < np.inf
