"""What the anytime algorithm carries from round to round. Names follow docs/derivation.md.

"μ" below stands for the shape (n,) or (n, d). If f has several outputs, `martingale`, `boundary`,
`split` and `bet` gain a leading axis for them.
"""

from afe_jax._core.arrays import Array
from afe_jax._core.moments import Moments
from afe_jax._core.progress import Progress
from afe_jax._core.pytree import record
from afe_jax._core.sampling import Pooled
from afe_jax.noise.base import Evidence


@record
class Martingale:
    """The sums behind the interval for the linear part."""

    weight: Array  # () Λ
    slope: Array  # μ: Σλa, which is Λā
    gain: Array  # () Σλa·(Y − c), kept about the current anchor so that nothing cancels
    penalty: Array  # () Ψ
    deferred: Array | None  # (n,) the factor of each σᵢ² in Ψ, where σ is still being learned
    guard: Array | None  # () the normal approximation's allowance for one far-off sample
    arrears: Array | None  # (n,) the bets that an arm missed in short rounds, and has yet to take


@record
class Boundary:
    """The bounds on |M| among which δ₁ is shared."""

    level: Array  # () ℓ of the main bound
    sharpness: Array  # () θ; 1 while the main bound is an exponential
    horizon: Array  # () the Ψ at which the hinge's clock ends; infinite for an exponential
    base: Array  # () the hinge's bound on |M|, less its tail
    slopes: Array  # (rungs,) of the ladder's exponentials
    levels: Array  # (rungs,) infinite for one that is out of use


@record
class Supply:
    """What the plan may know of the samples that were told before they were asked for."""

    reserve: Array  # (n,)
    free_rounds: Array  # () that the reserve served alone


@record
class Split:
    """f as a linear part and a remainder, at the current anchor."""

    gradient: Array  # μ: ∇f(c)
    slope: Array  # μ: the next round's a
    gradient_variance: Array | None  # μ: under the normal approximation
    estimate: Array  # () of f(μ)
    remainder: Array  # () half the range of h, or its standard deviation; may be infinite
    contribution: Array  # (n,) each arm's share of the remainder
    rounding: Array  # () the pad on each end of the interval
    least_rounding: Array  # () what no number of samples will take from that pad
    is_coarse: Array  # () whether f rounds far more than float64 must
    hints: Array | None  # what the bounds carry to the next round


@record
class State:
    progress: Progress
    seen: Moments
    pooled: Pooled | None
    evidence: Evidence
    anchor: Array  # μ: c
    supply: Supply | None
    martingale: Martingale
    boundary: Boundary
    split: Split
    bet: Array  # () λ of the planned batch
