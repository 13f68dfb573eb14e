"""Arms sampled by plain Python."""

from collections.abc import Callable, Collection
from concurrent.futures import Executor
from typing import Any

import jax

from afe_jax._inputs import checks, columns, names
from afe_jax._inputs.arms import Names, as_arms
from afe_jax._inputs.layout import Layout
from afe_jax._numerics.arrays import Array
from afe_jax.noise.base import Noise, as_noise, for_arms
from afe_jax.oracles.base import Batch, Labels, Oracle
from afe_jax.result import Result


class Callback(Oracle):
    """Arms sampled by `sample(arm, count)`, any Python function that returns `count` samples.

    Rounds run from the host, so not under jit or vmap, and they need no key. After an exception
    or Ctrl-C, `result` and `resume` go on from the last samples that `sample` returned. They
    refer to the oracle's latest run.

    Args:
        n: the number of arms, or their names in the order that f sees. `sample` then gets a name.
        like: an example of one sample, if it has several values. `sample` then returns them with
            a leading axis, or as a frame.
        max_batch: the greatest `count` of one call; a larger request is split.
        progress: whether to show a bar with the current interval.
        executor: a `concurrent.futures.Executor`, or submitit's, to run a round's calls side by
            side. Make a new generator in each call: forked workers, and a pickled one, would
            repeat its draws.
        whole_round: call `sample(counts)` once a round, for a list or a dict of each arm's samples.

    >>> import numpy as np, afe_jax as afe
    >>> rng, rates = np.random.default_rng(0), [0.1, 0.3]
    >>> oracle = afe.oracles.Callback(
    ...     lambda arm, count: rng.random(count) < rates[arm],
    ...     n=2, noise=afe.noise.Bounded(0, 1), progress=False,
    ... )
    >>> round(float(afe.estimate(lambda p: p.mean(), oracle, epsilon=0.01).value), 1)
    0.2
    """

    static = (*Oracle.static, "sample", "max_batch", "progress", "executor", "whole_round", "_run")
    pull_limit = 1e9
    _layout: Layout

    def __init__(
        self,
        sample: Callable[..., Any],
        n: int | Collection[Any],
        noise: Noise,
        *,
        like: object = 0.0,
        max_batch: int = 100_000,
        progress: bool = True,
        executor: Executor | None = None,
        whole_round: bool = False,
    ) -> None:
        checks.require_x64()
        if not callable(sample):
            raise TypeError(
                f"sample must be a function sample(arm, count), but got {sample!r:.80}."
            )
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, or have a `submit` like one, but "
                f"got {executor!r:.80}."
            )
        if executor is not None and whole_round:
            raise ValueError("whole_round=True makes one call a round, so leave out executor=.")
        self.sample = sample
        self.executor, self.whole_round = executor, bool(whole_round)
        self.n, labels = as_arms(n)
        self._names = None if labels is None else Names(n)  # type: ignore[arg-type]
        self._labels = None if labels is None else Labels(labels)
        self._layout = as_noise(noise).sample_layout(columns.as_example("like", like))
        noise, self._layout = as_noise(noise).with_named_columns(self.n, self._layout)
        self.noise = for_arms(noise, self.n, self._layout, labels)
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

    def refine(
        self,
        epsilon: object = ...,
        *,
        rtol: object = ...,
        tau: object = ...,
        max_pulls: object = ...,
        max_cost: object = ...,
    ) -> Result:
        """Go on to a new goal or budget, as `Study.refine` does, and finish the run."""
        return self._latest_run().refine(
            epsilon=epsilon, rtol=rtol, tau=tau, max_pulls=max_pulls, max_cost=max_cost
        )

    def name_of(self, arm: int) -> Any:
        """What `sample` calls the arm at this position."""
        return arm if self._names is None else self._names[arm]

    def with_named_columns(self, args: object) -> object:
        args, self._layout = names.in_order("args", args, self._layout, self.n, is_free=True)
        return args

    def in_order(self, samples: object) -> object:
        """What `sample` returned, with its named columns in the order of the first frame's."""
        samples, self._layout = names.in_order("What sample returned", samples, self._layout)
        return samples

    def start(self, run: object) -> Result:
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
            "afe.threshold or afe.paper, outside jit and vmap, or use afe.oracles.Simulator."
        )
