"""Reads from a jaxpr whether a metric is a smooth function of totals over the items.

Draws estimate totals, but never the value of an item that was not drawn. So a bend in single values
is a bias that more labels do not shrink.
"""

import enum

import jax

from afe_jax._jaxpr.steps import CUSTOM_DERIVATIVES, Step, is_float
from afe_jax._jaxpr.structure import CONSTANT, IDENTITY, Classifier
from afe_jax._jaxpr.traced import Traced
from afe_jax._jaxpr.walker import Walker

_CHOICES = {"argmax", "argmin", "cummax", "cummin", "reduce_max", "reduce_min", "sort", "top_k"}
_SUMS = {"cumsum", "dot_general", "reduce_sum", "scatter-add"}


class Use(enum.IntEnum):
    """How an array depends on the items' values. The last two spread to all that reads them."""

    NONE = 0
    TOTALS = 1  # by sums over many items
    SINGLES = 2  # linearly, given those sums
    CHOICE = 3  # by the greatest of several totals, whose slope ignores the others
    BEND = 4  # by a nonlinear function of single values


def find_use(f: Traced, values_per_item: int) -> Use:
    return max(f.walk(_Uses(values_per_item), Use.SINGLES))


class _Uses(Walker[Use]):
    def __init__(self, values_per_item: int) -> None:
        self.values_per_item = values_per_item

    def constant(self, value: jax.Array) -> Use:
        return Use.NONE

    def on_call(self, step: Step, operands: list[Use]) -> list[Use]:
        if step.name in CUSTOM_DERIVATIVES and Use.SINGLES not in operands:
            return self.default(step, operands)  # logaddexp is smooth, though it takes a maximum
        return self.walk(step.inner[0], operands)

    def default(self, step: Step, operands: list[Use]) -> list[Use]:
        use, name = max(operands, default=Use.NONE), step.name
        if use == Use.TOTALS and (name in _CHOICES or (name in ("max", "min") and all(operands))):
            use = Use.CHOICE
        elif use == Use.CHOICE and name == "stop_gradient":  # a shift, as in logsumexp
            use = Use.TOTALS
        elif use == Use.SINGLES and step.outvars:
            singles = [IDENTITY if x == Use.SINGLES else CONSTANT for x in operands]
            found = Classifier().apply(step, singles)[0]
            is_cast = name == "convert_element_type" and is_float(step.out_types[0])
            if not (is_cast or (found and found.affine)):
                use = Use.BEND
            elif step.name in _SUMS and step.terms > self.values_per_item:
                use = Use.TOTALS
        return [use] * len(step.outvars)
