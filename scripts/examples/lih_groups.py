"""Estimate two observables of LiH from the same simulated shots, with an arm per commuting group.

Terms that agree on every qubit that they share are measured by one shot, so their outcomes depend
on each other. A sample is that shot's part in the energy, and in the energy of the terms that move
two electrons at once.
"""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

import afe_jax as afe
from scripts.demo import CHEMICAL_ACCURACY
from scripts.problems import lih_terms

QUBITS = 12
STATES = np.arange(2**QUBITS)
TO_Z = {"X": np.array([[1, 1], [1, -1]]) / 2**0.5, "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5}

Pauli = dict[int, str]  # qubit: X, Y or Z


def mask(pauli: Pauli, letters: str) -> int:
    return sum(1 << qubit for qubit, letter in pauli.items() if letter in letters)


def parity(bits: int) -> np.ndarray:
    return (-1.0) ** np.bitwise_count(STATES & bits)


def ground_state(terms: list[tuple[Pauli, float]]) -> np.ndarray:
    def matrix(pauli: Pauli) -> sparse.csr_array:
        phases = 1j ** mask(pauli, "Y").bit_count() * parity(mask(pauli, "YZ"))
        return sparse.csr_array((phases.real, (STATES ^ mask(pauli, "XY"), STATES)))

    hamiltonian = sum(coeff * matrix(pauli) for pauli, coeff in terms)
    return eigsh(hamiltonian, k=1, which="SA", v0=np.ones(STATES.size))[1][:, 0]


def group(terms: list[tuple[Pauli, float]]) -> list[tuple[Pauli, list[tuple[Pauli, float]]]]:
    """Each group's basis and terms. The largest terms are placed first."""
    groups: list[tuple[Pauli, list[tuple[Pauli, float]]]] = []
    for pauli, coeff in sorted(terms, key=lambda term: -abs(term[1])):
        fits = (g for g in groups if all(g[0].get(q, p) == p for q, p in pauli.items()))
        if (home := next(fits, None)) is None:
            groups.append(home := ({}, []))
        home[0].update(pauli)
        home[1].append((pauli, coeff))
    return groups


def chances(state: np.ndarray, basis: Pauli) -> np.ndarray:
    for qubit, letter in basis.items():
        if letter != "Z":
            state = (TO_Z[letter] @ state.reshape(-1, 2, 1 << qubit)).ravel()
    return np.abs(state) ** 2


def outcomes(terms: list[tuple[Pauli, float]]) -> np.ndarray:
    """The two values of each string of bits that a shot may give."""
    values = np.zeros((STATES.size, 2))
    for pauli, coeff in terms:
        moves_two = mask(pauli, "XY").bit_count() == 4
        values += np.outer(coeff * parity(mask(pauli, "XYZ")), [1, moves_two])
    return values


def observables(mu: jax.Array) -> dict[str, jax.Array]:
    return {"energy": mu[:, 0].sum(), "two-electron moves": mu[:, 1].sum()}


def main() -> afe.Result:
    jax.config.update("jax_enable_x64", True)
    terms = [
        ({int(factor[1:]): factor[0] for factor in name.split() if name != "I"}, coeff)
        for name, coeff, _ in lih_terms()
    ]
    state, groups, rng = ground_state(terms), group(terms), np.random.default_rng(0)
    laws = [chances(state, basis) for basis, _ in groups]
    values = np.stack([outcomes(members) for _, members in groups])

    def shoot(arm: int, count: int) -> np.ndarray:
        return values[arm, rng.choice(STATES, count, p=laws[arm])]

    noise = afe.noise.Bounded(values.min(axis=1), values.max(axis=1))
    shots = afe.oracles.Callback(shoot, len(groups), noise, like=np.zeros(2), progress=False)
    result = afe.estimate(observables, shots, epsilon=CHEMICAL_ACCURACY)
    print(f"LiH, {len(terms) - 1} terms in {len(groups)} groups\n{result}")
    return result


if __name__ == "__main__":
    main()
