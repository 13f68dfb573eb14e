"""Picks the driver that suits the oracle."""

from afe_jax._inputs.checks import as_key
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.reporting import with_caveats
from afe_jax._run.callback_run import CallbackRun
from afe_jax._run.compiled import run_compiled
from afe_jax.oracles import Callback, Oracle
from afe_jax.result import Result, warn_on_fault


def run(method: Algorithm, oracle: Oracle, key: object, history: bool) -> Result:
    if isinstance(oracle, Callback):
        return oracle.start(CallbackRun(method, oracle, bool(history)))
    oracle = method.problem.prepare(oracle)
    result = with_caveats(run_compiled(method, oracle, as_key(key), bool(history)), oracle._caveat)
    warn_on_fault(result)
    return result
