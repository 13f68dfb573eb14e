"""`analyze` and `analyze_summary`: an interval from samples that are already in hand."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._api import fixed_counts
from afe_jax._caveats import Caveat
from afe_jax._inputs import cells, checks, columns, keys, labels
from afe_jax._inputs.arms import arm_at
from afe_jax._inputs.frames import is_tally
from afe_jax._inputs.layout import SCALAR, Layout
from afe_jax._inputs.objective import Function, bind
from afe_jax._jaxpr.compiling import jit_briefly
from afe_jax._methods import choose_method
from afe_jax._numerics.arrays import Array, along
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import select, updated
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.batches import read_batch
from afe_jax._problem.goal import Threshold, Unrounded
from afe_jax._problem.problem import Problem
from afe_jax._problem.progress import first_status
from afe_jax._problem.reporting import with_caveats, with_diagnosis
from afe_jax._run import steps, summaries
from afe_jax._study.settings import Settings
from afe_jax.betting.method import Betting
from afe_jax.bootstrap import tables
from afe_jax.bounds import Bounds
from afe_jax.noise import Bounded, Noise, Unknown
from afe_jax.noise.base import as_noise, for_arms
from afe_jax.oracles import Batch, Population
from afe_jax.result import Result, Status, warn_on_fault

_OPTIONS = ("delta", "side", "tau", "args", "bounds", "seed", "guarantee")
_PROBES = 32  # points at which an arm with no samples must leave f as it is
_ROUNDING = 0.005  # of a traced mean, as a share of the range


def analyze(
    f: Function,
    values: object,
    arms: object,
    noise: Noise | None = None,
    *,
    delta: Any = 0.01,
    side: str = "both",
    tau: Any = None,
    args: Any = (),
    bounds: Bounds | None = None,
    seed: int = 0,
    guarantee: str | None = None,
) -> Result:
    """An interval for f(μ) from a table with a row for each sample.

    The samples must be independent, and each arm's count must not depend on their values.

    Args:
        values, arms: as for `afe.oracles.Population`. The arms of μ are the labels, sorted.
        noise: by default, booleans and yes/no are pass/fail, and numbers are `Unknown()`.
        tau: a threshold, which `decision` compares with the interval.
        seed: of the method's own random choices.
        guarantee: by default "bootstrap" for pass/fail or categorical samples, and else "normal".

    The other arguments are those of `afe.estimate`.

    >>> import afe_jax as afe
    >>> result = afe.analyze(lambda p: p[1] - p[0], [1.2, 2.9, 0.8, 3.1] * 20, ["old", "new"] * 40)
    >>> round(float(result.value), 2), result.pulls.tolist()
    (-2.0, [40, 40])
    """
    try:
        table = Population(values, arms, _guess_noise(values) if noise is None else noise)
    except TypeError as error:
        error.add_note(
            'If the values are words, turn them into booleans, as by values == "pass", or list '
            "them in noise=afe.noise.Categorical(words)."
        )
        raise
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    settings = Settings(f, table.n, table.sample_layout(), table.noise, table.labels, **options)
    rows = table._by_arm()

    def read(problem: Problem, arm: int) -> summaries.Summary:
        summaries.check_samples(problem, arm, samples := problem.units.of_samples(rows[arm]))
        return summaries.summarize(samples)

    return _analyze(settings, np.asarray(table.sizes, float), read)


def analyze_summary(
    f: Function,
    count: object,
    mean: object,
    noise: Noise,
    variance: Any = None,
    *,
    delta: Any = 0.01,
    side: str = "both",
    tau: Any = None,
    args: Any = (),
    bounds: Bounds | None = None,
    seed: int = 0,
    guarantee: str | None = None,
) -> Result:
    """`analyze`, from each arm's figures. Under jit and vmap, name the `guarantee`.

    Args:
        count: each arm's samples. A dict or a pandas column names the arms, in the order of μ.
        mean: shaped like μ, and matched to those names.
        variance: each arm's sample variance (ddof=1), or for several values their covariance
            matrix. To leave it out under `Bounded` noise says that the samples are pass/fail.

    >>> import afe_jax as afe
    >>> tests, coin = {"pump": 50, "valve": 100, "seal": 200}, afe.noise.Bounded(0, 1)
    >>> series = lambda p: p.prod()
    >>> bound = afe.analyze_summary(series, tests, [1, 1, 1], coin, side="lower", delta=0.05)
    >>> round(float(bound.low), 2)
    0.94
    """
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    noise, names = as_noise(noise), _names_in(count)
    names = _names_in(mean) if names is None else np.sort(names) if is_tally(count) else names
    mean, sample = _as_table("mean", mean, names, noise.sample_layout(SCALAR))
    count = checks.as_per_arm("count", labels.match("count", count, names, len(mean)), n=len(mean))
    checks.require("count", count, lambda x: (x >= 0) & (x % 1 == 0), "whole and at least 0")
    if variance is not None and np.ndim(variance) < 3:
        variance = _as_table("variance", variance, names, sample, len(mean))[0]
    elif variance is not None:
        variance = checks.as_float("variance", variance)
    settings = Settings(f, len(mean), sample, noise, names, **options)
    if checks.is_traced(count, mean, variance, noise):
        return _analyze_traced(settings, count, mean, variance)

    def read(problem: Problem, arm: int) -> summaries.Summary:
        own: Any = None if variance is None else variance[arm]
        own = own if own is None or own.ndim > 1 else sample.unflatten(own)
        return summaries.from_summary(
            problem, arm, int(count[arm]), sample.unflatten(mean[arm]), own
        )

    return _analyze(settings, np.asarray(count), read, is_assumed=variance is None)


def _guess_noise(values: object) -> Noise:
    table = columns.as_columns("values", values)
    parts = map(np.asarray, table.values() if isinstance(table, dict) else [table])
    return Bounded(0, 1) if all(map(cells.is_yes_or_no, parts)) else Unknown()


def _names_in(column: Any) -> np.ndarray | None:
    if isinstance(column, Mapping):  # one whose entries are arrays has a sample's values
        return None if any(map(np.ndim, column.values())) else keys.as_keys(column.keys())
    return columns.row_names(column)


def _as_table(
    name: str, value: Any, names: np.ndarray | None, sample: Layout, n: int | None = None
) -> tuple[Array, Layout]:
    """A row for each arm, in flat form. With no `n`, the value also gives a sample's layout."""
    if names is not None and (not isinstance(value, Mapping) or _names_in(value) is not None):
        value = labels.match(name, value, names, whole=columns.is_frame(value))
    parts = columns.as_columns(name, value)
    if isinstance(parts, dict):
        parts = {key: checks.as_float(name, part) for key, part in parts.items()}
    else:
        parts = checks.as_float(name, parts)
    is_by_class = sample.classes and isinstance(parts, dict)
    parts = columns.as_rows(name, parts, sample) if is_by_class else parts
    found, lengths = Layout.of(parts, leading=1), {x.shape[:1] for x in jax.tree.leaves(parts)}
    sample = sample if n or sample.classes else found
    has_one_length = len(lengths) == 1 and not lengths & {(), (0,)}
    if found != sample or not has_one_length or n not in (None, *min(lengths)):
        raise ValueError(
            f"{name} has {Layout.of(parts).describe()}, but needs an entry for each arm. Give it "
            f"{sample.describe((n or 1,))}{'' if n else ' for one arm'}."
        )
    return sample.flatten(parts, lengths.pop()), sample


