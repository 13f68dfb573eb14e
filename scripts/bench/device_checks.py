"""What afe-jax assumes of a device. The references come from Python's standard library."""

import math
import operator
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

import afe_jax as afe
from afe_jax._numerics import samplers
from afe_jax.bounds.interval.arithmetic import BASIC_ERROR, EPSILON, LIBRARY_ERROR

_CLEARLY = 4.5  # standard errors, which chance passes about once in 100,000 tries
_DRAWS = 100_000

_POSITIVE = np.concatenate([np.geomspace(1e-100, 1e100, 1000), np.linspace(0.01, 30, 1000)])
_UNIT = np.concatenate([np.geomspace(1e-100, 0.5, 1000), 1 - np.geomspace(1e-15, 0.499, 1000)])
_SIGNED = np.outer([-1, 1], np.geomspace(1e-9, 1, 1000)).ravel()

# Each has the device's function, the host's, and their arguments.
Table = dict[str, tuple[Any, ...]]
BASIC: Table = {
    name: (getattr(operator, name), getattr(operator, name), _POSITIVE, np.roll(_POSITIVE, 7))
    for name in ("add", "sub", "mul", "truediv")
}
LIBRARY: Table = {
    **{
        name: (getattr(lax, name), getattr(math, name), points)
        for names, points in [
            ("exp expm1 sinh cosh tanh", 600 * _SIGNED),
            ("sin cos tan atan asinh", 1e6 * _SIGNED),
            ("erf erfc", 25 * _SIGNED),
            ("log log1p sqrt cbrt", _POSITIVE),
            ("asin acos atanh", _UNIT),
            ("acosh", 1 + _POSITIVE),
        ]
        for name in names.split()
    },
    "rsqrt": (lax.rsqrt, lambda x: x**-0.5, _POSITIVE),
    "logistic": (lax.logistic, lambda x: 1 / (1 + math.exp(-x)), 600 * _SIGNED),
    "pow": (lax.pow, math.pow, _POSITIVE, 2.5 * _SIGNED),
    "atan2": (lax.atan2, math.atan2, _SIGNED, _POSITIVE),
    "ndtri": (special.ndtri, NormalDist().inv_cdf, _UNIT[_UNIT != 0.5]),
    "lgamma": (lax.lgamma, math.lgamma, _POSITIVE),
}


class Check(NamedTuple):
    name: str
    passed: bool
    found: str


def check_rounding(name: str, functions: Table, allowed: float) -> Check:
    """`Interval` widens each result by this share of its size, so no error may be larger."""
    errors = {}
    for function, (ours, reference, *points) in functions.items():
        exact = np.vectorize(reference)(*points)
        size = np.abs(exact) + (function == "lgamma")  # its margin is absolute near its roots
        error = np.abs(np.asarray(jax.jit(ours)(*points)) - exact) / np.maximum(size, 1e-300)
        errors[function] = np.nan_to_num(error, nan=np.inf).max()
    worst = max(errors, key=errors.__getitem__)
    found = f"the worst of {len(errors)} is {worst}, off by {errors[worst] / EPSILON:.3g} ulp"
    return Check(name, errors[worst] <= allowed, f"{found}; {allowed / EPSILON:,.0f} are allowed")


def check_moments(name: str, draws: Any, mean: Any, variance: Any) -> Check:
    """`draws` has a column for each law."""
    standard = (np.asarray(draws) - mean) / np.sqrt(variance)
    terms = np.stack([standard, standard**2 - 1])
    worst = np.max(np.abs(terms.mean(axis=1)) / terms.std(axis=1)) * len(standard) ** 0.5
    found = f"off by {worst:.1f} standard errors; {_CLEARLY} are allowed"
    return Check(f"{name} sampler's mean and variance", worst <= _CLEARLY, found)


def check_arithmetic() -> Iterator[Check]:
    yield check_rounding("rounding of +, −, × and ÷", BASIC, BASIC_ERROR)
    yield check_rounding("rounding of exp, sin and the like", LIBRARY, LIBRARY_ERROR)

    def draw(sampler: Callable[..., Any], *parameters: Any) -> Any:
        return sampler(jax.random.key(0), *(jnp.tile(x, (_DRAWS, 1)) for x in parameters))

    # The sizes reach every branch of each sampler.
    n, p = np.array([1, 20, 3400, 1e8, 1e13]), np.array([0.3, 0.9, 0.2, 1e-8, 0.49])
    yield check_moments("binomial", draw(samplers.binomial, n, p), n * p, n * p * (1 - p))
    yield check_moments("χ²", draw(samplers.chisquare, n), n, 2 * n)
    yield check_moments("normal", samplers.normal(jax.random.key(0), (_DRAWS, 1)), 0, 1)
    p = np.array([0.7, 0.05, 0.25])
    tallies = samplers.multinomial(
        jax.random.key(0), np.full(_DRAWS, 100.0), np.outer(p, np.ones(_DRAWS))
    )
    yield check_moments("multinomial", tallies.T, 100 * p, 100 * p * (1 - p))


def check_coverage(name: str, runs: Any, truth: Any, delta: float, widest: Any) -> Check:
    """Each end may miss in δ/2 of the runs. The cap on the width keeps a useless interval out."""
    low, high = np.mean(~(runs.low <= truth)), np.mean(~(truth <= runs.high))
    allowed = delta / 2 + _CLEARLY * (delta / 2 * (1 - delta / 2) / len(truth)) ** 0.5
    width = np.mean((runs.high - runs.low) / widest)
    found = (
        f"the ends miss in {low:.1%} and {high:.1%} of runs; {allowed:.1%} is allowed; "
        f"the width is {width:.2f} of its cap"
    )
    return Check(f"{name} covers at δ = {delta}", max(low, high) <= allowed and width <= 1, found)


def check_repeat(name: str, first: afe.Result, second: afe.Result) -> Check:
    def bits(result: afe.Result) -> list[bytes]:
        return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)]

    is_same = bits(first) == bits(second)
    return Check(f"{name} repeats from a seed", is_same, "every bit" if is_same else "they differ")
