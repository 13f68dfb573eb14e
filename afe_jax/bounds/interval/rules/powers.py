"""Sums, products, quotients, powers and roots."""

import jax.numpy as jnp
from jax import lax

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.rules.dtypes import is_discrete
from afe_jax.bounds.interval.rules.piecewise import staircase, truncate
from afe_jax.bounds.interval.rules.table import Elementwise, elementwise

elementwise("add", "add_any")(lambda _, x, y: (ia.add(x, y), 1, 1))
elementwise("sub")(lambda _, x, y: (ia.subtract(x, y), 1, -1))
elementwise("neg")(lambda _, x: (ia.negate(x), -1))
elementwise("mul")(
    lambda _, x, y: (ia.power(x, 2) if x is y else ia.multiply(x, y), lambda: y, lambda: x)
)


@elementwise("div")
def _div(step: Step, x: Range, y: Range) -> Elementwise:
    inverse = ia.reciprocal(y)
    quotient = ia.defined_where(ia.is_defined(inverse), ia.multiply(x, inverse))
    if is_discrete(step.dtype):
        return staircase(Range(*map(truncate, quotient)), operands=2)
    return quotient, lambda: inverse, lambda: ia.negate(ia.multiply(quotient, inverse))


@elementwise("integer_pow", "square")
def _integer_pow(step: Step, x: Range) -> Elementwise:
    exponent = step.params.get("y", 2)
    return ia.power(x, exponent), lambda: ia.multiply(ia.point(exponent), ia.power(x, exponent - 1))


@elementwise("sqrt")
def _sqrt(_: Step, x: Range) -> Elementwise:
    root = ia.defined_where(x.lo >= 0, ia.increasing(lax.sqrt, x, root=0))
    return root, lambda: ia.bell(lambda t: 0.5 / t, root)


@elementwise("cbrt")
def _cbrt(_: Step, x: Range) -> Elementwise:
    root = ia.increasing(lax.cbrt, x, root=0)
    return root, lambda: ia.bell(lambda t: 1 / (3 * t * t), root)


@elementwise("pow")
def _pow(_: Step, x: Range, p: Range) -> Elementwise:
    whole = (p.lo == p.hi) & (p.lo == jnp.floor(p.lo)) & (jnp.abs(p.lo) < 2.0**52)
    defined = jnp.where(
        whole, (p.lo >= 0) | ~ia.holds_zero(x), (x.lo > 0) | ((x.lo == 0) & (p.lo > 0))
    )
    value = ia.defined_where(defined, _real_power(x, p, whole))

    def by_base() -> Range:
        lowered = ia.choose(whole, ia.point(p.lo - 1), ia.subtract(p, ia.point(1.0)))
        return ia.multiply(p, _real_power(x, lowered, whole))

    return value, by_base, lambda: ia.multiply(value, ia.increasing(lax.log, x, root=1))


def _real_power(x: Range, p: Range, whole: jnp.ndarray) -> Range:
    """xᵖ for x ≥ 0, or for any x where p is one whole number."""
    odd = whole & (p.lo % 2 == 1)
    base = ia.choose(odd, x, ia.magnitude(x))
    # The power is monotone in each argument, so its extremes are at corners.
    image = ia.spanning([jnp.power(b, e) for b in base for e in p])
    return ia.keep_sign(image, base.lo >= 0)
