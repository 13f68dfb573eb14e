"""Picks the driver that suits the oracle."""

from typing import Any

from afe_jax._core.checks import as_key
from afe_jax._drivers.callback_run import CallbackRun
from afe_jax._drivers.steps import Method, run_compiled
from afe_jax.oracles import Callback, Oracle
from afe_jax.result import Result, warn_on_fault


def run(method: Method, oracle: Oracle, key: Any, history: bool) -> Result:
    if isinstance(oracle, Callback):
        oracle._run = CallbackRun(method, oracle, bool(history))
        return oracle.resume()
    result = run_compiled(method, oracle, as_key(key), bool(history))
    warn_on_fault(result)
    return result
