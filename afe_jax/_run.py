"""Picks the driver that suits the oracle."""

from typing import Any

from afe_jax._checks import as_key
from afe_jax._driver import Method, run_compiled
from afe_jax.oracles.base import Oracle
from afe_jax.result import Result, warn_on_fault


def run(method: Method, oracle: Oracle, key: Any, history: bool) -> Result:
    result = run_compiled(method, oracle, as_key(key), bool(history))
    warn_on_fault(result)
    return result
