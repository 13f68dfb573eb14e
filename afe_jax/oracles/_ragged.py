"""Per-arm statistics of a ragged batch, drawn in chunks of fixed size.

Samples are laid out in tiles, each of one arm, so that most of the reduction is a dense sum.
Wide tiles take as much as fills whole chunks; single samples take the rest, so little is padding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from afe_jax._core.arrays import Array, along, outer
from afe_jax._core.layout import SCALAR, Layout
from afe_jax.oracles.base import Batch

# (arm of shape (tiles, 1), place in that arm's batch of shape (tiles, width)) -> flat samples
Sampler = Callable[[Array, Array], Array]

_TILE_WIDTH = 256
_NARROW_CHUNK = 256


class _Sums(NamedTuple):
    """Sums about each arm's first tile mean, so that a large mean does not cancel the variance."""

    shift: jax.Array
    first: jax.Array
    second: jax.Array
    minimum: jax.Array
    maximum: jax.Array


def draw_ragged(sampler: Sampler, counts: Array, chunk_size: int, layout: Layout = SCALAR) -> Batch:
    counts = jnp.asarray(counts).astype(int)
    zeros = jnp.zeros(counts.shape + layout.shape)
    sums = _Sums(
        zeros, zeros, jnp.zeros(zeros.shape + layout.shape), zeros + jnp.inf, zeros - jnp.inf
    )

    width = min(_TILE_WIDTH, chunk_size)
    per_chunk = chunk_size // width
    ends = jnp.cumsum(counts // width)
    wide_tiles = jnp.diff(jnp.minimum(ends, ends[-1] // per_chunk * per_chunk), prepend=0)
    done = wide_tiles * width
    sums = _add_tiles(sampler, sums, jnp.zeros_like(done), wide_tiles, width, per_chunk)
    sums = _add_tiles(sampler, sums, done, counts - done, 1, min(_NARROW_CHUNK, chunk_size))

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
        arm = jnp.searchsorted(ends, tile, side="right", method=_search_method(n))
        start = done[arm] + (tile - (ends - tiles)[arm]) * width
        samples = sampler(arm[:, None], start[:, None] + jnp.arange(width)[None, :])

        mean = samples.mean(axis=1)
        squares = _sum_products(samples - mean[:, None])
        target = jnp.where(real, arm, n)  # out of range, so dropped
        shift = sums.shift.at[jnp.where(start == 0, target, n)].set(mean, mode="drop")
        offset = mean - shift[arm]
        return _Sums(
            shift,
            sums.first.at[target].add(width * offset, mode="drop"),
            sums.second.at[target].add(squares + width * outer(offset, offset), mode="drop"),
            sums.minimum.at[target].min(samples.min(axis=1), mode="drop"),
            sums.maximum.at[target].max(samples.max(axis=1), mode="drop"),
        )

    return jax.lax.fori_loop(0, -(-ends[-1] // per_chunk), add_chunk, sums)


def _sum_products(deviations: Array) -> Array:
    if deviations.ndim == 2:
        return jnp.sum(deviations**2, axis=1)
    return jnp.einsum("twi,twj->tij", deviations, deviations, precision="highest")


def _search_method(n: int) -> Any:
    return "compare_all" if n <= 128 else "scan"