def _method(settings: Settings, count: Array, guarantee: str) -> Algorithm:
    changes: Any = {"max_pulls": count.sum(), "allocation": count, "guarantee": guarantee}
    seed = checks.as_count("seed", settings.seed, least=0)
    return replace(settings, tau=None, seed=seed, **changes).algorithm()


def _analyze(settings: Settings, count: np.ndarray, read: Any, is_assumed: bool = False) -> Result:
    """`read(problem, arm)` checks and summarizes an arm. `is_assumed` is said of pass/fail."""
    settings, guarantee = settings.with_named_columns().bound(count), settings.guarantee
    if not count.any():
        raise ValueError("There are no samples, as every count is 0. Give at least one.")
    method = _method(settings, np.maximum(count, 1), guarantee or "normal")
    problem, kept, each, names = method.problem, np.flatnonzero(count), None, settings.names
    arms = [arm_at(arm, names) for arm in kept.tolist()]
    if problem.noise.limits() is not None and (problem.sample.is_scalar or problem.sample.classes):
        try:
            each = [read(updated(problem, guarantee="bootstrap"), arm) for arm in arms]
        except summaries.BrokenAssumption as error:
            if is_assumed and guarantee is None:
                if error.status == Status.NOT_CLASSES and problem.sample.is_scalar:
                    error.add_note("If the samples are not pass/fail, give their variance.")
                raise
    are_classes = each is not None and count.max() < fixed_counts.MOST_DEALT
    table = summaries.to_table(each or [read(problem, arm) for arm in arms])
    batch = summaries.as_moments(summaries.from_table(table, problem.sample))
    if kept.size < count.size:
        settings = _without_empty_arms(settings, count > 0, problem.units.as_samples(batch.mean))
        method = _method(settings, count[kept], problem.guarantee)
    if each is not None and guarantee is None:
        with contextlib.suppress(ValueError):  # it has a limit on the arms and classes
            method = _method(settings, count[kept], "bootstrap")
    result = _finish(settings, method, batch, are_classes)
    if kept.size < count.size:
        result = _with_empty_arms(result, count > 0)
        result = result if problem.f.structure.ratio else with_caveats(result, Caveat.SEARCH)
    result = with_diagnosis(result, names=names)
    warn_on_fault(result)
    return result


