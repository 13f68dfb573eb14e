"""Turns the keywords of an entry point into the method that runs them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afe_jax._caveats import Caveat, explain
from afe_jax._inputs import checks, labels
from afe_jax._inputs.objective import Function, Objective
from afe_jax._inputs.units import Units
from afe_jax._jaxpr.totals import Use, find_use
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import updated
from afe_jax._problem.algorithm import SIDES, Algorithm
from afe_jax._problem.goal import Goal, Threshold, as_goal
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax.anytime.method import Anytime
from afe_jax.betting.draws import MAX_ROWS
from afe_jax.betting.method import Betting
from afe_jax.betting.plug_in import PlugIn
from afe_jax.bootstrap.method import Bootstrap
from afe_jax.bounds import Bounds
from afe_jax.custom.adapter import Custom
from afe_jax.custom.method import Method
from afe_jax.oracles import Oracle
from afe_jax.result import list_some

METHODS = ("auto", "betting", "anytime")
_MOST_OUTPUTS = 64
_MOST_SLOPES = 2**24  # a few dozen arrays of this size are held at once


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that `estimate`, `threshold`, `analyze` and `Study` share."""

    args: Any = ()
    bounds: Bounds | None = None
    costs: Any = None
    allocation: Any = "adaptive"
    delta: Any = 0.01
    epsilon: Any = None
    rtol: Any = None
    tau: Any = None
    max_pulls: Any = None
    guarantee: str | None = None
    target_rounds: Any = None
    min_batch: Any = None
    method: Any = "auto"
    side: str = "both"
    max_cost: Any = None
    guess: Any = None

    def pose(
        self, f: Function, oracle: Oracle, is_hosted: bool, history: bool, units: Units | None
    ) -> tuple[Problem, Goal, Schedule]:
        """What `choose_method` needs. With no `units`, they are found from f and the goal."""
        goal = self.epsilon if self.tau is None else (self.tau, self.epsilon)
        shared = self.delta, self.args, self.bounds, self.max_pulls, self.allocation, self.guarantee
        problem = Problem(f, oracle, goal, *shared, units=units, guess=self.guess)
        costs = labels.match("costs", self.costs, oracle.arm_labels(), problem.n)
        schedule = Schedule(
            problem.n, costs, self.target_rounds, self.min_batch, is_hosted, history
        )
        problem = problem.with_max_cost(self.max_cost, schedule.costs)
        return problem, as_goal(problem, self.epsilon, self.rtol, self.tau), schedule


def choose_method(
    name: str | Method,
    problem: Problem,
    goal: Goal,
    schedule: Schedule,
    key: Array,
    *,
    is_raw: bool,
    side: str = "both",
    may_miss: bool = False,
) -> Algorithm:
    """`is_raw` says that the samples are real ones, and come one by one."""
    checks.as_choice("side", side, tuple(SIDES))
    is_items = problem.prior is not None
    if is_items:
        _check_items(name, problem)
    if problem.guarantee == "bootstrap":
        if name not in ("auto", "bootstrap"):
            raise ValueError('guarantee="bootstrap" has a method of its own. Leave method= out.')
        return Bootstrap(problem, goal, schedule, side, key)
    if name == "bootstrap":
        raise ValueError('The bootstrap is a guarantee, so ask for it as guarantee="bootstrap".')
    if isinstance(name, Method):
        return Custom(problem, goal, schedule, side, name)
    if not isinstance(name, str):
        raise TypeError(
            f"method must be one of {METHODS}, or an instance of a subclass of afe.Method, as in "
            f"method=MyMethod(), but got {name!r:.80}."
        )
    checks.as_choice("method", name, METHODS)

    def bet_on(problem: Problem) -> Algorithm | str:
        """The method, or what stands in its way."""
        if obstacle := _find_obstacle(problem, goal):
            return obstacle
        kind = PlugIn if problem.guarantee == "normal" else Betting
        method = kind(problem, goal, schedule, key, side, may_miss).prepared()
        is_valid = checks.is_traced(valid := method.is_valid()) or valid
        return method if is_valid else _find_fault(problem, method.low, method.span)

    found = bet_on(problem) if name == "betting" or is_items or (name == "auto" and is_raw) else ""
    if not isinstance(found, str):
        return found
    if is_items:
        if not isinstance(unproved := bet_on(updated(problem, guarantee="normal")), str):
            unproved = f'{found}. Pass guarantee="normal" for an interval without a proof'
        raise ValueError(f"No interval can be given for this metric: {unproved}.")
    if name == "betting":
        raise ValueError(f'Betting cannot be used here: {found}. Use method="anytime" instead.')
    return Anytime(problem.sampling_every_arm(), goal, schedule, side)


