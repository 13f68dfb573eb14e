"""Tests the structure that was read from a jaxpr against the function's own values."""

import weakref
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from afe_jax._jaxpr.callers import warn
from afe_jax._jaxpr.rounding import rounding_error
from afe_jax._jaxpr.structure import Structure
from afe_jax._jaxpr.traced import Program, Traced
from afe_jax._numerics.arrays import Array

_TOLERANCE = 1e-12  # relative to f's values
_passed: "weakref.WeakSet[Program]" = weakref.WeakSet()


def confirmed(structure: Structure, f: Traced, size: int) -> Structure:
    """`structure`, or none at all if f's values at a few points refute it."""
    has_closed_form = structure.ratio or structure.quadratic
    if not has_closed_form or f.program in _passed or f.program.jaxpr.effects:
        return structure
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(f)):
        return structure
    points = _points(size)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        values = np.asarray(_at_points(f, points, Traced.__call__))
        error = _TOLERANCE * np.abs(values).max(axis=0)
        if _is_refuted(structure, values, error):  # large numbers inside f may have cancelled
            error += np.asarray(_at_points(f, points, _rounding_errors)).max(axis=0)
        if _is_refuted(structure, values, error):
            warn(
                "f's code looks linear, quadratic or like a ratio, but its values do not fit the "
                "form. It is treated as a general function, so the result may not be certified. "
                "Please report this, with f and your version of JAX.",
                RuntimeWarning,
            )
            return Structure()
    _passed.add(f.program)
    return structure


def _points(size: int) -> np.ndarray:
    """Shape (6, 2, size): four even steps along a line, then its ends with some entries swapped.

    One line is inside the unit cube, and the other crosses 0 in every coordinate.
    """
    rng = np.random.default_rng(0)
    sides = rng.choice([-8.0, 8.0], size)
    start, end = rng.uniform(0.1, 0.9, (2, 2, size))
    start[1], end[1] = sides * start[1], -sides * end[1]
    swapped = np.where(np.arange(size) % 2, [start, end], [end, start])
    return np.concatenate([np.linspace(start, end, 4), swapped])


def _is_refuted(structure: Structure, values: np.ndarray, error: np.ndarray) -> bool:
    """Each residual is 0 for its form, and NaN where f is undefined, which refutes nothing."""
    a, b, c, d, *swapped = values
    spread = np.ptp(values[:4], axis=0) + error
    residuals = [
        (structure.affine, np.abs(a - 2 * b + c) + np.abs(b - 2 * c + d)),
        (structure.quadratic, a - 3 * b + 3 * c - d),
        (structure.separable, a + d - sum(swapped)),
        # A ratio of affine functions keeps the cross-ratio of four points on a line.
        (structure.ratio, (a - b) / spread * (c - d) * 4 - (a - c) / spread * (b - d)),
    ]
    return any(holds and (np.abs(residual) > 32 * error).any() for holds, residual in residuals)


@partial(jax.jit, static_argnums=2)
def _at_points(f: Traced, points: Array, measure: Callable[[Traced, Array], Array]) -> Array:
    found = jax.lax.map(partial(measure, f), points.reshape(-1, points.shape[-1]))
    return found.reshape(*points.shape[:2], -1)


def _rounding_errors(f: Traced, y: Array) -> Array:
    outputs = np.arange(jax.eval_shape(f, y).size)
    return jax.lax.map(lambda i: rounding_error(f, lambda values: values.ravel()[i], y), outputs)
