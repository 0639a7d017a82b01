"""What the library is timed against."""

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

import mpsfilter as mf
from validation.operator_filter import OperatorFilter


def numpy_study(
    model: mf.Model, theta: float, n: int, bounds: tuple[float, float], count: int
) -> np.ndarray:
    """Sample and fit one trajectory after another, in plain NumPy, and return the estimates.

    The likelihood is vectorised over a grid of 32 values, and Brent's method refines the best.
    """
    rng, chain = np.random.default_rng(0), mf.Absorber(model, theta).joint
    grid, W = np.linspace(*bounds, 32), chain.kraus(theta)
    table = np.array([chain.kraus(value) for value in grid])

    def log_likelihood(operators: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        states = np.tile(chain.initial[:, None], (len(operators), 1, 1))
        for step in np.einsum("ji,piab->jpab", vectors.conj(), operators):
            states = step @ states
        return np.log((np.abs(states) ** 2).sum(axis=(1, 2)))  # no underflow yet at this n

    estimates = []
    for _ in range(count):
        f, state, vectors = OperatorFilter(chain, theta), chain.initial, np.empty((n, 2), complex)
        for step in range(n):
            options = f.basis.conj().T @ (W @ state)
            outcome = int(rng.random() > np.vdot(options[0], options[0]).real)
            state = options[outcome] / np.linalg.norm(options[outcome])
            vectors[step] = f.basis[:, outcome]
            f.update(outcome)
        top = log_likelihood(table, vectors).argmax()
        fit = minimize_scalar(
            lambda t, vectors=vectors: -log_likelihood(chain.kraus(t)[None], vectors)[0],
            bounds=(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]),
            method="bounded",
        )
        estimates.append(fit.x)
    return np.array(estimates)


def quimb_qfi(psi: Any, dpsi: Any) -> float:
    """Return the QFI from quimb's contraction of its three overlaps."""
    norm, across, moved = psi.H @ psi, psi.H @ dpsi, dpsi.H @ dpsi
    return float(4 * (moved / norm - abs(across / norm) ** 2).real)
