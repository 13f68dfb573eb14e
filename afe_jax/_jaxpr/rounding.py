"""How far rounding can move f, to first order.

Every operand of every arithmetic step is nudged by a relative error e. The bound is Σ|∂f/∂e| times
the step's precision, so it covers large numbers inside f that cancel, and steps in float32. A sum
of m terms may round m times, in whatever order it is taken.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES, MOVES, Jaxpr, Step, every_step, is_float
from afe_jax._jaxpr.traced import Traced
from afe_jax._jaxpr.walker import Evaluator, Tracked
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.sums import total

FLOAT64_ERROR = 2.0**-49  # 16 roundings, which leaves room for exp, log and the like

_EXACT = MOVES | {"copy", "dynamic_slice", "gather", "neg", "select_n", "stop_gradient"}
_Tallies = dict[tuple[int, ...], jax.Array]  # zeros of each shape, whose gradient is the error


def sum_error(terms: float) -> float:
    """The error of a float64 sum of products, over the sum of their sizes."""
    return FLOAT64_ERROR + (terms - 1) * 2.0**-52


def _relative_error(step: Step) -> float:
    if step.name == "reduce_precision":
        return max(2.0 ** -step.params["mantissa_bits"], FLOAT64_ERROR)
    dtype = step.working_dtype
    return 0.0 if dtype is None else max(float(jnp.finfo(dtype).eps), FLOAT64_ERROR)


def _error_of_repeats(step: Step) -> float:
    """What a step adds to its relative error by adding or multiplying many terms into one."""
    dtype, extra = step.working_dtype, max(step.terms - 1, 0)
    return 0.0 if dtype is None else extra * float(jnp.finfo(dtype).eps)


def coarsest_error(jaxpr: Jaxpr) -> float:
    """The relative error of the least precise step."""
    return max([FLOAT64_ERROR, *map(_relative_error, every_step(jaxpr))])


def rounding_error(traced: Traced, pick: Callable[[jax.Array], Array], y: Array) -> Array:
    """The bound for the scalar `pick(traced(y))`."""
    used: set[tuple[int, ...]] = {()}

    def evaluate(tallies: _Tallies) -> Array:
        return pick(traced.walk(_Nudger(tallies, used), Tracked(jnp.asarray(y), True))[0].array)

    types = (aval for step in every_step(traced.program.jaxpr) for aval in step.in_types)
    shapes = {(), *(aval.shape for aval in types if is_float(aval))}
    value, errors = jax.value_and_grad(evaluate)({shape: jnp.zeros(shape) for shape in shapes})
    sizes = (total(errors[shape].ravel()) if shape else errors[shape] for shape in sorted(used))
    return sum(sizes, FLOAT64_ERROR * jnp.abs(value))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _nudged(error: float, x: jax.Array, tally: jax.Array) -> jax.Array:
    """x. The gradient in `tally` is error·|x·∂f/∂x|, so that no two nudges cancel."""
    return x


def _pull_back(error: float, x: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
    effect = jnp.abs(slope * x)
    return slope, error * jnp.where(jnp.isfinite(effect), effect, 0).astype(float)


_nudged.defvjp(lambda error, x, tally: (x, x), _pull_back)


class _Nudger(Evaluator):
    def __init__(self, tallies: _Tallies, used: set[tuple[int, ...]]) -> None:
        self.tallies, self.used = tallies, used

    def default(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        places = [i for i, x in enumerate(operands) if x.varies and is_float(step.in_types[i])]
        # A nudge of a product's first operand is a nudge of its result.
        places = places[:1] if step.name in ("mul", "div") else places
        for place in [] if step.name in _EXACT else places:
            x = jnp.asarray(operands[place].array)
            self.used.add(x.shape)
            x = _nudged(_relative_error(step) + _error_of_repeats(step), x, self.tallies[x.shape])
            operands[place] = Tracked(x, True)
        return super().default(step, operands)

    def on_call(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        rule = self.default if step.name in CUSTOM_DERIVATIVES else super().on_call
        return rule(step, operands)

    def on_cond(self, step: Step, operands: list[Tracked]) -> Sequence[Tracked]:
        if step.params.get("branches_platforms") is not None:  # not chosen by a value
            return self.default(step, operands)

        def run(branch: Jaxpr) -> list[jax.Array]:
            results = zip(self.walk(branch, operands[1:]), step.out_types, strict=True)
            return [jnp.asarray(x.array, t.dtype) if is_float(t) else x.array for x, t in results]

        branches = [partial(run, branch) for branch in step.params["branches"]]
        return [Tracked(x, True) for x in jax.lax.switch(operands[0].array, branches)]
