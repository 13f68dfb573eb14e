"""Rounds of an `Ordered` method, whose samples are held until they can be played in order."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from afe_jax._inputs.arms import Names
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import jit_arrays, updated
from afe_jax._problem.algorithm import Algorithm, State
from afe_jax._problem.ordered import Ordered, Round, Stage
from afe_jax._run import steps
from afe_jax._run.rounds import Arrays, Rounds, SummedRounds, empty_table, first_state, to_host
from afe_jax._run.tape import Tape
from afe_jax.result import History


class Past(NamedTuple):
    """A closed round, or with no `round` some rows that were told and never drawn."""

    round: Round | None
    tape: Tape


@dataclasses.dataclass(frozen=True)
class PlayedRounds(Rounds):
    keeps_samples = True

    method: Ordered
    loose: dict[int, list[np.ndarray]]  # the open round's samples by arm, in no order yet
    pinned: Tape  # those of them whose order is fixed, as some have been played
    sequence: np.ndarray  # the arms of the open round's single draws
    past: tuple[Past, ...] = ()  # kept only if `read` is set
    read: Callable[[np.ndarray], np.ndarray] | None = None  # the samples of rows, by their numbers
    turns: Callable[[np.ndarray], np.ndarray] | None = None  # and their places in the asking

    @property
    def received(self) -> np.ndarray:
        counts = np.bincount(self.pinned.arms, minlength=self.method.problem.n)
        counts[list(self.loose)] += np.array([sum(map(len, x)) for x in self.loose.values()], int)
        return counts

    @property
    def promised(self) -> int:
        return int(self.committed.sum() - self.state.known)

    @property
    def committed(self) -> np.ndarray:
        return self.state.cursor.taken + self.received + self.owed

    @property
    def is_begun(self) -> bool:
        return bool(self.loose or self.pinned.arms.size)

    @property
    def skipped(self) -> np.ndarray:
        """Where each arm is an item, those without a value that precede one that was played."""
        if self.read is None or self.method.problem.prior is None:
            return np.zeros(0, int)
        has_come = np.isin(self.sequence, self.pinned.arms)
        return self.sequence[(np.cumsum(has_come[::-1])[::-1] > 0) & ~has_come]

    def count(self, arm: int) -> float:
        start, stop = self.pinned.arms.searchsorted([arm, arm + 1])
        return stop - start + sum(map(len, self.loose.get(arm, ())))

    def add(self, pieces: Mapping[int, Any]) -> None:
        self.loose.update({arm: [*self.loose.get(arm, ()), x] for arm, x in pieces.items()})

    def copy(self) -> Self:
        return replace(self, loose=dict(self.loose))

    def batch(self) -> Moments:
        return self._moments(self.pinned.followed_by(Tape.of(self.loose)))

    def entries(self) -> Arrays:
        parts = {"loose": Tape.of(self.loose)._asdict(), "pinned": self.pinned._asdict()}
        for index, (round, tape) in enumerate(self.past):
            parts[f"past.{index}"] = tape._asdict() | ({} if round is None else vars(round))
        return {f"{part}.{name}": x for part, own in parts.items() for name, x in own.items()}

    def with_entries(self, arrays: Arrays) -> Self:
        def tape(part: str) -> Tape:
            return Tape(arrays[f"{part}.arms"], arrays[f"{part}.samples"])

        past: list[Past] = []
        while f"{(part := f'past.{len(past)}')}.arms" in arrays:
            round = None
            if f"{part}.tickets" in arrays:
                round = Round(**{name: arrays[f"{part}.{name}"] for name in vars(self.state.round)})
            past.append(Past(round, tape(part)))
        loose, pinned = tape("loose").by_arm(), tape("pinned")
        rounds = replace(self, loose=loose, pinned=pinned, past=tuple(past))
        return rounds._with_method(self.method).with_request()

    def refined(self, **changes: object) -> Self:
        """The money ends a sequence of draws, so a change to it must not disturb those made."""
        rounds = super().refined(**changes)
        old, new = (getattr(x.method.problem.purse, "limit", np.inf) for x in (self, rounds))
        if old == new:
            return rounds
        if self.running and self.is_begun:
            raise ValueError(
                "max_cost cannot change while a round has only some of its samples. Finish it "
                "first: tell a Study what it still asks for, or call a Callback's resume()."
            )
        if new < old and rounds.method.problem.is_out_of_money(self.committed, np.array(True)):
            raise ValueError(
                "max_cost must pay for the samples already asked for, and for one more sample of "
                "the most costly arm. Give a larger max_cost."
            )
        return rounds.replan() if self.running else rounds

    def _with_method(self, method: Any) -> Self:
        """Rows that no draw picked are not paid for."""
        if (purse := method.problem.purse) is not None:
            credit = sum(purse.costs[tape.arms].sum() for round, tape in self.past if round is None)
            purse = updated(purse, credit=np.array(credit, float))
            method = updated(method, problem=updated(method.problem, purse=purse))
        return replace(self, method=method)

    def replan(self) -> Self:
        """A sequence that is begun is never drawn again: where it stopped depends on its rest."""
        return (self if self.is_begun else super().replan()).with_request()

    @property
    def shares(self) -> np.ndarray:
        sampling, tickets = self.method.problem.sampling, self.state.round.tickets
        held = tickets * (sampling.unseen(self.state.cursor.taken) if sampling.is_finite else 1)
        return held / max(held.sum(), 1)

    def steered(self, counts: np.ndarray, rest: np.ndarray) -> Self:
        """Arms are drawn at random, so only their chances follow. Each arm keeps one."""
        round, shares = self.state.round, self.shares
        chances = 0.99 * rest / rest.sum() + 0.01 * shares
        tickets = np.ceil(round.tickets * chances / np.where(shares > 0, shares, np.inf))
        state = replace(self.state, round=replace(round, tickets=tickets))
        return replace(self, state=state).with_request()

    def with_request(self) -> Self:
        """With the counts that the planned sequence comes to."""
        taken = self.state.cursor.taken
        sequence: list[Array] = [np.zeros(0, int)]
        for stage in self._stages(self.state) if self.running else ():
            taken = stage.after.taken
            sequence.append(stage.arms[stage.takes])
        rounds = self.with_progress(request=taken - self.state.cursor.taken)
        return replace(rounds, sequence=np.concatenate(sequence))

    def close(self) -> Self:
        entropy = [*jax.random.key_data(self.method.key).tolist(), int(self.state.cursor.stage)]
        rng = np.random.default_rng([*entropy, self.pinned.arms.size])
        tape = Tape.of(self.loose).shuffled(rng)
        if self.turns is not None:  # a batch may have been stopped for what its last row showed
            tape = tape.ordered_by(self.turns(tape.samples))
        tape = self.pinned.followed_by(tape)
        rounds = replace(self, loose={}, pinned=tape)
        if self.owed.any():
            return rounds._previewed()
        state, history = to_host(_close(self.method, self._played(self.state, tape), self.history))
        past = (*self.past, Past(self.state.round, tape)) if self.read else ()
        rounds = replace(rounds, state=state, history=history, pinned=Tape.empty(), past=past)
        return rounds.replan()._minding_deadline()

    def with_known(self, tape: Tape) -> Self:
        """Take in rows that no draw picked, before the open round is shown to anyone."""
        state = _take_known(self.method, self.state, self._moments(tape))
        rounds = replace(self, state=to_host(state), past=(*self.past, Past(None, tape)))
        return rounds._with_method(self.method).replan()

    def replayed(self) -> Self:
        """Play every recorded round again, as `read` now gives other values."""
        state, history = first_state(self.method, True)
        for round, tape in self.past:
            if round is None:
                state = _take_known(self.method, state, self._moments(tape))
            else:
                state = self._played(replace(state, round=round), tape)
                state, history = _close(self.method, state, history)
        progress = replace(state.progress, rounds=self.state.progress.rounds)
        state = replace(state, progress=progress, round=self.state.round, supply=self.state.supply)
        rounds = replace(self, state=to_host(state), history=to_host(history))
        if not (self.running or self.is_begun):
            return rounds.replan()
        rounds = rounds.with_progress(forecast=self.state.progress.forecast).with_request()
        if not (rounds.running and self.pinned.arms.size):
            return rounds
        return rounds.with_progress(rounds=np.maximum(progress.rounds - 1, 0))._previewed()

    def _previewed(self) -> Self:
        """With the interval after the draws that have their samples. The rest stay owed.

        An item that was skipped counts at its worst for now, and the run does not stop on that.
        """
        skipped = np.sort(self.skipped)
        played = self._played(self.state, self.pinned.followed_by(Tape(skipped, skipped)))
        if played is self.state:
            return self
        state, history = to_host(_close(self.method, played, self.history))
        progress, before = state.progress, self.state.progress
        if skipped.size:
            progress = replace(progress, status=before.status, decision=before.decision)
        progress = replace(progress, request=before.request * progress.running)
        return replace(self, state=replace(self.state, progress=progress), history=history)

    def _moments(self, tape: Tape) -> Moments:
        return Tape(tape.arms, self._values(tape)).moments(self.method.problem.shape)

    def _values(self, tape: Tape) -> np.ndarray:
        return tape.samples if self.read is None else self.read(tape.samples.astype(int))

    def _stages(self, state: State) -> Iterator[Stage]:
        cursor = state.cursor
        while self.method.is_owed(state.round, cursor):
            stage = to_host(_draw(self.method, state.round, cursor))
            cursor = stage.after
            yield stage

    def _played(self, state: State, tape: Tape) -> State:
        """The state after the round's draws, up to the first whose sample has not come."""
        problem, samples = self.method.problem, self._values(tape)
        taken, counts = np.asarray(state.cursor.taken), np.bincount(tape.arms, minlength=problem.n)
        have, offset = taken + counts, (np.cumsum(counts) - counts - taken).astype(int)
        for stage in self._stages(state):
            is_short = (stage.after.taken > have).any()
            if is_short and not (stage := _cut_short(stage, taken, have)).length:
                break
            rows = np.where(stage.takes, offset[stage.arms] + stage.places, 0).astype(int)
            block = None
            if self.method.has_blocks:
                sizes = stage.block.astype(int)
                arms = np.repeat(np.arange(problem.n), sizes)
                places = np.arange(arms.size) + (offset + taken - np.cumsum(sizes) + sizes)[arms]
                block = Tape(arms, samples[places.astype(int)]).moments(problem.shape)
            state = _play(self.method, state, stage, samples[rows], block)
            taken = np.asarray(stage.after.taken)
            if is_short:
                break
        return state