def as_saved(f: Objective, name: str, was_affine: bool, was_enclosed: bool) -> Objective:
    """f with no more structure than a saved run knew of, as a later release may find more."""
    # An f that was not known to be affine has spent part of δ on a region, and must go on so.
    structure = f.structure._replace(affine=f.structure.affine and was_affine)
    if name == Anytime.name and not was_enclosed:  # a proof may not inherit a search's interval
        structure = structure._replace(quadratic=False, ratio=False)
    return replace(f, structure=structure)


def _find_fault(problem: Problem, low: Array, span: Array) -> str:
    """What is wrong with an f whose form would do, as one point in the range shows it."""
    point = low + span * np.random.default_rng(0).uniform(0.2, 0.8, low.shape)
    values, slopes = problem.f.per_output(lambda f: f.value_and_gradient(point))
    if (is_faulty := ~np.isfinite(np.ravel(values))).any():
        names = np.array(problem.f.outputs.names)[is_faulty]
        return (
            f"{'f' if problem.f.outputs.is_scalar else list_some('output', names)} came out NaN or "
            "infinite. Leave out a group that is empty, and keep scores off 0 and 1 under a log"
        )
    if (is_lost := ~np.isfinite(slopes).reshape(-1, *low.shape).all(axis=(0, 2))).any():
        return explain(Caveat.NO_GRADIENT, list_some("arm", np.flatnonzero(is_lost)))[0][:-1]
    if problem.guarantee == "proved":
        return "a denominator can be negative or 0 for values in the declared range"
    return "f is flat, as when it compares or rounds a total. Return the total itself"


def _check_items(name: object, problem: Problem) -> None:
    """Refuse what a sample of the items cannot do, where each item is an arm."""
    if name not in ("auto", "betting"):
        raise ValueError(
            f"Here every item is an arm, so the method must be betting, and not {name!r:.80}. "
            "Leave method= out."
        )
    if problem.guarantee == "bootstrap":
        raise ValueError(
            "The bootstrap needs several samples of each arm, and here each item is an arm. Make "
            "groups of items the arms, with afe.Study.from_rows or afe.oracles.Population, or pass "
            'guarantee="normal".'
        )
    use = None if problem.f.structure.ratio else find_use(problem.f.traced, problem.sample.size)
    if use == Use.BEND:
        raise ValueError(
            "The metric compares or bends single values before it adds them up, so a sample of the "
            "items gives no interval for it. For values v of 0 or 1, write v == p as v * p + "
            "(1 - v) * (1 - p). Otherwise tell each item's own term, such as its squared error."
        )
    if use == Use.CHOICE:
        raise ValueError(
            "The metric picks the least or greatest of several totals, and a sample may pick the "
            "wrong one. Return them all, and pick among their intervals, which hold together."
        )


def _find_obstacle(problem: Problem, goal: Goal) -> str | None:
    f, sizes, is_items = problem.f, problem.sampling.sizes, problem.prior is not None
    if problem.noise.limits() is None:
        return "the values need a range, as in afe.noise.Bounded(low, high)"
    if problem.guarantee == "normal" and not is_items:
        return 'it gives a proof, and guarantee="normal" asks for none'
    if problem.guarantee == "proved" and not (f.structure.affine or f.structure.ratio):
        return (
            "for a proof, each output must be a weighted sum plus a constant, or one of those over "
            "another that cannot be negative, as in F1 = 2·TP / (2·TP + FP + FN) or 2pr / (p + r)"
        )
    if not problem.independent:
        return "the arms' samples depend on each other"
    if f.outputs.size > _MOST_OUTPUTS or f.size * f.outputs.size > _MOST_SLOPES:
        return (
            f"f may have at most {_MOST_OUTPUTS} outputs, and arms × values × outputs may be at "
            f"most {_MOST_SLOPES:,}, so split the outputs over several runs"
        )
    if sizes is not None and not checks.is_traced(sizes) and sizes.sum() > MAX_ROWS:
        return f"the table has more than {MAX_ROWS:,.0f} rows"
    has_no_end = isinstance(goal, Threshold) and not problem.has_budget and sizes is None
    if has_no_end and not checks.is_traced(goal.epsilon) and not goal.epsilon.all():
        return (
            "a test needs max_pulls, or in epsilon the distance from tau that is too close to call"
        )
    return None
