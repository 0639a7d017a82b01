"""Full state vectors and sums over all records, for chains short enough to allow them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

import mpsfilter as mf

#: The parameter at which random models are checked.
THETA = 0.3


def joint_chain(d: int, k: int, seed: int = 1) -> mf.Model:
    """Return a random model together with its absorber, so that D = d²."""
    return mf.Absorber(mf.models.random(d, k, seed), THETA).joint


def state_vectors(model: mf.Model, theta: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Ψ(n) and Ψ'(n), with one index for each unit and the last for the system."""
    K, dK = model.kraus(theta), model.derivative(theta)
    psi, dpsi = model.initial, 0 * model.initial
    step = "iab,...b->...ia"
    for _ in range(n):
        psi, dpsi = np.einsum(step, K, psi), np.einsum(step, K, dpsi) + np.einsum(step, dK, psi)
    return psi, dpsi


def pure_qfi(norm: float, overlap: complex, slope: float) -> float:
    """Return the QFI from ⟨Ψ|Ψ⟩, ⟨Ψ|Ψ'⟩ and ⟨Ψ'|Ψ'⟩."""
    return float(4 * (abs(slope / norm) - abs(overlap / norm) ** 2))


def dense_qfi(psi: np.ndarray, dpsi: np.ndarray) -> float:
    return pure_qfi(np.vdot(psi, psi), np.vdot(psi, dpsi), np.vdot(dpsi, dpsi))


def branches(
    measurement: Any, psi: np.ndarray, dpsi: np.ndarray, steps: int
) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Yield, for every record, the measurement after it and the projections of Ψ and Ψ'."""
    if steps == 0:
        yield measurement, psi, dpsi
        return
    for outcome, e in enumerate(measurement.basis.T):
        branch = copy.copy(measurement)
        branch.update(outcome)
        projected = (np.tensordot(e.conj(), x, 1) for x in (psi, dpsi))
        yield from branches(branch, *projected, steps - 1)


def summed_cfi(
    measurement: Any, psi: np.ndarray, dpsi: np.ndarray, steps: int, *, final: bool = False
) -> float:
    """Return ``Σ p'²/p`` over all records, with or without a filter's final measurement."""
    pairs = []
    for end, a, da in branches(measurement, psi, dpsi, steps):
        pairs += (
            zip(*(x @ end.final_basis().conj() for x in (a, da)), strict=True)
            if final
            else [(a, da)]
        )
    p = np.array([np.vdot(a, a).real for a, _ in pairs])
    dp = np.array([2 * np.vdot(a, da).real for a, da in pairs])
    p, dp = p / p.sum(), dp / p.sum()  # Ψ need not be normalised
    return float(((dp - dp.sum() * p) ** 2 / p).sum())


def closed_form(n: Any, lam: float = 0.8) -> Any:
    """Return the QFI of the paper's model at θ = 0: the last line of its appendix, simplified."""
    a = np.sqrt(1 - lam)
    return 8 * n / (1 - a) - 8 * a * (1 - a**n) / (1 - a) ** 2
