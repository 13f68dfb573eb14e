"""The interface of a method that draws arms at random, and plays their samples one by one."""

from abc import abstractmethod

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.algorithm import Algorithm, State, unless_stopped
from afe_jax._problem.batches import find_fault, read_batch
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import first_status
from afe_jax.noise.base import excludes
from afe_jax.oracles import Oracle
from afe_jax.result import Status

_FINE = Status.RUNNING.value


@record
class Round:
    """All that a plan fixes. With the seed, it gives the round's sequence of arms."""

    tickets: Array  # (n,) whole numbers: the weight in a draw of an arm, or of each of its rows
    start: Array  # () the samples before the round
    end: Array  # () and after it
    aim: Array  # () the samples at which the bets should pay off
    uses_savings: Array  # () whether the round begins by staking most of the savings


@record
class Cursor:
    """A place in the sequence of draws."""

    taken: Array  # (n,) samples, with any that never came
    stage: Array  # () the stages so far, which numbers the random words


@record
class Stage:
    """Either single draws in order, or one block of which only the counts matter."""

    arms: Array  # (S,)
    places: Array  # (S,) how many samples of its arm come before each
    length: Array  # () the single draws that count
    takes: Array  # (S,) whether each takes a sample: it counts, and its arm has a row left
    block: Array  # (n,)
    after: Cursor


class Ordered(Algorithm):
    """Its state also has a `round`, a `cursor`, and the count of rows that are `known`."""

    key: Array  # fixes the draws

    @property
    @abstractmethod
    def has_blocks(self) -> bool:
        """Whether a stage may be a block."""

    @abstractmethod
    def draw(self, round: Round, cursor: Cursor) -> Stage:
        """The next stage's arms, which never depend on a sample's value."""

    @abstractmethod
    def play(self, state: State, stage: Stage, samples: Array, block: Moments | None) -> State:
        """Take in a stage's samples, of shape (S, *sample.shape), or its block."""

    @abstractmethod
    def take_known(self, state: State, batch: Moments) -> State:
        """Take in rows that no draw picked."""

    @abstractmethod
    def close(self, state: State) -> State:
        """End a round: find the interval, and judge it."""

    def is_owed(self, round: Round, cursor: Cursor) -> Array:
        """A round ends early before a draw that might not be paid for, whichever arm it picks."""
        problem, taken = self.problem, cursor.taken
        if problem.purse is None:
            return taken.sum() < round.end
        is_open = (round.tickets > 0) & (problem.sampling.unseen(taken) > 0)
        return (taken.sum() < round.end) & ~problem.is_out_of_money(taken, is_open)

    def play_round(self, state: State, oracle: Oracle, key: jax.Array, index: Array) -> State:
        """The oracle is read a stage at a time, which gives the samples that one request would."""

        def goes_on(carry: tuple[State, Array]) -> Array:
            state, fault = carry
            is_owed = self.is_owed(state.round, state.cursor)
            return is_owed & state.progress.running & (fault == _FINE)

        def play_stage(carry: tuple[State, Array]) -> tuple[State, Array]:
            state = carry[0]
            stage = self.draw(state.round, state.cursor)
            index = state.cursor.stage * (stage.arms.size + 1)
            samples, fault = _read_singles(self.problem, oracle, key, index + 1, stage)
            block: Moments | None = None
            if self.has_blocks:
                batch = oracle.draw_next(key, index, state.cursor.taken, stage.block)
                block, extremes = read_batch(self.problem, stage.block, batch)
                fault = jnp.maximum(fault, find_fault(self.problem, block, extremes))
            return self.play(state, stage, samples, block), fault

        played, fault = jax.lax.while_loop(goes_on, play_stage, (state, jnp.int32(_FINE)))
        return unless_stopped(state, self.close(played), fault)


def _read_singles(
    problem: Problem, oracle: Oracle, key: jax.Array, first_index: Array, stage: Stage
) -> tuple[Array, Array]:
    arms = stage.arms
    places = jnp.where(stage.takes, stage.places, 0)
    indices = first_index + jnp.arange(arms.size, dtype=jnp.int32)
    samples = oracle.draw_each(key, indices, arms, places)
    samples = problem.sample.flatten(samples, arms.shape).astype(float)
    low, high = (jnp.asarray(end)[arms] for end in problem.noise.limits() or ())
    samples = jnp.where(along(stage.takes, samples), samples, low)
    return samples, first_status(
        (~jnp.isfinite(samples).all(), Status.NONFINITE),
        (excludes((low, high), samples).any(), Status.OUT_OF_RANGE),
    )
