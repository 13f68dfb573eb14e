"""`rehearse`: many runs on an oracle whose means are known, to see what each setting gives."""

import itertools
import numbers
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from afe_jax import theory
from afe_jax._api.estimating import estimate, threshold
from afe_jax._api.rehearsal import Rehearsal, Row, Trial
from afe_jax._inputs import checks, labels
from afe_jax._inputs.objective import Function
from afe_jax._inputs.units import ORDINARY
from afe_jax._numerics.arrays import along
from afe_jax._problem.problem import Problem
from afe_jax._run.sweep import sweep
from afe_jax.oracles import Oracle
from afe_jax.result import Result

# These are traced when they vary, so that their values share one compiled program.
_NUMBERS = {
    **dict.fromkeys(("max_pulls", "max_cost", "target_rounds", "min_batch"), checks.positive),
    **dict.fromkeys(("epsilon", "rtol"), checks.nonnegative),
    **{"delta": checks.probability, "tau": checks.finite},
}
# The problem, the true μ, and one sample's spread as `afe.theory` takes it.
_Law = tuple[Problem, Any, dict[str, Any]]


def rehearse(
    f: Function,
    oracle: Oracle,
    *,
    key: Any,
    runs: int = 1000,
    over: Mapping[str, Iterable[Any]] | None = None,
    progress: bool = True,
    **options: Any,
) -> Rehearsal:
    """Run every combination of the settings in `over`, and tabulate how each one does.

    Use it before you spend real samples, on a simulated oracle with your best guess at the means.
    Run i of every row gets `jax.random.fold_in(key, i)`, as in `afe.sweep`.

    Args:
        oracle: one whose means are known: `Bernoulli`, `Categorical`, `Gaussian` or a table.
        runs: how many times each combination is run.
        over: for each keyword to vary, its values.
        progress: whether to show a bar for each combination.
        options: keywords of `afe.estimate`, or of `afe.threshold` if there is a `tau`. `method`
            may also be a function such as `afe.paper.estimate`, which is called in their place.

    >>> import jax, afe_jax as afe
    >>> coins, key = afe.oracles.Bernoulli([0.2, 0.6]), jax.random.key(0)
    >>> table = afe.rehearse(sum, coins, key=key, over={"max_pulls": [300, 3000]}, progress=False)
    >>> table.to_dict()["pulls"]
    [300.0, 3000.0]
    """
    runs, trials = checks.as_count("runs", runs), []
    for settings in _combine({} if over is None else over, options):
        given = options | settings
        law = _find_law(f, oracle, given.get("args", ()))
        traced = {
            name: np.full(runs, checks.as_scalar(name, value, _NUMBERS[name]))
            for name, value in settings.items()
            if name in _NUMBERS and isinstance(value, numbers.Real)
        }
        run = partial(_run, f, oracle, given)
        result = sweep(run, (np.zeros(runs), traced), key=key, progress=progress)
        row, missed = _judge(given, result, oracle, law)
        trials.append(Trial(settings, row, result, missed, given.get("delta", 0.01)))
    return Rehearsal(trials)


def _combine(over: Any, options: dict[str, Any]) -> list[dict[str, Any]]:
    is_list = [np.iterable(x) and not isinstance(x, str) for x in dict(over).values()]
    if not all(is_list) or not all(lists := [list(values) for values in over.values()]):
        raise ValueError('over needs a list of values for each keyword, as in {"delta": [0.1]}.')
    if twice := over.keys() & options.keys():
        raise ValueError(f"{min(twice)} is both in over= and a keyword. Give it in one place.")
    return [dict(zip(over, values, strict=True)) for values in itertools.product(*lists)]


def _run(f: Function, oracle: Oracle, given: dict[str, Any], key: Any, inputs: Any) -> Result:
    given = {name: value for name, value in (given | inputs[1]).items() if value is not None}
    call: Any = threshold if "tau" in given else estimate
    if callable(given.get("method")) and not isinstance(given["method"], type):
        call = given.pop("method")
    return call(f, oracle, key=key, **given)


def _find_law(f: Function, oracle: Any, args: object) -> _Law:
    problem = Problem(f, oracle, args=args, guarantee=None, units=ORDINARY)
    if oracle.sizes is not None:  # read every row
        whole = oracle.draw(jax.random.key(0), np.asarray(oracle.sizes, float))
        variance = whole.sum_squares / along(oracle.sizes, whole.sum_squares)
        if problem.sample.is_scalar:
            return problem, whole.mean, {"scale": variance**0.5}
        return problem, whole.mean, {"covariance": variance}
    if not hasattr(oracle, "means"):
        raise TypeError(
            f"A {type(oracle).__name__}'s means are not known, so its intervals cannot be checked. "
            "Rehearse on afe.oracles.Bernoulli, Categorical or Gaussian, with guessed means."
        )
    if (covariance := getattr(oracle, "covariance", None)) is not None:
        return problem, oracle.means, {"covariance": covariance}
    return problem, oracle.means, {"scale": getattr(oracle, "scale", 0.0)}


def _judge(given: dict[str, Any], result: Result, oracle: Oracle, law: _Law) -> tuple[Row, float]:
    """The row of a batch of runs, and the share of them in which any end was wrong."""
    problem, means, spread = law

    def number(name: str, default: float = 0.0) -> np.ndarray:
        value = given.get(name)
        return np.ravel(problem.as_value(name, default if value is None else value))

    outputs, side, delta = problem.f.outputs, given.get("side", "both"), given.get("delta", 0.01)
    truth = np.ravel(problem.f(problem.sample.flatten(means, (problem.n,))))
    columns = result.to_dict()
    value, low, high = (columns[k].reshape(-1, outputs.size) for k in ("value", "low", "high"))
    too_high, too_low = (low > truth).any(axis=1), (high < truth).any(axis=1)
    widths = {"both": high - low, "lower": value - low, "upper": high - value}[side]
    width = np.median(np.where(np.isnan(widths), np.inf, widths), axis=0)

    # The limit is that of the goal, or of the interval where that is wider.
    reached = np.maximum(number("epsilon"), number("rtol") * np.abs(truth))
    if given.get("tau") is None:
        reached = np.maximum(reached, width / (2 if side == "both" else 1))
    else:
        reached = np.maximum(reached, np.abs(truth - number("tau")))
    costs = labels.match("costs", given.get("costs"), oracle.arm_labels(), problem.n)
    costs = np.broadcast_to(checks.as_float("costs", 1 if costs is None else costs), problem.n)
    cost = np.inf if np.isinf(reached).any() else np.nan
    if checks.positive(reached).all():
        goal = outputs.unflatten(reached.reshape(outputs.shape))
        share = min(delta * (1 if side == "both" else 2), 0.99)
        limit = theory.limit(problem.f, means, epsilon=goal, delta=share, costs=costs, **spread)
        cost = np.mean(result.pulls @ costs) / float(limit) if limit > 0 else np.nan
    row = too_high.mean(), too_low.mean(), width.max(), result.total_pulls.mean()
    rest = result.rounds.mean(), cost, result.ok.mean()
    return Row(*map(float, row + rest)), (too_high | too_low).mean()
