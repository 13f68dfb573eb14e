"""`estimate` and `threshold`: the calls that draw their own samples from an oracle."""

from typing import Any

import jax

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Function
from afe_jax._methods import Options, choose_method
from afe_jax._problem.allocation import Allocation
from afe_jax._run.run import run
from afe_jax._run.summaries import check_samples
from afe_jax.bounds import Bounds
from afe_jax.custom.method import Method
from afe_jax.oracles import Callback, Oracle, Population
from afe_jax.result import Result


def estimate(
    f: Function,
    oracle: Oracle,
    *,
    key: Any = None,
    epsilon: Any = None,
    rtol: Any = None,
    delta: Any = 0.01,
    args: Any = (),
    bounds: Bounds | None = None,
    max_pulls: Any = None,
    costs: Any = None,
    allocation: Allocation = "adaptive",
    history: bool = False,
    guarantee: str | None = None,
    target_rounds: Any = None,
    min_batch: Any = None,
    method: str | Method = "auto",
    side: str = "both",
    max_cost: Any = None,
    guess: Any = None,
) -> Result:
    """Estimate f(μ) to within max(epsilon, rtol·|f(μ)|), with probability 1 − delta.

    Samples go to arm i in proportion to about |∇ᵢf|·σᵢ/√costᵢ. `low` and `high` are a valid
    interval whenever the run stops; docs/theory/derivation.md has the proof.

    Args:
        f: a differentiable JAX function `f(mu, *args)`. `mu` is shaped like one sample, with a
            leading axis of n arms. If f returns an array or a dict, its intervals hold together.
        oracle: the source of samples, from `afe.oracles`.
        key: a JAX random key. A `Callback` needs none, and then bets with key 0.
        epsilon, rtol: the absolute and the relative tolerance. Give either or both, as one
            number or with the structure of f's output.
        delta: the probability with which the interval may miss.
        args: data for f. It is traced, so new values do not recompile.
        bounds: how f is bounded over the confidence region; `ProjectedGradient()` by default.
        max_pulls: never draw more samples than this. Given alone, it asks for the narrowest
            interval that it can buy.
        costs: the cost of a sample of each arm; the total cost is then what is kept low.
        allocation: "adaptive", "uniform", a fixed weight for each arm, or a JAX function
            `rule(gradient, deviation, counts)` that gives the next round's weights. Every arm
            keeps a small share, and the guarantee holds whatever the weights are.
        history: whether to keep each round's interval in `Result.history`.
        guarantee: "proved" by default, if the noise model has a proof. The other two take fewer
            samples, and are never `certified`: "bootstrap" is for pass/fail or categorical
            samples, and "normal" trusts the normal approximation for any others.
        target_rounds: plan to finish in this many rounds, at a price in samples. A run that needs
            more goes on.
        min_batch: no round asks for fewer samples in all, unless the rows or the budget run out.
        method: "betting", which takes the fewest samples where it applies, or "anytime", which
            serves every f. "auto" bets on a `Callback` and on `Items`. Or your own `afe.Method`.
        side: "upper" or "lower" to bound f on that side alone, with nearly all of delta. The
            tolerance is then from `value` to that bound, and the other end is f's own range.
        max_cost: as `max_pulls`, but in the units of `costs`.
        guess: guessed means, shaped like μ. They shape the first round and the forecast, and wrong
            ones cost width but never coverage. With `target_rounds=1` they plan the whole run.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Gaussian([3.0, 0.1, 0.0])
    >>> result = afe.estimate(lambda mu: mu @ mu, oracle, key=jax.random.key(0), epsilon=0.01)
    >>> bool(result.low <= 9.01 <= result.high), int(result.pulls.argmax())
    (True, 0)
    """
    return _run(**locals())


def threshold(
    f: Function,
    oracle: Oracle,
    tau: Any,
    *,
    key: Any = None,
    epsilon: Any = 0.0,
    delta: Any = 0.01,
    args: Any = (),
    bounds: Bounds | None = None,
    max_pulls: Any = None,
    costs: Any = None,
    allocation: Allocation = "adaptive",
    history: bool = False,
    guarantee: str | None = None,
    min_batch: Any = None,
    method: str | Method = "auto",
    side: str = "both",
    max_cost: Any = None,
    guess: Any = None,
) -> Result:
    """Decide whether f(μ) > tau, wrongly with probability at most delta.

    `decision` is +1 for above and −1 for below. `epsilon` is the indifference zone: the run may
    converge with `decision == 0` once it knows that |f(μ) − tau| ≤ epsilon. With `side="lower"`,
    "above" takes fewer samples to show and "below" more, and "upper" is the reverse. The other
    arguments are those of `afe.estimate`.

    >>> import jax, afe_jax as afe
    >>> oracle = afe.oracles.Bernoulli([0.99, 0.95])
    >>> int(afe.threshold(lambda p: p.prod(), oracle, 0.9, key=jax.random.key(0)).decision)
    1
    """
    if tau is None:
        raise TypeError("tau must be the number to compare f with. With none, use afe.estimate.")
    return _run(**locals())


def _run(f: Function, oracle: Oracle, key: Any, history: bool, **keywords: Any) -> Result:
    options, is_raw = Options(**keywords), isinstance(oracle, Callback)
    posed = options.pose(f, oracle, is_raw, bool(history), None)
    key = jax.random.key(0, impl=checks.KEY_IMPL) if is_raw and key is None else checks.as_key(key)
    method = choose_method(options.method, *posed, key, is_raw=is_raw, side=options.side)
    problem = method.problem
    if problem.guarantee == "bootstrap" and isinstance(oracle, Population):
        for arm, rows in enumerate([] if checks.is_traced(oracle, problem) else oracle._by_arm()):
            check_samples(problem, arm, problem.units.of_samples(rows))
    return run(method, oracle, key, history)
