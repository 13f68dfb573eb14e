"""The one rule by which data meets its rows, at every entry point: docs/reference/data.md.

Data with labels is matched by label, and data with none is read by position. A pandas index may be
either, and only `_read_index` decides which.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from afe_jax._inputs import keys
from afe_jax._inputs.checks import is_traced
from afe_jax._inputs.frames import as_columns, is_frame, is_pandas, is_tally
from afe_jax._inputs.keys import as_keys, holds, some
from afe_jax._jaxpr.callers import warn

_ARMS = "the arms"
_BY_POSITION = "If its rows are already in the right order, pass .to_numpy()"
_UNNAMED = (None, "", "index", "level_0")  # the last two are what reset_index calls row numbers


class Rows(NamedTuple):
    """What data is to be matched to: arms, items, or the rows that are being told."""

    of: str  # what a message calls them
    names: np.ndarray
    is_numbered: bool = False  # whether the names are only their positions
    index: Any = None  # of the pandas data that they came from
    ids: Mapping[Any, Any] | None = None  # columns that may name them; None if any name will do

    @staticmethod
    def given_as(of: str, source: Any, names: np.ndarray) -> "Rows":
        """The rows of a frame, a count, or a sequence of ids, whose names have been read."""
        index = source.index if is_pandas(source) else None
        if is_frame(source) or isinstance(source, int | np.integer):
            ids = as_columns(of, source) if is_frame(source) else {}
            return Rows(of, names, index_of(source) is None, index, ids)
        title = getattr(source, "name", None)
        return Rows(of, names, False, index, None if title in _UNNAMED else {title: names})

    @staticmethod
    def beside(of: str, column: Any) -> "Rows":
        """The rows of a column of data, which only its index can name."""
        if not is_pandas(column):
            return Rows(of, np.arange(len(column)), True, None, {})
        return Rows(of, as_keys(column.index), index_of(column) is None, column.index, {})

    def named(self, title: object) -> np.ndarray | None:
        """The rows' ids that go by this title, if there are any."""
        ids = dict(self.ids or {}) | ({} if self.index is None else {self.index.name: self.index})
        if title in _UNNAMED or title not in ids:
            return None
        column = as_keys(ids[title])
        return column if np.unique(column).size == column.size else None


def index_of(value: Any) -> Any:
    """The index of a pandas column or frame; None for other data, and for pandas' default."""
    return value.index if is_pandas(value) and not _is_default(value.index) else None


def match(name: str, value: Any, labels: Any, n: int | None = None, *, whole: bool = False) -> Any:
    """`value` in the order of `labels`: `Rows`, the arms' labels, or None for n numbered arms.

    With `whole`, as in `args`, a dict or a frame of numbers is data in its own right, and no label
    may be left over, as shares would then be wrong.
    """
    if not (is_pandas(value) or is_frame(value) or isinstance(value, Mapping)):
        return value
    rows = _as_rows(labels, n)
    if (pairs := _as_pairs(name, value, rows, whole)) is not None:
        title, given, data = pairs
        order = order_of(name, title, given, rows, data if whole else None)
        return [data[place] for place in order] if isinstance(data, list) else data[order]
    value = by_index(name, value, rows, whole) if is_pandas(value) else value
    if is_frame(value) and rows.ids:
        _check_ids(name, value, rows)
    if is_pandas(value):
        return value
    columns = as_keys(value.columns if hasattr(value, "columns") else [])
    if columns.size == rows.names.size and holds(columns, rows.names):
        if len(value) == columns.size and (columns != rows.names).any():
            raise ValueError(
                f"{name} has a column for each of {rows.of}, in another order, and no index to say "
                f"whose its rows are. Put both in the order {some(rows.names)}."
            )
        return value[columns[keys.find(columns, rows.names)].tolist()]
    return value


def by_index(name: str, value: Any, rows: Rows, whole: bool = False) -> Any:
    """Pandas data in the order of `rows`. With `whole`, its columns may be by row too."""
    for axis, index in enumerate(value.axes[: 1 + whole]):
        is_by_row = len(index) == rows.names.size or _has_columns(value, rows)
        if axis and (_is_default(index) or rows.is_numbered or not is_by_row):
            continue
        is_strict = whole or (rows.of == _ARMS and index.dtype.name != "category")
        if is_strict and len(index) != rows.names.size and _is_per_row(index, rows.names.size):
            continue
        if (reading := _read_index(name, value, index, rows)) is None:
            continue
        data = np.asarray(value).swapaxes(0, axis) if is_strict else None
        if (order := _order(name, *reading, rows.of, data)) is not None:
            value = value.take(order, axis=axis)
        elif not axis and len(index) == rows.names.size > 1 and not _has_columns(value, rows):
            _warn_by_position(name, index, rows)
    return value


