"""A run whose batches arrive in pieces."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from afe_jax._core.moments import Moments
from afe_jax._core.pytree import jit_arrays
from afe_jax._drivers import steps
from afe_jax._drivers.steps import Method, State
from afe_jax.oracles.base import Batch
from afe_jax.result import History, Result, Status


class Rounds(NamedTuple):
    """Every change makes a new one, bar `add`, which is one write. So Ctrl-C tears nothing."""

    method: Method
    state: State  # with a round planned, in NumPy arrays
    history: History | None
    received: np.ndarray  # (3, n) the count, mean and sum of squares of this round's samples

    @staticmethod
    def start(method: Method, keep_history: bool) -> "Rounds":
        return _to_host(method, *_start(method, keep_history))

    @property
    def running(self) -> bool:
        return bool(self.state.progress.running)

    @property
    def owed(self) -> np.ndarray:
        return (self.state.progress.request - self.received[0]).astype(np.int64)

    def add(self, arm: int, piece: Moments) -> None:
        count, mean, sum_squares = self.received[:, arm].tolist()
        merged = Moments(count=count, mean=mean, sum_squares=sum_squares).merge(piece)
        self.received[:, arm] = merged.count, merged.mean, merged.sum_squares

    def advance(self) -> "Rounds":
        """Close the round if nothing is owed, and plan the next."""
        rounds = self
        while rounds.running and not rounds.owed.any():
            batch = Batch(mean=rounds.received[1], sum_squares=rounds.received[2])
            rounds = _to_host(self.method, *_step(self.method, rounds.state, rounds.history, batch))
        return rounds

    def restart(self, method: Method, state: State) -> "Rounds":
        """Plan a round for a run that had stopped."""
        return _to_host(method, _plan(method, state), self.history)

    def result(self, fault: Status | None = None) -> Result:
        """The last closed round's interval. The open round's samples count as pulls."""
        state = self.state
        if fault is not None:
            state = replace(state, progress=steps.void(state.progress, np.int32(fault)))
        result = _summarize(self.method, state, self.history)
        return replace(result, pulls=result.pulls + self.received[0].astype(np.int64))


def _to_host(method: Method, state: State, history: History | None) -> Rounds:
    if isinstance(state.progress.status, jax.core.Tracer):
        raise TypeError(
            "Callback and Study run their rounds from Python, so they do not work under jit or "
            "vmap. Call them directly, or use afe.oracles.Simulator."
        )
    state, history = jax.tree.map(np.asarray, (state, history))
    return Rounds(method, state, history, np.zeros((3, method.problem.n)))


@jit_arrays
def _start(method: Method, keep_history: bool) -> tuple[State, History | None]:
    return steps.plan(method, method.start()), steps.start_history() if keep_history else None


@jit_arrays
def _step(
    method: Method, state: State, history: History | None, batch: Batch
) -> tuple[State, History | None]:
    state = steps.update(method, state, batch)
    return steps.plan(method, state), steps.extend_history(history, state)


_plan = jit_arrays(steps.plan)
_summarize = jit_arrays(steps.summarize)
