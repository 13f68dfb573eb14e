"""A finite table whose rows are grouped into arms."""

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks, classes, columns, labels
from afe_jax._inputs.layout import SCALAR, Layout, check_size
from afe_jax._inputs.names import in_order
from afe_jax._inputs.rows import group_rows, refuse_rows
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax.noise.base import Noise, as_noise, excludes, for_arms
from afe_jax.noise.bounded import Bounded
from afe_jax.oracles._finite import FiniteOracle
from afe_jax.oracles.base import Labels


class Population(FiniteOracle):
    """A table sampled without replacement: arm i's mean is that of the rows with its label.

    Args:
        values: a number per row, as a list, an array or a column. For several values per row, a
            2-D array, a dict of columns, or a pandas or polars frame, which makes μ a dict. Under
            `Categorical` noise, a class per row.
        arms: a label per row: strings, integers or a categorical column. If it and `values` are
            both pandas data, their rows are matched by an index of ids.
        noise: by default `Bounded` by each arm's least and greatest value. To rehearse a study
            whose values are not known in advance, declare the range that you would know.

    Attributes:
        labels: the labels that occur, sorted. This is the order of the arms in μ. Labelled data
            in `args`, `costs` or `noise` is put in this order.
        sizes: the number of rows with each label.

    >>> from afe_jax.oracles import Population
    >>> table = Population([3.0, 1.0, 4.0], ["b", "a", "b"])
    >>> table.labels.tolist(), table.sizes.tolist()
    (['a', 'b'], [1, 2])
    """

    def __init__(self, values: object, arms: object, noise: Noise | None = None) -> None:
        if checks.is_traced(values, arms):
            raise TypeError("A Population cannot hold traced data. Build it outside jit and vmap.")
        self._fill(values, arms, *group_rows(arms), noise)

    def _fill(
        self,
        values: object,
        arms: object,
        arm_labels: np.ndarray,
        arm_of_row: np.ndarray,
        sizes: np.ndarray,
        noise: Noise | None,
    ) -> None:
        self._labels, self.n, self.sizes = Labels(arm_labels), arm_labels.size, sizes
        values, layout = _as_table(values, arms, arm_of_row.size, noise)
        check_size(self.n, layout)
        self._layout, self._starts = layout, np.cumsum(self.sizes) - self.sizes
        grouped = values[np.argsort(arm_of_row, kind="stable")]
        self._values = jnp.asarray(grouped)

        low, high = (ends.reduceat(grouped, self._starts) for ends in (np.minimum, np.maximum))
        self._spans = high - low
        if noise is None:
            noise = Bounded(layout.unflatten(low), layout.unflatten(high))
        noise = as_noise(noise).with_named_columns(self.n, layout)[0]
        self.noise = for_arms(noise, self.n, layout, arm_labels)
        limits = self.noise.flat(self.n, layout).limits()
        if limits is not None and not checks.is_traced(limits):
            outside = excludes((limits[0][arm_of_row], limits[1][arm_of_row]), values)
            names, remedy = columns.row_names(arms), "Declare a range in noise that holds them."
            for name, bad in zip(layout.names, outside.reshape(len(values), -1).T, strict=True):
                refuse_rows(_name_of(name), bad, "out of range", remedy, names)
        if layout.classes:
            remedy = "Give each row's class, or a 1 in the column of that class alone."
            refuse_rows("values", ~classes.is_one_each(values), "not one class", remedy)

    @property
    def labels(self) -> np.ndarray:
        return np.arange(self.n) if self._labels is None else self._labels.array

    def _by_arm(self) -> list[np.ndarray]:
        return np.split(np.asarray(self._values), self._starts[1:])

    def with_named_columns(self, args: object) -> object:
        return in_order("args", args, self.sample_layout(), self.n, is_free=True)[0]

    def magnitude(self, noise: Noise) -> Numeric:
        return self._spans if noise.limits() is None else noise.magnitude()

    def _read(self, arm: Array, row: Array) -> Array:
        return self._values[jnp.asarray(self._starts)[arm] + row]


def _name_of(column: str) -> str:
    return f"column {column!r} of values" if column else "values"


def _as_table(
    values: object, arms: object, rows: int, noise: Noise | None
) -> tuple[np.ndarray, Layout]:
    """The rows in flat form, in the order of `arms`."""
    if noise is not None and (layout := as_noise(noise).sample_layout(SCALAR)).classes:
        values = labels.match_rows("values", values, "arms", arms)
        values = columns.as_rows("values", values, layout, columns.row_names(values))
        return _as_values("values", values, arms, rows), layout
    values = columns.as_columns("values", values)
    leaves, treedef = jax.tree.flatten(values, lambda x: x is not values or not isinstance(x, dict))
    names = Layout(treedef, ((),) * len(leaves)).leaf_names
    leaves = [
        _as_values(_name_of(name), x, arms, rows) for name, x in zip(names, leaves, strict=True)
    ]
    is_sorted = not isinstance(values, dict) or columns.is_sorted(dict.fromkeys(values))
    layout = Layout(treedef, tuple(leaf.shape[1:] for leaf in leaves), is_sorted)
    check_size(1, layout)
    layout = in_order("values", values, layout)[1]
    return np.asarray(layout.join(leaves, (rows,))), layout


def _as_values(name: str, column: object, arms: object, rows: int) -> np.ndarray:
    values = columns.as_numbers(name, labels.match_rows(name, column, "arms", arms))
    if values.shape[:1] != (rows,):
        raise ValueError(
            f"{name} has {len(np.atleast_1d(values)):,} rows and arms has {rows:,}. "
            "Give one label per value."
        )
    table, names = values.reshape(rows, -1), columns.row_names(arms)
    is_missing, is_infinite = np.isnan(table).any(axis=1), np.isinf(table).any(axis=1)
    refuse_rows(name, is_missing, "missing", "Drop those rows or fill them in.", names)
    refuse_rows(name, is_infinite, "infinite", "Drop or replace them.", names)
    return values
