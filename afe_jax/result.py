"""What a run returns."""

import enum
import math
from typing import Any

import jax
import numpy as np

from afe_jax import _caveats
from afe_jax._inputs.checks import is_traced
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.units import SQUARABLE
from afe_jax._jaxpr.callers import depth_of_caller, warn  # noqa: F401 (released from here)
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import is_array, record

__all__ = ["History", "Result", "Status"]

_MOST_SHOWN = 20
# Saved sweeps hold a result's arrays, so the method is a code above the caveats and not a new one.
METHODS = None, "anytime", "betting", "paper", "baseline", "custom", "bootstrap"
METHOD_SHIFT = 24
OPEN_END_SHIFT = 22  # two bits: whether the lower end, and the upper, was not asked for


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
    BELOW_PRECISION = 8
    UNBOUNDED = 9
    NO_VARIATION = 10
    REFUTED = 11
    NOT_CLASSES = 12

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_GO_ON = "A Callback samples on with resume(), and a Study with refine()."
_SPENT = "The budget or the data is used up, or no further sample would help."
_RAN_OUT = (
    "The budget or the rows ran out before the goal was met. Raise max_pulls or max_cost, or tell "
    "any rows that never came."
)
_MESSAGES = {
    Status.CONVERGED: "The goal was met.",
    Status.RUNNING: "The run is not finished. The interval holds for the samples so far.",
    Status.BUDGET_EXHAUSTED: (
        f"{_RAN_OUT} Or give a larger epsilon or rtol; a threshold test takes only epsilon."
    ),
    Status.TOO_MANY_PULLS: (
        "The goal needs more samples than a run draws without a budget, or than can be counted. "
        "Give a larger epsilon or rtol, or allow more with a max_pulls of up to 1e15."
    ),
    Status.NEEDS_EPSILON: (
        "f(mu) is too close to tau, or to 0 for a relative tolerance, to be settled within the "
        "limit on samples. Give epsilon, the absolute error that you can accept."
    ),
    Status.NONFINITE: (
        "A sample, f or its gradient was NaN or infinite, or samples were too large or too small "
        "to square. Check the oracle and its units, and that f is finite and differentiable near "
        "the means."
    ),
    Status.OUT_OF_RANGE: (
        "A sample fell outside the declared range, so no guarantee holds. "
        "Widen afe.noise.Bounded(low, high), or check the oracle."
    ),
    Status.INVALID_ARGUMENT: (
        "An argument that came through jit or vmap was invalid. Run this instance outside them, to "
        "get an error that names it. If the method is your own, check that its plan gives no "
        "count that is negative or NaN."
    ),
    Status.BELOW_PRECISION: (
        "Rounding inside f is as large as the tolerance. Give a larger epsilon or rtol, move any "
        "float32 step to float64, or take out large constants that cancel."
    ),
    Status.UNBOUNDED: (
        "The interval is still infinite. Near the means a denominator may be 0, or f may jump or "
        f"be undefined. Check f and the samples. {_GO_ON}"
    ),
    Status.NO_VARIATION: (
        "Every arm's samples were all equal, which says nothing of their noise. Check the oracle, "
        f"or declare afe.noise.Bounded(low, high). {_GO_ON}"
    ),
    Status.NOT_CLASSES: (
        "The bootstrap needs every sample to be at an end of its range, or to be one class, and "
        'some were not. Pass guarantee="normal".'
    ),
    Status.REFUTED: (
        "The rounds contradict each other and rule out every value of f, which steady samples do "
        "with probability at most delta. Look for drift, such as a new labeller or a change in the "
        "rig, or for a noise scale that is too small. Then start a new run, or mend wrong values "
        "with a betting study's correct_rows. The samples so far are kept."
    ),
}


@record
class History:
    """A row per round. The arrays have a fixed length; rows past the end repeat the last."""

    pulls: Array  # (256,) total samples so far
    value: Any  # like Result.value, with a leading axis of 256
    low: Any
    high: Any


