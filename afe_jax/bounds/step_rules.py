"""The default step rules of the searches, and a step by any optax optimizer, which minimises."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import optax

from afe_jax._numerics.arrays import Array
from afe_jax.bounds.projection import TINY

_LONG_STEP = 1e3  # in radii: far enough that the projection lands on the best boundary point
_SETTLED = 1e-8  # a squared step this short would measure the curvature by its rounding


def sign_steps(first_length: float) -> optax.GradientTransformation:
    """Rprop: each coordinate has its own step length, halved when its slope changes sign."""

    def update(
        gradient: Array, state: tuple[Array, Array], _: object = None
    ) -> tuple[Array, object]:
        (length, before), sign = state, jnp.sign(jnp.nan_to_num(gradient))
        length = jnp.where(sign * before < 0, length / 2, jnp.minimum(length * 1.2, 0.25))
        return -sign * length, (length, sign)

    return optax.GradientTransformation(lambda x: (jnp.full_like(x, first_length), 0 * x), update)


def long_step(squared_norm: Array) -> Array:
    return _LONG_STEP * jax.lax.rsqrt(squared_norm + TINY)


def barzilai_borwein(before: Array, distance: Array, bend: Array, squares: Array) -> Array:
    """The next step's length per unit of the gradient: ‖s‖²/(s·Δgradient), for the last step s.

    It takes the last length, then ‖s‖², s·Δgradient and ‖gradient‖², which the caller finds in a
    pass that it makes anyway. ‖s‖² is NaN before there is a step.
    """
    longest, is_curved = long_step(squares), (distance >= 0) & (bend > 0)
    length = jnp.where(is_curved, jnp.clip(distance / bend, TINY, longest), longest)
    return jnp.where(distance < _SETTLED, before, length)


def take_step(
    rule: optax.GradientTransformation,
    state: optax.OptState,
    point: Array,
    height: Array,
    uphill: Array,
    height_at: Callable[[Array], Array],
) -> tuple[jax.Array, optax.OptState]:
    """A step up from `point`. A line search, as in `optax.lbfgs`, needs the heights."""
    extras = {"value": -height, "grad": -uphill, "value_fn": lambda x: -height_at(x)}
    step, state = optax.with_extra_args_support(rule).update(-uphill, state, point, **extras)
    return cast(jax.Array, step), state