def _without_empty_arms(settings: Settings, is_kept: np.ndarray, mean: Array) -> Settings:
    f, n, sample = bind(settings.f, settings.n), settings.n, settings.sample
    noise = for_arms(settings.noise, n, sample, settings.labels)
    source, rng = np.maximum(np.cumsum(is_kept) - 1, 0), np.random.default_rng(0)
    size = 1e3 * (1 + np.abs(mean).max())
    low, high = noise.flat(n, sample).limits() or (-size, size)
    probes = low + (high - low) * rng.beta(0.3, 0.3, (_PROBES, n, *sample.shape))

    def filled(means: Array, others: Array) -> Array:
        return f(jnp.where(along(is_kept, others), means[source], others))

    # The other arms are at their means, and then elsewhere, as a mean of 0 may hide an arm.
    for means in (mean, probes[0, is_kept]):
        values = np.asarray(jax.vmap(filled, (None, 0))(means, probes))
        if not np.array_equal(values, values[::-1], equal_nan=True):
            names = np.arange(n) if settings.labels is None else settings.labels
            raise ValueError(
                f"f depends on an arm with no samples (arms with none: {keys.some(names[~is_kept])}"
                "). Take some samples of it, or leave it out of f."
            )

    def rest(mu: Any) -> Any:
        return f.outputs.unflatten(filled(sample.flatten(mu, (len(mean),)), probes[0]))

    noise = jax.tree.map(lambda x: x[is_kept], noise)
    return replace(settings, f=rest, n=len(mean), noise=noise, labels=None, args=()).bound()


def _with_empty_arms(result: Result, is_kept: np.ndarray) -> Result:
    def filled(x: Array, blank: Any) -> np.ndarray:
        whole = np.full((is_kept.size, *x.shape[1:]), blank, x.dtype)
        whole[is_kept] = x
        return whole

    assert result.diagnosis is not None
    result = with_diagnosis(result, suspects=filled(result.diagnosis.suspects, False))
    means = jax.tree.map(lambda x: filled(x, np.nan), result.means)
    return replace(result, pulls=filled(result.pulls, 0), means=means)


