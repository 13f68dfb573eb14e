"""The one rule for labelled data, which every entry point follows. docs/api.md states it.

Data with labels of its own is matched by label, and data with none is read by position. Anything
between is refused, or warned of where it may be right.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import keys
from afe_jax._inputs.checks import is_traced
from afe_jax._inputs.frames import as_columns, is_frame, is_pandas
from afe_jax._inputs.keys import as_keys
from afe_jax._jaxpr.callers import warn
from afe_jax._numerics.pytree import is_numeric_list

_ARMS = "the arms"
_BY_POSITION = "pass .to_numpy() to match by position"
_BY_LABEL = (
    "To have it matched to the arms by label, pass a pandas column: pd.Series(a_dict), or "
    "frame.set_index(its_labels).squeeze(). A frame whose labels are text is matched as it is."
)
_SHARE_ROUNDING = 0.006  # shares that were typed as whole percents


def index_of(value: Any) -> Any:
    """The index of a pandas column or frame; None for other data, and for pandas' default."""
    return value.index if is_pandas(value) and not _is_default(value.index) else None


def match(
    name: str,
    value: Any,
    labels: Any,
    n: int | None = None,
    *,
    of: str = _ARMS,
    whole: bool = False,
) -> Any:
    """`value` in the order of `labels`, or of the numbers below `n` if there are none.

    With `whole`, as in `args`, a dict or a frame of numbers is data in its own right, and no label
    may be left over, as shares would then be wrong.
    """
    wanted = None if labels is None else as_keys(labels)
    if (pairs := _as_pairs(name, value, wanted, n, whole)) is not None:
        given, data = pairs
        wanted = _or_numbers(wanted, n or len(given))
        if (order := _order(name, given, wanted, data, of, whole)) is None:
            raise ValueError(
                f"{name} is labelled {_some(given)}, but {of} are {_some(wanted)}. Make the labels "
                "the same."
            )
        return [data[place] for place in order] if isinstance(data, list) else data[order]
    if not is_pandas(value):
        return value
    if wanted is None:
        _warn_if_unsorted(name, value.index, n, of)
        return value
    for axis, index in enumerate(value.axes):
        if _is_default(index) and (axis or len(index) != len(wanted)):
            continue
        if _is_default(index) and not _holds(as_keys(index), wanted):
            continue
        is_strict = whole or (of == _ARMS and index.dtype.name != "category")
        if is_strict and len(index) != len(wanted) and _is_per_row(index, len(wanted)):
            continue
        data = np.asarray(value).swapaxes(0, axis)
        if (order := _order(name, as_keys(index), wanted, data, of, is_strict)) is not None:
            value = value.take(order, axis=axis)
        elif not axis and len(index) == len(wanted) > 1 and not _matches_columns(value, wanted):
            warn(
                f"{name} is read by position, as its index ({_some(as_keys(index))}) has none of "
                f"the labels of {of} ({_some(wanted)}). Give it those labels, or {_BY_POSITION}."
            )
    return value


def match_all(
    name: str, tree: object, labels: object, n: int | None = None, sizes: object = None
) -> Any:
    """Match each column in `args`. `sizes` are the rows of each arm, if they are known."""

    def one(leaf: object) -> Any:
        if sizes is not None and index_of(leaf) is None and not is_frame(leaf):
            _warn_if_reordered(name, leaf, sizes)
        if labels is not None and is_frame(leaf) and _is_by_label(leaf, labels):
            warn(f"A frame in {name} reaches f whole, in its own order. {_BY_LABEL}")
        return match(name, leaf, labels, n, whole=True)

    return jax.tree.map(one, tree, is_leaf=is_numeric_list)


@contextlib.contextmanager
def explaining(args: Any, labels: Any, n: int) -> Iterator[None]:
    """If f fails on data by label that reached it whole, say how to have it matched."""
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        labels = np.arange(n) if labels is None else labels
        if any(_is_by_label(arg, labels) for arg in args if isinstance(args, Sequence)):
            raise TypeError(
                f"f failed on args ({error!s:.200}). A dict or a frame of numbers reaches f whole. "
                + _BY_LABEL
            ) from error
        raise


def match_rows(name: str, value: Any, other_name: str, other: Any) -> Any:
    """`value`, in the order of the rows of `other`."""
    if not is_pandas(value) or np.shape(other)[:1] != (len(value),):
        return value
    of = f"the rows of {other_name}"
    if not is_pandas(other):
        return match(name, value, None, len(value), of=of)
    if value.index.equals(other.index):
        return value
    given, wanted = as_keys(value.index), as_keys(other.index)
    if _holds(given, wanted) and other.index.is_unique:
        return value.take(keys.find(given, wanted))
    if _is_default(value.index) or _is_default(other.index):
        return match(name, value, None, len(value), of=of)
    if (keys.find(given, wanted) >= 0).any():
        raise ValueError(
            f"The indexes of {name} and {other_name} share rows, but cannot be matched one to one. "
            f"Take both from one frame, or {_BY_POSITION}."
        )
    return match(name, value, wanted, of=of)


