"""The range of a Hessian over a box: the slopes of the jaxpr that computes the gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from afe_jax._jaxpr.steps import Jaxpr, Step, graph_of
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.flatten import count_steps, flatten
from afe_jax.bounds.interval.rules import REWRITES
from afe_jax.bounds.interval.rules.table import Rewrites
from afe_jax.bounds.interval.walker import enclose

# A Hessian takes one backward pass for each coordinate, so these cap its time and memory.
MOST_COORDINATES = 256
MOST_ELEMENTS = 1_000_000
MOST_STEPS = 150  # of the gradient, which caps the time to compile


def _pick_extreme(step: Step, _: bool) -> Callable[[Array], Array]:
    axes, shape = tuple(step.params["axes"]), step.shape
    find = jnp.argmax if step.name == "reduce_max" else jnp.argmin

    def pick(x: Array) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *shape)
        is_chosen = lax.broadcasted_iota(int, x.shape, 0) == find(x, axis=0, keepdims=True)
        return jnp.where(is_chosen, x, 0).sum(axis=0).astype(x.dtype)

    return pick


def _pick_of_two(step: Step, *_: bool) -> Callable[[Array, Array], Array]:
    return lambda x, y: jnp.where(x > y if step.name == "max" else x < y, x, y)


# JAX's derivative of a maximum asks which operand equals it, which intervals can never decide.
_CHOICES: Rewrites = {
    **dict.fromkeys(["max", "min"], _pick_of_two),
    **dict.fromkeys(["reduce_max", "reduce_min"], _pick_extreme),
}


def enclose_hessian(f: Callable[[Array], Array], low: Array, high: Array) -> Range | None:
    """Undefined where ∇f may jump. None if f is too large, or its gradient lacks a rule.

    It says nothing of a jump in f itself, which only `enclose_function` sees.
    """
    if low.size > MOST_COORDINATES:
        return None
    flat = jaxpr_as_fun(flatten(f, low, REWRITES | _CHOICES))
    try:
        program = flatten(jax.grad(lambda y: flat(y)[0]), low)
        if low.size * _count_elements(program) > MOST_ELEMENTS or count_steps(program) > MOST_STEPS:
            return None
        (gradient,), pull_back = enclose(program, [Range(low, high)])
    except NotImplementedError:
        return None
    rows = jax.vmap(lambda pick: pull_back([ia.point(pick)])[0])(jnp.eye(low.size))
    rows = ia.defined_where(ia.is_defined(ia.as_interval(gradient))[:, None], rows)
    # A coordinate that cannot move may sit where f has no derivative.
    is_free = (low < high)[:, None] & (low < high)[None, :]
    both = ia.intersect(rows, Range(rows.lo.T, rows.hi.T))
    return ia.choose(is_free, both, ia.point(0.0))


def _count_elements(jaxpr: Jaxpr) -> int:
    """How many numbers a run of the jaxpr computes."""
    return sum(
        sum(getattr(aval, "size", 0) for aval in step.out_types)
        + step.params.get("length", 1) * sum(map(_count_elements, step.inner))
        for step in graph_of(jaxpr).live
    )
