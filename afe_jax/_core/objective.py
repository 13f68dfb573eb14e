"""The user's f with its arguments bound: checked, float64, and a pytree."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._core.arrays import Array
from afe_jax._core.pytree import is_array
from afe_jax._core.structure import Structure, classify

Function = Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    f: Function
    args: tuple[Any, ...]
    n: int = dataclasses.field(metadata={"static": True})
    may_be_affine: bool = dataclasses.field(default=True, metadata={"static": True})

    def __call__(self, mu: Array) -> jax.Array:
        try:
            value = self.f(mu, *self.args)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "f cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
                "and with jnp.where in place of `if`. Numbers in args are traced too, so f must "
                "close over any that set a shape."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            error.add_note(f"afe_jax calls f(mu, *args) with mu of shape ({self.n},).")
            raise
        if not isinstance(value, numbers.Real) and not is_array(value):
            raise TypeError(f"f must return a scalar, but returned {type(value).__name__}.")
        if jnp.shape(value) != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"f must return a real scalar, but returned {jax.typeof(value)}. "
                "Reduce it, for example with jnp.sum, or estimate each entry on its own."
            )
        return jnp.asarray(value, jnp.float64)

    def gradient(self, mu: Array) -> jax.Array:
        return jax.grad(self.__call__)(mu)

    def value_and_gradient(self, mu: Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(self.__call__)(mu)

    @functools.cached_property
    def structure(self) -> Structure:
        trace = jax.make_jaxpr(lambda mu: self(mu))
        found = classify(trace(jax.ShapeDtypeStruct((self.n,), jnp.float64)).jaxpr)
        return found._replace(affine=found.affine and self.may_be_affine)


def bind(f: Function, n: int, args: Any = ()) -> Objective:
    if isinstance(f, Objective):
        return f
    if not callable(f):
        raise TypeError(f"f must be a function f(mu, *args), but got {f!r:.80}.")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple: write args=(value,) for one argument.")
    return Objective(f, as_data(tuple(args)), n)


def as_data(tree: Any) -> Any:
    """Turn numbers, lists and pandas columns into arrays, which jit traces."""
    return jax.tree.map(_as_array, tree, is_leaf=_is_numeric_list)


def _is_numeric_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, numbers.Number) or _is_numeric_list(item) for item in value)
    )


def _as_array(leaf: Any) -> Any:
    if is_array(leaf) or not (isinstance(leaf, numbers.Number | list) or hasattr(leaf, "to_numpy")):
        return leaf
    return np.asarray(leaf)
