"""Trace f into a jaxpr that has no calls, and whose steps on y are primitives with rules.

Custom derivatives and `stop_gradient` are dropped on the way, so the derivative of the flat jaxpr
is that of the function which f computes.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

from afe_jax._jaxpr.source import JAX, attributed_to, is_from
from afe_jax._jaxpr.steps import MOVES, Jaxpr, Step, opened
from afe_jax._jaxpr.walker import Dependence, Evaluator, Tracked
from afe_jax._numerics.pytree import updated
from afe_jax.bounds.interval import known, primitives
from afe_jax.bounds.interval.errors import located_at
from afe_jax.bounds.interval.rules import REWRITES
from afe_jax.bounds.interval.rules.dtypes import check_types
from afe_jax.bounds.interval.rules.table import Formula, Rewrites
from afe_jax.bounds.interval.shifts import is_cancelling_shift


def flatten(f: Callable[[Array], Array], like: Array, rewrites: Rewrites = REWRITES) -> ClosedJaxpr:
    traced, inliner = jax.make_jaxpr(lambda y: f(y))(like), _Inliner(rewrites)
    return jax.make_jaxpr(lambda y: inliner.walk(traced, [Tracked(y, True)])[0].array)(like)


def count_steps(flat: Jaxpr) -> int:
    """How many steps compute on the inputs, which sets the time to compile their enclosure."""
    (found := Dependence()).walk(flat, [True] * len(opened(flat).invars))
    return sum((x.name not in MOVES) + sum(map(count_steps, x.inner)) for x in found.varying)


class _Inliner(Evaluator):
    caller: Step | None = None  # the user's call, while inside one of JAX's functions

    def __init__(self, rewrites: Rewrites) -> None:
        self.rewrites = rewrites

    def apply(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        origin, varies = self.caller or step, any(x.varies for x in operands)
        with attributed_to(origin), located_at(origin):
            if varies and (found := known.replace_unwrapped(step, self.graph)):
                return self.inline(found[0], list(map(self.read, found[1])), origin)
            results = super().apply(step, operands)
            if varies and is_cancelling_shift(step, self.graph):
                return [Tracked(primitives.middle(results[0].array), True)]
            return results

    def on_call(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        origin, body = self.caller or step, step.inner[0]
        if replacement := known.replace_call(step, [x.varies for x in operands]):
            return self.inline(replacement, operands, origin)
        return updated(self, caller=origin if is_from(JAX, body) else self.caller).walk(
            body, operands
        )

    def on_scan(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        check_types(step)
        return super().on_scan(step, operands)

    def default(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        if step.name in self.rewrites:
            check_types(step)
            if rewritten := self.rewrites[step.name](step, *(x.varies for x in operands)):
                # A branch of a cond is the user's own code, with lines of its own.
                caller = self.caller if step.name == "cond" else self.caller or step
                return self.inline(rewritten, operands, caller)
        return super().default(step, operands)

    def inline(
        self, formula: Formula, operands: list[Tracked], caller: Step | None
    ) -> list[Tracked]:
        types = (jax.typeof(x.array) for x in operands)
        jaxpr = jax.make_jaxpr(formula)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types))
        return updated(self, caller=caller).walk(jaxpr, operands)
