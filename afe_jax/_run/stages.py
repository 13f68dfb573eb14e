"""Plays a betting round from an oracle, inside compiled code."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select
from afe_jax._problem.progress import first_status
from afe_jax._run import steps
from afe_jax.betting.draws import Stage
from afe_jax.betting.sampler import Sampler
from afe_jax.betting.state import State
from afe_jax.noise.base import excludes
from afe_jax.oracles import Oracle
from afe_jax.result import Status

_FINE = Status.RUNNING.value


def play_round(method: Sampler, oracle: Oracle, key: jax.Array, planned: State) -> State:
    """An oracle is read a stage at a time, which gives the samples that one request would."""

    def goes_on(carry: tuple[State, Array]) -> Array:
        state, fault = carry
        is_owed = state.cursor.taken.sum() < state.round.end
        return is_owed & state.progress.running & (fault == _FINE)

    def play_stage(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = carry[0]
        stage = method.draw(state.round, state.cursor)
        index = state.cursor.stage * (stage.arms.size + 1)
        samples, fault = _read_singles(method, oracle, key, index + 1, stage)
        block: Moments | None = None
        if method.has_blocks:
            batch = oracle.draw_next(key, index, state.cursor.taken, stage.block)
            block, extremes = steps.read_batch(method.problem, stage.block, batch)
            fault = jnp.maximum(fault, steps.find_fault(method.problem, block, extremes))
        return method.play(state, stage, samples, block), fault

    state, fault = jax.lax.while_loop(goes_on, play_stage, (planned, jnp.int32(_FINE)))
    state, before = method.close(state), planned.progress
    progress = select(fault == _FINE, state.progress, before.without_interval(fault))
    return replace(state, progress=select(before.running, progress, before))


def _read_singles(
    method: Sampler, oracle: Oracle, key: jax.Array, first_index: Array, stage: Stage
) -> tuple[Array, Array]:
    problem, arms = method.problem, stage.arms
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
