"""Random regions, and points that lie in them."""

import numpy as np

from afe_jax.bounds.region import Region


def region_of(anchor, low, high, axes=None, slab=(-np.inf, np.inf), **others):
    anchor, low, high = (np.asarray(x, float) for x in (anchor, low, high))
    axes = (high - low) * anchor.size**0.5 if axes is None else np.asarray(axes, float)
    others = {
        "fewest_samples": np.float64(1e9),
        "hints": None,
        "finish": np.float64(np.inf),
        **others,
    }
    slab_low, slab_high = np.array(slab, float)
    return Region(
        anchor=anchor,
        low=low,
        high=high,
        axes=axes,
        slab_low=slab_low,
        slab_high=slab_high,
        **others,
    )


def random_region(rng, anchor, size, slope, **others):
    """A box, an ellipsoid that cuts its corners and, most of the time, a slab that cuts both."""
    below, above, axes = size * rng.uniform(
        [[0.3], [0.3], [0.8]], [[1], [1], [1.6]], (3, slope.size)
    )
    width = np.linalg.norm(slope * axes) * rng.uniform(0.05, 0.3)
    slab = width * (rng.uniform(-0.5, 0.5) + np.array([-1, 1]))
    slab = slab if rng.random() < 0.8 else (-np.inf, np.inf)
    return region_of(anchor, anchor - below, anchor + above, axes, slab, **others)


def steps_in(rng, region, slope, count=20_000):
    """Steps from the anchor to points of the region and its slab, most of them on the boundary."""
    steps = rng.normal(size=(count, slope.size)) * region.axes
    steps = steps.clip(-region.below, region.above)
    steps /= np.maximum(np.linalg.norm(steps / region.axes, axis=1, keepdims=True), 1)
    linear = steps @ slope
    return steps[(region.slab_low <= linear) & (linear <= region.slab_high)]


def ends_of(found, region):
    """The range of f − f(anchor) that `low` and `high` give."""
    return np.fmax(region.slab_low + found.low, -np.inf), np.fmin(
        region.slab_high + found.high, np.inf
    )
