"""What the anytime algorithm carries from round to round. Symbols follow docs/derivation.md."""

from afe_jax._core.arrays import Array
from afe_jax._core.moments import Moments
from afe_jax._core.problem import Progress
from afe_jax._core.pytree import record


@record
class ArmEvidence:
    """What the per-arm intervals need beyond the pooled moments; None where it does not apply."""

    surprise: Array  # (n,) bounded noise: Σ((X − c)/R)², c being the anchor before X
    weight: Array  # (n,) finite arms: ΣT/φ
    center: Array  # (n,) finite arms: the batch estimates of μ, averaged by T/φ


@record
class Martingale:
    """The sums behind the interval for the linear part."""

    weight: Array  # () Λ
    slope: Array  # (n,) Σλa, which is Λā
    gain: Array  # () Σλa·(Y − anchor), kept about the current anchor so that nothing cancels
    penalty: Array  # () Ψ; for unknown variances (n,), the factor of each σᵢ²


@record
class Outlook:
    """What the last update learned, for the next plan."""

    anchor: Array  # (n,) the means, kept off the edges of their range
    gradient: Array  # (n,) ∇f(anchor), the next slope
    scale_bound: Array | None  # (n,) unknown variances: an upper bound on σ
    penalty: Array  # () Ψ
    estimate: Array  # () of f(μ)
    remainder: Array  # () half the range of h; infinite while it is unbounded
    contribution: Array  # (n,) each arm's share of the remainder


@record
class State:
    progress: Progress
    seen: Moments
    evidence: ArmEvidence
    martingale: Martingale
    outlook: Outlook
    bet: Array  # () λ of the planned batch
