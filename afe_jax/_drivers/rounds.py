"""A run whose batches arrive in pieces."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from afe_jax._core.moments import Moments
from afe_jax._core.pytree import copy_arrays, jit_arrays
from afe_jax._drivers import steps
from afe_jax._drivers.pieces import Summary, from_table, to_table
from afe_jax._drivers.steps import Method, State
from afe_jax.result import History, Result, Status

PATIENCE = 1e6  # samples without a finite interval, before a run stops to ask
_PATIENCE_PER_ARM = 100
_PATIENCE_GROWTH = 8  # times the samples so far, after a finite interval or a resume


class Rounds(NamedTuple):
    """Every change makes a new one, bar `add`, which is one write. So Ctrl-C tears nothing."""

    method: Any  # a Method
    state: State  # with a round planned, in NumPy arrays
    history: History | None
    received: np.ndarray  # a column for each arm: the summary of its samples this round
    deadline: float  # the samples by which an interval must be finite

    @staticmethod
    def start(method: Method, keep_history: bool) -> "Rounds":
        state, history = _start(method, keep_history)
        if isinstance(state.progress.status, jax.core.Tracer):
            raise TypeError(
                "Callback and Study run their rounds from Python, so they do not work under jit or "
                "vmap. Call them directly, or use afe.oracles.Simulator."
            )
        # The run goes on with f as it is now, whatever becomes of the user's arrays.
        method = copy_arrays(method)
        received = _nothing_received(method)
        deadline = max(PATIENCE, _PATIENCE_PER_ARM * method.problem.n)
        state, history = _to_host(state, history)
        return Rounds(method, state, history, received, deadline)

    @property
    def running(self) -> bool:
        return bool(self.state.progress.running)

    @property
    def is_paused(self) -> bool:
        """Whether the run has stopped only to ask if it should go on."""
        return self.state.progress.status in (Status.UNBOUNDED, Status.NO_VARIATION)

    @property
    def owed(self) -> np.ndarray:
        return np.maximum(self.state.progress.request - self.received[0], 0).astype(np.int64)

    @property
    def pulls(self) -> np.ndarray:
        return (self.state.seen.count + self.received[0]).astype(np.int64)

    def add(self, arms: list[int], pieces: list[Summary]) -> None:
        """Add one piece to each of some distinct arms."""
        if not self.received[0, arms].any():
            self.received[:, arms] = to_table(pieces)
            return
        sample = self.method.problem.sample
        old, new = from_table(self.received[:, arms], sample), from_table(to_table(pieces), sample)
        merged = _as_moments(old).merge(_as_moments(new))
        ends = np.fmin(old.least, new.least), np.fmax(old.most, new.most)
        parts = (merged.count, merged.mean, merged.products, *ends)
        self.received[:, arms] = np.hstack([part.reshape(len(arms), -1) for part in parts]).T

    def advance(self) -> "Rounds":
        """Close the round if nothing is owed, and plan the next."""
        rounds = self
        while rounds.running and not rounds.owed.any():
            rounds = rounds.close()
        return rounds

    def close(self) -> "Rounds":
        """End the round with the samples that it has, and plan the next."""
        state, history = _to_host(*_step(self.method, self.state, self.history, self._batch()))
        rounds = self._replace(
            state=state, history=history, received=_nothing_received(self.method)
        )
        if state.progress.is_bounded:
            return rounds._with_more_patience()
        if rounds.running and rounds.pulls.sum() >= self.deadline:
            status, request = np.int32(Status.UNBOUNDED), np.zeros_like(state.progress.request)
            return rounds.with_progress(status=status, request=request)
        return rounds

    def replan(self) -> "Rounds":
        return self._replace(state=_to_host(_plan(self.method, self.state))[0])

    def reopen(self) -> "Rounds":
        """Take back a stop, and leave the next round to be planned."""
        decision = np.zeros_like(self.state.progress.decision)
        reopened = self.with_progress(status=np.int32(Status.RUNNING), decision=decision)
        return reopened._with_more_patience()

    def with_progress(self, **fields: Any) -> "Rounds":
        progress = replace(self.state.progress, **fields)
        return self._replace(state=replace(self.state, progress=progress))

    def result(self, fault: Status | None = None) -> Result:
        """The last closed round's interval. The open round's samples count in pulls and means."""
        state = replace(self.state, seen=self.state.seen.merge(self._batch()))
        if fault is not None:
            state = replace(state, progress=state.progress.without_interval(np.int32(fault)))
        return _summarize(self.method, state, self.history)

    def _with_more_patience(self) -> "Rounds":
        return self._replace(
            deadline=max(self.deadline, _PATIENCE_GROWTH * float(self.pulls.sum()))
        )

    def _batch(self) -> Moments:
        batch = _as_moments(from_table(self.received, self.method.problem.sample))
        return (
            batch if self.method.problem.noise.needs_squares else replace(batch, sum_squares=None)
        )


def _nothing_received(method: Method) -> np.ndarray:
    n, d = method.problem.n, method.problem.sample.size
    return np.vstack([np.zeros((1 + d + d * d, n)), np.full((2 * d, n), np.nan)])


def _as_moments(summary: Summary) -> Moments:
    count, mean, squares, *extremes = summary
    return Moments(count=count, mean=mean, sum_squares=squares, extremes=tuple(extremes))


def _to_host(*trees: Any) -> Any:
    return jax.tree.map(np.asarray, trees)


@jit_arrays
def _start(method: Method, keep_history: bool) -> tuple[State, History | None]:
    history = steps.start_history(method.problem) if keep_history else None
    return steps.plan(method, method.start()), history


@jit_arrays
def _step(
    method: Method, state: State, history: History | None, batch: Moments
) -> tuple[State, History | None]:
    state = steps.update(method, state, batch)
    return steps.plan(method, state), steps.extend_history(history, state)


_plan = jit_arrays(steps.plan)
_summarize = jit_arrays(steps.summarize)
