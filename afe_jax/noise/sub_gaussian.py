"""Noise of a known scale."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from afe_jax._inputs import checks
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.names import match_values
from afe_jax._numerics.arrays import Array, Flag, Numeric, outer, quadratic_form, square_root
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import Static, updated
from afe_jax.noise.base import KnownScale, Labels, Parameter
from afe_jax.noise.concentration import Evidence, Step, worst_scale

_GREATEST_HINGE_STEP = 0.6  # up to here, s²/(2 − 2s) ≥ −log(1 − eˢ(exp(s²/2) − 1))


class SubGaussian(KnownScale):
    """Noise with tails no heavier than a Gaussian's of standard deviation `scale`.

    That is, E exp(t(X − μ)) ≤ exp(t²·scale²/2) for all t. A scale of 0 means no noise.

    A sample's values may depend on each other in any way. If you know how, give `covariance` in
    place of `scale`, of shape (d, d) or (n, d, d): then E exp(t·(X − μ)) ≤ exp(tᵀ·covariance·t/2).
    """

    needs_squares = False
    allows_hinge = True
    covariance: Array | None = None

    def __init__(self, scale: Parameter = 1.0, *, covariance: Parameter | None = None) -> None:
        if covariance is not None:
            self.covariance = as_covariance(covariance)
            scale = self.covariance.diagonal(axis1=-2, axis2=-1) ** 0.5
        super().__init__(scale)
        self.keep_given(scale=scale, covariance=covariance)

    def is_valid(self) -> Flag:
        valid = super().is_valid()
        if self.covariance is not None:
            valid &= jnp.isfinite(square_root(self.covariance)).all()
        return valid

    def penalty(self, step: Step) -> Array:
        scale = self.projected_scale(step.weight)
        s = jnp.where(step.sharpness > 1, step.sharpness * scale, 0)
        return jnp.where(
            s <= _GREATEST_HINGE_STEP, step.batch.count * scale**2 / (2 - 2 * s), jnp.inf
        )

    def reach(self, slope: Array, anchor: Array, seen: Moments, evidence: Evidence) -> Array:
        return self.projected_scale(slope)

    def deviation(self, slope: Array, seen: Moments, level: Array, imagined: Numeric) -> Array:
        return self.projected_scale(slope)

    def projected_scale(self, direction: Array) -> Array:
        if self.covariance is not None:
            return jnp.sqrt(quadratic_form(self.covariance, direction))
        return worst_scale(direction, self.scale)

    def shaped(self, n: int, sample: Layout, labels: Labels = None) -> Self:
        if self.covariance is None:
            return super().shaped(n, sample, labels)
        shape = (n, sample.size, sample.size)
        if sample.is_scalar or self.covariance.shape not in (shape, shape[1:]):
            remedy = f"Give one of shape {shape[1:]}, or {shape} for a matrix for each arm."
            raise ValueError(
                f"covariance has shape {self.covariance.shape}, which does not fit mu's "
                f"{sample.describe((n,))}. "
                + ("For samples of one number, give scale." if sample.is_scalar else remedy)
            )
        given = vars(self).get("_given", Static({})).value.get("covariance", self.covariance)
        is_sorted = sample.was_sorted or np.ndim(given) > 2  # as it is once it has been shaped
        covariance = as_covariance(match_values("covariance", given, sample.names, is_sorted))
        covariance = np.zeros(shape) + covariance.reshape(-1, *shape[1:])
        scale = sample.unflatten(covariance.diagonal(axis1=1, axis2=2) ** 0.5)
        shaped = updated(self, covariance=covariance, scale=scale)
        vars(shaped).pop("_given", None)
        return shaped

    def in_units(self, unit: Array) -> Self:
        scaled = super().in_units(unit)
        if self.covariance is not None:
            scaled.covariance = self.covariance * outer(1 / unit, 1 / unit)
        return scaled


def as_covariance(covariance: Parameter, name: str = "covariance") -> Array:
    covariance = checks.as_array(name, covariance)
    if covariance.ndim not in (2, 3) or covariance.shape[-1] != covariance.shape[-2]:
        raise ValueError(
            f"{name} must have shape (d, d), or (n, d, d) for a matrix for each arm, but has "
            f"shape {covariance.shape}. For independent values, give np.diag(variances)."
        )
    if not checks.is_traced(covariance):
        scale = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
        scale = np.where(scale > 0, scale, 1e-150)
        correlation = covariance / scale[..., None] / scale[..., None, :]
        is_symmetric = np.allclose(correlation, correlation.swapaxes(-1, -2), rtol=0, atol=1e-9)
        if not is_symmetric or np.linalg.eigvalsh(correlation).min() < -1e-9:
            raise ValueError(
                f"{name} must be symmetric and positive semidefinite. Give a covariance matrix, "
                "such as np.cov(samples.T), and not its square root."
            )
    return covariance
