"""A study's arguments, from which its algorithm is built."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from afe_jax._inputs import checks, labels
from afe_jax._inputs.args import explaining, match_args
from afe_jax._inputs.arms import Names
from afe_jax._inputs.layout import Layout, check_size
from afe_jax._inputs.names import in_order
from afe_jax._inputs.objective import Function, as_args, bind
from afe_jax._inputs.prior import Prior, as_prior, by_item
from afe_jax._inputs.units import Units
from afe_jax._methods import Options, choose_method
from afe_jax._numerics.pytree import copy_arrays
from afe_jax._problem.algorithm import Algorithm
from afe_jax._problem.goal import Goal
from afe_jax._problem.problem import Problem
from afe_jax._problem.schedule import Schedule
from afe_jax.noise import Noise
from afe_jax.noise.base import as_noise, for_arms
from afe_jax.oracles.base import Labels, Oracle


class _Arms(Oracle):
    """Describes the arms, and is never drawn from."""

    def __init__(self, settings: "Settings") -> None:
        self.n, self.noise, self._layout = settings.n, settings.noise, settings.sample
        self._labels = None if settings.labels is None else Labels(settings.labels)
        self._prior = settings.prior
        if settings.sizes is not None:
            sizes = labels.match("sizes", settings.sizes, settings.labels, self.n)
            self.sizes = checks.as_per_arm("sizes", sizes, checks.positive, self.n)
            checks.require("sizes", self.sizes, lambda size: size % 1 == 0, "whole numbers")


@dataclass(frozen=True)
class Settings(Options):
    f: Function
    n: int
    sample: Layout
    noise: Noise
    labels: Any = None
    sizes: Any = None
    seed: int = 0
    prior: Prior | None = None
    has_rows: bool = False
    units: Units | None = None

    @property
    def names(self) -> Names | None:
        """Those that were given in place of n."""
        return None if self.labels is None or self.has_rows else Names(self.labels.tolist())

    def with_named_columns(self) -> Self:
        """With the frames in `args` and in the noise put in the order of a sample's columns."""
        sample = as_noise(self.noise).sample_layout(self.sample)
        args, sample = in_order("args", self.args, sample, self.n, is_free=True)
        noise, sample = as_noise(self.noise).with_named_columns(self.n, sample)
        return replace(self, args=args, noise=noise, sample=sample)

    def for_items(self, items: object, names: np.ndarray, predictions: Any, groups: Any) -> Self:
        """With each item an arm, and all that is given by item in the items' order."""
        sample = as_noise(self.noise).sample_layout(self.sample)
        predictions, sample = in_order("predictions", predictions, sample)
        settings = replace(self, sample=sample).with_named_columns()
        rows = labels.Rows.given_as("the items", items, names)
        noise = for_arms(settings.noise, self.n, sample, rows)
        return replace(
            settings,
            noise=noise,
            prior=as_prior(predictions, groups, sample, noise.flat(self.n, sample).limits(), rows),
            args=by_item("args", settings.args, rows, whole=True),
            costs=by_item("costs", self.costs, rows),
            allocation=by_item("allocation", self.allocation, rows),
        )

    def bound(self, sizes: object = None) -> Self:
        """With f traced, and `args` as arrays that the user's later changes do not reach."""
        check_size(self.n, self.sample)
        args = copy_arrays(as_args(match_args(self.args, self.labels, self.n, sizes)))
        with explaining(args, self.labels, self.n):
            return replace(self, f=bind(self.f, self.n, args, self.sample), args=args)

    def posed(self) -> tuple[Problem, Goal, Schedule]:
        return self.pose(self.f, _Arms(self), True, False, self.units)

    def algorithm(self, posed: tuple[Problem, Goal, Schedule] | None = None) -> Algorithm:
        key = jax.random.key(self.seed % 2**63, impl=checks.KEY_IMPL)
        rows = {"is_raw": self.has_rows, "may_miss": self.has_rows}
        problem, goal, schedule = posed or self.posed()
        return choose_method(self.method, problem, goal, schedule, key, side=self.side, **rows)
