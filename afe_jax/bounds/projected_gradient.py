"""The default bounds: local search for the extrema over the box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from optax.projections import projection_box

from afe_jax._inputs import checks
from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.pytree import jit_arrays
from afe_jax.bounds import poles
from afe_jax.bounds.base import Bounds, unbounded_where_nan
from afe_jax.bounds.quadratic import quadratic_remainder
from afe_jax.bounds.ratio import ratio_remainder
from afe_jax.bounds.region import Region, Remainder
from afe_jax.bounds.remainder_search import first_hints, quasi_random, search_remainder
from afe_jax.bounds.step_rules import sign_steps, take_step

# y -> (the height to maximise, a scalar or one per coordinate; its gradient)
ValueAndGradient = Callable[[Array], tuple[Array, Array]]
_Search = tuple[Array, optax.OptState, Array]  # a place in the unit cube, and the best height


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
        optimizer: any optax optimizer. It takes the steps of `gradient_range`. In `afe.estimate` it
            runs beside the default rule, and can only widen the range. Gradients keep f's units,
            so one that is free of scale suits best, such as `optax.adam(0.3)`.

    >>> import jax.numpy as jnp
    >>> least, most = ProjectedGradient().gradient_range(lambda y: jnp.sin(y[0]), [-1.0], [2.0])
    >>> round(float(least[0]), 4), round(float(most[0]), 4)
    (-0.4161, 1.0)
    """

    static = (
        "starts", "steps", "chunk_size", "separable", "remainder_starts", "remainder_steps",
        "optimizer",
    )  # fmt: skip
    optimizer: optax.GradientTransformation | None = None

    def __init__(
        self,
        *,
        starts: int = 8,
        steps: int = 32,
        chunk_size: int = 16,
        separable: bool | None = None,
        remainder_starts: int = 3,
        remainder_steps: int = 6,
        optimizer: optax.GradientTransformation | None = None,
    ) -> None:
        self.starts = checks.as_count("starts", starts)
        self.steps = checks.as_count("steps", steps)
        self.chunk_size = checks.as_count("chunk_size", chunk_size)
        self.separable = None if separable is None else bool(separable)
        self.remainder_starts = checks.as_count("remainder_starts", remainder_starts, least=2)
        self.remainder_steps = checks.as_count("remainder_steps", remainder_steps, least=3)
        if optimizer is not None:
            if not isinstance(optimizer, optax.GradientTransformation):
                raise TypeError(
                    f"optimizer must be one such as optax.adam(0.3), but got {optimizer!r:.80}."
                )
            self.optimizer = optimizer

    @jit_arrays
    def _over_box(self, f: Objective, low: Array, high: Array) -> tuple[Array, Array]:
        if f.structure.affine:
            gradient = f.gradient(jnp.zeros(f.size))
            return unbounded_where_nan(gradient, gradient)

        def extremes(probe: Array, pick: Callable[[Array], Array]) -> Array:
            """The min and max of `pick(∇f)`, whose gradient is the Hessian times `probe`."""

            def signed(sign: Array) -> Array:
                def function(y: Array) -> tuple[Array, Array]:
                    gradient, pull_back = jax.vjp(f.gradient, y)
                    return sign * pick(gradient), sign * pull_back(probe)[0]

                return sign * self.maximize(function, low, high)

            return jax.vmap(signed)(jnp.array([-1.0, 1.0]))

        if self.is_separable(f):
            least, most = extremes(jnp.ones(f.size), lambda gradient: gradient)
        else:
            least, most = jax.lax.map(
                lambda i: extremes((jnp.arange(f.size) == i).astype(float), lambda g: g[i]),
                jnp.arange(f.size),
                batch_size=min(self.chunk_size, f.size),
            ).T
        has_pole = poles.may_lie_in_box(f, low, high, _starting_points(self.starts + 2, f.size)[1:])
        return unbounded_where_nan(jnp.where(has_pole, jnp.nan, least), most)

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
        effort = self.remainder_starts, self.remainder_steps
        return search_remainder(f, region, slope, *effort, self.optimizer)

    def is_separable(self, f: Objective) -> bool:
        return f.structure.separable if self.separable is None else self.separable

    def maximize(self, function: ValueAndGradient, low: Array, high: Array) -> Array:
        """The greatest height seen on ascents from all starts; infinite if any height was NaN.

        Steps are shares of the box's sides, so by default no scale matters.
        """
        side, rule = high - low, self.optimizer or sign_steps(0.5 / self.starts)

        def at(place: Array) -> tuple[Array, Array]:
            return function(jnp.where(place < 1, jnp.clip(low + place * side, low, high), high))

        def total_at(place: Array) -> Array:
            return at(place)[0].sum()

        def step(_: int, carry: _Search) -> _Search:
            place, state, best = carry
            height, slope = at(place)
            move, state = take_step(rule, state, place, height.sum(), slope * side, total_at)
            return projection_box(place + move, 0, 1), state, jnp.maximum(best, height)

        def search(start: Array) -> Array:
            floor = jnp.full(jax.eval_shape(function, low)[0].shape, -jnp.inf, float)
            return jax.lax.fori_loop(0, self.steps, step, (start, rule.init(start), floor))[2]

        heights = jax.vmap(search)(_starting_points(self.starts, low.size))
        return jnp.where(jnp.isnan(heights), jnp.inf, heights).max(axis=0)  # max may drop a NaN


def _starting_points(count: int, n: int) -> Array:
    """The centre, two opposite corners and a Latin hypercube, in the unit cube."""
    fixed = jnp.broadcast_to(jnp.array([0.5, 0.0, 1.0])[:count, None], (min(count, 3), n))
    if count <= 3:
        return fixed
    cells = jnp.argsort(quasi_random(count - 3, n), axis=0)
    return jnp.concatenate([fixed, (cells + 0.5) / (count - 3)])
