"""JAX functions that are recognised in a jaxpr, and replaced by what they compute.

A name proves nothing, so a function is recognised by comparing its equations with JAX's own.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jax.scipy import special

from afe_jax._jaxpr.patterns import match, wraps
from afe_jax._jaxpr.source import name_of
from afe_jax._jaxpr.steps import Atom, Graph, Step
from afe_jax.bounds.interval import primitives
from afe_jax.bounds.interval.rules.table import Formula


def _solve(a: Array, b: Array) -> Array:
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return primitives.solve(*(jnp.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b)))


def _ndtr(x: Array) -> Array:
    return lax.erfc(x * -math.sqrt(0.5)) / 2  # The product's margin covers the root's rounding.


def _betaln(a: Array, b: Array) -> Array:
    a, b = jnp.broadcast_arrays(a, b)
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _interp(x: Array, knots: Array, heights: Array) -> Array:
    """A sum of ramps, which needs no index. Knots out of order make it undefined."""
    steps = jnp.diff(knots)
    climbed = jnp.clip((x.reshape(-1, 1) - knots[None, :-1]) / steps[None], 0, 1)
    start = jnp.where((steps > 1e-30).all(), heights[0], jnp.nan)
    return start + (climbed @ jnp.diff(heights)).reshape(x.shape)


# By a part of its name: JAX's function, and its replacement.
KNOWN: dict[str, tuple[Formula, Formula]] = {
    "betaln": (special.betaln, _betaln),
    "interp": (jnp.interp, _interp),
    "log_ndtr": (special.log_ndtr, lambda x: lax.log(_ndtr(x))),
    "logaddexp": (jnp.logaddexp, primitives.logaddexp),
    "ndtr": (special.ndtr, _ndtr),
    "ndtri": (special.ndtri, primitives.ndtri),
    "slogdet": (jnp.linalg.slogdet, lambda a: (primitives.det_sign(a), primitives.log_det(a))),
    "solve": (jnp.linalg.solve, _solve),
    "xlogy": (special.xlogy, primitives.xlogy),
}
# JAX 0.10 puts no call around these. Each is looked for only where this step of it is present.
UNWRAPPED = {"ndtr": "erfc", "ndtri": "polyval"}


def replace_call(step: Step, varying: Sequence[bool]) -> Formula | None:
    """What to compute in place of a call, if it is proved to be a known function."""
    body, types = step.inner[0], tuple(step.in_types)
    names = [name for name in KNOWN if name in name_of(body)]
    if names == ["interp"] and not any(varying[:2]):
        return None  # It is linear in its heights.
    if not names or any(aval.dtype != np.float64 for aval in step.out_types):
        return None
    for name, mapped, precision in itertools.product(names, _mappings(types), ("highest", None)):
        if (reference := _reference(name, types, mapped, precision)) and wraps(reference, body):
            replacement = _mapped(KNOWN[name][1], mapped)
            return lambda *xs: replacement(*(jnp.asarray(x, float) for x in xs))
    return None


def replace_unwrapped(step: Step, graph: Graph) -> tuple[Formula, list[Atom]] | None:
    """For the last step of a known function that has no call: a replacement, and its operands."""
    if step.name not in ("mul", "jit") or not step.outvars or step.dtype != np.float64:
        return None
    present, types = {x.params.get("name", x.name) for x in graph.live}, (step.out_types[0],)
    for name in (name for name, telltale in UNWRAPPED.items() if telltale in present):
        for mapped in _mappings(types):
            pattern = _reference(name, types, mapped, "highest")
            if pattern and (operands := match(pattern, step.outvars[0], graph)):
                return _if_constants_agree(name, pattern.consts), operands
    return None


def _if_constants_agree(name: str, expected: Sequence[Array]) -> Formula:
    """The coefficients in f's jaxpr are known only when it runs."""

    def replacement(x: Array, *constants: Array) -> Array:
        result = jnp.asarray(KNOWN[name][1](x))
        agree = [(a == b).all() for a, b in zip(constants, expected, strict=True)]
        return jnp.where(jnp.stack(agree).all(), result, jnp.nan) if agree else result

    return replacement


def _mappings(types: Sequence[ShapedArray]) -> Iterator[tuple[int | None, ...]]:
    """The ways in which a `vmap` may have been applied along first axes, starting with none."""
    if len(types) <= 3:
        yield from itertools.product(*([None, 0] if x.shape else [None] for x in types))


def _mapped(function: Formula, axes: tuple[int | None, ...]) -> Formula:
    return jax.vmap(function, axes) if 0 in axes else function


@lru_cache(maxsize=256)
def _reference(
    name: str, types: tuple[ShapedArray, ...], mapped: tuple[int | None, ...], precision: str | None
) -> ClosedJaxpr | None:
    """The jaxpr of JAX's own function, or None if it does not take such arguments."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]
    with jax.default_matmul_precision(precision), contextlib.suppress(TypeError, ValueError):
        return jax.make_jaxpr(_mapped(KNOWN[name][0], mapped))(*shapes)
    return None
