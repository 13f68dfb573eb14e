"""How much of the forecast run one output still needs, under each kind of boundary."""

from typing import NamedTuple

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem
from afe_jax._core.pytree import select
from afe_jax._core.sums import sums
from afe_jax.anytime import boundary as boundaries
from afe_jax.anytime import hinge, normal
from afe_jax.anytime.forecast import Needs
from afe_jax.anytime.state import Boundary, Martingale, Split

# Going past a hinge's horizon costs about ten times what stopping short of it does. So a round
# leaves a margin of this many standard deviations of its penalty, and this share of the remainder.
_DEVIATIONS, _REMAINDER_DOUBT = 2.0, 0.15
_MOST_MARGIN = 0.2  # of the room left. A last round may waste this, or the next share of it all.
_NEGLIGIBLE = 0.012
HINGE_APPROACH = 0.8  # of the room that any other round takes
_REFITS = 2
_CLEARANCE, _REMAINDER_CLEARANCE = 0.002, 0.03  # of each, so that a last round does not just miss
_BOLDEST = 1.5  # times the forecast's bet per sample


class Aim(NamedTuple):
    """One output's part of the forecast, and what would end its run."""

    weight: Array  # Λ*
    finish: Array  # the half-width
    side: Array  # the way in which a shift of the estimate would help


class Landing(NamedTuple):
    needed: Array  # the fraction x of the forecast run that would end this one
    weight: Array  # what a whole run would bet, at the rate that this takes
    room: Array  # the Ψ that the rest of the run may add; infinite without a horizon
    is_safe: Array  # whether one round may take all of that


class Position(NamedTuple):
    pulls: Array  # so far
    forecast_pulls: Array
    forecast_variance: Array  # Σ importanceᵢ²/countsᵢ
    spent: Array  # the cost so far, as a fraction of the forecast's
    landing: Landing
    boost: Array  # of every bet, cap and all, where only the bets' proportions matter


class Run(NamedTuple):
    """What all outputs share."""

    costs: Array
    pulls: Array
    active: Array
    counts: Array  # the forecast's
    is_cut: Array  # whether the budget will end it


class _Rest(NamedTuple):
    """A fraction x of the forecast run at rate r adds xr to Λ and xr²·variance/2 to Ψ, and divides
    the remainder by 1 + x/covered."""

    weight: Array
    variance: Array
    remainder: Array
    covered: Array
    finish: Array

    def solve(self, deficit: Array, rate: Array, net_rate: Array) -> Array:
        """The x at which the deficit, falling by `net_rate`, leaves room for the remainder."""
        a = net_rate / self.covered
        b = net_rate - deficit / self.covered - self.remainder * rate
        c = deficit + self.remainder * self.weight
        return (jnp.sqrt(jnp.maximum(b**2 + 4 * a * c, 0)) - b) / (2 * a)


def find_position(
    problem: Problem,
    run: Run,
    is_one_look: bool,
    has_hinge: bool,
    aim: Aim,
    needs: Needs,
    boundary: Boundary,
    martingale: Martingale,
    split: Split,
) -> Position:
    squares, inverse = needs.importance**2, jnp.where(run.active, 1 / run.counts, 0)
    weights = aim.weight * needs.reach * inverse  # bR
    charged = needs.deviation**2 * inverse / (1 - problem.noise.surcharge * weights)
    drawn, cost, forecast_pulls, forecast_cost, variance, charged_variance, lumps, covered = sums(
        run.pulls,
        run.costs * run.pulls,
        run.counts,
        run.costs * run.counts,
        squares * inverse,
        charged,
        charged * weights**2,
        split.contribution * jnp.where(run.active, jnp.maximum(run.pulls, 1) * inverse, 1),
    )
    spent = cost / forecast_cost
    rest = _Rest(martingale.weight, charged_variance, needs.remainder, covered, aim.finish)
    boost = jnp.float64(1)
    if is_one_look:
        # A large sample raises the forecast variance. Were later samples to weigh less for that,
        # they would never dilute it.
        as_before = 2 * martingale.penalty / (martingale.weight * charged_variance)
        boost = jnp.fmax(jnp.nan_to_num(as_before / aim.weight, posinf=1), 1)
        needed = _needed_for_one_look(problem, rest, boost * aim.weight, martingale, split, spent)
    else:
        penalty = martingale.penalty + (0 if martingale.guard is None else martingale.guard / 2)
        deficit = boundary.level + penalty - aim.finish * rest.weight - aim.side * martingale.gain
        net_rate = aim.weight * (aim.finish - aim.weight * charged_variance / 2)
        needed = rest.solve(deficit, aim.weight, net_rate)
    landing = Landing(needed, aim.weight, jnp.float64(jnp.inf), jnp.bool_(True))
    if has_hinge:
        # The greatest penalty of one sample, which is what makes a round's penalty uncertain.
        lump = (
            lumps / (2 * charged_variance * boundary.sharpness**2) * problem.noise.is_always_capped
        )
        left = jnp.where(run.is_cut, (problem.budget - drawn) / forecast_pulls, jnp.nan)
        hinged = _land_on_horizon(rest, aim.weight, boundary, martingale.penalty, lump, left)
        landing = select(boundaries.is_hinge(boundary), hinged, landing)
    return Position(drawn, forecast_pulls, variance, spent, landing, boost)


