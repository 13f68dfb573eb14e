"""Writes xlogy(x, y) as x·log(y) where y is data, which shows that a log loss is affine.

JAX's own form tests x against 0 and has a custom derivative, and both hide that it is linear in x.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from afe_jax._jaxpr.source import JAX, is_from, name_of
from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES, Step, every_step
from afe_jax._jaxpr.traced import Traced, trace
from afe_jax._jaxpr.walker import Evaluator, Tracked

_LINEAR_IN_FIRST = ("xlogy", "xlog1py")


def as_products(f: Traced, y: jax.ShapeDtypeStruct) -> Traced:
    """f itself, with no tracing, if it makes no such call."""
    if not any(map(_is_linear_call, every_step(f.program.jaxpr))):
        return f
    return trace(lambda f, y: f.walk(_Products(), Tracked(y, True))[0].array, f, y)


def _is_linear_call(step: Step) -> bool:
    if step.name != "custom_jvp_call":
        return False
    return name_of(step.inner[0]) in _LINEAR_IN_FIRST and is_from(JAX, step.inner[0])


class _Products(Evaluator):
    def apply(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        if _is_linear_call(step) and operands[0].varies and not operands[1].varies:
            x, y = (operand.array for operand in operands)
            (factor,) = step.bind(jnp.ones_like(x), y)
            return [Tracked(jnp.multiply(x, factor), True)]
        steps = (inner for jaxpr in step.inner for inner in every_step(jaxpr))
        is_opened = step.name not in CUSTOM_DERIVATIVES and any(map(_is_linear_call, steps))
        return (super().apply if is_opened else self.default)(step, operands)
