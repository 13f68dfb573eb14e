"""The protocol that turns a vector of counts into per-arm batch statistics."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from afe_jax._caveats import Caveat
from afe_jax._inputs.labels import index_of
from afe_jax._inputs.layout import Layout
from afe_jax._inputs.prior import Prior
from afe_jax._jaxpr.traced import behaviour, is_built_in
from afe_jax._numerics import samplers
from afe_jax._numerics.arrays import Array, Numeric
from afe_jax._numerics.pytree import Node, record, updated
from afe_jax.noise import Noise
from afe_jax.oracles._randomness import trace_sampler


@record
class Batch:
    """Statistics of one batch. Entries for a count of 0 are ignored.

    Attributes:
        mean: each arm's sample mean, shaped like μ.
        sum_squares: Σ(x − mean)² over each arm's samples. Optional under `SubGaussian` noise. For
            samples of d values it is Σ(x − mean)(x − mean)ᵀ, of shape (n, d, d), with the values
            in the order of `jax.tree.leaves`. Shaped like μ it is valid too, but loses the pairing.
        minimum, maximum: optional, shaped like μ; they let a run catch one sample outside a
            `Bounded` range.
    """

    mean: Any
    sum_squares: Any = None
    minimum: Any = None
    maximum: Any = None


class Oracle(Node):
    """A source of samples. Subclass it, set `n` and `noise`, and write `draw`.

    A subclass is a pytree of its attributes, so its arrays are traced and can be vmapped over.

    Attributes:
        n: the number of arms.
        noise: what is assumed of one sample.
        pull_limit: the most samples that a run draws when it is given no `max_pulls`.
        independent: False if the arms' samples depend on each other, which voids `certified`.
        sizes: the rows per arm of the built-in finite oracles, else None.
    """

    static: ClassVar[tuple[str, ...]] = ("n", "independent", "_layout", "_labels", "_caveat")

    n: int
    noise: Any
    pull_limit: float = math.inf
    independent: bool = True
    sizes: Array | None = None
    _layout: Layout | None = None
    _labels: "Labels | None" = None
    _prior: Prior | None = None
    _caveat = Caveat(0)  # what `as_of_now` found in doubt
    _scaled: ClassVar[tuple[str, ...]] = ()  # the attributes that samples are proportional to

    def draw(self, key: jax.Array, counts: Array) -> Batch:
        """Draw `counts[i]` fresh samples of each arm i. Counts are whole float64 numbers."""
        raise NotImplementedError(f"{type(self).__name__} must define draw(key, counts).")

    def draw_next(self, run_key: jax.Array, index: Numeric, drawn: Array, counts: Array) -> Batch:
        """Draw batch number `index` of a run that has `drawn` samples of each arm so far."""
        return self.draw(samplers.fold_in(run_key, jnp.asarray(index)), counts)

    def draw_one(self, run_key: jax.Array, index: jax.Array, arm: Array, drawn: Array) -> Array:
        """Draw sample number `index` of a run, from an arm that has given `drawn` so far."""
        only = (jnp.arange(self.n) == arm).astype(float)
        batch = self.draw_next(run_key, index, drawn * only, only)
        return jax.tree.map(lambda means: means[arm], batch.mean)

    def draw_each(self, run_key: jax.Array, indices: Array, arms: Array, drawn: Array) -> Any:
        """`draw_one` for many draws. A subclass's own `draw` is not bypassed by a shortcut."""
        kind = type(self)
        is_own = not (is_built_in(kind.draw) and is_built_in(kind.draw_next))
        draw: Any = Oracle.draw_one if is_own and is_built_in(kind.draw_one) else kind.draw_one
        return jax.vmap(lambda *one: draw(self, run_key, *one))(indices, arms, drawn)

    def sample_layout(self) -> Layout:
        if self._layout is not None:
            return self._layout
        batch = jax.eval_shape(
            lambda key, counts: self.draw_next(key, jnp.int32(0), 0 * counts, counts),
            *self._example_inputs(),
        )
        leaves = jax.tree.leaves(batch.mean) if isinstance(batch, Batch) else []
        if not leaves or any(leaf.shape[:1] != (self.n,) for leaf in leaves):
            raise TypeError(
                f"{type(self).__name__}.draw must return afe.oracles.Batch(mean=...), whose mean "
                f"has an entry or a row for each of the n = {self.n} arms."
            )
        return Layout.of(batch.mean, leading=1)

    def arm_labels(self) -> np.ndarray | None:
        return None if self._labels is None else self._labels.array

    def with_named_columns(self, args: object) -> object:
        """f's `args`, with any columns that name a sample's values in the order of those."""
        return args

    def prior(self) -> Prior | None:
        """What is believed of the arms, if each is one item."""
        return self._prior

    def magnitude(self, noise: Noise) -> Numeric:
        """The size of a sample's error, if it is known, given the oracle's flat noise model."""
        return noise.magnitude()

    def as_of_now(self) -> Self:
        """A copy for one run, which matches compiled code only if its own code does."""
        draws_in_order = not is_built_in(type(self).draw_next)
        if is_built_in(type(self).draw) and not draws_in_order:
            return self
        draw: Any = type(self).draw_next if draws_in_order else type(self).draw
        key, counts = self._example_inputs()
        more = (jax.ShapeDtypeStruct((), jnp.int32), counts) if draws_in_order else ()
        traced, caveat = trace_sampler("draw", draw, self, key, *more, counts)
        outputs: list[Any] = traced.program.jaxpr.outvars
        if any(atom.aval.dtype.kind == "c" for atom in outputs):
            raise TypeError("A Batch must be real. Give a complex sample's parts as two values.")
        return updated(self, _behaviour=behaviour(traced), _caveat=caveat)

    def in_units(self, unit: Array) -> Self:
        """A copy whose samples are divided by `unit`."""
        if self._scaled:
            parts = {name: getattr(self, name) for name in self._scaled}
            return updated(self, **jax.tree.map(lambda x: x / unit, parts))
        raise ValueError(
            f"The samples of this {type(self).__name__} are about {float(unit):.0e} in size, which "
            "is too far from 1 to square in float64. Measure them in a unit that makes them nearer "
            "1, both in draw and in the noise model."
        )

    def _example_inputs(self) -> tuple[Any, Any]:
        return jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((self.n,), jnp.float64)


class Labels:
    """The arms' labels as static pytree data, which must be hashable."""

    def __init__(self, labels: object) -> None:
        self.array = np.array(labels)

    @staticmethod
    def of(column: object) -> "Labels | None":
        """The index of pandas data, if it names each arm once."""
        index = index_of(column)
        return Labels(index) if index is not None and index.is_unique else None

    def __hash__(self) -> int:
        return self.array.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and np.array_equal(self.array, other.array)
