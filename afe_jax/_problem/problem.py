"""What every algorithm is given."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat, collect
from afe_jax._inputs import checks
from afe_jax._inputs.args import explaining, match_args
from afe_jax._inputs.layout import check_size
from afe_jax._inputs.objective import Function, bind
from afe_jax._inputs.parameters import per_output
from afe_jax._inputs.units import SQUARABLE, Units, find_units
from afe_jax._numerics.arrays import Array, Flag, Numeric, along, over_values
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Node, updated
from afe_jax._problem.allocation import Allocation, Rule, Weights
from afe_jax._problem.guess import as_guess
from afe_jax._problem.purse import Purse
from afe_jax._problem.sampling import Sampling, WithoutReplacement
from afe_jax.bounds import Bounds, ProjectedGradient
from afe_jax.noise._observed import Observed
from afe_jax.noise.base import Noise, for_arms
from afe_jax.oracles.base import Oracle

MAX_PULLS_PER_ARM = 2.0**53  # the last count that float64 holds exactly
MAX_TOTAL_PULLS = 2.0**62  # keeps the total inside int64


class Problem(Node):
    """f, what is known of the arms, and the options that all entry points share.

    There are n arms. μ has `shape`: a coordinate for each value of each arm's sample. `f`, `noise`
    and `bounds` are in flat form, and in `units`.
    """

    static = ("n", "sample", "uniform", "independent", "guarantee", "least_budget")

    def __init__(
        self,
        f: Function,
        oracle: Oracle,
        goal: object = None,
        delta: object = 0.01,
        args: object = (),
        bounds: Bounds | None = None,
        max_pulls: object = None,
        allocation: Allocation = "adaptive",
        guarantee: str | None = "proved",
        *,
        units: Units | None = None,
        guess: object = None,
    ) -> None:
        """`goal` holds numbers in the units of f's value, from which `units` are found."""
        checks.require_x64()
        _refuse_tpu()
        _check_types(oracle, bounds)
        self.n = checks.as_count("n", oracle.n)
        self.sample = oracle.sample_layout()
        check_size(self.n, self.sample)
        arm_labels = oracle.arm_labels()
        args = oracle.with_named_columns(args)
        args = match_args(args, arm_labels, self.n, oracle.sizes)
        with explaining(args, arm_labels, self.n):
            self.f = bind(f, self.n, args, self.sample)
        noise = for_arms(oracle.noise, self.n, self.sample, arm_labels)
        self.noise: Noise = noise.flat(self.n, self.sample)
        self.sampling = (
            Sampling()
            if oracle.sizes is None
            else WithoutReplacement(checks.as_float("sizes", oracle.sizes))
        )
        self.independent = oracle.independent
        self.bounds = ProjectedGradient() if bounds is None else bounds.as_of_now(self.f)
        self.delta = checks.as_scalar("delta", delta, checks.probability)
        self.prior, self.least_budget = oracle.prior(), 1
        self.max_pulls = as_budget(max_pulls, self.least_budget)
        self.oracle_limit = np.array(min(oracle.pull_limit, MAX_TOTAL_PULLS), float)

        self.units = (
            find_units(self.f, oracle.magnitude(self.noise), goal) if units is None else units
        )
        if self.units:
            self.f, self.bounds = self.units.rescale(self.f), self.bounds.in_units(self.units)
            self.noise = self.noise.in_units(self.units.sample)
        self.guarantee = _as_guarantee(guarantee, self.noise)
        if self.guarantee == "normal" and self.noise.needs_squares:
            self.noise = Observed(self.noise)

        self.rule: Rule | Weights | None = None
        if isinstance(allocation, str | None):
            checks.as_choice("allocation", allocation, ("adaptive", "uniform"))
        elif callable(allocation):
            self.require_scalars("A rule for allocation", "Give fixed weights, or leave it out.")
            self.rule = Rule(allocation, self.n, self.units)
        else:
            self.rule = Weights(allocation, self.n, arm_labels)
        self.uniform = isinstance(allocation, str) and allocation == "uniform"
        self.purse: Purse | None = None
        self.guess = None if guess is None else as_guess(self, guess, arm_labels)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, *self.sample.shape)

    @property
    def budget(self) -> Numeric:
        return np.inf if self.max_pulls is None else self.max_pulls

    @property
    def has_budget(self) -> bool:
        return self.max_pulls is not None or self.purse is not None

    def budget_at(self, pulls: Array, mix: Array) -> Numeric:
        """The samples that both budgets allow in all, if the rest go to the arms as `mix` does."""
        if self.purse is None:
            return self.budget
        return jnp.fmin(self.budget, pulls.sum() + self.purse.buys(pulls, mix))

    def is_out_of_money(self, pulls: Array, is_open: Array) -> Flag:
        """Whether a sample of one of these arms could not be paid for."""
        return self.purse is not None and self.purse.left(pulls) < self.purse.dearest(is_open)

    def with_max_cost(self, max_cost: object, costs: Array) -> Self:
        purse = None if max_cost is None else Purse(max_cost, costs)
        if purse and not checks.is_traced(purse) and purse.limit < self._least_cost(costs):
            raise ValueError(
                f"max_cost is {max_cost}, which is too little to start. Give a larger max_cost. "
                f"Anything over {costs.sum():g} pays for a sample of each arm, and is enough for "
                "every method."
            )
        return updated(self, purse=purse)

    def _least_cost(self, costs: Array) -> Array:
        return costs.sum() if self.least_budget > 1 else costs.max()

    @property
    def pull_limit(self) -> Numeric:
        return MAX_TOTAL_PULLS if self.has_budget else self.oracle_limit

    @property
    def encloses(self) -> bool:
        """Whether the bounds on f are a proof."""
        return self.bounds.proves(self.f) or self.f.structure.affine

    @property
    def takes_classes(self) -> bool:
        """Whether each sample must be one class, or at an end of its range."""
        return bool(self.sample.classes) or self.guarantee == "bootstrap"

    @property
    def is_as_assumed(self) -> bool:
        """Whether the samples are drawn as the theorems assume."""
        return self.independent and (not self.sampling.is_finite or self.noise.holds_for_rows)

    def sampling_every_arm(self) -> Self:
        """The problem for a method that needs a sample of each arm."""
        if self.max_pulls is not None:
            as_budget(self.max_pulls, self.n)
        problem, purse = updated(self, least_budget=self.n), self.purse
        return problem if purse is None else problem.with_max_cost(purse.max_cost, purse.costs)

    def require_scalars(self, who: str, remedy: str = "Use afe.estimate or afe.threshold.") -> None:
        if not (self.sample.is_scalar and self.f.outputs.is_scalar):
            raise ValueError(
                f"{who} takes samples of one number, and an f that returns a real scalar, but mu "
                f"has {self.sample.describe((self.n,))} and f returns {self.f.outputs.describe()}. "
                + remedy
            )

    def as_value(self, name: str, value: Any, holds: Any = checks.finite) -> Array:
        """Check a number, or one for each output, that is in the units of f's value."""
        return self.units.of_value(per_output(name, value, self.f.outputs, holds))

    def as_given(self, value: Array) -> Any:
        """The inverse of `as_value`."""
        return self.f.outputs.unflatten(self.units.as_value(value))

    def prepare(self, oracle: Oracle) -> Oracle:
        """The oracle as compiled code should see it."""
        oracle = oracle.as_of_now()
        return oracle.in_units(np.asarray(self.units.sample)) if self.units else oracle

    def no_samples(self) -> Moments:
        return Moments.empty(self.shape, self.noise.needs_squares)

    def is_valid(self) -> Array:
        """The checks that traced arguments escaped at the call."""
        magnitude = jnp.asarray(self.noise.magnitude())
        squarable = (magnitude == 0) | ((magnitude > 1 / SQUARABLE) & (magnitude < SQUARABLE))
        valid = (
            checks.probability(self.delta)
            & (self.budget >= self.least_budget)
            & self.noise.is_valid()
            & squarable.all()
            & jnp.asarray(self.bounds.is_valid())
        )
        if self.purse is not None:
            valid &= self.purse.limit >= self._least_cost(self.purse.costs)
        return valid if self.rule is None else valid & self.rule.is_valid()

    def caveats(self, encloses: bool) -> Array:
        """Where the bounds and the way of sampling fall short of the theorems' assumptions."""
        return collect(
            (not encloses, Caveat.SEARCH),
            (self.sampling.is_finite and not self.noise.holds_for_rows, Caveat.NO_RANGE),
            (not self.independent, Caveat.DEPENDENT_ARMS),
        )

    def exceeds_limit(self, total_pulls: Array, most_pulled: Array) -> Array:
        return ~((total_pulls <= self.pull_limit) & (most_pulled <= MAX_PULLS_PER_ARM))

    def suspects(self, seen: Moments, gradient: Array) -> Array:
        """The arms whose errors move f most, which is where an unbounded range comes from."""
        error = self.noise.magnitude() + jnp.zeros(self.shape)
        if seen.sum_squares is not None:
            error = jnp.where(
                error > 0, error, jnp.sqrt(seen.variance) + jnp.abs(seen.mean) + 1e-300
            )
        slope = jnp.nan_to_num(jnp.abs(gradient), nan=jnp.inf).reshape(-1, *self.shape).max(axis=0)
        effect = over_values(slope * error / jnp.sqrt(along(seen.count + 1, error)))
        return effect >= effect.max() / 2


