"""Operations that move or add up elements. They and their transposes act on each end alone."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from afe_jax._core.structure import applies_function
from afe_jax.bounds.interval import arithmetic as ia
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.interval.errors import UnsupportedPrimitiveError
from afe_jax.bounds.interval.rules.table import (
    Enclosure,
    Operation,
    rule,
)

# Each element is used at most once, so nothing is rounded in either direction.
MOVES = (
    "concatenate",
    "dynamic_slice",
    "dynamic_update_slice",
    "pad",
    "reshape",
    "rev",
    "scatter",
    "slice",
    "split",
    "squeeze",
    "stack",
    "transpose",
    "unstack",
)
# An element may be used many times, so its slope is a sum.
COPIES = ("broadcast_in_dim", "gather", "tile")
SUMS = ("cumsum", "reduce_sum", "scatter-add")

INDEX_OPERANDS = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}


@rule(*MOVES, *COPIES, *SUMS)
def _linear(operation: Operation, *operands: Any) -> Enclosure:
    indices = range(len(operands))[INDEX_OPERANDS.get(operation.name, slice(0))]
    _check_linear(operation, [operands[i] for i in indices])
    data = {i: ia.as_interval(x) for i, x in enumerate(operands) if i not in indices}

    def apply(*ends: Array) -> list[Array]:
        replaced = dict(zip(data, ends, strict=True))
        return _bind(operation, [replaced.get(i, x) for i, x in enumerate(operands)])

    def pullback(*outer: Range) -> list[Range | None]:
        _, transpose = jax.vjp(apply, *(jnp.zeros_like(x.lo) for x in data.values()))
        adds = operation.name in (*COPIES, "cumsum")
        slopes = _on_ends(lambda *ends: transpose(list(ends)), outer, adds)
        by_position = dict(zip(data, slopes, strict=True))
        return [by_position.get(i) for i in range(len(operands))]

    return _on_ends(apply, list(data.values()), operation.name in SUMS), pullback


def _check_linear(operation: Operation, indices: Sequence[Any]) -> None:
    name = operation.name
    if any(isinstance(index, Range) for index in indices):
        raise UnsupportedPrimitiveError(name, "at indices that depend on mu")
    if name in SUMS and operation.output_types[0].dtype == jnp.bool_:
        raise UnsupportedPrimitiveError(name, "on booleans")
    if applies_function(operation.equation):
        raise UnsupportedPrimitiveError(name, "with a function to apply")


def _bind(operation: Operation, operands: Sequence[Any]) -> list[Array]:
    if operation.name == "scatter-add":  # Its parameters hold an addition of the original dtype.
        params = operation.params
        target, indices, updates = operands
        return [
            lax.scatter_add(
                target, indices, updates, params["dimension_numbers"], mode=params["mode"]
            )
        ]
    return jax.tree.leaves(operation.bind(*operands))


def _on_ends(
    linear_map: Callable[..., Sequence[Array]], operands: Sequence[Range], adds: bool
) -> list[Range]:
    if adds:
        return ia.sum_with(linear_map, *operands)
    lows, highs = linear_map(*(x.lo for x in operands)), linear_map(*(x.hi for x in operands))
    return list(map(Range, lows, highs))
