"""Picks the driver that suits the oracle."""

from afe_jax._inputs.checks import as_key, is_traced
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.reporting import with_caveats
from afe_jax._run import summaries
from afe_jax._run.callback_run import CallbackRun
from afe_jax._run.compiled import run_compiled
from afe_jax.oracles import Callback, Oracle, Population
from afe_jax.result import Result, warn_on_fault


def run(method: Algorithm, oracle: Oracle, key: object, history: bool) -> Result:
    if isinstance(oracle, Callback):
        return oracle.start(CallbackRun(method, oracle, bool(history)))
    problem = method.problem
    if problem.guarantee == "bootstrap" and isinstance(oracle, Population):
        for arm, rows in enumerate([] if is_traced(oracle, problem) else oracle._by_arm()):
            summaries.check_samples(problem, arm, problem.units.of_samples(rows))
    oracle = problem.prepare(oracle)
    result = with_caveats(run_compiled(method, oracle, as_key(key), bool(history)), oracle._caveat)
    warn_on_fault(result)
    return result
