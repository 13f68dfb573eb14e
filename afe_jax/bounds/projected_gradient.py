"""The default bounds: local search for the extrema over the box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from optax.projections import projection_box

from afe_jax._core import checks
from afe_jax._core.arrays import Array
from afe_jax._core.objective import Function, Objective
from afe_jax._core.pytree import jit_arrays
from afe_jax.bounds import poles
from afe_jax.bounds.base import Bounds, as_box, unbounded_where_nan
from afe_jax.bounds.quadratic import quadratic_remainder
from afe_jax.bounds.ratio import ratio_remainder
from afe_jax.bounds.region import Region, Remainder
from afe_jax.bounds.remainder_search import first_hints, scatter, search_remainder

# y -> (the height to maximise, a scalar or one per coordinate; its gradient)
Landscape = Callable[[Array], tuple[Array, Array]]


class ProjectedGradient(Bounds):
    """Finds extrema by projected-gradient search from several starts. Needs nothing but f.

    A local search can miss a narrow extremum, so its result is not `certified`. An affine f needs
    no search. In the anytime algorithm, neither does a sum of squares or a ratio of affine
    functions: they are bounded in closed form, and certified.

    Args:
        starts, steps: of each of the 2n searches of `gradient_range`, which the paper's
            algorithms use. A step is one Hessian-vector product.
        chunk_size: how many of those searches run at once.
        separable: True declares f = Σ fᵢ(μᵢ), which makes them one O(n) search. By default
            this is detected.
        remainder_starts, remainder_steps: of the search in `afe.estimate` and
            `afe.threshold`. One more start is where the last round ended. A step is one gradient.

    >>> import jax.numpy as jnp
    >>> least, most = ProjectedGradient().gradient_range(lambda y: jnp.sin(y[0]), [-1.0], [2.0])
    >>> round(float(least[0]), 4), round(float(most[0]), 4)
    (-0.4161, 1.0)
    """

    static = ("starts", "steps", "chunk_size", "separable", "remainder_starts", "remainder_steps")

    def __init__(
        self,
        *,
        starts: int = 8,
        steps: int = 32,
        chunk_size: int = 16,
        separable: bool | None = None,
        remainder_starts: int = 3,
        remainder_steps: int = 6,
    ) -> None:
        self.starts = checks.as_count("starts", starts)
        self.steps = checks.as_count("steps", steps)
        self.chunk_size = checks.as_count("chunk_size", chunk_size)
        self.separable = None if separable is None else bool(separable)
        self.remainder_starts = checks.as_count("remainder_starts", remainder_starts, least=2)
        self.remainder_steps = checks.as_count("remainder_steps", remainder_steps, least=3)

    def gradient_range(self, f: Function, low: Any, high: Any, *args: Any) -> tuple[Array, Array]:
        return _gradient_range(self, *as_box(f, low, high, args))

    def proves(self, f: Objective) -> bool:
        """Only what was read from f's jaxpr counts, and never a declared `separable`."""
        found = f.structure
        return found.ratio or (found.quadratic and found.separable and self.is_separable(f))

    def start_hints(self, f: Objective) -> Array | None:
        return None if self.proves(f) else first_hints(f.size)

    def remainder(self, f: Objective, region: Region, slope: Array) -> Remainder:
        if f.structure.ratio:
            return ratio_remainder(f, region, slope)
        if self.proves(f):
            return quadratic_remainder(f, region, slope)
        return search_remainder(f, region, slope, self.remainder_starts, self.remainder_steps)

    def is_separable(self, f: Objective) -> bool:
        return f.structure.separable if self.separable is None else self.separable

    def maximize(self, landscape: Landscape, low: Array, high: Array) -> Array:
        """The greatest height seen on climbs from all starts; infinite if any height was NaN.

        Each coordinate steps by a share of its own side of the box, halved when its slope
        changes sign. So the scales of f and of the box do not matter.
        """
        n, side = low.size, high - low

        def climb(start: Array) -> Array:
            def step(carry: tuple[Array, Array, Array], _: None) -> Any:
                y, stride, heading = carry
                height, slope = landscape(y)
                turn = jnp.sign(jnp.nan_to_num(slope))
                stride = jnp.where(turn * heading < 0, stride / 2, jnp.minimum(stride * 1.2, 0.25))
                y = projection_box(y + turn * stride * side, low, high)
                return (y, stride, turn), height

            def best_so_far(carry: Any, _: None) -> Any:
                walker, height = step(carry[0], None)
                return (walker, jnp.maximum(carry[1], height)), None

            y = projection_box(low + start * side, low, high)
            floor = jnp.full(jax.eval_shape(landscape, y)[0].shape, -jnp.inf, float)
            walker = (y, jnp.full(n, 0.5 / self.starts, float), jnp.zeros(n))
            return jax.lax.scan(best_so_far, (walker, floor), length=self.steps)[0][1]

        heights = jax.vmap(climb)(_starting_points(self.starts, n))
        return jnp.where(jnp.isnan(heights), jnp.inf, heights).max(axis=0)  # max may drop a NaN


def _starting_points(count: int, n: int) -> Array:
    """The centre, two opposite corners and a Latin hypercube, in the unit cube."""
    fixed = jnp.broadcast_to(jnp.array([0.5, 0.0, 1.0])[:count, None], (min(count, 3), n))
    if count <= 3:
        return fixed
    cells = jnp.argsort(scatter(count - 3, n), axis=0)
    return jnp.concatenate([fixed, (cells + 0.5) / (count - 3)])


@jit_arrays
def _gradient_range(
    search: ProjectedGradient, f: Objective, low: Array, high: Array
) -> tuple[Array, Array]:
    if f.structure.affine:
        gradient = f.gradient(jnp.zeros(f.size))
        return unbounded_where_nan(gradient, gradient)

    def extremes(probe: Array, pick: Callable[[Array], Array]) -> Array:
        """The min and max of `pick(∇f)`, which climbs along the Hessian times `probe`."""

        def signed(sign: Array) -> Array:
            def landscape(y: Array) -> tuple[Array, Array]:
                gradient, pull_back = jax.vjp(f.gradient, y)
                return sign * pick(gradient), sign * pull_back(probe)[0]

            return sign * search.maximize(landscape, low, high)

        return jax.vmap(signed)(jnp.array([-1.0, 1.0]))

    if search.is_separable(f):
        least, most = extremes(jnp.ones(f.size), lambda gradient: gradient)
    else:
        least, most = jax.lax.map(
            lambda i: extremes((jnp.arange(f.size) == i).astype(float), lambda g: g[i]),
            jnp.arange(f.size),
            batch_size=min(search.chunk_size, f.size),
        ).T
    has_pole = poles.may_lie_in_box(f, low, high, _starting_points(search.starts + 2, f.size)[1:])
    return unbounded_where_nan(jnp.where(has_pole, jnp.nan, least), most)
