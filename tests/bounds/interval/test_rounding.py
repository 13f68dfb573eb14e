"""Enclosures hold the exact real result, not only the rounded one."""

from decimal import Decimal, getcontext
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy import special

from afe_jax._inputs.objective import bind
from afe_jax.bounds import Interval
from afe_jax.bounds.interval.enclosures import enclose_function, enclose_value
from afe_jax.bounds.region import Region
from tests.bounds.interval.checks import QUICK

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


SMALL, LARGE = np.geomspace(1e-300, 0.5, 2000), np.geomspace(0.5, 1e100, 1000)
POSITIVE = np.concatenate([SMALL, np.linspace(0.01, 30, 3000), LARGE])
UNIT = np.concatenate([SMALL, np.linspace(0.001, 0.999, 3000), 1 - np.geomspace(1e-15, 0.5, 1000)])


@pytest.mark.parametrize(
    ("f", "reference", "points"),
    [
        (special.gammaln, scipy.special.gammaln, POSITIVE),
        (special.digamma, scipy.special.digamma, POSITIVE),
        (
            lambda x: special.polygamma(2, x),
            lambda x: scipy.special.polygamma(2, x),
            POSITIVE[1500:],
        ),
        (special.ndtri, scipy.special.ndtri, UNIT),
        (special.erfinv, scipy.special.erfinv, UNIT),
        (special.ndtr, scipy.special.ndtr, np.linspace(-37, 9, 5000)),
    ],
)
def test_special_functions_are_within_their_margins(f, reference, points):
    enclose = jax.vmap(lambda y: enclose_value(lambda y: f(y[0]), y, y))
    low, high = jax.jit(enclose, compiler_options=QUICK)(points[:, None])
    expected = reference(points)
    assert np.all((low <= expected) & (expected <= high))
    assert np.all(high - low < 1e-10 * (1 + np.abs(expected)))


def lowered(y):
    return jnp.dot(y, y, precision="F32_F32_F32")


@pytest.mark.parametrize(
    "f",
    [
        lowered,
        lambda y: jnp.dot(y, y, preferred_element_type=jnp.float32),
        lambda y: jnp.dot(*[y.astype(jnp.float32)] * 2, preferred_element_type=float),
        lambda y: jnp.convolve(*[y.astype(jnp.float32)] * 2, preferred_element_type=float)[0],
        lambda y: jnp.linalg.inv(jnp.diag(y).astype(jnp.float32))[0, 0],
        lambda y: jnp.sum(y.astype(jnp.float32) ** 2),
        lambda y: jnp.sum(y, dtype=jnp.bfloat16),
        lambda y: jax.lax.reduce_precision(y[0], 8, 7),
    ],
)
def test_arithmetic_in_a_lower_precision_is_refused(f):
    with pytest.raises(TypeError, match="Interval cannot bound"):
        jax.eval_shape(lambda y: enclose_function(f, y, y), POINTS[0])


def test_narrow_constants_and_a_narrow_result_are_enclosed():
    def f(y):
        return (np.float32([0.1, 0.2, 0.3, 0.4]) @ y).astype(jnp.float32).astype(float)

    low, high = jax.jit(jax.vmap(lambda y: enclose_value(f, y, y)))(POINTS)
    values = jax.vmap(f)(POINTS)
    assert np.all((low <= values) & (values <= high) & (high - low < 1e-6))


def test_large_constants_that_cancel_widen_the_remainder():
    """In float64 this f is a staircase with steps of 1/8."""
    f = bind(lambda y: (jnp.exp(y[0]) + 1e15) - 1e15, 1)
    anchor, slope = np.array([0.3]), np.exp([0.3])
    region = Region(anchor, anchor - 1e-6, anchor + 1e-6, np.ones(1), -1.0, 1.0, 9.0, True, None)
    found = jax.jit(lambda: Interval().remainder(f, region, slope), compiler_options=QUICK)()
    assert found.f_low < np.exp(0.3) < found.f_high < 10
    assert found.low < np.exp(0.3) - 1.375 < 0 < found.high
