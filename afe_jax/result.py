"""What a run returns."""

import enum
import math
import os
import sys
import warnings
from typing import Any

import numpy as np

from afe_jax._core.arrays import Array
from afe_jax._core.checks import is_traced
from afe_jax._core.pytree import record

__all__ = ["History", "Result", "Status"]


class Status(enum.IntEnum):
    """Why a run stopped. `message` suggests the remedy."""

    CONVERGED = 0
    RUNNING = 1
    BUDGET_EXHAUSTED = 2
    TOO_MANY_PULLS = 3
    NEEDS_EPSILON = 4
    NONFINITE = 5
    OUT_OF_RANGE = 6
    INVALID_ARGUMENT = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The goal was met.",
    Status.RUNNING: "The run is not finished. The interval holds for the samples so far.",
    Status.BUDGET_EXHAUSTED: (
        "max_pulls ran out before the goal was met. Raise max_pulls, or give a larger epsilon."
    ),
    Status.TOO_MANY_PULLS: (
        "The goal needs more samples than the oracle's pull_limit, or than can be counted "
        "without overflow. Give a larger epsilon, or set max_pulls."
    ),
    Status.NEEDS_EPSILON: (
        "f(mu) is too close to tau, or to 0 for a relative tolerance, for any number of samples "
        "to settle it. Give epsilon, the absolute error that you can accept."
    ),
    Status.NONFINITE: (
        "A sample, f or its gradient was NaN or infinite. Check the oracle, and that f is "
        "finite and differentiable near the means."
    ),
    Status.OUT_OF_RANGE: (
        "A sample fell outside the declared range, so no guarantee holds. "
        "Widen afe.noise.Bounded(low, high), or check the oracle."
    ),
    Status.INVALID_ARGUMENT: (
        "A traced argument was invalid. Run this instance outside jit and vmap to see which."
    ),
}


@record
class History:
    """A row per round. The arrays have a fixed length; rows past the end repeat the last."""

    pulls: Array  # (256,) total samples so far
    value: Array  # (256,)
    low: Array  # (256,)
    high: Array  # (256,)


@record
class Result:
    """The outcome of a run. It is a pytree: under `jax.vmap` each field gains a batch axis."""

    value: Array  # () the estimate of f(μ)
    low: Array  # () [low, high] holds f(μ) with probability 1 − δ
    high: Array  # ()
    decision: Array  # () threshold tests: +1 above, −1 below, 0 undecided
    pulls: Array  # (n,) samples drawn from each arm
    rounds: Array  # ()
    status: Array  # () a Status code
    certified: Array  # () whether the 1 − δ promise is a theorem, given the declared noise
    history: History | None = None

    @property
    def total_pulls(self) -> Array:
        return self.pulls.sum(axis=-1)

    @property
    def ok(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status and its remedy; for a batch, a line for each status that occurs."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        batched = np.ndim(self.status) > 0
        return "\n".join(
            (f"{count:,} × " if batched else "") + f"{Status(code).name}: {Status(code).message}"
            for code, count in zip(codes.tolist(), counts, strict=True)
        )

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return f"Result({vars(self)})"
        return "\n".join(_describe_batch(self) if self.status.ndim else _describe_run(self))


def format_interval(value: float, low: float, high: float) -> str:
    """Print enough digits to tell the ends apart."""
    size, width = max(abs(low), abs(high)), high - low
    digits = 3 + math.ceil(math.log10(size / width)) if 0 < width < math.inf else 7
    return "{0:.{3}g} in [{1:.{3}g}, {2:.{3}g}]".format(value, low, high, min(max(digits, 4), 16))


def _describe_run(result: Result) -> list[str]:
    interval = format_interval(float(result.value), float(result.low), float(result.high))
    side = {1: ", above tau", -1: ", below tau", 0: ""}[int(result.decision)]
    pulls = np.asarray(result.pulls)
    return [
        f"f(mu) = {interval}{side} ({'' if result.certified else 'not '}certified)",
        f"{pulls.sum():,} samples of {pulls.size:,} arms in {int(result.rounds)} rounds",
        result.message,
    ]


def _describe_batch(result: Result) -> list[str]:
    totals = np.asarray(result.pulls).sum(axis=-1)
    lines = [f"{totals.size:,} runs, {np.sum(np.asarray(result.certified)):,} certified"]
    if totals.size:
        values, decisions = np.asarray(result.value), np.asarray(result.decision)
        values = values[np.isfinite(values)]
        if values.size:
            lines.append(f"values from {values.min():.6g} to {values.max():.6g}")
        if decisions.any():
            lines.append(f"{np.sum(decisions > 0):,} above tau, {np.sum(decisions < 0):,} below")
        lines.append(
            f"samples per run: median {np.median(totals):,.0f}, "
            f"from {totals.min():,} to {totals.max():,}"
        )
    return [*lines, result.message]


def warn_on_fault(result: Any) -> None:
    """Warn unless every run met its goal or its budget. Does nothing under jit or vmap."""
    if not is_traced(result) and np.any(np.asarray(result.status) > Status.BUDGET_EXHAUSTED):
        warnings.warn(result.message, RuntimeWarning, stacklevel=depth_of_caller())


def depth_of_caller() -> int:
    """The stack level of the first frame outside this package."""
    package = os.path.dirname(__file__) + os.sep
    depth, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        depth, frame = depth + 1, frame.f_back
    return depth
