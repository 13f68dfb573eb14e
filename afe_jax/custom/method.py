"""The public base class for a method of your own."""

from abc import ABC, abstractmethod
from typing import Any

from afe_jax._inputs.objective import Function
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import record


@record
class Samples:
    """Each arm's statistics. An arm with no samples has a mean of 0."""

    count: Array  # (n,)
    mean: Any  # shaped like μ
    variance: Any  # likewise: the sample variance, or under `SubGaussian` noise the declared one


class Method(ABC):
    """Subclass this to run your own method as `method=`, wherever ours run.

    Write the steps in JAX. `f(mu)` has its `args` bound, and `seen` and `batch` have each arm's
    `count`, `mean` and `variance`. The library keeps to the budget, stops when your interval meets
    the goal, and catches bad samples. It never calls the result `certified`.

    >>> import jax, jax.numpy as jnp, afe_jax as afe
    >>> class Hoeffding(afe.Method):  # for one arm, and one look
    ...     def plan(self, f, seen, state):
    ...         return jnp.array([1000])
    ...     def interval(self, f, seen, state, delta):
    ...         error = jnp.sqrt(jnp.log(2 / delta) / (2 * seen.count[0]))
    ...         return f(seen.mean), f(seen.mean - error), f(seen.mean + error)
    >>> coin, key = afe.oracles.Bernoulli([0.3]), jax.random.key(0)
    >>> result = afe.estimate(jnp.sum, coin, key=key, max_pulls=1000, method=Hoeffding())
    >>> round(float(result.high - result.low), 3), result.method
    (0.103, 'custom')
    """

    def init(self, f: Function, n: int) -> Any:
        """Your own state before any sample, as a pytree of arrays."""
        return None

    @abstractmethod
    def plan(self, f: Function, seen: Samples, state: Any) -> Array:
        """Each arm's count in the next round, which is rounded up. All zeros end the run."""

    def update(self, f: Function, batch: Samples, state: Any) -> Any:
        """Your state after a round's batch, with the same shapes as before."""
        return state

    @abstractmethod
    def interval(self, f: Function, seen: Samples, state: Any, delta: Array) -> tuple[Any, ...]:
        """The value, the low end and the high end, each shaped like f's output."""
