"""What the anytime algorithm carries from round to round. Names follow docs/theory/derivation.md.

"μ" below stands for the shape (n,) or (n, d). If f has several outputs, `martingale`, `boundary`,
`split` and `bet` gain a leading axis for them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import chex

from afe_jax._inputs.objective import Objective
from afe_jax._numerics.arrays import Array
from afe_jax._numerics.moments import Moments
from afe_jax._numerics.pytree import record
from afe_jax._problem.progress import Progress
from afe_jax._problem.sampling import Pooled
from afe_jax._problem.schedule import Supply
from afe_jax.noise.concentration import Evidence

T = TypeVar("T")


@record
class Martingale:
    """The sums behind the interval for the linear part."""

    weight: Array  # () Λ
    slope: Array  # μ: Σλa, which is Λā
    gain: Array  # () Σλa·(Y − c), kept about the current anchor so that nothing cancels
    penalty: Array  # () Ψ
    arrears: Array | None  # (n,) Λ less each arm's own bets, which differ after a short round
    deferred: Array | None = None  # (n,) the factor of each σᵢ² in Ψ, while σ is being learned


@record
class Boundary:
    """The bounds on |M| among which δ₁ is shared."""

    level: Array  # () ℓ of the main bound
    sharpness: Array  # () θ; 1 while the main bound is an exponential
    horizon: Array  # () the Ψ past which the hinge's bound rises; infinite for an exponential
    base: Array  # () the hinge's bound on |M|, less its tail
    slopes: Array  # (rungs,) of the ladder's exponentials
    levels: Array  # (rungs,) infinite for one that is out of use


@record
class Split:
    """f as a linear part and a remainder, at the current anchor."""

    gradient: Array  # μ: ∇f(c)
    slope: Array  # μ: the next round's a
    estimate: Array  # () of f(μ)
    remainder: Array  # () half the range of h, or its standard deviation; may be infinite
    contribution: Array  # (n,) each arm's share of the remainder
    rounding: Array  # () the pad on each end of the interval
    least_rounding: Array  # () what no number of samples will take from that pad
    is_coarse: Array  # () whether f rounds far more than float64 must
    hints: Array | None = None  # what the bounds carry to the next round
    gradient_variance: Array | None = None  # μ: under the normal approximation, as are
    errors: Array | None = None  # (2,) the standard error for each end
    is_doubtful: Array | None = None  # () and whether f is too far from its tangent


@record
class State:
    progress: Progress
    seen: Moments
    pooled: Pooled | None
    evidence: Evidence
    anchor: Array  # μ: c
    supply: Supply | None
    box_delta: Array | None  # () kept for a box that bounds the arrears, if there is no region
    martingale: Martingale
    boundary: Boundary
    split: Split
    bet: Array  # () λ of the planned batch

    def output_fields(self) -> dict[str, chex.ArrayTree]:
        return {name: getattr(self, name) for name in ("martingale", "boundary", "split", "bet")}


def per_output(f: Objective, function: Callable[..., T], state: State, *rest: chex.ArrayTree) -> T:
    """Map `function(one output of f, the state as it sees it, *its parts of rest)`."""
    return f.per_output(
        lambda f, own, *rest: function(f, replace(state, **own), *rest),
        state.output_fields(),
        *rest,
    )