@record
class Diagnosis:
    """The numbers behind `Result.caveat` and `Result.message`."""

    doubts: Array  # () bits of Caveat, and the method; pickled results hold this name
    suspects: Array  # (n,) the arms that gave ties, or that leave f unbounded
    forecast: Array  # () the samples that the goal takes: NaN if unknown, inf if there is none
    approximate: Any = None  # (2,) the bootstrap's or the normal half-width, if far less; else NaN
    names: Any = None  # of the arms, if the user gave them in place of n


@record
class Result:
    """The outcome of a run. It is a pytree: under `jax.vmap` each field gains a batch axis."""

    value: Any  # the estimate of f(μ), with the structure of f's output, as have the next three
    low: Any  # with probability 1 − δ, every [low, high] holds its output
    high: Any
    decision: Any  # threshold tests: +1 above, −1 below, 0 undecided
    pulls: Array  # (n,) samples drawn from each arm
    rounds: Array  # ()
    status: Array  # () a Status code
    certified: Array  # () whether the 1 − δ promise is a theorem, given the declared noise
    history: History | None = None
    means: Any = None  # the sample means, shaped like μ; NaN for an arm with no samples
    diagnosis: Diagnosis | None = None

    @property
    def method(self) -> str | None:
        """Which ran: "betting", "anytime", "bootstrap", "paper", "baseline" or "custom".

        It names how the samples were drawn, and `certified` says whether that gave a proof. Under
        guarantee="normal", "anytime" is the delta method on weighted rounds of every arm, and
        "betting" is the delta method on items drawn at random, with no bet made.

        It is None for a batch that mixes them, and for a result that an older release saved.
        """
        bits = 0 if self.diagnosis is None else self.diagnosis.doubts
        codes = np.unique(np.asarray(bits) >> METHOD_SHIFT)
        return METHODS[codes[0]] if len(codes) == 1 else None

    @property
    def total_pulls(self) -> Array:
        if is_traced(self.pulls) or not getattr(self.pulls, "is_fully_addressable", True):
            return self.pulls.sum(axis=-1)
        return np.asarray(self.pulls).sum(axis=-1)  # outside a scoped x64, JAX would use 32 bits

    @property
    def ok(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status and its remedy; for a batch, a line for each status that occurs."""
        if np.ndim(self.status) == 0:
            status = Status(int(self.status))
            return f"{status.name}: {_advice(self, status)}{_details(self, status)}"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        return "\n".join(
            f"{count:,} × {Status(code).name}: {_advice(self, Status(code))}"
            for code, count in zip(codes.tolist(), counts, strict=True)
        )

    @property
    def caveat(self) -> str:
        """Why the result is not `certified`, and what would make it so; empty if it is."""
        return "\n".join(_caveats.explain(_caveat_bits(self), _suspects(self)))

    def __getitem__(self, index: Any) -> "Result":
        """One run of a batch, or a smaller batch."""
        if not np.ndim(self.status):
            raise TypeError("This is the result of one run, so there is no batch to index.")
        if is_traced(self, index):
            return jax.tree.map(lambda x: jax.numpy.asarray(x)[index], self)
        # NumPy refuses an index past the end, which JAX would clamp.
        runs = np.arange(self.status.size).reshape(self.status.shape)[index]
        at = np.unravel_index(runs, self.status.shape)
        return jax.tree.map(lambda x: np.asarray(np.asarray(x)[at]), self)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Plain columns for pandas or polars, with a row for each run and output."""
        batch = np.shape(self.status)
        runs, outputs = math.prod(batch), Layout.of(self.value, leading=len(batch))
        each = {"value": self.value, "low": self.low, "high": self.high, "decision": self.decision}
        statuses = np.array([status.name for status in Status])[np.asarray(self.status)]
        shared = {"total_pulls": self.total_pulls, "rounds": self.rounds, "status": statuses}
        return {
            "run": np.repeat(np.arange(runs), outputs.size),
            "output": np.tile([name or "f" for name in outputs.names], runs),
            **{k: np.ravel(outputs.flatten(jax.device_get(x), batch)) for k, x in each.items()},
            **{k: np.repeat(np.asarray(x), outputs.size) for k, x in shared.items()},
            "certified": np.repeat(np.asarray(self.certified), outputs.size),
        }

    def __repr__(self) -> str:
        if is_traced(self) or not is_array(self.status):
            return f"Result({vars(self)})"
        lines = _describe_batch(self) if self.status.ndim else _describe_run(self)
        caveat = [f"Caveat: {reason}" for reason in self.caveat.splitlines()]
        return "\n".join([*lines, self.message, *caveat, *_suggest_guarantee(self)])


def format_interval(value: float, low: float, high: float) -> str:
    """Print enough digits to tell the ends apart."""
    size, width = max(abs(low), abs(high)), high - low
    digits = 3 + math.ceil(math.log10(size / width)) if 0 < width < math.inf else 7
    if width < math.inf:  # rounding pads an end of 0
        value, low, high = (x if abs(x) > 1e-9 * width else 0 for x in (value, low, high))
    return "{0:.{3}g} in [{1:.{3}g}, {2:.{3}g}]".format(value, low, high, min(max(digits, 4), 16))


def _caveat_bits(result: Result) -> int:
    if result.diagnosis is None:
        return 0 if np.all(result.certified) else _caveats.Caveat.NOT_RECORDED
    return int(np.bitwise_or.reduce(np.ravel(result.diagnosis.doubts)))


def _suspects(result: Result) -> str:
    if result.diagnosis is None:
        return "some arms"
    suspects = np.asarray(result.diagnosis.suspects)
    arms = np.flatnonzero(suspects.reshape(-1, suspects.shape[-1]).any(axis=0))
    names = result.diagnosis.names
    return list_some("arm", arms if names is None else np.array(names)[arms])


def list_some(noun: str, names: np.ndarray) -> str:
    """The first few, as in "arms 0, 3"."""
    more = f" and {names.size - 10:,} more" if names.size > 10 else ""
    return f"{noun}{'s' * (names.size > 1)} {', '.join(map(str, names[:10]))}{more}"


def _lacks_an_end(result: Result) -> np.ndarray:
    """For each output, whether an end that was asked for is infinite."""
    is_open, ends = _caveat_bits(result) >> OPEN_END_SHIFT, (result.low, result.high)
    return np.any([np.isinf(_entries(x)) for i, x in enumerate(ends) if not is_open >> i & 1], 0)


def _advice(result: Result, status: Status) -> str:
    has_no_goal = result.diagnosis is not None and np.isinf(result.diagnosis.forecast).all()
    if status == Status.BUDGET_EXHAUSTED and has_no_goal:
        return "All the samples are used."
    if status == Status.BUDGET_EXHAUSTED and result.method == "paper":
        return "max_pulls or the tuning's last_round ran out before the goal was met. Raise it."
    if status == Status.BUDGET_EXHAUSTED and _lacks_an_end(result).any():
        return _RAN_OUT  # a larger tolerance would not help
    return _SPENT if has_no_goal and status == Status.CONVERGED else status.message


def _details(result: Result, status: Status) -> str:
    if result.diagnosis is None:
        return ""
    value, is_unbounded = _entries(result.value), _lacks_an_end(result)
    if lost := _caveat_bits(result) & _caveats.Caveat.NO_GRADIENT:
        return f" {_caveats.explain(lost, _suspects(result))[0]}"
    if status == Status.NONFINITE:
        return _name_outputs(result, ~np.isfinite(value)) or _name_outputs(result, is_unbounded)
    if status in (Status.UNBOUNDED, Status.BUDGET_EXHAUSTED) and is_unbounded.any():
        size = np.abs(value[is_unbounded])
        if (np.isfinite(size) & (size > 0) & ((size > SQUARABLE) | (size < 1 / SQUARABLE))).any():
            return " Here f is too large or too small to square: rescale it, or take its log."
        if status == Status.UNBOUNDED:
            return f" Look first at {_suspects(result)}."
        return (
            " The interval is still infinite, and a wider tolerance would not help. More samples "
            "will, unless f is undefined or a denominator is 0 at the true means."
        ) + _name_outputs(result, is_unbounded)
    forecast = float(result.diagnosis.forecast)
    if status in (Status.TOO_MANY_PULLS, Status.BUDGET_EXHAUSTED) and math.isfinite(forecast):
        return f" The forecast for this goal is about {forecast:.1e} samples."
    return ""


def _suggest_guarantee(result: Result) -> list[str]:
    has_stopped_well = (Status.CONVERGED, Status.BUDGET_EXHAUSTED, Status.UNBOUNDED)
    half_widths = getattr(result.diagnosis, "approximate", None)
    if half_widths is None or result.status.ndim or int(result.status) not in has_stopped_well:
        return []
    outputs = Layout.of(result.value)
    which = "" if outputs.is_scalar else f" for {outputs.names[0]}"
    return [
        f'Advice: For a much narrower interval with no proof, pass guarantee="{name}". As many '
        f"samples would give about ±{half_width:.2g}{which}."
        for name, half_width in zip(("bootstrap", "normal"), half_widths.tolist(), strict=True)
        if math.isfinite(half_width)
    ]


def _name_outputs(result: Result, is_faulty: np.ndarray) -> str:
    """Nothing, unless some outputs are at fault and others are not."""
    if is_faulty.all() or not is_faulty.any():
        return ""
    names = list_some("output", np.array(Layout.of(result.value).names)[is_faulty])
    return f" The trouble is in {names}. Leave out any that is 0/0, as for an empty group."


def _entries(field: object) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(field))])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"


