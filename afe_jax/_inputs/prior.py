"""Items that are each an arm: their names, and what is believed before any value is known."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import columns, labels
from afe_jax._inputs.frames import is_frame
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.rows import as_names, group_rows, name_rows, refuse_rows
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_numeric_list

MAX_ITEMS = 5_000_000
# Fine near the ends of the range, where a small error in a prediction changes its variance most.
_EDGES = np.array([0.001, 0.005, 0.02, 0.06, 0.15, 0.3])
_EDGES = np.concatenate([_EDGES, [0.5], 1 - _EDGES[::-1]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """It steers the sampling, and no guarantee rests on it."""

    predictions: Array | None  # (n, d) in units of the range
    groups: Array  # (n,) of the items whose predictions are likely to err alike
    group_count: int = dataclasses.field(metadata={"static": True})


def check_count(count: int) -> int:
    if count < 1:
        raise ValueError("There are no items. Check what was read or filtered.")
    if count > MAX_ITEMS:
        raise ValueError(
            f"There may be 1 to {MAX_ITEMS:,} items, but there are {count:,}. For more, group them "
            "into strata and use afe.Study.from_rows or afe.oracles.Population."
        )
    return count


def name_items(items: Any) -> np.ndarray:
    if isinstance(items, numbers.Integral):
        return np.arange(check_count(int(items)))
    if is_frame(items):
        first = next(iter(columns.as_columns("items", items).values()), items)
        return name_rows(items, check_count(len(first)))
    if isinstance(items, str) or not hasattr(items, "__len__"):
        raise TypeError(
            "items must be a frame, a column or an index that names the items, or their number, "
            f"but got {items!r:.80}."
        )
    check_count(len(items))
    return as_names("items", items, "Drop repeats and blanks, and give other ids as strings.")


def by_item(name: str, value: object, rows: labels.Rows, whole: bool = False) -> Any:
    """In the items' order, and from then on by position. With `whole`, each part of a pytree."""

    def one(part: object) -> Any:
        column = labels.match(name, part, rows, whole=whole)
        return column if labels.index_of(column) is None else column.reset_index(drop=True)

    return jax.tree.map(one, value, is_leaf=is_numeric_list) if whole else one(value)


def as_prior(
    predictions: Any, groups: Any, sample: Layout, limits: Any, rows: labels.Rows
) -> Prior:
    """`limits` are the ends of each item's range, in flat form."""
    if limits is None:
        raise ValueError("Items need a range for their values. Give afe.noise.Bounded(low, high).")
    names, codes = rows.names, np.zeros(rows.names.size, int)
    if groups is not None:
        codes = _one_each("groups", group_rows(by_item("groups", groups, rows), "groups")[1], names)
    if predictions is not None:
        given = by_item("predictions", predictions, rows, not sample.is_scalar)
        given = columns.as_rows("predictions", given, sample, names)
        given = _one_each("predictions", given, names)
        given, low, high = (np.reshape(x, (names.size, -1)) for x in (given, *limits))
        _check_range(given, low, high, names)
        predictions = np.clip((given - low) / np.where(high > low, high - low, 1), 0, 1)
        for bins in np.digitize(predictions[:, :2], _EDGES, right=True).T:
            codes = codes * (_EDGES.size + 1) + bins
        if groups is not None:  # most pairs of a group and a bin have no item, and need no sums
            codes = np.unique(codes, return_inverse=True)[1]
    count = int(codes.max()) + 1
    # A round number of groups lets like studies share compiled code.
    return Prior(predictions, codes.astype(np.int32), -(-count // 16) * 16)


def _one_each(name: str, column: np.ndarray, names: np.ndarray) -> np.ndarray:
    if len(column) != names.size:
        raise ValueError(
            f"{name} has {len(column):,} rows for {names.size:,} items. Give one each."
        )
    return column


def _check_range(given: np.ndarray, low: np.ndarray, high: np.ndarray, names: np.ndarray) -> None:
    remedy = "Fill them in, as with the mean of the others."
    refuse_rows("predictions", np.isnan(given).any(axis=1), "missing", remedy, names)
    slack = 1e-6 * (high - low)  # as for scores that were computed in float32
    is_outside = ((given < low - slack) | (given > high + slack)).any(axis=1)
    remedy = (
        f"They run from {given.min():g} to {given.max():g}, but each is a guess at a value itself. "
        "Turn logits into probabilities with jax.nn.sigmoid, divide percents by 100, or clip."
    )
    refuse_rows("predictions", is_outside, "outside the declared range", remedy, names)