def unplanned_rounds(method: Algorithm, keep_history: bool, names: Names | None = None) -> Rounds:
    if not isinstance(method, Ordered):
        return SummedRounds.unplanned(method, keep_history, names=names, table=empty_table(method))
    own = {"loose": {}, "pinned": Tape.empty(), "sequence": np.zeros(0, int)}
    return PlayedRounds.unplanned(method, keep_history, names=names, **own)


def _cut_short(stage: Stage, taken: np.ndarray, have: np.ndarray) -> Stage:
    length = (stage.takes & (stage.places >= have[stage.arms])).argmax()  # 0 for a block
    takes = stage.takes & (np.arange(stage.takes.size) < length)
    after = replace(stage.after, taken=taken + np.bincount(stage.arms[takes], minlength=taken.size))
    return replace(stage, length=np.asarray(length), takes=takes, after=after)


@jit_briefly
def _close(method: Ordered, state: State, history: History | None) -> tuple[State, History | None]:
    state = method.close(state)
    return state, steps.extend_history(history, state)


_take_known = jit_briefly(lambda method, *rest: method.take_known(*rest))
# The work of these grows with the samples, which no shape shows.
_draw = jit_arrays(lambda method, *rest: method.draw(*rest))
_play = jit_arrays(lambda method, *rest: method.play(*rest))
