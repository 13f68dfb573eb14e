"""What the normal guarantees for arms and for items share: docs/theory/derivation.md, section 9."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array, Numeric, times
from afe_jax._numerics.quantile import z_score

SIDES = np.array([-1.0, 1.0])
WIDER = 3  # draws about a point where f is flat, as a run must not stop just short of a slope
_LOOKS = 10  # so many looks share half of δ
_MOST_BEND = 0.15  # of the way to an end, by which f may leave its tangent with no caveat
_MOST_GAP = 0.3  # of a standard error, likewise, for the root mean square over the draws


def z_at(tail: Numeric, look: Array | None = None) -> Array:
    """For a single look, or for the given one of an endless series that share `tail`."""
    share = 1 if look is None else _LOOKS / ((_LOOKS + look - 1.0) * (_LOOKS + look))
    return z_score(share * tail)


class Law(NamedTuple):
    """μ is `center` plus each arm's `root` times unit normals, but never outside `box`."""

    center: Array  # μ
    root: Array  # (n, d, m)
    box: tuple[Array, Array] | None = None

    def move(self, units: Array) -> Array:
        return (self.root * units[:, None]).sum(axis=2).reshape(self.center.shape)

    def in_units(self, slope: Array) -> Array:
        return times(self.root, slope.reshape(len(self.root), -1, 1)).sum(axis=1)

    def follow(
        self, f: Objective, heading: Array, estimate: Array, errors: Array, z: Array, gaps: Array
    ) -> tuple[jax.Array, ...]:
        """Bend the tangent's two standard `errors` as f bends, down `heading` and up it.

        `gaps` are between f and its tangent, at draws from the law. The results are the estimate,
        the errors, the values at which f levels off, and whether the approximation is in doubt.
        """
        (value, slope), units = f.value_and_gradient(self.center), self.in_units(heading)
        deviation, z = jnp.linalg.norm(units), jnp.maximum(z, 1)
        units, reach = times(units, 1 / deviation), jnp.fmin(z * errors, jnp.inf)

        def probe(side: Array, distance: Array) -> tuple[Array, ...]:
            point = self.center + (step := side * distance * self.move(units))
            if self.box is not None:  # a mean slows near its range's edge, as its variance shrinks
                edge = jnp.where(step > 0, self.box[1], self.box[0])
                share = jnp.tanh(jnp.abs(times(step, 1 / (edge - self.center))))
                point = jnp.where(share == 1, edge, self.center + share * (edge - self.center))
            there, ahead = f.value_and_gradient(point)
            is_stopped = self.box is not None and (point == edge) & (side * ahead * step > 0)
            ahead = self.in_units(jnp.where(is_stopped, 0, ahead))
            bend = side * (there - value - times(slope, point - self.center).sum())
            return there, bend, jnp.linalg.norm(ahead), (ahead * units).sum()

        # The tangent gets to each end at `whole`, which is too far if it is nearly level.
        whole = jnp.clip(times(reach, 1 / deviation), z, 100 * z)
        near = jnp.minimum(whole, 1.3 * z)
        distances = jnp.stack([near, whole, 4 * near, 1000 * near])
        values, bends, steepness, onward = jax.vmap(jax.vmap(probe), (None, 0))(SIDES, distances)
        # An end moves in only as far as f flattens in all directions, and not at a ridge.
        shorter = jnp.fmin(jnp.maximum(reach + bends[1], reach * steepness[1] / deviation), reach)
        is_ridge = onward[1] < steepness[1] / 5
        bent = jnp.where(bends[0] > 0, reach + bends[0], jnp.where(is_ridge, reach, shorter))
        # Where f is flat, the width rests on the value, and a run would stop on a lucky one.
        bent = jnp.where(slope.any(), bent, jnp.fmax(reach + z * gaps.std(), bends[0]))
        # f's extreme on the way is a limit, after all that its slope there could add.
        rises, extremes = SIDES[None] * values, jnp.stack([jnp.nanmin(values), jnp.nanmax(values)])
        is_extreme = (values == extremes[None]) & (jnp.ptp(extremes) > 0) & (reach.sum() < jnp.inf)
        limits = jnp.where(is_extreme, rises + distances[-1:] * steepness, jnp.inf)
        limits = SIDES * jnp.fmin(limits, jnp.inf).min(axis=0)
        estimate, rounding = jnp.clip(estimate, *limits), 1e-12 * jnp.abs(value)
        # Where f bends much, an estimate that rests on tangents may be far from f of the means.
        is_bent = ~(jnp.abs(bends[0]) <= _MOST_BEND * reach + rounding).all()
        bent = jnp.where(is_bent, jnp.fmax(bent, rises[0] - SIDES * estimate), bent)
        is_smooth = jnp.sqrt(jnp.mean(gaps**2)) <= _MOST_GAP * errors.mean() + rounding
        return estimate, bent / z, limits, is_bent | ~is_smooth