def _as_guarantee(guarantee: str | None, noise: Noise) -> str:
    if guarantee is None:
        return "proved" if noise.has_proof else "normal"
    checks.as_choice("guarantee", guarantee, ("proved", "bootstrap", "normal"))
    if guarantee == "proved" and not noise.has_proof:
        raise ValueError(
            f"A proof needs a limit on the noise, and {type(noise).__name__}() sets none. Declare "
            "afe.noise.Bounded(low, high) or afe.noise.FiniteVariance(scale). Or pass "
            'guarantee="normal" to afe.estimate, afe.threshold, afe.analyze or afe.Study.'
        )
    return guarantee


def _refuse_tpu() -> None:
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    if getattr(device, "platform", device) == "tpu":
        raise ValueError(
            "afe_jax works on the bits of float64 numbers, which a TPU does not have. Use a CPU or "
            'a GPU, as by making the call inside `with jax.default_device("cpu"):`.'
        )


def _check_types(oracle: object, bounds: object) -> None:
    if not isinstance(oracle, Oracle):
        raise TypeError(
            "oracle must be an afe.oracles.Oracle, such as afe.oracles.Gaussian(means), "
            f"but got {oracle!r:.80}."
        )
    if not isinstance(bounds, Bounds | None):
        raise TypeError(
            "bounds must be an instance from afe.bounds, such as afe.bounds.Interval(), "
            f"but got {bounds!r:.80}."
        )


def as_budget(max_pulls: object, least: int) -> Array | None:
    """`max_pulls` as a whole float."""
    if max_pulls is None:
        return None
    budget = checks.as_scalar("max_pulls", max_pulls)
    rule = "at least 1" if least == 1 else f"at least one sample per arm ({least})"
    checks.require("max_pulls", budget, lambda b: b >= least, rule)
    # Sums of counts this large round, so leave room for the error.
    return (budget * (1 - 1e-12 * (budget > 2.0**50))) // 1
