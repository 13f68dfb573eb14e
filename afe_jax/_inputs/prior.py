"""What is believed of some items before any of their values is known."""

import dataclasses
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import columns
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.rows import group_rows, refuse_rows
from afe_jax._numerics.arrays import Array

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


def as_prior(
    predictions: Any, groups: Any, sample: Layout, limits: Any, names: np.ndarray
) -> Prior:
    """`limits` are the ends of each item's range, in flat form."""
    if limits is None:
        raise ValueError("Items need a range for their values. Give afe.noise.Bounded(low, high).")
    codes = np.zeros(names.size, int)
    if groups is not None:
        codes = _one_each("groups", group_rows(groups, "groups")[1], names)
    if predictions is not None:
        given = _one_each(
            "predictions", columns.as_rows("predictions", predictions, sample, names), names
        )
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