def match_named_rows(name: str, value: Any, rows: Any, names: np.ndarray) -> Any:
    """`value` in the order of `rows`, which the user gave and which name `names`."""
    if is_pandas(value) and is_pandas(rows) and value.index.equals(rows.index):
        return value  # two columns of one frame
    of = "the rows"
    if is_pandas(value) and len(value) == len(names) > 1:
        given = as_keys(value.index)
        is_by_name = _holds(given, names)
        if is_pandas(rows) and _holds(given, places := as_keys(rows.index)):
            if is_by_name and not np.array_equal(places, names):
                raise ValueError(
                    f"The index of {name} fits both the rows' names and the index of `rows`. Take "
                    f"both from one frame, or {_BY_POSITION}."
                )
            return value.take(keys.find(given, places))
        is_positional = _is_default(value.index) and not is_frame(value)
        if is_positional and is_by_name and not np.array_equal(given, names):
            warn(
                f"{name} is read by position, but its index 0, 1, … also names the rows. If "
                f"that is meant, pass {name}.loc[rows]; if not, {_BY_POSITION}."
            )
    if is_pandas(value) and _is_default(value.index) and value.ndim == 1:
        return value
    return match(name, value, names, of=of)


def match_items(name: str, value: Any, items: Any, names: np.ndarray, whole: bool = False) -> Any:
    """A column of `value` for each item. The user gave them as `items`, which name `names`."""
    index = items.index if is_pandas(items) else None
    if is_pandas(value) and len(value) == len(names):
        if index is not None and value.index.equals(index):
            return value  # columns of one frame
        if index is not None and not _holds(as_keys(value.index), names):
            names = as_keys(index)
        if _is_default(value.index):
            if _holds(as_keys(value.index), names) and (np.diff(names) < 0).any():
                raise ValueError(
                    f"The index of {name} is 0, 1, …, which may be positions or the items' names. "
                    f"Take it from the items' own frame, or {_BY_POSITION}."
                )
            return value
    return match(name, value, names, of="the items", whole=whole)


def match_arm_numbers(name: str, value: Any, n: int) -> Any:
    """A dict or a pandas column by arm as a list, with () for an arm that it leaves out."""
    if not (isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1)):
        return value
    given, arms = as_keys(value.keys()), np.arange(n)
    if _holds(arms, given) and np.unique(given).size == given.size:
        items = [item for _, item in value.items()]
        return [items[place] if place >= 0 else () for place in keys.find(given, arms)]
    return match(name, value, arms)


def is_by_arm(value: object, labels: object) -> bool:
    """Whether `value` is one column that has the arms' labels."""
    if isinstance(value, Mapping):
        return True
    index = index_of(value)
    return index is not None and labels is not None and _holds(as_keys(index), as_keys(labels))


def match_values(name: str, matrix: Any, names: list[str]) -> Any:
    """A matrix over a sample's values, in the order of their `names` if it is a frame of those."""
    if not is_frame(matrix) or names[0].startswith("["):
        return matrix
    columns = [str(column) for column in matrix.columns]
    if sorted(columns) != sorted(names):
        raise ValueError(f"{name} must have the columns {names}, but has {columns}.")
    index = index_of(matrix)
    rows = columns if index is None else [str(row) for row in index]
    if sorted(rows) != sorted(names):
        raise ValueError(f"{name} must have the rows {names}, but has {rows}.")
    return np.asarray(matrix)[np.ix_([*map(rows.index, names)], [*map(columns.index, names)])]


def warn_if_plain(name: str, matrix: object, names: list[str], is_sorted: bool) -> None:
    """A matrix with no names follows a dict's sorted keys, which the user's columns may not."""
    if not is_sorted and not is_frame(matrix):
        warn(
            f"{name} is read in the sorted order {names}, not in that of the columns. Give it as "
            "a frame with their names, as frame.cov() does, or sort the columns."
        )


def first_column(tree: object) -> Any:
    """The first pandas data in a pytree, or None."""
    in_order = list(tree.values()) if isinstance(tree, dict) else tree  # JAX would sort the keys
    return next(filter(is_pandas, jax.tree.leaves(in_order)), None)


def align(name: str, tree: object) -> Any:
    """A pytree with its pandas data in the order of the first."""
    if (first := first_column(tree)) is None:
        return tree
    matched = jax.tree.map(lambda x: match_rows(f"one column of {name}", x, "another", first), tree)
    return {key: matched[key] for key in tree} if isinstance(tree, dict) else matched


