"""A jaxpr as a list of steps. The analyses read JAX's equations only through this."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core

T = TypeVar("T")
Atom = core.Var | core.Literal
Jaxpr = core.Jaxpr | core.ClosedJaxpr

# JAX traces their rules only when it differentiates.
CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
CALLS = {"jit", "pjit", "closed_call", "remat2", "checkpoint", *CUSTOM_DERIVATIVES}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# Each entry of the result is an entry of an operand, at a place that the parameters fix.
MOVES = {
    "broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
}  # fmt: skip
LINEAR_ELEMENTWISE = {"add", "add_any", "sub", "neg", "copy", "copy_p", "pvary"}
ELEMENTWISE = LINEAR_ELEMENTWISE | {
    "abs", "acos", "acosh", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "clamp",
    "convert_element_type", "cos", "cosh", "div", "eq", "erf", "erfc", "exp", "exp2", "expm1",
    "ge", "gt", "integer_pow", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min",
    "mul", "ne", "not", "or", "pow", "rsqrt", "select_n", "sin", "sinh", "sqrt", "square", "tan",
    "tanh",
}  # fmt: skip
# For each of these, the operands that say where to read or write.
INDEX_OPERANDS = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(1),
    **dict.fromkeys(["gather", "scatter", "scatter-add"], slice(1, 2)),
}


class UnreadableJaxprError(RuntimeError):
    """JAX's internals are not as this package knows them."""


@contextlib.contextmanager
def reading(what: str, also: type[Exception] = LookupError) -> Iterator[None]:
    """Stop with a clear message where JAX has changed, as a guess might certify a wrong result."""
    try:
        yield
    except (AttributeError, LookupError, also) as error:
        raise UnreadableJaxprError(
            f"afe_jax cannot read {what} as JAX {jax.__version__} writes it ({error!r}), and so "
            "can certify nothing. It is tested with JAX 0.10.2 and 0.12.1: install one of those, "
            "or upgrade afe-jax."
        ) from error


def type_of(atom: Atom) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


def is_float(aval: ShapedArray) -> bool:
    is_ref = isinstance(aval, jax.ref.AbstractRef)
    return not is_ref and jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating)


def opened(jaxpr: Jaxpr) -> core.Jaxpr:
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


