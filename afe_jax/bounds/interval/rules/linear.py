"""Operations that move or add up elements. They and their transposes act on each end alone."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from afe_jax._jaxpr.steps import MOVES, Step
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range, Value
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.table import Enclosure, rule

# An element may be used many times, so its slope is a sum.
COPIES = ("broadcast_in_dim", "gather", "tile")
SUMS = ("cumsum", "reduce_sum", "scatter-add")


# The others use each element at most once, so nothing is rounded in either direction.
@rule(*COPIES, *SUMS, *MOVES, "dynamic_slice", "dynamic_update_slice", "scatter")
def _linear(step: Step, *operands: Value) -> Enclosure:
    indices = step.index_operands
    if any(isinstance(operands[i], Range) for i in indices):
        raise UnsupportedPrimitiveError(step.name, "at indices that depend on mu")
    if step.name in SUMS and step.dtype == jnp.bool_:
        raise UnsupportedPrimitiveError(step.name, "on booleans")
    if step.applies_function:
        raise UnsupportedPrimitiveError(step.name, "with a function to apply")
    data = {i: ia.as_interval(x) for i, x in enumerate(operands) if i not in indices}

    def apply(*ends: Array) -> list[Array]:
        replaced = dict(zip(data, ends, strict=True))
        arrays = [replaced.get(i, x) for i, x in enumerate(operands)]
        if step.name != "scatter-add":
            return step.bind(*arrays)
        # Its parameters hold an addition of the original dtype.
        target, where, updates = map(jnp.asarray, arrays)
        numbers, mode = step.params["dimension_numbers"], step.params["mode"]
        return [lax.scatter_add(target, where, updates, numbers, mode=mode)]

    def pullback(*outer: Range) -> list[Range | None]:
        _, transpose = jax.vjp(apply, *(jnp.zeros_like(x.lo) for x in data.values()))
        adds = step.name in (*COPIES, "cumsum")
        slopes = _on_ends(lambda *ends: transpose(list(ends)), outer, adds)
        by_position = dict(zip(data, slopes, strict=True))
        return [by_position.get(i) for i in range(len(operands))]

    return _on_ends(apply, list(data.values()), step.name in SUMS), pullback


def _on_ends(
    linear_map: Callable[..., Sequence[Array]], operands: Sequence[Range], adds: bool
) -> list[Range]:
    if adds:
        return ia.sum_with(linear_map, *operands)
    lows, highs = linear_map(*(x.lo for x in operands)), linear_map(*(x.hi for x in operands))
    return list(map(Range, lows, highs))