def _describe_run(result: Result) -> list[str]:
    outputs, pulls = Layout.of(result.value), np.asarray(result.pulls)
    fields = jax.device_get((result.value, result.low, result.high, result.decision))
    rows = [
        format_interval(*interval) + {1: ", above tau", -1: ", below tau", 0: ""}[decision]
        for *interval, decision in zip(
            *(np.ravel(outputs.flatten(field)).tolist() for field in fields), strict=True
        )
    ]
    verdict = f"({'' if result.certified else 'not '}certified)"
    if result.certified and not np.isfinite(_entries((result.low, result.high))).any():
        verdict = "(no interval yet)"
    samples, arms = _count(pulls.sum(), "sample"), _count(pulls.size, "arm")
    cost = f"{samples} of {arms} in {_count(int(result.rounds), 'round')}"
    if outputs.is_scalar:
        return [f"f(mu) = {rows[0]} {verdict}", cost]
    names = outputs.names[:_MOST_SHOWN]
    width = max(map(len, names))
    table = [f"  {name:<{width}}  {row}" for name, row in zip(names, rows, strict=False)]
    hidden = [f"  and {len(rows) - len(names):,} more"] * (len(rows) > len(names))
    return [f"f(mu), all intervals together {verdict}:", *table, *hidden, cost]


def _describe_batch(result: Result) -> list[str]:
    totals = np.asarray(result.pulls).sum(axis=-1)
    lines = [f"{_count(totals.size, 'run')}, {np.sum(np.asarray(result.certified)):,} certified"]
    if totals.size:
        values, decisions = _entries(result.value), _entries(result.decision)
        values = values[np.isfinite(values)]
        if values.size:
            lines.append(f"values from {values.min():.6g} to {values.max():.6g}")
        if decisions.any():
            lines.append(f"{np.sum(decisions > 0):,} above tau, {np.sum(decisions < 0):,} below")
        lines.append(
            f"samples per run: median {np.median(totals):,.0f}, "
            f"from {totals.min():,} to {totals.max():,}"
        )
    return lines


def warn_on_fault(result: Any) -> None:
    """Warn of a fault, or of ties that go against the model. Does nothing under jit or vmap."""
    if is_traced(result):
        return
    if np.any(np.asarray(result.status) > Status.BUDGET_EXHAUSTED):
        warn(result.message, RuntimeWarning)
    elif ties := _caveats.explain(_caveat_bits(result) & _caveats.Caveat.TIES, _suspects(result)):
        warn(ties[0], RuntimeWarning)
