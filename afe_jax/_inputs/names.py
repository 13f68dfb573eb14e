"""Matches named columns to the values of a sample. docs/reference/data.md states the rule.

The entries of an array have no names of their own, so the first frame that is given for it fixes
them in the `Layout`, and every later one is put in that order.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from afe_jax._inputs.frames import as_columns, is_frame, is_pandas
from afe_jax._inputs.labels import index_of
from afe_jax._inputs.layout import Layout
from afe_jax._jaxpr.callers import warn
from afe_jax._numerics.pytree import is_numeric_list


def in_order(
    name: str, tree: Any, layout: Layout, n: int | None = None, *, is_free: bool = False
) -> tuple[Any, Layout]:
    """`tree` with its named columns in the order of the layout's, and the layout with any new ones.

    Samples come with no `n`. Other data may have the names on both axes, or be by arm if it has
    `n` rows. With `is_free`, as in `args`, a frame that has none of the names stays as it is.
    """
    is_told_class = layout.classes and not n  # which `classes.as_rows` reads by name
    if layout.is_scalar or is_told_class or isinstance(tree, np.ndarray):
        return tree, layout
    vectors = zip(layout.leaf_names, layout.shapes, strict=True)
    widths = {leaf: shape[0] for leaf, shape in vectors if len(shape) == 1 and shape[0] > 1}
    if not widths or (is_free and len(widths) > 1):
        return tree, layout
    fixed = dict(layout.columns)

    def one(path: Any, part: Any) -> Any:
        leaf = jax.tree_util.keystr(path, simple=True, separator=".")
        leaf = min(widths) if layout.is_array or is_free else leaf  # there is only one
        if leaf not in widths or (given := _names_of(name, part)) is None:
            return part
        names, width = fixed.get(leaf), widths[leaf]
        if names and sorted(given) == sorted(names):
            return _arranged(part, given, names, n)
        shared = set(given) & set(names or ())
        if len(given) != width and (is_free or not shared or not is_frame(part)):
            return part  # its shape says that it is something else
        if _may_be_rows(part, n) or (names and not shared and _is_numbering(given)):
            return part
        if not names or (not shared and _is_numbering(names)):
            fixed[leaf] = given
        elif shared or not is_free:
            raise ValueError(
                f"{name} has the columns {list(given)}, but "
                f"{'the classes are' if layout.classes else 'the first frame had'} {list(names)}. "
                "Give it the same ones, with zeros for a class that does not occur, or pass an "
                "array in that order."
            )
        return part

    leaves = jax.tree.leaves(tree, is_leaf=is_numeric_list)
    if any(is_pandas(leaf) or is_frame(leaf) for leaf in leaves):
        tree = jax.tree.map_with_path(one, tree, is_leaf=is_numeric_list)
    return tree, layout if fixed == layout.columns else dataclasses.replace(layout, columns=fixed)


def _names_of(name: str, part: Any) -> tuple[str, ...] | None:
    """Those of a frame's columns, or of the entries of one of its rows."""
    if not (is_pandas(part) or is_frame(part)):
        return None
    given = part.axes[-1] if is_pandas(part) else as_columns(name, part)
    return tuple(str(key).removeprefix("column_") for key in given)  # as polars numbers them


def _is_numbering(names: tuple[str, ...]) -> bool:
    return names == tuple(map(str, range(len(names))))


def _may_be_rows(part: Any, n: int | None) -> bool:
    """Whether a pandas column's index may be by arm, or be left over from a frame's rows."""
    if is_frame(part):
        return False
    return len(part) == n or (part.index.dtype.kind in "iu" and part.index.name is None)


def _arranged(part: Any, given: tuple[str, ...], names: tuple[str, ...], n: int | None) -> Any:
    order = [given.index(name) for name in names]
    if not is_pandas(part):
        return np.column_stack(list(as_columns("", part).values()))[:, order]
    if not is_frame(part):
        return part if len(part) == n and part.index.dtype.kind in "iu" else part.to_numpy()[order]
    rows = tuple(map(str, part.index)) if len(part) == len(names) else ()
    is_by_name = part.index.dtype.kind not in "iu" or part.index.equals(part.columns)
    if is_by_name and sorted(rows) == sorted(names) and n is not None:  # as in a covariance
        return part.to_numpy()[np.ix_([rows.index(name) for name in names], order)]
    return part.take(order, axis=1)


def match_values(name: str, matrix: Any, names: list[str], is_sorted: bool) -> Any:
    """A matrix over a sample's values, in the order of their `names` if it is a frame of those.

    A matrix with no names follows a dict's sorted keys, which the user's columns may not.
    """
    if not is_sorted and not is_frame(matrix):
        warn(
            f"{name} is read in the sorted order {names}, not in that of the columns. Give it as "
            "a frame with their names, as frame.cov() does, or sort the columns."
        )
    if not is_frame(matrix) or names[0].startswith("["):  # `in_order` deals with an array's
        return matrix
    columns = [str(column) for column in matrix.columns]
    if sorted(columns) != sorted(names):
        raise ValueError(f"{name} must have the columns {names}, but has {columns}.")
    index = index_of(matrix)
    rows = columns if index is None else [str(row) for row in index]
    if sorted(rows) != sorted(names):
        raise ValueError(f"{name} must have the rows {names}, but has {rows}.")
    return np.asarray(matrix)[np.ix_([*map(rows.index, names)], [*map(columns.index, names)])]
