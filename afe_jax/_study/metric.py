"""The arguments of `Study.from_metric`, in which each item is an arm, and what it has bought."""

import itertools
import numbers
from functools import partial
from typing import Any

import jax
import numpy as np

from afe_jax._inputs import columns, labels
from afe_jax._inputs.frames import is_frame
from afe_jax._inputs.prior import Prior, as_prior, check_count
from afe_jax._inputs.rows import as_names, name_rows
from afe_jax._numerics.pytree import is_numeric_list
from afe_jax._study.settings import Settings
from afe_jax.noise.base import for_arms

_BANDS = (0, 0.02, 0.2, 0.8, 1)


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
    return as_names("items", items, "Give a column of ids, or the whole frame.")


def by_item(name: str, tree: object, items: object, names: np.ndarray) -> Any:
    """Each column of a pytree in the items' order, and from then on by position."""
    in_order = partial(_in_order, name, items=items, names=names, whole=True)
    return jax.tree.map(in_order, tree, is_leaf=is_numeric_list)


def for_items(
    settings: Settings, items: object, names: np.ndarray, predictions: object, groups: object
) -> Settings:
    n, sample = settings.n, settings.sample
    index = labels.index_of(items)
    noise = for_arms(settings.noise, n, sample, names if index is None else index)
    column = partial(_in_order, items=items, names=names, whole=False)
    if sample.is_scalar:
        predictions = column("predictions", predictions)
    else:
        predictions = by_item("predictions", predictions, items, names)
    limits = noise.flat(n, sample).limits()
    return settings._replace(
        noise=noise,
        prior=as_prior(predictions, column("groups", groups), sample, limits, names),
        args=by_item("args", settings.args, items, names),
        costs=column("costs", settings.costs),
    )


def _in_order(name: str, value: object, items: object, names: np.ndarray, whole: bool) -> Any:
    column = labels.match_items(name, value, items, names, whole)
    return column if labels.index_of(column) is None else column.reset_index(drop=True)


def describe_purchases(prior: Prior, is_bought: np.ndarray) -> str:
    bought = f"Bought {is_bought.sum():,} of {is_bought.size:,} items"
    if prior.predictions is None or prior.predictions.shape[1] > 1 or not is_bought.any():
        return bought + "."
    bands = np.digitize(prior.predictions[:, 0], _BANDS[1:-1])
    lines = [
        f"  {low:4.0%} to {high:4.0%}  {is_bought[bands == i].sum():7,} of {np.sum(bands == i):,}"
        for i, (low, high) in enumerate(itertools.pairwise(_BANDS))
        if (bands == i).any()
    ]
    return "\n".join([f"{bought}, by where in the range their prediction lies:", *lines])
