"""Estimate the ground-state energy of LiH from simulated shots of its Pauli terms."""

import jax

import afe_jax as afe
from scripts.problems import lih

CHEMICAL_ACCURACY = 1.6e-3  # hartree


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    energy, shots, args = molecule = lih()
    adaptive, uniform = (
        afe.estimate(
            energy,
            shots,
            key=jax.random.key(0),
            epsilon=CHEMICAL_ACCURACY,
            args=args,
            allocation=allocation,
            method="betting",  # what real shots would get
        )
        for allocation in ("adaptive", "uniform")
    )
    print(f"LiH, {shots.n} Pauli terms, to {CHEMICAL_ACCURACY} hartree with probability 0.99")
    print(f"estimate        {adaptive.value:.6f} in [{adaptive.low:.6f}, {adaptive.high:.6f}]")
    print(f"exact           {molecule.truth:.6f}")
    print(f"adaptive shots  {int(adaptive.total_pulls):,}")
    print(f"uniform shots   {int(uniform.total_pulls):,}")


if __name__ == "__main__":
    main()