class Step:
    """One equation. `shape` and `dtype` are those of its first result."""

    def __init__(self, equation: core.JaxprEqn) -> None:
        self.equation, self.effects = equation, equation.effects
        self.name: str = equation.primitive.name.replace("scatter_", "scatter-")
        self.params: dict[str, Any] = equation.params
        self.invars, self.outvars = equation.invars, equation.outvars
        self.in_types = list(map(type_of, self.invars))
        self.out_types = list(map(type_of, self.outvars))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.out_types[0].shape

    @property
    def dtype(self) -> np.dtype:
        return self.out_types[0].dtype

    @property
    def inner(self) -> list[Jaxpr]:
        """The jaxprs in its parameters, such as the body of a call or of a loop."""
        groups = (x if isinstance(x, tuple | list) else [x] for x in self.params.values())
        return [x for group in groups for x in group if isinstance(x, Jaxpr)]

    @property
    def index_operands(self) -> range:
        return range(len(self.invars))[INDEX_OPERANDS.get(self.name, slice(0))]

    @property
    def terms(self) -> int:
        """The most entries of an operand that it may add or multiply into one."""
        name, params, shape = self.name, self.params, self.in_types[0].shape
        if name == "dot_general":
            return math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
        if name in ("reduce_sum", "reduce_prod"):
            return math.prod(shape[axis] for axis in params["axes"])
        if name in ("cumsum", "cumprod", "cumlogsumexp"):
            return shape[params["axis"]]
        if name == "reduce_window_sum":
            return math.prod(params["window_dimensions"])
        if name == "conv_general_dilated":
            kernel = self.in_types[1]
            return kernel.size // max(kernel.shape[params["dimension_numbers"].rhs_spec[0]], 1)
        is_scatter = name in ("scatter-add", "scatter-sub", "scatter-mul")
        return 1 + self.in_types[2].size if is_scatter else 1

    @property
    def uses_ref(self) -> bool:
        return any(isinstance(aval, jax.ref.AbstractRef) for aval in self.in_types)

    @property
    def applies_function(self) -> bool:
        """Whether it is a scatter from `x.at[i].apply(function)`."""
        update = self.params["update_jaxpr"] if self.name == "scatter" else None
        return update is not None and update.outvars[0] is not update.invars[1]

    @property
    def working_dtype(self) -> np.dtype | None:
        """The coarsest float type in which it computes, or None if it has no float."""
        dtypes = [aval.dtype for aval in (*self.in_types, *self.out_types) if is_float(aval)]
        algorithm = self.params.get("precision")
        if (sums := getattr(algorithm, "accumulation_type", None)) is not None:
            inputs = getattr(algorithm, "supported_lhs_types", None) or [sums]
            dtypes += [sums, getattr(algorithm, "lhs_precision_type", inputs[0])]
        return max(dtypes, key=lambda dtype: float(jnp.finfo(dtype).eps), default=None)

    def bind(self, *operands: object) -> list[jax.Array]:
        """Its results for these operands."""
        primitive = self.equation.primitive
        with reading(f"`{self.name}`", TypeError):
            params, context = primitive.get_bind_params(self.params), self.equation.ctx.manager
        with context:
            results = primitive.bind(*operands, **params)
        return list(results) if primitive.multiple_results else [results]

    def split_scan(self, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        """A scan's constants, its first carry, and the arrays that it runs over."""
        with reading("`scan`", TypeError):
            if "num_consts" in self.params:  # JAX 0.10
                fixed, carried = self.params["num_consts"], self.params["num_carry"]
            else:
                fixed, carried = (len(self.params["ft_in"].unpack()[i]) for i in range(2))
            end, body = fixed + carried, opened(self.params["jaxpr"])
            taken, given = ([type_of(x).shape for x in xs] for xs in (body.invars, body.outvars))
            expected = taken[:end] + [(self.params["length"], *shape) for shape in taken[end:]]
            if [x.shape for x in self.in_types] != expected or given[:carried] != taken[fixed:end]:
                raise TypeError("its operands do not fit its body")
        return list(operands[:fixed]), list(operands[fixed:end]), list(operands[end:])


class Graph(NamedTuple):
    steps: list[Step]
    live: list[Step]  # those that the outputs may depend on
    makers: dict[int, Step]  # by the id of a variable, the step that gives it
    outvars: Sequence[Atom]


_known: "weakref.WeakKeyDictionary[core.Jaxpr, dict[object, Any]]" = weakref.WeakKeyDictionary()


def per_jaxpr(function: Callable[[core.Jaxpr], T]) -> Callable[[Jaxpr], T]:
    """Remember the result for as long as the jaxpr lives."""

    def remembered(jaxpr: Jaxpr) -> T:
        if function not in (known := _known.setdefault(opened(jaxpr), {})):
            known[function] = function(opened(jaxpr))
        return known[function]

    return remembered


@per_jaxpr
def graph_of(jaxpr: core.Jaxpr) -> Graph:
    steps, needed, live = list(map(Step, jaxpr.eqns)), set(map(id, jaxpr.outvars)), []
    for step in reversed(steps):
        has_effect = step.effects and step.name not in ("debug_callback", "debug_print")
        if has_effect or not needed.isdisjoint(map(id, step.outvars)):
            needed.update(map(id, step.invars))
            live.append(step)
    makers = {id(variable): step for step in steps for variable in step.outvars}
    return Graph(steps, live[::-1], makers, jaxpr.outvars)


def every_step(jaxpr: Jaxpr) -> Iterator[Step]:
    """The steps of a jaxpr and of all that it calls."""
    for step in graph_of(jaxpr).steps:
        yield step
        for inner in step.inner:
            yield from every_step(inner)
