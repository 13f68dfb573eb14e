"""The user's f, flattened at the door: a function from a float64 vector to one or k numbers."""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.layout import SCALAR, Layout, check_size
from afe_jax._jaxpr import rounding
from afe_jax._jaxpr.cancellation import cancelled
from afe_jax._jaxpr.fingerprint import primitives
from afe_jax._jaxpr.indices import find_bad_index
from afe_jax._jaxpr.linear_calls import as_products
from afe_jax._jaxpr.spot_check import confirmed
from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES
from afe_jax._jaxpr.structure import Structure, classify
from afe_jax._jaxpr.traced import Traced, behaviour, trace, without_jit
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_array, is_numeric_list

Function = Callable[..., Any]
T = TypeVar("T")

_NOT_STATIC = (
    "A number that sets a shape, a slice or a loop's length must be inside f, not in args."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """Calling it gives the output that `index` picks, or all of them while that is None."""

    traced: Traced
    index: Array | None
    size: int = dataclasses.field(metadata={"static": True})  # the coordinates of μ
    outputs: Layout = dataclasses.field(metadata={"static": True})
    structure: Structure = dataclasses.field(metadata={"static": True})  # true of every output

    def __call__(self, y: Array) -> jax.Array:
        return self._pick(self.traced(y.reshape(self.size)))

    # Each of these is traced once for an f, however many steps of a run use it.
    @jax.jit
    def gradient(self, y: Array) -> jax.Array:
        with _differentiating():
            return jax.grad(self.__call__)(y)

    @jax.jit
    def value_and_gradient(self, y: Array) -> tuple[jax.Array, jax.Array]:
        with _differentiating():
            return jax.value_and_grad(self.__call__)(y)

    @jax.jit
    def rounding_error(self, y: Array) -> Array:
        with _differentiating():
            return rounding.rounding_error(self.traced, self._pick, y.reshape(self.size))

    @property
    def precision(self) -> float:
        """The relative error of f's least precise step."""
        return rounding.coarsest_error(self.traced.program.jaxpr)

    def per_output(self, function: Callable[..., T], *stacked: object) -> T:
        """Map `function(one output's Objective, *its parts of stacked)` over the outputs."""
        if self.outputs.is_scalar:
            return function(self, *stacked)
        return jax.vmap(lambda index, *parts: function(self.output(index), *parts))(
            jnp.arange(self.outputs.size), *stacked
        )

    def output(self, index: Array) -> "Objective":
        return dataclasses.replace(self, index=index)

    def _pick(self, values: jax.Array) -> jax.Array:
        if self.index is None:
            return values
        return jax.lax.dynamic_index_in_dim(values, self.index, keepdims=False)


def bind(f: Function, n: int, args: object = (), sample: Layout = SCALAR) -> Objective:
    """Trace `f(mu, *args)` as it is now, for n arms whose samples have the layout `sample`."""
    if isinstance(f, Objective):
        return f
    if not callable(f):
        raise TypeError(f"f must be a function f(mu, *args), but got {f!r:.80}.")
    shape, layouts = (n, *sample.shape), []

    def flat(data: tuple[Function, tuple[object, ...]], y: jax.Array) -> Array:
        f, args = data
        value = _call(f, args, sample.unflatten(y.reshape(shape)), sample.describe((n,)))
        layouts.append(Layout.of(value))
        check_size(n, sample, layouts[0])
        return layouts[0].flatten(value)

    y = jax.ShapeDtypeStruct((math.prod(shape),), jnp.float64)
    traced = trace(flat, (f, as_args(args)), y)
    if bad := find_bad_index(traced, None):
        raise IndexError(
            f"f uses index {bad.position} of an axis of length {bad.length}, which JAX would "
            f"silently clamp. Indices count from 0, and mu has {sample.describe((n,))}."
        )
    if primitives(traced.program.jaxpr) & CUSTOM_DERIVATIVES:
        traced = as_products(traced, y)
        with _differentiating():
            pulled_back = trace(lambda g, y: jax.grad(lambda y: g(y).sum())(y), traced, y)
        traced = traced.also_keyed_by(behaviour(pulled_back))
    structure = confirmed(classify(traced), traced, y.size)
    simpler = None if structure.ratio or structure.quadratic else cancelled(traced, y)
    if simpler and (found := classify(simpler)).ratio and confirmed(found, traced, y.size).ratio:
        traced, structure = simpler, found
    return Objective(traced, None, y.size, layouts[0], structure)


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    """Put our own advice in place of JAX's refusal of a loop."""
    try:
        yield
    except ValueError as error:
        if "while_loop" not in str(error):
            raise
        raise ValueError(
            "f has a loop with no fixed number of steps, so JAX cannot find its gradient. Wrap an "
            "inner solver in jax.lax.custom_root, or use jax.lax.fori_loop. " + _NOT_STATIC
        ) from error


def as_args(args: object) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple: write args=(value,) for one argument.")
    return as_data(tuple(args))


def as_data(tree: object) -> Any:
    """Turn numbers, lists and pandas columns into arrays, which jit traces."""
    return jax.tree.map(_as_array, tree, is_leaf=is_numeric_list)


def _as_array(leaf: object) -> object:
    if is_array(leaf) or not (isinstance(leaf, numbers.Number | list) or hasattr(leaf, "to_numpy")):
        return leaf
    return np.asarray(leaf)


def _call(f: Function, args: tuple[object, ...], mu: object, described: str) -> chex.ArrayTree:
    try:
        value = without_jit(f)(mu, *args)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "f cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            f"and with jnp.where in place of `if`. Pass pandas data in args. {_NOT_STATIC}"
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        error.add_note(f"afe_jax calls f(mu, *args), where mu has {described}.")
        if args and ("static" in str(error) or "concrete" in str(error)):
            error.add_note(_NOT_STATIC)
        if any(isinstance(x, np.ndarray) for x in jax.tree.leaves(args)):
            error.add_note(
                "An entry of args is text, or a frame with a text column. Give numeric columns, "
                "and put the arms' labels in a pandas index."
            )
        raise
    return jax.tree.map(_as_output, value, is_leaf=lambda x: x is None)


def _as_output(value: object) -> jax.Array:
    if not isinstance(value, numbers.Real) and not is_array(value):
        raise TypeError(
            f"f must return a number, an array or a dict of them, but gave {type(value).__name__}."
        )
    if jnp.iscomplexobj(value):
        raise ValueError(
            f"f must return real numbers, but returned {jax.typeof(value)}. Return the real and "
            "the imaginary part as two outputs."
        )
    return jnp.asarray(value, jnp.float64)
