"""What the anytime algorithm carries from round to round. Names follow docs/derivation.md.

"μ" below stands for the shape (n,) or (n, d). If f has several outputs, `martingale`, `split` and
`bet` gain a leading axis for them.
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


@record
class Split:
    """f as a linear part and a remainder, at the current anchor."""

    gradient: Array  # μ: ∇f(c), the next slope a
    estimate: Array  # () of f(μ)
    remainder: Array  # () half the range of h; infinite while it is unbounded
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
    martingale: Martingale
    split: Split
    bet: Array  # () λ of the planned batch
