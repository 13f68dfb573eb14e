"""Compiles a small computation without the optimisations that it would never repay."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import find_top_trace

from afe_jax._jaxpr.steps import Jaxpr, graph_of, per_jaxpr
from afe_jax._jaxpr.traced import Traced
from afe_jax._numerics.pytree import is_array, jit_arrays

T = TypeVar("T")
# These halve a CPU's time to compile, and a pass over an array takes about four times as long.
_UNOPTIMISED: dict[str, int] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # which removed the option
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


def jit_briefly(function: Callable[..., T], most_work: float = 1e6) -> Callable[..., T]:
    """`jit_arrays`, for a function that a run calls a few times.

    It is not optimised if its arguments hold, and its traced functions compute, at most
    `most_work` numbers. JAX takes options only outside any transformation, so a sweep always is.
    """
    optimised, unoptimised = jit_arrays(function), jit_arrays(function, _UNOPTIMISED)

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        is_outermost = type(find_top_trace(())).__name__ == "EvalTrace"
        is_brief = is_outermost and jax.default_backend() == "cpu" and _work(arguments) <= most_work
        return (unoptimised if is_brief else optimised)(*arguments)

    return call


def _work(tree: object) -> float:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    computed = sum(_work_of(x.program.jaxpr) for x in leaves if isinstance(x, Traced))
    return computed + sum(x.size for x in leaves if is_array(x))


@per_jaxpr
def _work_of(jaxpr: Jaxpr) -> float:
    work = 0.0
    for step in graph_of(jaxpr).live:
        if step.name == "while":
            return math.inf
        work += sum(getattr(x, "size", 0) for x in (*step.in_types, *step.out_types))
        work += max(step.params.get("length", 1), 1) * sum(map(_work_of, step.inner))
    return work
