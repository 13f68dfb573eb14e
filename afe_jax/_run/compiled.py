"""Runs any algorithm as one `lax.while_loop` of planned and played rounds."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.lockstep import lockstep
from afe_jax._numerics.pytree import jit_arrays, select
from afe_jax._problem.algorithm import Algorithm, State
from afe_jax._run import steps
from afe_jax.oracles import Bernoulli, Categorical, Gaussian, Oracle
from afe_jax.result import History, Result

_Carry = tuple[Array, State, History | None]  # the first is the number of batches so far


def run_compiled(method: Algorithm, oracle: Oracle, key: jax.Array, keep_history: bool) -> Result:
    """Only a run whose batches cost the same at any size is known to be brief."""
    is_brief = type(oracle) in (Bernoulli, Categorical, Gaussian) and method.is_brief
    return (_run_briefly if is_brief else _run_optimised)(method, oracle, key, keep_history)


def _run(method: Algorithm, oracle: Oracle, key: jax.Array, keep_history: bool) -> Result:
    def one_batch(carry: _Carry) -> _Carry:
        index, state, history = carry
        state = method.play_round(steps.plan(method, state), oracle, key, index)
        # A stopped instance keeps its state, but for fields that cannot change its result.
        names = vars(state).keys() - method.scratch
        new, old = ({name: getattr(x, name) for name in names} for x in (state, carry[1]))
        state = replace(state, **select(is_running(carry), new, old))
        return index + 1, state, steps.extend_history(history, state)

    def is_running(carry: _Carry) -> Array:
        return carry[1].progress.running

    start = jnp.int32(0), *steps.start(method, keep_history)
    _, state, history = lockstep(is_running, one_batch, start, (method, oracle, key))
    return steps.summarize(method, state, history)


# Users repeat such calls in loops, so the limit is lower than for a study's steps.
_run_optimised, _run_briefly = jit_arrays(_run), jit_briefly(_run, most_work=5000)
