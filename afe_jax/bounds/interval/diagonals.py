"""Diagonal matrices that bound a quadratic form, for every matrix in a range."""

import jax.numpy as jnp

from afe_jax._numerics.arrays import Array
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.region import Region

_ROUNDING = 1e-9  # relative to a matrix's norm, far more than an eigenvalue's error
_POWER_STEPS = 3


def bound_by_diagonals(form: Range, region: Region) -> Array:
    """Shape (2, 2, n): two pairs (p, q), each with −diag(p) ⪯ Q ⪯ diag(q) for all Q in `form`.

    The first pair keeps Q's own diagonal, which suits the box. The second is a multiple of the
    ellipsoid's own form. Both hold only on the coordinates that can move.
    """
    axes = jnp.where(region.reach > 0, jnp.minimum(region.axes, 4 * region.reach), 0)
    identity = jnp.eye(axes.size)
    low, high = (end * jnp.outer(axes, axes) for end in form)
    middle, radius = (1 - identity) * (high + low) / 2, (1 - identity) * (high - low) / 2
    own = jnp.stack([-low.diagonal(), high.diagonal()]) + _gershgorin(radius)[None]

    rows = jnp.abs(middle).sum(axis=1) + 1e-280
    matrices = jnp.stack(
        [
            middle / jnp.outer(jnp.sqrt(rows), jnp.sqrt(rows)),
            identity * own[:1] - middle,
            identity * own[1:] + middle,
        ]
    )
    is_finite = jnp.isfinite(matrices).all()
    spectra = jnp.linalg.eigvalsh(jnp.where(is_finite, matrices, 0))
    margin = _ROUNDING * jnp.abs(spectra).sum(axis=1)
    least, most = spectra[:, 0] - margin, spectra[:, -1] + margin
    for_box = own + jnp.outer(jnp.stack([-least[0], most[0]]), rows)
    for_ellipsoid = jnp.broadcast_to(most[1:, None], own.shape)
    return jnp.where(
        is_finite, jnp.stack([for_box, for_ellipsoid]) / axes[None, None] ** 2, jnp.nan
    )


def _gershgorin(sizes: Array) -> Array:
    """Σ sizesᵢⱼ·|uᵢuⱼ| ≤ Σ (sizes·w)ᵢ/wᵢ·uᵢ² for any w > 0. The top eigenvector is the best w."""
    weights = jnp.ones(len(sizes))
    for _ in range(_POWER_STEPS):
        image = (sizes * weights[None]).sum(axis=1)
        weights = jnp.sqrt(weights * (image / (image.sum() + 1e-280) + 1e-6))
    return (sizes * weights[None]).sum(axis=1) / weights
