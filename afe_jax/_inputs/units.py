"""Rescales a problem whose numbers are too large or too small to square."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Objective, as_data
from afe_jax._jaxpr.steps import graph_of
from afe_jax._jaxpr.traced import trace
from afe_jax._numerics.arrays import Array, Numeric

T = TypeVar("T", bound=Any)

_ORDINARY = 1e60  # between this and its inverse, products of four numbers still fit in float64
SQUARABLE = 1e140


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """Powers of two, so that dividing by them rounds nothing."""

    sample: Array | float
    value: Array | float

    def of_samples(self, samples: T) -> T:
        """From the user's units into these."""
        return samples / self.sample if self else samples

    def of_value(self, value: T) -> T:
        return value / self.value if self else value

    def as_samples(self, samples: T) -> T:
        """Back into the user's units."""
        return samples * self.sample if self else samples

    def as_value(self, value: T) -> T:
        return value * self.value if self else value

    def rescale(self, f: Objective) -> Objective:
        def rescaled(data: Any, y: Array) -> Array:
            traced, units = data
            return traced(y * units.sample) * (1 / units.value)

        y = jax.ShapeDtypeStruct((f.size,), float)
        return replace(f, traced=trace(rescaled, (f.traced, self), y))


@jax.tree_util.register_static
class _Ordinary(Units):
    """The user's own units. It is false, and compiles to nothing."""

    def __bool__(self) -> bool:
        return False


ORDINARY: Units = _Ordinary(1.0, 1.0)


def find_units(f: Objective, magnitude: Numeric, goal: object) -> Units:
    """Units for samples of this magnitude and a goal of this size."""
    sample = _unit_of(magnitude)
    hints = _factors(f) if goal is None else as_data(goal)
    if (sample == 1 and _unit_of(hints) == 1) or checks.is_traced(f):
        return ORDINARY if sample == 1 else Units(sample=sample, value=np.array(1.0))
    value = _unit_of_change(f, sample)
    has_no_scale = isinstance(magnitude, float) and magnitude == 0
    if has_no_scale and value == 1 and goal is not None and _is_all_extreme(hints):
        sample = _unit_of(hints)  # f does not explain the goal's size, so the samples must
        value = _unit_of_change(f, sample)
    return ORDINARY if sample == value == 1 else Units(sample=sample, value=value)


def _unit_of_change(f: Objective, sample: Array) -> np.ndarray:
    """That of f, as samples of this size change by as much again."""
    with jax.ensure_compile_time_eval():
        probe, step = np.linspace(0.4, 0.6, f.size), np.linspace(1, 2, f.size) ** 2
        return _unit_of(jax.jvp(f.__call__, (sample * probe,), (sample * step,))[1])


def _is_all_extreme(tree: object) -> bool:
    sizes = _sizes(tree)
    return bool((sizes < 1 / _ORDINARY).all() or (sizes > _ORDINARY).all())


def _factors(f: Objective) -> list[Any]:
    """The sizes of the constants that may scale f, which show its units where no goal does."""
    steps = [step for step in graph_of(f.traced.program.jaxpr).steps if step.name in ("mul", "div")]
    literals = [atom.val for step in steps for atom in step.invars if isinstance(atom, Literal)]
    return [
        np.abs(x).max()
        for x in (*literals, *f.traced.constants, *f.traced.data)
        if isinstance(x, float) or (isinstance(x, np.ndarray) and x.dtype == float and x.size)
    ]


def _sizes(tree: object) -> np.ndarray:
    leaves = [x for x in jax.tree.leaves(tree) if not checks.is_traced(x)]
    leaves = [np.ravel(x) for x in leaves if np.asarray(x).dtype.kind in "fi"]
    sizes = np.abs(np.concatenate([np.zeros(0), *leaves]))
    return sizes[checks.positive(sizes)]


def _unit_of(tree: object) -> np.ndarray:
    sizes = _sizes(tree)
    if not sizes.size or (sizes.min() > 1 / _ORDINARY and sizes.max() < _ORDINARY):
        return np.array(1.0)
    return np.array(
        2.0 ** np.round((np.log2(sizes.min()) + np.log2(sizes.max())) / 2).clip(-1000, 1000)
    )
