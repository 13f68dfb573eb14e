"""Bounds on f − f(anchor) that are sums over the coordinates, and their extremes over a region."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from afe_jax._numerics.arrays import Array, times
from afe_jax._numerics.sums import sums
from afe_jax.bounds.interval.arithmetic import Range
from afe_jax.bounds.region import Region, Remainder, from_heights

_ROUNDING = 1e-9  # relative to a matrix's norm, far more than an eigenvalue's error
_POWER_STEPS = 3


class Envelope(NamedTuple):
    """On each piece, start ≤ dᵢ ≤ end, the term level + (slopeᵢ + tilt)·dᵢ + bend·dᵢ².

    Each field has shape (2, pieces, n): first for a bound on the fall of f, then on its rise. For
    the fall, slopeᵢ has the other sign.
    """

    start: Array
    end: Array
    level: Array
    tilt: Array
    bend: Array


def from_cells(edges: Array, gradients: Range, slope: Array) -> Envelope:
    """For a separable f, integrate each partial derivative's range outward from the anchor.

    `edges` has shape (2, cells + 1, n), and holds offsets down from the anchor and then up.
    """
    inner, outer = edges[:, :-1], edges[:, 1:]
    least, most = (end - slope[None, None] for end in gradients)
    upward = jnp.array([False, True])[:, None, None]
    tilt = jnp.stack([-jnp.where(upward, least, most), jnp.where(upward, most, least)])
    tilt = jnp.where((inner == outer)[None], 0, tilt)
    gains = tilt * (outer - inner)[None]
    level = jnp.cumsum(gains, axis=2) - gains - tilt * inner[None]
    ends = jnp.minimum(inner, outer)[None], jnp.maximum(inner, outer)[None]
    fields = jnp.broadcast_arrays(*ends, level, tilt, 0.0)
    return Envelope(*(x.reshape(2, -1, slope.size) for x in fields))


def from_quadratic(region: Region, gradient: Range, bend: Array, slope: Array) -> Envelope:
    """For g·d + dᵀQd, with g in `gradient` and −diag(bend[0]) ⪯ Q ⪯ diag(bend[1])."""
    least, most, zeros = gradient.lo - slope, gradient.hi - slope, jnp.zeros_like(slope)
    tilt = jnp.stack([-jnp.stack([most, least]), jnp.stack([least, most])])
    moves = (region.reach > 0)[None, None]
    start, end = jnp.stack([-region.below, zeros])[None], jnp.stack([zeros, region.above])[None]
    terms = (jnp.where(moves, x, 0) for x in (tilt, bend[:, None]))
    return Envelope(*jnp.broadcast_arrays(start, end, 0.0, *terms))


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


def extremes(envelope: Envelope, region: Region, slope: Array, value: Array) -> Remainder:
    """What the envelope proves, if f(anchor) is `value`."""

    def height(side: Envelope, tilt: Array) -> Array:
        return _greatest(side._replace(tilt=side.tilt + tilt[None]), region)

    zeros = jnp.zeros_like(slope)
    tilts = jnp.stack([jnp.stack([zeros, -slope]), jnp.stack([zeros, slope])])
    found = jax.vmap(jax.vmap(height, (None, 0)))(envelope, tilts)
    at_ends = (_term(envelope, d) for d in (envelope.start, envelope.end))
    contribution = _inf_for_nan(jnp.maximum(*at_ends)).max(axis=1).sum(axis=0)
    return from_heights(value, found.T.ravel(), contribution)


def _term(envelope: Envelope, d: Array) -> Array:
    return envelope.level + d * (envelope.tilt + envelope.bend * d)


def _inf_for_nan(x: Array) -> Array:
    """On CPU, XLA's maximum along an axis may skip a NaN."""
    return jnp.where(jnp.isnan(x), jnp.inf, x)


def _greatest(side: Envelope, region: Region) -> Array:
    """An upper bound on the sum of the terms over the region.

    For any price ≥ 0, adding price·(1 − Σ(dᵢ/axesᵢ)²) and dropping the ellipsoid gives a bound,
    and splits the problem by coordinate. That bound is convex in the price and never below it, so
    the best price is found by bisection.
    """
    cost = jnp.where(region.axes > 0, 1 / region.axes, 0)[None] ** 2

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cheap, dear, best = carry
        price = jnp.where(dear < jnp.inf, (cheap + dear) / 2, 0)
        net = side._replace(bend=side.bend - times(price, cost))
        far_end = jnp.where(net.tilt + net.bend * (net.start + net.end) > 0, net.end, net.start)
        d = jnp.where(net.bend < 0, jnp.clip(net.tilt / net.bend / -2, net.start, net.end), far_end)
        terms = _inf_for_nan(_term(net, d))
        top = terms.max(axis=0)
        gain, norm = sums(top, jnp.where(terms == top[None], cost * d * d, 0).max(axis=0))
        best = jnp.fmin(best, price + gain)
        is_outside = norm > 1
        dear = jnp.fmin(jnp.where(is_outside, dear, price), best)
        return jnp.where(is_outside, price, cheap), dear, best

    start = (jnp.float64(0), jnp.float64(jnp.inf), jnp.float64(jnp.inf))
    return jax.lax.fori_loop(0, 9 + int(math.log2(region.axes.size)), step, start)[2]