def _read_index(name: str, value: Any, index: Any, rows: Rows) -> tuple[Any, Any] | None:
    """The labels that an index gives and those to find among them, or None to go by position."""
    is_alike = rows.index is not None and index.names == rows.index.names
    if is_alike and index.equals(rows.index):
        return None  # columns of one frame
    for title in index.names:
        if (ids := rows.named(title)) is not None:
            return as_keys(index.get_level_values(title)), ids

    # Nothing says what the index is, so every way to read it must pair the rows alike.
    given, count = as_keys(index), rows.names.size
    meanings = [rows.names, *([as_keys(rows.index)] if is_alike and given.size == count else [])]
    meanings = [wanted for wanted in meanings if holds(given, wanted)]
    orders = [keys.find(given, wanted) for wanted in meanings]
    is_sorted_arms = rows.of == _ARMS and not rows.is_numbered and _is_rising(rows.names)
    if _may_count_rows(given, index.name, rows) and not (is_sorted_arms and is_tally(value)):
        if given.size != count or (_is_default(index) and not meanings):
            return None
        orders.append(np.arange(count))
    if any((order != orders[0]).any() for order in orders):
        raise ValueError(
            f"The index of {name} ({some(given)}) may be row numbers or the labels of {rows.of} "
            f"({some(rows.names)}), and the two readings differ. {_BY_POSITION}. If the index "
            "holds the labels, pass .loc[labels].to_numpy()."
        )
    is_foreign = rows.index is not None and not is_alike  # as ids are, beside a default index
    if rows.is_numbered and (is_foreign or not meanings or given.size != count):
        if given.size == count and not (rows.index is None and index.is_monotonic_increasing):
            _warn_by_position(name, index, rows)
        return None
    return given, meanings[0] if meanings else rows.names


def _may_count_rows(given: np.ndarray, title: object, rows: Rows) -> bool:
    """Whether this is a run of integers that is not known to be ids: 0, 1, …, or other ids."""
    if given.dtype.kind not in "iu" or not given.size or (np.diff(np.sort(given)) != 1).any():
        return False
    if title in _UNNAMED:
        return given.min() == 0
    return rows.ids is not None and given.size == rows.names.size


def order_of(name: str, title: object, given: Any, rows: Rows, data: Any = None) -> np.ndarray:
    """Where each row is among labels that were given as such, in a column of this title."""
    wanted = rows.names if (ids := rows.named(title)) is None else ids
    if (order := _order(name, given, wanted, rows.of, data)) is None:
        raise ValueError(
            f"{name} is labelled {some(given)}, but {rows.of} are {some(wanted)}. Make the labels "
            "the same."
        )
    is_doubtful = title is not None and ids is None and (bool(rows.ids) or title in _UNNAMED)
    if is_doubtful and _may_count_rows(given, title, rows) and not _is_rising(order):
        raise ValueError(
            f"Column {title!r} of {name} may be row numbers or the labels of {rows.of}. Leave it "
            f"out, and pass the values alone, as an array in the order of {rows.of}."
        )
    return order


def match_rows(name: str, value: Any, other_name: str, other: Any) -> Any:
    """`value`, in the order of the rows of `other`."""
    if not is_pandas(value) or np.shape(other)[:1] != (len(value),):
        return value
    rows = Rows.beside(f"the rows of {other_name}", other)
    if is_pandas(other):
        return by_index(name, value, rows)
    if not value.index.is_monotonic_increasing:  # an array's rows have no labels to match
        _warn_by_position(name, value.index, rows)
    return value


def match_arm_numbers(name: str, value: Any, n: int, labels: Any = None) -> Any:
    """A dict or a pandas column by arm as a list, with () for an arm that it leaves out."""
    if not (isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1)):
        return value
    given, arms = as_keys(value.keys()), np.arange(n) if labels is None else labels
    if holds(arms, given) and np.unique(given).size == given.size:
        items = [item for _, item in value.items()]
        return [items[place] if place >= 0 else () for place in keys.find(given, arms)]
    return match(name, value, arms)


