"""Items whose values are known, each an arm of its own."""

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks, columns, labels
from afe_jax._inputs.prior import as_prior, check_count
from afe_jax._inputs.rows import name_rows
from afe_jax._numerics.arrays import Array
from afe_jax.noise.base import Noise
from afe_jax.oracles.base import Labels
from afe_jax.oracles.population import Population


class Items(Population):
    """The rehearsal of `Study.from_metric`: f is a metric of all the values, one for each item.

    Args:
        values: as for `Population`. A run reads only those that it draws.
        noise: `afe.noise.Bounded`, with the range that you would know beforehand.
        predictions: a guess at each value, such as a model's score.
        groups: labels of items that are likely to be alike.

    >>> import jax, numpy as np, afe_jax as afe
    >>> score = np.linspace(0, 1, 5000) ** 8
    >>> is_spam = np.random.default_rng(0).random(5000) < score
    >>> mail = afe.oracles.Items(is_spam, afe.noise.Bounded(0, 1), predictions=score)
    >>> result = afe.estimate(np.mean, mail, key=jax.random.key(0), max_pulls=300)
    >>> bool(result.low <= is_spam.mean() <= result.high), int(result.total_pulls)
    (True, 300)
    """

    def __init__(
        self, values: object, noise: Noise, predictions: object = None, groups: object = None
    ) -> None:
        if checks.is_traced(values, noise, predictions, groups):
            raise TypeError("Items cannot hold traced data. Build it outside jit and vmap.")
        table = columns.as_columns("values", values)
        first = next(iter(table.values()), ()) if isinstance(table, dict) else table
        count = check_count(len(first) if np.ndim(first) else 0)
        names = name_rows(first, count)
        self._fill(values, first, names, np.arange(count), np.ones(count, int), noise)
        self._labels = Labels(names) if labels.index_of(first) is not None else None
        layout, rows = self.sample_layout(), labels.Rows.beside("the items", first)
        limits = self.noise.flat(count, layout).limits()
        self._prior = as_prior(predictions, groups, layout, limits, rows)

    def _in_order(self, seeds: Array, arm: Array, place: Array) -> Array:
        return jnp.asarray(self._values)[arm + 0 * place] * self._gain

    def _seeds(self, run_key: jax.Array) -> Array:
        return jnp.zeros(1, jnp.uint64)  # an arm of one row has no order to draw
