"""A run whose samples arrive in pieces, between calls of compiled code."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from afe_jax._inputs.arms import Names
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import copy_arrays
from afe_jax._problem.algorithm import Algorithm, State
from afe_jax._problem.reporting import with_diagnosis
from afe_jax._run import steps, summaries
from afe_jax._run.summaries import Piece, from_table, to_table
from afe_jax.result import History, Result, Status

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

PATIENCE = 1e6  # samples without a finite interval, before a run stops to ask
_PATIENCE_PER_ARM = 100
_PATIENCE_GROWTH = 8  # times the samples so far, after a finite interval or a resume


@dataclasses.dataclass(frozen=True)
class Rounds:
    """Every change makes a new one, bar `add`, which is one write. So Ctrl-C tears nothing."""

    keeps_samples: ClassVar[bool] = False  # or only their sums

    method: Algorithm
    state: State  # with a round planned, in NumPy arrays
    history: History | None
    deadline: float  # the samples by which an interval must be finite
    names: Names | None = dataclasses.field(default=None, kw_only=True)  # for results to show

    @classmethod
    def unplanned(cls, method: Algorithm, keep_history: bool, **own: Any) -> Self:
        state, history = first_state(method, keep_history)
        if isinstance(state.progress.status, jax.core.Tracer):
            raise TypeError(
                "Callback and Study run their rounds from Python, so they do not work under jit or "
                "vmap. Call them directly, or write the sampler in JAX for afe.oracles.Simulator."
            )
        deadline = max(PATIENCE, _PATIENCE_PER_ARM * method.problem.n)
        # The run goes on with f as it is now, whatever becomes of the user's arrays.
        return cls(copy_arrays(method), to_host(state), to_host(history), deadline, **own)

    @property
    def received(self) -> np.ndarray:
        """Each arm's samples in the open round."""
        raise NotImplementedError

    def count(self, arm: int) -> float:
        """`received[arm]`, in a time that does not grow with the arms."""
        return self.received[arm]

    def add(self, pieces: Mapping[int, Piece]) -> None:
        """Add one piece to each of some arms."""
        raise NotImplementedError

    def copy(self) -> Self:
        """One that a later `add` to this one does not change."""
        raise NotImplementedError

    def close(self) -> Self:
        """End the round, or as much of it as its samples allow, and plan the next."""
        raise NotImplementedError

    def batch(self) -> Moments:
        """The open round's samples."""
        raise NotImplementedError

    def entries(self) -> Arrays:
        """The samples that are held outside the method's state, by their names in a file."""
        raise NotImplementedError

    def with_entries(self, arrays: Arrays) -> Self:
        raise NotImplementedError

    @property
    def running(self) -> bool:
        return bool(self.state.progress.running)

    @property
    def is_paused(self) -> bool:
        """Whether the run has stopped only to ask if it should go on."""
        return self.state.progress.status in (Status.UNBOUNDED, Status.NO_VARIATION)

    @property
    def owed(self) -> np.ndarray:
        return np.maximum(self.state.progress.request - self.received, 0).astype(np.int64)

    @property
    def pulls(self) -> np.ndarray:
        return (self.state.seen.count + self.received).astype(np.int64)

    @property
    def promised(self) -> int:
        """The part of the budget that is spent or asked for."""
        return int(self.committed.sum())

    @property
    def committed(self) -> np.ndarray:
        """Each arm's samples that are taken or asked for."""
        return self.pulls + self.owed

    @property
    def spare(self) -> float:
        """The samples of any arm that the budgets leave beyond those."""
        budget, purse = self.method.problem.budget, self.method.problem.purse
        paid_for = purse.left(self.committed) // purse.costs.max() if purse else np.inf
        return min(float(budget - self.promised), float(paid_for))

    @property
    def forecast(self) -> float | None:
        """The samples that the whole run should take, within its budget."""
        budget = self.method.problem.budget_at(self.committed, self.state.progress.request)
        total = float(np.minimum(self.state.progress.forecast, budget))
        return total if math.isfinite(total) else None

    def advance(self) -> Self:
        """Close the round if nothing is owed, and plan the next."""
        rounds = self
        while rounds.running and not rounds.owed.any():
            rounds = rounds.close()
        return rounds

    def replan(self) -> Self:
        return replace(self, state=to_host(_plan(self.method, self.state)))

    @property
    def shares(self) -> np.ndarray:
        """Each arm's share of the planned round."""
        return self.owed / max(self.owed.sum(), 1)

    def steered(self, counts: np.ndarray, rest: np.ndarray) -> Self:
        """With other `counts` for a round that is not begun, as part of the `rest` of the run."""
        return replace(self, state=to_host(_accept(self.method, self.state, counts)))

    def reopen(self) -> Self:
        """Take back a stop, and leave the next round to be planned."""
        if self.state.progress.status == Status.REFUTED:  # no later sample can undo that
            return self
        decision = np.zeros_like(self.state.progress.decision)
        reopened = self.with_progress(status=np.int32(Status.RUNNING), decision=decision)
        return reopened._with_more_patience()

    def refined(self, **changes: object) -> Self:
        method = self.method.refined(**changes)
        if method.problem.budget < self.promised:
            raise ValueError(
                f"max_pulls must be at least the {self.promised:,} samples already asked for."
            )

        rounds = self._with_method(method)
        method, purse = rounds.method, rounds.method.problem.purse
        if purse and changes.get("max_cost", ...) is not ... and purse.left(self.committed) < 0:
            cost = purse.limit - purse.left(self.committed)
            raise ValueError(f"max_cost must cover the {cost:,.10g} already spent or asked for.")
        if self.running:  # the open round's counts and bet were fixed before its samples
            return rounds
        rounds = rounds.reopen()
        if self.state.progress.rounds and not self.is_paused:
            rounds = replace(rounds, state=_judge(method, rounds.state))
        return rounds.replan()

    def with_progress(self, **fields: Any) -> Self:
        progress = replace(self.state.progress, **fields)
        return replace(self, state=replace(self.state, progress=progress))

    def stopped(self, status: Status) -> Self:
        request = np.zeros_like(self.state.progress.request)
        return self.with_progress(status=np.int32(status), request=request)

    def result(self, fault: Status | None = None) -> Result:
        """The last closed round's interval. The open round's samples count in pulls and means."""
        state = replace(self.state, seen=self.state.seen.merge(self.batch()))
        if fault is not None:
            state = replace(state, progress=state.progress.without_interval(fault))
        return with_diagnosis(_summarize(self.method, state, self.history), names=self.names)

    def _with_method(self, method: Algorithm) -> Self:
        return replace(self, method=method)

    def _minding_deadline(self) -> Self:
        method, state = self.method, self.state
        if state.progress.has_ends(method.unused_ends) and method.is_narrowing(state):
            return self._with_more_patience()
        is_late = self.running and self.pulls.sum() >= self.deadline
        return self.stopped(Status.UNBOUNDED) if is_late else self

    def _with_more_patience(self) -> Self:
        deadline = _PATIENCE_GROWTH * float(self.pulls.sum())
        return replace(self, deadline=max(self.deadline, deadline))