def _as_pairs(
    name: str, value: object, wanted: np.ndarray | None, n: int | None, whole: bool
) -> tuple[np.ndarray, Any] | None:
    """The labels and the data of a dict, or of a frame with a column of each."""
    if whole and not is_frame(value):
        return None
    columns = as_columns(name, value) if is_frame(value) else value
    if not isinstance(columns, Mapping) or (is_pandas(value) and is_by_arm(value, wanted)):
        return None
    is_pair = len(columns) == 2 and not is_traced(dict(columns))
    if is_pair and all(np.ndim(column) == 1 for column in columns.values()):
        parts = list(columns.values())
        given = list(map(as_keys, parts))
        is_text = [part.dtype.kind not in "biuf" for part in given]
        known = _or_numbers(wanted, n or len(given[0]))
        found = [np.count_nonzero(keys.find(part, known) >= 0) for part in given]
        if whole and (wanted is None or sum(is_text) != 1):
            return None
        label = int((found[1], is_text[1]) > (found[0], is_text[0]))
        label = is_text.index(True) if whole else label
        if found[label] or is_text[label]:
            return given[label], np.asarray(parts[1 - label])
    return None if is_frame(value) else (as_keys(columns.keys()), list(columns.values()))


def _order(
    name: str, given: np.ndarray, wanted: np.ndarray, data: Any, of: str, is_strict: bool
) -> np.ndarray | None:
    """Where each wanted label is; None if the labels have nothing to do with those wanted."""
    places = keys.find(given, wanted)
    if (places < 0).all():
        if not {*map(keys.as_read, wanted)} <= {*map(keys.as_read, given)} or not wanted.size:
            return None if wanted.size else places
        raise ValueError(
            f"{name} has the labels of {of} in another type or spelling, as {keys.show(given[0])} "
            f"beside {keys.show(wanted[0])}. Make them the same."
        )
    others = np.setdiff1d(np.arange(given.size), places)
    repeats = others[keys.find(wanted, given[others]) >= 0]
    if (places < 0).any():
        fault = f"lacks {_some(wanted[places < 0])}"
    elif repeats.size:
        fault = f"repeats {_some(given[repeats])}"
    elif is_strict and others.size and not _is_empty(data[others]):
        fault = f"also has {_some(given[others])}"
    else:
        return places
    raise ValueError(
        f"The index of {name} holds labels of {of}, but {fault}. Give one entry for each, as with "
        f".loc[labels], or {_BY_POSITION}."
    )


def _is_empty(data: np.ndarray) -> bool:
    """As the count, share or mean of an unused category is."""
    return all(str(item) in ("<NA>", "nan", "None") or item == 0 for item in data.ravel())


def _is_per_row(index: Any, n: int) -> bool:
    """Row numbers can equal integer labels by chance, and a long table repeats its labels."""
    is_numbered = index.dtype.kind in "iu" and index.name is None and len(index) > n
    return is_numbered or not index.is_unique


def _is_by_label(value: object, labels: object) -> bool:
    """Whether a dict's keys, or the first of a frame's two columns of numbers, are the labels."""
    if isinstance(value, Mapping):
        return _holds(as_keys(value.keys()), as_keys(labels))
    if not is_frame(value) or len(columns := as_columns("args", value)) != 2:
        return False
    first = as_keys(next(iter(columns.values())))
    return first.dtype.kind in "biuf" and first.size > 1 and _holds(first, as_keys(labels))


def _matches_columns(value: Any, wanted: np.ndarray) -> bool:
    return value.ndim == 2 and _holds(as_keys(value.columns), wanted)


def _holds(given: np.ndarray, wanted: np.ndarray) -> bool:
    return bool((keys.find(given, wanted) >= 0).all())


def _is_default(index: Any) -> bool:
    is_counting = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return is_counting and index.name is None


def _or_numbers(labels: np.ndarray | None, n: int) -> np.ndarray:
    return np.arange(n) if labels is None else labels


def _warn_if_unsorted(name: str, index: Any, n: int | None, of: str) -> None:
    if len(index) == (n or len(index)) and not index.is_monotonic_increasing:
        warn(
            f"{name} is read by position, as {of} have no labels, but its index is not in order. "
            f"If {of} are in the order of that index, pass .sort_index(); if not, .to_numpy()."
        )


def _warn_if_reordered(name: str, value: Any, sizes: Any) -> None:
    """Shares by frequency, with no index to say so, would meet the wrong arms."""
    if is_traced(value, sizes):
        return
    if np.shape(value) != np.shape(sizes) or (numbers := np.asarray(value)).dtype.kind not in "iuf":
        return
    if not (np.isfinite(numbers).all() and numbers.min() >= 0 < numbers.max()):
        return
    given, shares = numbers / numbers.sum(), np.asarray(sizes) / np.sum(sizes)
    if (far := np.abs(given - shares).max()) < 1e-6 * shares.max():
        return
    if np.abs(np.sort(given) - np.sort(shares)).max() < min(_SHARE_ROUNDING, far / 10):
        warn(
            f"Some of {name} holds the arms' own sizes or shares in another order, and is read by "
            "position. Give it with its labels, as a pandas column or a frame of labels and "
            "numbers, or in the arms' order, which is by sorted label."
        )


def _some(labels: np.ndarray) -> str:
    return ", ".join(map(str, labels[:5])) + (" and more" if len(labels) > 5 else "")
