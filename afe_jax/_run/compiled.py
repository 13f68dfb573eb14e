"""Runs any algorithm as one `lax.while_loop` of plan, draw and update."""

from typing import Any

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import jit_arrays
from afe_jax._run import steps
from afe_jax._run.stages import play_round
from afe_jax._run.steps import State, Summed
from afe_jax.betting.sampler import Sampler
from afe_jax.oracles import Oracle
from afe_jax.result import History, Result


@jit_arrays
def run_compiled(
    method: Summed | Sampler, oracle: Oracle, key: jax.Array, keep_history: bool
) -> Result:
    def one_batch(carry: tuple[Array, State, History | None]) -> Any:
        index, state, history = carry
        state = steps.plan(method, state)
        if isinstance(method, Sampler):
            state = play_round(method, oracle, key, state)
        else:
            counts = state.progress.request
            batch = oracle.draw_next(key, index, state.seen.count, counts)
            state = steps.update(method, state, *steps.read_batch(method.problem, counts, batch))
        return index + 1, state, steps.extend_history(history, state)

    history = steps.start_history(method.problem) if keep_history else None
    start = (jnp.int32(0), method.start(), history)
    _, state, history = jax.lax.while_loop(lambda c: c[1].progress.running, one_batch, start)
    return steps.summarize(method, state, history)
