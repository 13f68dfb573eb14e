"""Maxima and minima along axes, their positions, and sorting."""

import jax.numpy as jnp
from jax import Array, lax

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.piecewise import indicator, jump_slope
from afe_jax.bounds.interval.rules.table import Enclosure, rule


def _may_be_largest(x: Range, axes: tuple[int, ...]) -> Array:
    return x.hi >= x.lo.max(axes, keepdims=True, initial=-jnp.inf)


@rule("reduce_max", "reduce_min")
def _extreme(step: Step, x: Range) -> Enclosure:
    axes = tuple(step.params["axes"])
    value = ia.defined_where(ia.is_defined(x).all(axes), Range(*(step.bind(end)[0] for end in x)))

    def pullback(outer: Range) -> list[Range]:
        candidate = _may_be_largest(x if step.name == "reduce_max" else ia.negate(x), axes)
        alone = candidate.sum(axes, keepdims=True) == 1
        return [ia.multiply(ia.expand_dims(outer, axes), indicator(candidate & alone, candidate))]

    return [value], pullback


@rule("argmax", "argmin")
def _position_of_extreme(step: Step, x: Range) -> Enclosure:
    axes = tuple(step.params["axes"])
    candidate = _may_be_largest(x if step.name == "argmax" else ia.negate(x), axes)
    position = lax.broadcasted_iota(jnp.float64, x.lo.shape, axes[0])
    first = position.min(axes, where=candidate, initial=jnp.inf)
    last = position.max(axes, where=candidate, initial=-jnp.inf)
    value = ia.defined_where(ia.is_defined(x).all(axes), Range(first, last))

    def pullback(outer: Range) -> list[Range]:
        slope = ia.expand_dims(ia.multiply(outer, jump_slope(value)), axes)
        return [ia.choose(candidate, slope, ia.point(0.0))]

    return [value], pullback


@rule("sort")
def _sort(step: Step, x: Range, *carried: Value) -> Enclosure:
    """Each order statistic is continuous, and increases with every element."""
    if carried:
        raise UnsupportedPrimitiveError("sort", "with several operands, as in argsort")
    axis = step.params["dimension"]
    ordered = Range(jnp.sort(x.lo, axis), jnp.sort(x.hi, axis))
    value = ia.defined_where(ia.is_defined(x).all(axis, keepdims=True), ordered)

    def pullback(outer: Range) -> list[Range]:
        # An element's slope is the hull over the ranks, on a new axis, that it may take.
        element = ia.expand_dims(x, axis + 1)
        rank, slope = ia.expand_dims(ordered, axis), ia.expand_dims(outer, axis)
        may_take = (element.lo <= rank.hi) & (rank.lo <= element.hi)
        lo = jnp.where(may_take, slope.lo, jnp.inf).min(axis + 1, initial=jnp.inf)
        hi = jnp.where(may_take, slope.hi, -jnp.inf).max(axis + 1, initial=-jnp.inf)
        defined = (~may_take | ia.is_defined(slope)).all(axis + 1)
        # A row with an undefined element has no ranks, and matters only if it is used.
        unused = ia.is_zero(outer).all(axis, keepdims=True)
        return [ia.choose(unused, ia.point(0.0), ia.defined_where(defined, Range(lo, hi)))]

    return [value], pullback
