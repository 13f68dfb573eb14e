"""Primitives that are enclosed by writing them in terms of others."""

import math
from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from afe_jax._jaxpr.steps import Step
from afe_jax.bounds.interval import primitives
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.table import Formula, rewrite

FORMULAS: dict[str, Formula] = {
    "clamp": lambda least, x, most: lax.min(lax.max(x, least), most),
    "copy": lambda x: x,
    "device_put": lambda *xs: xs,
    "exp2": lambda x: lax.pow(2.0, x),
    "fma": lambda x, y, z: x * y + z,
    "fmuladd": lambda x, y, z: x * y + z,
    "log2": lambda x: lax.log(x) / math.log(2),  # Division's margin covers log 2's rounding.
    "name": lambda x: x,
    "one_minus_square": lambda x: 1 - lax.square(x),
    "optimization_barrier": lambda *xs: xs,
    "polynomial": lambda x, *terms: reduce(lambda high, low: high * x + low, terms[::-1], 0 * x),
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "sharding_constraint": lambda x: x,
    "stop_gradient": lambda x: x,  # It hides a dependence from `grad`, but f still has it.
}


@rewrite(*FORMULAS)
def _formula(step: Step, *_: bool) -> Formula:
    return FORMULAS[step.name]


@rewrite("convert_element_type")
def _same_dtype(step: Step, _: bool) -> Formula | None:
    same = step.in_types[0].dtype == step.dtype
    return (lambda x: x) if same else None


@rewrite("pad")
def _pad_with_variable(step: Step, _: bool, varies: bool) -> Formula | None:
    """JAX finds the slope in the fill value by a subtraction, which cannot act on ends alone."""
    config = step.params["padding_config"]

    def pad(x: Array, fill: Array) -> Array:
        inside = lax.pad(jnp.ones(x.shape, bool), False, config)
        return jnp.where(inside, lax.pad(x, jnp.zeros((), x.dtype), config), fill)

    return pad if varies else None


@rewrite("rem")
def remainder(step: Step, *_: bool) -> Formula:
    if jnp.issubdtype(step.dtype, jnp.integer):
        return lambda x, y: x - y * lax.div(x, y)
    return lambda x, y: x - y * (jnp.floor(jnp.maximum(x / y, 0)) + jnp.ceil(jnp.minimum(x / y, 0)))


@rewrite("reduce_or", "reduce_and")
def _any_or_all(step: Step, _: bool) -> Formula:
    if step.dtype != jnp.bool_:
        raise UnsupportedPrimitiveError(step.name, "on the bits of an integer")
    axes = tuple(step.params["axes"])
    if step.name == "reduce_or":
        return lambda x: x.sum(axes) > 0
    return lambda x: (~x).sum(axes) == 0


@rewrite("reduce_prod")
def _product(step: Step, _: bool) -> Formula:
    """A tree of multiplications, which uses each factor once and so gives exact ranges."""
    axes = tuple(step.params["axes"])
    shape = step.shape

    def product(x: Array) -> Array:
        count = math.prod(x.shape[axis] for axis in axes)
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(count, *shape)
        size = 1 << max(count - 1, 0).bit_length()
        if size > count:
            x = jnp.concatenate([x, jnp.ones((size - count, *shape), x.dtype)])
        while len(x) > 1:
            x = lax.mul(*jnp.split(x, 2))
        return x.reshape(shape)

    return product


CUMULATIVE: dict[str, Callable[..., Array]] = {
    "cumprod": lax.mul,
    "cummax": lax.max,
    "cummin": lax.min,
    "cumlogsumexp": primitives.logaddexp,
}


@rewrite(*CUMULATIVE)
def _cumulative(step: Step, _: bool) -> Formula:
    axis, reverse = step.params["axis"], step.params["reverse"]

    def advance(running: Array, x: Array) -> tuple[Array, Array]:
        running = CUMULATIVE[step.name](running, x)
        return running, running

    def accumulate(x: Array) -> Array:
        if x.shape[axis] < 2:
            return x
        flip = partial(jnp.flip, axis=0) if reverse else jnp.asarray
        x = flip(jnp.moveaxis(x, axis, 0))
        _, rest = lax.scan(advance, x[0], x[1:])
        return jnp.moveaxis(flip(jnp.concatenate([x[:1], rest])), 0, axis)

    return accumulate


@rewrite("dot_general")
def _dot(step: Step, *_: bool) -> Formula:
    """All the products, then their sums."""
    (left_sum, right_sum), (left_batch, right_batch) = step.params["dimension_numbers"]
    result = step.out_types[0]
    if result.dtype == jnp.bool_:
        raise UnsupportedPrimitiveError(step.name, "on booleans")

    def arrange(x: Array, batch: tuple[int, ...], summed: tuple[int, ...]) -> Array:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        return x.astype(result.dtype).transpose(*batch, *free, *summed)

    def dot(x: Array, y: Array) -> Array:
        # Arranging both sides alike lets the walker see that y · y is a sum of squares.
        x, y = arrange(x, left_batch, left_sum), arrange(y, right_batch, right_sum)
        batch, left_end = len(left_batch), x.ndim - len(left_sum)
        x = lax.expand_dims(x, range(left_end, result.ndim))
        y = lax.expand_dims(y, range(batch, left_end))
        return lax.reduce_sum(x * y, tuple(range(result.ndim, x.ndim)))

    return dot


@rewrite("cond")
def _cond(step: Step, *_: bool) -> Formula:
    """Run every branch and select, as `vmap` does."""

    def select(index: Array, *operands: Array) -> list[Array]:
        results = [jaxpr_as_fun(branch)(*operands) for branch in step.params["branches"]]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return select