def _land_on_horizon(
    rest: _Rest, rate: Array, boundary: Boundary, penalty: Array, lump: Array, left: Array
) -> Landing:
    unsteady = _REMAINDER_CLEARANCE * jnp.minimum(rest.remainder, rest.finish / 4)
    rest = rest._replace(finish=(1 - _CLEARANCE) * rest.finish - unsteady)
    bound, room = boundaries.main_bound(boundary, penalty), boundary.horizon - penalty
    linear = jnp.maximum(rest.finish - rest.remainder, jnp.minimum(bound / rate, rest.finish))
    owed = jnp.maximum(bound - linear * rest.weight, 0)
    rise = boundary.sharpness**2 * hinge.tail(boundary.sharpness, -room)
    room = jnp.maximum(room, 0)

    doubt = _REMAINDER_DOUBT * (rest.finish - linear) * rest.weight
    margin = (
        _DEVIATIONS * jnp.sqrt(room * lump) + doubt * room / (room + doubt + 1e-300) + 0.01 * room
    )
    is_safe = (margin <= _NEGLIGIBLE * boundary.horizon) | (margin >= _MOST_MARGIN * room)
    spare = room - jnp.where(is_safe, jnp.minimum(margin, _MOST_MARGIN * room), margin / 2)
    # With too little room left, it is cheaper to go a little past the horizon.
    usable = jnp.maximum(spare, owed / (rise * (1 + owed)) + 1e-9)
    bound += jnp.maximum(usable - room, 0) * rise * (1 + owed / 2)

    boldest, deficit = _BOLDEST * rate, bound - rest.finish * rest.weight
    for _ in range(_REFITS):  # to the rate at which what is needed just fills the room
        needed = jnp.where(left > 0, left, rest.solve(deficit, rate, rate * rest.finish))
        root = jnp.sqrt(2 * usable / (rest.variance * rate**2 * jnp.maximum(needed, 1e-12)))
        rate = jnp.minimum(rate * root * jnp.sqrt(root), boldest)
    needed = jnp.where(left > 0, left, rest.solve(deficit, rate, rate * rest.finish))
    return Landing(needed, rate, usable, is_safe)


def _needed_for_one_look(
    problem: Problem, rest: _Rest, rate: Array, martingale: Martingale, split: Split, spent: Array
) -> Array:
    """Solve z²(V + x·rate²·variance) = finish²(Λ + x·rate)², less what the remainder takes."""
    assert martingale.guard is not None
    z, shrunk = normal.quantile(problem), rest.remainder * jnp.minimum(spent, 1)
    allowed = jnp.maximum((rest.finish / z) ** 2 - shrunk**2, (rest.finish / (2 * z)) ** 2)
    held, so_far = rest.weight / rate, (2 * martingale.penalty + martingale.guard) / rate**2
    half = rest.variance / (2 * allowed)
    needed = half - held + jnp.sqrt(jnp.maximum(half**2 - 2 * half * held + so_far / allowed, 0))
    too_wide = jnp.nan_to_num(normal.half_width(problem, martingale, split) / rest.finish, posinf=0)
    return jnp.maximum(needed, jnp.clip(too_wide - 1, 0, 1) * spent / 2)