def is_by_arm(value: Any, labels: object, n: int) -> bool:
    """Whether `value` is one column that has the arms' labels, or the index of their frame."""
    if isinstance(value, Mapping):
        return True
    if (index := index_of(value)) is None or labels is None:
        return False
    rows = _as_rows(labels, n)
    return index.equals(rows.index) or holds(as_keys(index), rows.names)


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


def _check_ids(name: str, frame: Any, rows: Rows) -> None:
    """A frame that is passed on whole may show by a column of ids that it is out of order."""
    for title, column in as_columns(name, frame).items():
        if (ids := rows.named(title)) is None or ids.dtype.kind == "f":
            continue
        if holds(given := as_keys(column), ids) and not np.array_equal(given, ids):
            raise ValueError(
                f"Column {title!r} of {name} has the labels of {rows.of} in another order. Put "
                f"the frame in the order of {rows.of}, for example by a left join onto them."
            )


def _as_rows(labels: Any, n: int | None) -> Rows:
    if labels is None:
        return Rows(_ARMS, np.arange(n or 0), True, None, {})
    return labels if isinstance(labels, Rows) else Rows(_ARMS, as_keys(labels))


def _as_pairs(name: str, value: Any, rows: Rows, whole: bool) -> tuple[Any, Any, Any] | None:
    """The title, labels and data of a dict, or of a table with a column of each."""
    if not is_frame(value) and (whole or is_pandas(value)):
        return None
    table = as_columns(name, value) if is_frame(value) else value
    by_key = None if is_frame(value) else (None, as_keys(table.keys()), list(table.values()))
    if len(table) != 2 or is_traced(dict(table)) or any(np.ndim(x) != 1 for x in table.values()):
        return by_key
    parts = {title: as_keys(column) for title, column in table.items()}
    is_text = [part.dtype.kind not in "biuf" for part in parts.values()]
    if (by_key and holds(by_key[1], rows.names)) or (whole and sum(is_text) != 1):
        return by_key
    if whole and rows.of == _ARMS and rows.is_numbered:
        return None

    def evidence(title: object) -> tuple[bool, int, bool, bool]:
        ids, kind = rows.named(title), parts[title].dtype.kind
        found = keys.find(parts[title], rows.names if ids is None else ids) >= 0
        return kind not in "biuf" and whole, found.sum(), kind not in "bf", ids is not None

    other, title = sorted(parts, key=evidence)
    if not evidence(title)[1] and parts[title].dtype.kind in "biuf":
        return by_key
    if evidence(title) == evidence(other):
        raise ValueError(
            f"Either column of {name} may hold the labels of {rows.of}. Give it as "
            "dict(zip(labels, values))."
        )
    return title, parts[title], np.asarray(table[other])


def _order(name: str, given: Any, wanted: Any, of: str, data: Any) -> np.ndarray | None:
    """Where each wanted label is, or None if none is there. Any `data` left over must be empty."""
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
        fault = f"lacks {some(wanted[places < 0])}"
    elif repeats.size:
        fault = f"repeats {some(given[repeats])}"
    elif data is not None and others.size and not _is_empty(data[others]):
        fault = f"also has {some(given[others])}"
    else:
        return places
    raise ValueError(
        f"{name} has labels of {of}, but {fault}. Give one entry for each, and no others. If those "
        f"labels are only row numbers, pass its values as an array in the order of {of}."
    )


def _is_empty(data: np.ndarray) -> bool:
    """As the count, share or mean of an unused category is."""
    return all(str(item) in ("<NA>", "nan", "None") or item == 0 for item in data.ravel())


def _is_per_row(index: Any, n: int) -> bool:
    """Row numbers can equal integer labels by chance, and a long table repeats its labels."""
    is_numbered = index.dtype.kind in "iu" and index.name is None and len(index) > n
    return is_numbered or not index.is_unique


def _has_columns(value: Any, rows: Rows) -> bool:
    return value.ndim == 2 and holds(as_keys(value.columns), rows.names)


def _is_rising(names: np.ndarray) -> bool:
    return bool((names[1:] > names[:-1]).all())


def _is_default(index: Any) -> bool:
    is_counting = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return is_counting and index.name is None


def _warn_by_position(name: str, index: Any, rows: Rows) -> None:
    warn(
        f"{name} is read by position, as its index ({some(as_keys(index))}) does not name "
        f"{rows.of}. {_BY_POSITION}. If not, put them in order first, as with "
        ".sort_index().to_numpy()."
    )
