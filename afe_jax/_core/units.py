"""Rescales a problem whose numbers are too large or too small to square."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from afe_jax._core import checks
from afe_jax._core.arrays import Array, Numeric
from afe_jax._core.objective import Objective, as_data
from afe_jax._core.pytree import record
from afe_jax._core.traced import trace

_ORDINARY = 1e60  # between this and its inverse, products of four numbers still fit in float64
SQUARABLE = 1e140


@record
class Units:
    """Powers of two, so that dividing by them rounds nothing."""

    sample: Array  # ()
    value: Array  # ()

    @property
    def curvature(self) -> Array:
        """What a second derivative of f is multiplied by."""
        return self.sample / self.value * self.sample

    def rescale(self, f: Objective) -> Objective:
        def rescaled(data: Any, y: Array) -> Array:
            traced, units = data
            return traced(y * units.sample) * (1 / units.value)

        y = jax.ShapeDtypeStruct((f.size,), float)
        return replace(f, traced=trace(rescaled, (f.traced, self), y))


def find_units(f: Objective, magnitude: Numeric, goal: Any) -> Units | None:
    """Units for samples of this magnitude and a goal of this size; None if ordinary ones do."""
    sample = _unit_of(magnitude)
    hints = _factors(f) if goal is None else as_data(goal)
    if (sample == 1 and _unit_of(hints) == 1) or checks.is_traced(f):
        return None if sample == 1 else Units(sample=sample, value=np.array(1.0))
    value = _unit_of_change(f, sample)
    has_no_scale = isinstance(magnitude, float) and magnitude == 0
    if has_no_scale and value == 1 and goal is not None and _is_all_extreme(hints):
        sample = _unit_of(hints)  # f does not explain the goal's size, so the samples must
        value = _unit_of_change(f, sample)
    return None if sample == value == 1 else Units(sample=sample, value=value)


def _unit_of_change(f: Objective, sample: Array) -> np.ndarray:
    """That of f, as samples of this size change by as much again."""
    with jax.ensure_compile_time_eval():
        probe, step = np.linspace(0.4, 0.6, f.size), np.linspace(1, 2, f.size) ** 2
        return _unit_of(jax.jvp(f.__call__, (sample * probe,), (sample * step,))[1])


def _is_all_extreme(tree: Any) -> bool:
    sizes = _sizes(tree)
    return bool((sizes < 1 / _ORDINARY).all() or (sizes > _ORDINARY).all())


def _factors(f: Objective) -> list[Any]:
    """The sizes of the constants that may scale f, which show its units where no goal does."""
    steps = [eqn for eqn in f.traced.program.jaxpr.eqns if eqn.primitive.name in ("mul", "div")]
    literals = [atom.val for eqn in steps for atom in eqn.invars if isinstance(atom, Literal)]
    return [
        np.abs(x).max()
        for x in (*literals, *f.traced.constants, *f.traced.data)
        if isinstance(x, float) or (isinstance(x, np.ndarray) and x.dtype == float and x.size)
    ]


def _sizes(tree: Any) -> np.ndarray:
    leaves = [x for x in jax.tree.leaves(tree) if not checks.is_traced(x)]
    leaves = [np.ravel(x) for x in leaves if np.asarray(x).dtype.kind in "fi"]
    sizes = np.abs(np.concatenate([np.zeros(0), *leaves]))
    return sizes[checks.positive(sizes)]


def _unit_of(tree: Any) -> np.ndarray:
    sizes = _sizes(tree)
    if not sizes.size or (sizes.min() > 1 / _ORDINARY and sizes.max() < _ORDINARY):
        return np.array(1.0)
    return np.array(
        2.0 ** np.round((np.log2(sizes.min()) + np.log2(sizes.max())) / 2).clip(-1000, 1000)
    )
