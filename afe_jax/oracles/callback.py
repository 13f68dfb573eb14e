"""Arms sampled by plain Python."""

from collections.abc import Callable
from typing import Any

import jax

from afe_jax._core import checks, columns
from afe_jax._core.arrays import Array
from afe_jax.noise.base import Noise, for_arms
from afe_jax.oracles.base import Batch, Oracle
from afe_jax.result import Result


class Callback(Oracle):
    """Arms sampled by `sample(arm, count)`, any Python function that returns `count` numbers.

    Rounds run from the host, so not under jit or vmap, and they need no key. After an exception
    or Ctrl-C, `result` and `resume` go on from the last samples that `sample` returned. They
    refer to the oracle's latest run.

    Args:
        max_batch: the greatest `count` of one call; a larger request is split.
        progress: whether to show a bar with the current interval.

    >>> import numpy as np, afe_jax as afe
    >>> rng, rates = np.random.default_rng(0), [0.1, 0.3]
    >>> oracle = afe.oracles.Callback(
    ...     lambda arm, count: rng.random(count) < rates[arm],
    ...     n=2, noise=afe.noise.Bounded(0, 1), progress=False,
    ... )
    >>> round(float(afe.estimate(lambda p: p.mean(), oracle, epsilon=0.01).value), 1)
    0.2
    """

    static = (*Oracle.static, "sample", "max_batch", "progress", "_run")
    pull_limit = 1e9

    def __init__(
        self,
        sample: Callable[[int, int], Any],
        n: int,
        noise: Noise,
        *,
        like: Any = 0.0,
        max_batch: int = 100_000,
        progress: bool = True,
    ) -> None:
        checks.require_x64()
        if not callable(sample):
            raise TypeError(
                f"sample must be a function sample(arm, count), but got {sample!r:.80}."
            )
        self.sample = sample
        self.n = checks.as_count("n", n)
        self._layout = columns.as_example("like", like)
        self.noise = for_arms(noise, self.n, self._layout)
        self.max_batch = checks.as_count("max_batch", max_batch)
        self.progress = bool(progress)
        self._run: Any = None

    @property
    def result(self) -> Result:
        """The result so far."""
        return self._latest_run().result()

    def resume(self) -> Result:
        """Finish the run. If a NaN or out-of-range sample stopped it, it will not be certified."""
        return self._latest_run().resume()

    def start(self, run: Any) -> Result:
        """Make `run` the latest, and finish it."""
        self._run = run
        return self.resume()

    def _latest_run(self) -> Any:
        if self._run is None:
            raise ValueError("This oracle has no run yet. Pass it to afe.estimate first.")
        return self._run

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        raise TypeError(
            "A Callback cannot be sampled from compiled code. Pass it to afe.estimate, "
            "afe.threshold or afe.paper, or use afe.oracles.Simulator."
        )
