"""Turns the martingale's sums into a bound on |M|, and so into the linear part's width."""

import jax.numpy as jnp

from afe_jax._core.arrays import Array
from afe_jax._core.problem import Problem
from afe_jax.anytime.state import Martingale

REGION_SHARE = 1 / 20  # δ₂/δ


def needs_region(problem: Problem) -> bool:
    return not problem.f.structure.affine or problem.noise.needs_region


def linear_level(problem: Problem) -> Array:
    """ℓ₁ = log(2k/δ₁). An affine f with known noise needs no region, so δ₁ is all of δ."""
    delta = problem.delta * (1 - REGION_SHARE * needs_region(problem))
    return jnp.log(2 * problem.f.outputs.size / delta)


def half_width(problem: Problem, martingale: Martingale) -> Array:
    return (linear_level(problem) + martingale.penalty) / martingale.weight