@dataclasses.dataclass(frozen=True)
class SummedRounds(Rounds):
    """For a method that needs only each arm's summary."""

    table: np.ndarray  # a column for each arm: the summary of its samples this round

    @property
    def received(self) -> np.ndarray:
        return self.table[0]

    def add(self, pieces: Mapping[int, Piece]) -> None:
        arms, sample = list(pieces), self.method.problem.sample
        each = list(map(summaries.summarize, pieces.values()))
        if len(arms) == 1 and sample.is_scalar and not self.table[0, arms[0]]:  # as most calls are
            self.table[:, arms[0]] = each[0]
            return
        added = to_table(each)
        if self.table[0, arms].any():
            parts = summaries.merge(*(from_table(x, sample) for x in (self.table[:, arms], added)))
            added = np.hstack([part.reshape(len(arms), -1) for part in parts]).T
        self.table[:, arms] = added

    def copy(self) -> Self:
        return replace(self, table=self.table.copy())

    def close(self) -> Self:
        state, request = self.state, self.state.progress.request
        # A summary may bring more than was asked for. A shortfall changes no weight.
        if (self.received > request).any():
            state = _accept(self.method, state, np.maximum(self.received, request))
        state, history = to_host(_update(self.method, state, self.history, self.batch()))
        closed = replace(self, state=state, history=history, table=empty_table(self.method))
        return closed.replan()._minding_deadline()

    def batch(self) -> Moments:
        problem = self.method.problem
        batch = summaries.as_moments(from_table(self.table, problem.sample))
        return batch if problem.noise.needs_squares else replace(batch, sum_squares=None)

    def entries(self) -> Arrays:
        return {"received": self.table}

    def with_entries(self, arrays: Arrays) -> Self:
        received = arrays["received"]  # older formats have fewer rows
        return replace(self, table=np.vstack([received, self.table[len(received) :]]))


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def empty_table(method: Algorithm) -> np.ndarray:
    n, d = method.problem.n, method.problem.sample.size
    return np.vstack([np.zeros((1 + d + d * d, n)), np.full((2 * d, n), np.nan)])


@jit_briefly
def _update(
    method: Algorithm, state: State, history: History | None, batch: Moments
) -> tuple[State, History | None]:
    state = method.take(state, batch)
    return state, steps.extend_history(history, state)


first_state = jit_briefly(steps.start)
_accept = jit_briefly(lambda method, state, counts: method.accept(state, counts))
_judge = jit_briefly(lambda method, state: method.judge(state))
_plan = jit_briefly(steps.plan)
_summarize = jit_briefly(steps.summarize)
