"""Matches the columns in f's `args` to the arms, and warns of data there that cannot be."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from afe_jax._inputs.checks import is_traced
from afe_jax._inputs.frames import as_columns, is_frame
from afe_jax._inputs.keys import as_keys, holds
from afe_jax._inputs.labels import index_of, match
from afe_jax._jaxpr.callers import warn
from afe_jax._numerics.pytree import is_numeric_list

_BY_LABEL = (
    "To have it matched to the arms by label, pass a pandas column: "
    'pd.Series(dict(zip(labels, values))).rename_axis("arm").sort_index().'
)
_SHARE_ROUNDING = 0.006  # shares that were typed as whole percents


def match_args(args: object, labels: object, n: int, sizes: object = None) -> Any:
    """Match each column in `args`. `sizes` are the rows of each arm, if they are known."""

    def one(leaf: object) -> Any:
        if sizes is not None and index_of(leaf) is None and not is_frame(leaf):
            _warn_if_reordered(leaf, sizes)
        if labels is not None and is_frame(leaf) and _is_by_label(leaf, labels):
            warn(f"A frame in args reaches f whole, with its rows in their own order. {_BY_LABEL}")
        return match("args", leaf, labels, n, whole=True)

    return jax.tree.map(one, args, is_leaf=is_numeric_list)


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


def _is_by_label(value: object, labels: object) -> bool:
    """Whether a dict's keys, or the first of a frame's two columns of numbers, are the labels."""
    if isinstance(value, Mapping):
        return holds(as_keys(value.keys()), as_keys(labels))
    if not is_frame(value) or len(columns := as_columns("args", value)) != 2:
        return False
    first = as_keys(next(iter(columns.values())))
    return first.dtype.kind in "biuf" and first.size > 1 and holds(first, as_keys(labels))


def _warn_if_reordered(value: Any, sizes: Any) -> None:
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
            "An array in args seems to hold the arms' sizes or shares in another order. It is read "
            f"by position, and the arms are in the order of their sorted labels. {_BY_LABEL}"
        )
