"""Argument checks. Concrete values are checked at the call; traced ones can only set a status."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.cells import describe_fault, hides_other_types
from afe_jax._numerics.arrays import Array

KEY_IMPL = "threefry2x32"


def require_x64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError(
            'afe_jax needs 64-bit numbers: call jax.config.update("jax_enable_x64", True) first, '
            "or put the whole call inside `with jax.enable_x64(True):`."
        )


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_float(name: str, value: object, row_names: np.ndarray | None = None) -> Array:
    """Convert numbers, lists, arrays and pandas columns to float64."""
    require_x64()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if value is None or array.dtype.kind in "cUTSmM" or hides_other_types(array):
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        fault = describe_fault(value, row_names)
        raise TypeError(f"{name} must hold real numbers, but {fault}") from None


def require(name: str, value: Array, holds: Callable[[Array], Array], rule: str) -> None:
    """Raise if a concrete `value` has an entry that breaks `rule`."""
    if is_traced(value):
        return
    broken = np.flatnonzero(~np.asarray(holds(value)))
    if broken.size:
        index = [int(i) for i in np.unravel_index(broken[0], value.shape)]
        place = f"{name}{index}" if index else "it"
        raise ValueError(f"{name} must be {rule}, but {place} is {value.ravel()[broken[0]]}.")


def finite(value: Array) -> Array:
    return (value > -np.inf) & (value < np.inf)


def positive(value: Array) -> Array:
    return (value > 0) & (value < np.inf)


def nonnegative(value: Array) -> Array:
    return (value >= 0) & (value < np.inf)


def probability(value: Array) -> Array:
    return (value > 0) & (value < 1)


_WORDING: dict[Callable[[Array], Array], str] = {
    finite: "finite",
    positive: "positive and finite",
    nonnegative: "finite and at least 0",
    probability: "strictly between 0 and 1",
}


def as_array(name: str, value: object, holds: Callable[[Array], Array] = finite) -> Array:
    value = as_float(name, value)
    require(name, value, holds, _WORDING[holds])
    return value


def as_scalar(name: str, value: object, holds: Callable[[Array], Array] = finite) -> Array:
    value = as_array(name, value, holds)
    if value.ndim:
        raise ValueError(
            f"{name} must be one number, but has shape {value.shape}. To try several settings, "
            "use jax.vmap or afe.sweep. If a sample has several values, describe one with like=."
        )
    return value


def as_vector(name: str, value: object) -> Array:
    value = as_array(name, value)
    if value.ndim != 1 or value.size == 0:
        raise ValueError(
            f"{name} must have shape (n,) with at least one arm, but has shape {value.shape}. "
            "Write one arm as [value]; use jax.vmap or afe.sweep to run several instances."
        )
    return value


def as_per_arm(
    name: str, value: object, holds: Callable[[Array], Array] = finite, n: int | None = None
) -> Array:
    """One number or one per arm; broadcast to `(n,)` once `n` is known."""
    value = as_array(name, value, holds)
    if value.ndim > 1 or (value.ndim == 1 and n is not None and value.size != n):
        arms = "" if n is None else f" ({n})"
        raise ValueError(
            f"{name} must be one number or one per arm{arms}, but has shape {value.shape}."
        )
    if n is None:
        return value
    return jnp.broadcast_to(value, (n,)) if is_traced(value) else np.full(n, value)


def as_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, but got {value!r:.80}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}.")
    return count


def as_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but is {value!r}.")
    return value


def as_key(key: Any) -> jax.Array:
    """Accept one typed key or one old-style `jax.random.PRNGKey`, and return a Threefry key.

    Under `vmap`, other kinds of key give draws that depend on the rest of the batch.
    """
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(
            f"key must be one JAX random key, such as jax.random.key(0), but got {key!r:.80}. "
            "Use jax.vmap to run several keys."
        )
    if str(jax.random.key_impl(key)) == KEY_IMPL:
        return key
    threefry = jax.random.key(0, impl=KEY_IMPL)
    for word in jax.random.key_data(key):
        threefry = jax.random.fold_in(threefry, word)
    return threefry
