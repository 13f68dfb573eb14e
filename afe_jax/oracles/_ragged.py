"""Per-arm statistics of a ragged batch, drawn in chunks of fixed size.

Samples are laid out in tiles, each of one arm, so that most of the reduction is a dense sum.
Wide tiles take as much as fills whole chunks; single samples take the rest, so little is padding.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from afe_jax._inputs.layout import SCALAR, Layout
from afe_jax._numerics.arrays import Array, along, outer
from afe_jax._numerics.sums import add_at
from afe_jax.oracles.base import Batch

# (arm of shape (tiles, 1), place in that arm's batch of shape (tiles, width)) -> flat samples
Sampler = Callable[[Array, Array], Array]

_TILE_WIDTH = 256
# The most samples at once in wide tiles, and singly. A CPU pays for padding and for leaving its
# cache, and a GPU for each trip round the loop.
_CPU_CHUNKS, _GPU_CHUNKS = (4096, 256), (65536, 2048)


class _Sums(NamedTuple):
    """Sums about each arm's first tile mean, so that a large mean does not cancel the variance."""

    shift: jax.Array
    first: jax.Array
    second: jax.Array
    minimum: jax.Array
    maximum: jax.Array


def draw_ragged(
    sampler: Sampler, counts: Array, chunk_size: int | None, layout: Layout = SCALAR
) -> Batch:
    """`chunk_size` is the most samples at once; by default, what suits the platform."""

    def in_chunks(wide: int, narrow: int) -> Callable[[Array], Batch]:
        wide = chunk_size or wide
        return lambda counts: _draw(sampler, counts, wide, min(narrow, wide), layout)

    return jax.lax.platform_dependent(
        jnp.asarray(counts).astype(int),
        cpu=in_chunks(*_CPU_CHUNKS),
        default=in_chunks(*_GPU_CHUNKS),
    )


def _draw(sampler: Sampler, counts: Array, wide: int, narrow: int, layout: Layout) -> Batch:
    zeros = jnp.zeros(counts.shape + layout.shape)
    sums = _Sums(
        zeros, zeros, jnp.zeros(zeros.shape + layout.shape), zeros + jnp.inf, zeros - jnp.inf
    )

    width = min(_TILE_WIDTH, wide)
    per_chunk = wide // width
    ends = jnp.cumsum(counts // width)
    wide_tiles = jnp.diff(jnp.minimum(ends, ends[-1] // per_chunk * per_chunk), prepend=0)
    done = wide_tiles * width
    sums = _add_tiles(sampler, sums, jnp.zeros_like(done), wide_tiles, width, per_chunk)
    sums = _add_tiles(sampler, sums, done, counts - done, 1, narrow)

    excess = sums.first / along(jnp.maximum(counts, 1), zeros)
    products = sums.second - outer(excess, sums.first)
    return Batch(
        mean=layout.unflatten(jnp.clip(sums.shift + excess, sums.minimum, sums.maximum)),
        sum_squares=jnp.maximum(products, 0) if layout.is_scalar else products,
        minimum=layout.unflatten(sums.minimum),
        maximum=layout.unflatten(sums.maximum),
    )


def _add_tiles(
    sampler: Sampler, sums: _Sums, done: Array, tiles: Array, width: int, per_chunk: int
) -> _Sums:
    """Add `tiles[i]` tiles of arm i, from its sample `done[i]` on."""
    n, ends = tiles.size, jnp.cumsum(tiles)

    def add_chunk(chunk: Array, sums: _Sums) -> _Sums:
        tile = chunk * per_chunk + jnp.arange(per_chunk)
        real = tile < ends[-1]
        # Padding repeats the last real tile, so it touches nothing that was not asked for.
        tile = jnp.minimum(tile, ends[-1] - 1)
        arm = _find_arm(ends, tile)
        start = done[arm] + (tile - (ends - tiles)[arm]) * width
        samples = sampler(arm[:, None], start[:, None] + jnp.arange(width)[None, :])

        mean = samples.mean(axis=1)
        squares = _sum_products(samples - mean[:, None])
        target = jnp.where(real, arm, n)  # out of range, so dropped
        shift = sums.shift.at[jnp.where(start == 0, target, n)].set(mean, mode="drop")
        offset = mean - shift[arm]
        terms = width * offset, squares + width * outer(offset, offset)
        return _Sums(
            shift,
            *add_at((sums.first, sums.second), target, terms),
            sums.minimum.at[target].min(samples.min(axis=1), mode="drop"),
            sums.maximum.at[target].max(samples.max(axis=1), mode="drop"),
        )

    return jax.lax.fori_loop(0, -(-ends[-1] // per_chunk), add_chunk, sums)


def _sum_products(deviations: Array) -> Array:
    if deviations.ndim == 2:
        return jnp.sum(deviations**2, axis=1)
    return jnp.einsum("twi,twj->tij", deviations, deviations, precision="highest")


def _find_arm(ends: Array, tile: Array) -> Array:
    """Comparing with every end suits a CPU. For an A100 it did not compile in ten minutes."""
    search = partial(jnp.searchsorted, ends, tile, side="right")
    return jax.lax.platform_dependent(
        cpu=partial(search, method="compare_all" if ends.size <= 128 else "scan"),
        default=partial(search, method="scan_unrolled"),
    )
