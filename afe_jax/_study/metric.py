"""The arguments of `Study.from_metric`, in which each item is an arm."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import columns, labels
from afe_jax._inputs.frames import is_frame
from afe_jax._inputs.names import in_order
from afe_jax._inputs.prior import as_prior, check_count
from afe_jax._inputs.rows import as_names, name_rows
from afe_jax._numerics.pytree import is_numeric_list
from afe_jax._study.settings import Settings
from afe_jax.noise.base import as_noise, for_arms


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


def by_item(name: str, tree: object, items: object, names: np.ndarray) -> Any:
    """Each column of a pytree in the items' order, and from then on by position."""
    rows = labels.Rows.given_as("the items", items, names)
    return jax.tree.map(partial(_in_order, name, rows, True), tree, is_leaf=is_numeric_list)


def for_items(
    settings: Settings, items: object, names: np.ndarray, predictions: object, groups: object
) -> Settings:
    sample = as_noise(settings.noise).sample_layout(settings.sample)
    predictions, sample = in_order("predictions", predictions, sample)
    settings = replace(settings, sample=sample).with_named_columns()
    n, rows = settings.n, labels.Rows.given_as("the items", items, names)
    noise = for_arms(settings.noise, n, sample, rows)
    if sample.is_scalar:
        predictions = _in_order("predictions", rows, False, predictions)
    else:
        predictions = by_item("predictions", predictions, items, names)
    groups, limits = _in_order("groups", rows, False, groups), noise.flat(n, sample).limits()
    return replace(
        settings,
        noise=noise,
        prior=as_prior(predictions, groups, sample, limits, names),
        args=by_item("args", settings.args, items, names),
        costs=_in_order("costs", rows, False, settings.costs),
        allocation=_in_order("allocation", rows, False, settings.allocation),
    )


def _in_order(name: str, rows: labels.Rows, whole: bool, value: object) -> Any:
    column = labels.match(name, value, rows, whole=whole)
    return column if labels.index_of(column) is None else column.reset_index(drop=True)