def _analyze_traced(settings: Settings, count: Array, mean: Array, variance: Any) -> Result:
    """What the door would refuse sets the status instead."""
    if settings.guarantee is None:
        raise TypeError(
            "The default guarantee depends on the data, which jit and vmap hide. So pass "
            'guarantee="bootstrap", "normal" or "proved".'
        )
    settings = settings.with_named_columns().bound()
    method = _method(settings, count, settings.guarantee or "")
    problem, in_units = method.problem, method.problem.units.of_samples
    sample, limits, mean = problem.sample, problem.noise.limits(), in_units(mean)
    is_valid, is_tally = ((count >= 1) & (count % 1 == 0)).all(), jnp.bool_(True)
    are_classes = bool(sample.classes) or (variance is None and sample.is_scalar and bool(limits))
    if are_classes:
        tally = tables.tally_of(problem, Moments(count=count, mean=mean, sum_squares=None))
        batch = fixed_counts.moments_of(problem, jnp.nan_to_num(tally).clip(0))
        is_near = jnp.abs(batch.mean - mean) <= _ROUNDING * problem.noise.magnitude()
        is_tally = is_near.all() & (batch.count == count).all()
        is_valid &= problem.guarantee != "proved" or count.max() < fixed_counts.MOST_DEALT
    else:
        if variance is None and problem.noise.needs_squares:
            raise ValueError("These samples need their variance too. Give it in variance=.")
        variance = 0 * mean if variance is None else in_units(in_units(variance))
        squares = jnp.where(along(count, variance) > 1, along(count - 1, variance) * variance, 0)
        is_valid &= squares.ndim > 2 or (squares >= 0).all()
        squares = squares if squares.ndim > 2 else sample.unflatten(squares)
        given = Batch(mean=sample.unflatten(mean), sum_squares=squares)
        batch = read_batch(problem, count, given)[0]
    fault = first_status(
        (~jnp.asarray(is_valid), Status.INVALID_ARGUMENT), (~is_tally, Status.NOT_CLASSES)
    )
    return _finish(settings, method, batch, are_classes, fault)


def _finish(
    settings: Settings,
    method: Algorithm,
    batch: Moments,
    are_classes: bool,
    fault: Any = Status.RUNNING,
) -> Result:
    test = None if settings.tau is None else Threshold(method.problem, settings.tau, 0.0)
    batch = batch if method.problem.noise.needs_squares else replace(batch, sum_squares=None)
    is_dealt = bool(are_classes) and method.problem.guarantee == "proved"
    rest = test, batch, is_dealt, np.uint32(settings.seed % 2**32), jnp.int32(fault)
    if not is_dealt:
        return _run(method, *rest)
    parts = method.problem, method.goal, method.schedule, jax.random.key(0, impl=checks.KEY_IMPL)
    best = choose_method("auto", *parts, is_raw=True, side=method.side)
    # Under jit, it is not yet known whether a denominator keeps its sign, as the bets need.
    is_valid = not isinstance(best, Betting) or best.problem.f.structure.affine or best.is_valid()
    if checks.is_traced(is_valid):
        return jax.lax.cond(is_valid, lambda: _run(best, *rest), lambda: _run(method, *rest))
    return _run(best, *rest)


@jit_briefly
def _run(
    method: Algorithm,
    test: Threshold | None,
    batch: Moments,
    is_dealt: bool,
    seed: Array,
    fault: Array,
) -> Result:
    if method.problem.guarantee == "proved":
        state = fixed_counts.take(method, batch, is_dealt, seed)
    else:
        state = method.take(method.accept(method.start(), batch.count), batch)
    progress = state.progress
    if test is not None:
        judged = test.judge(progress, Unrounded(), np.array(False), np.array(True))
        progress = select(progress.status <= Status.BUDGET_EXHAUSTED.value, judged, progress)
        fault = jnp.where(test.is_valid(), fault, Status.INVALID_ARGUMENT.value)
    progress = progress.voided_if(fault != Status.RUNNING.value, fault)
    return steps.summarize(method, replace(state, progress=progress), None)
