"""A finite table whose rows are grouped into arms."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax.noise import Bounded, Noise, for_arms
from afe_jax.oracles._finite import MAX_ROWS, FiniteOracle


class Population(FiniteOracle):
    """A table sampled without replacement: arm i's mean is that of the rows with its label.

    Args:
        values: a number per row, as a list, an array or a pandas column.
        arms: a label per row: strings, integers or a categorical column.
        noise: by default `Bounded` by each arm's least and greatest value. To rehearse a study
            whose values are not known in advance, declare the range that you would know.

    Attributes:
        labels: the labels that occur, sorted. This is the order of the arms in μ.
        sizes: the number of rows with each label.

    >>> from afe_jax.oracles import Population
    >>> table = Population([3.0, 1.0, 4.0], ["b", "a", "b"])
    >>> table.labels.tolist(), table.sizes.tolist()
    (['a', 'b'], [1, 2])
    """

    static = (*FiniteOracle.static, "_labels")

    def __init__(self, values: Any, arms: Any, noise: Noise | None = None) -> None:
        if checks.is_traced(values, arms):
            raise TypeError("Build a Population outside jit and vmap, then pass it in.")
        values = checks.as_float("values", _as_column("values", values))
        arms = _as_column("arms", arms)
        if values.size != arms.size:
            raise ValueError(
                f"values has {values.size:,} rows and arms has {arms.size:,}. "
                "Give one label per value."
            )
        _refuse_rows("values", np.isinf(values), "infinite", "Drop or replace them.")
        try:
            labels, arm_of_row, self.sizes = np.unique(
                arms, return_inverse=True, return_counts=True
            )
        except TypeError:
            raise TypeError(
                "arms mixes labels that cannot be sorted together. Convert them all to strings."
            ) from None
        self._labels = _Labels(labels)
        self.n = labels.size
        self._starts = np.cumsum(self.sizes) - self.sizes
        grouped = values[np.argsort(arm_of_row, kind="stable")]
        self._values = jnp.asarray(grouped)

        if noise is None:
            noise = Bounded(
                np.minimum.reduceat(grouped, self._starts),
                np.maximum.reduceat(grouped, self._starts),
            )
        self.noise = for_arms(noise, self.n)
        if isinstance(self.noise, Bounded) and not checks.is_traced(self.noise):
            per_row = Bounded(self.noise.low[arm_of_row], self.noise.high[arm_of_row])
            _refuse_rows("values", per_row.excludes(values), "out-of-range", "Widen noise.")

    @property
    def labels(self) -> np.ndarray:
        return self._labels.array

    def _read(self, arm: Array, row: Array) -> Array:
        return self._values[jnp.asarray(self._starts)[arm] + row]


class _Labels:
    """Labels as static pytree data, which must be hashable."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __hash__(self) -> int:
        return self.array.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and np.array_equal(self.array, other.array)

    def __repr__(self) -> str:
        return str(self.array)


def _as_column(name: str, column: Any) -> np.ndarray:
    # NumPy would turn the NaN in a list of strings into the label "nan".
    array = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if array.ndim != 1 or not 0 < array.size <= MAX_ROWS:
        raise ValueError(
            f"{name} must be one column of 1 to {MAX_ROWS:,} rows, but has shape {array.shape}."
        )
    if np.ma.is_masked(column):
        missing = np.ma.getmaskarray(column)
    elif hasattr(column, "isna"):
        missing = np.asarray(column.isna())
    elif array.dtype == object:
        missing = np.array([_is_missing(item) for item in array])
    else:
        missing = array != array
    _refuse_rows(name, missing, "missing", "Drop those rows or fill them in.")
    if array.dtype == object and all(isinstance(item, str) for item in array):
        return array.astype(str)  # sorts many times faster
    return array


def _is_missing(item: Any) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA refuses to be a bool
        return True


def _refuse_rows(name: str, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(
            f"{name} has {bad.sum():,} {fault} of {bad.size:,} rows; the first is row "
            f"{bad.argmax()}, counting from 0. {remedy}"
        )
