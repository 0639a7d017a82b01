"""A collision model in which everything may depend on θ, and its states by brute force."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import mpsfilter as mf
from tests import dense


def turning(d, seed):
    """Return a function from a number or a vector to a generic unitary."""
    generators = np.array([dense.random_state(d, seed + j, rank=d) for j in range(4)])
    first = dense.random_unitary(d, seed)
    return lambda t: (
        expm(1j * d * np.tensordot(t * np.ones(1), generators[: np.size(t)], 1)) @ first
    )


def ket(d, seed):
    unitary = turning(d, seed)
    return lambda t: unitary(t)[:, 0]


def mixed(d, seed, rank=None):
    """Return a function to a density matrix whose eigenvalues and eigenvectors both move."""
    unitary, levels = turning(d, seed), np.arange(rank or d)

    def state(t):
        weights, U = np.exp(-levels * (0.5 + np.sum(t))), unitary(t)[:, levels]
        return U * (weights / weights.sum()) @ U.conj().T

    return state


def slope(function, theta, direction=1.0, h=1e-3):
    f = [np.asarray(function(theta + j * h * direction)) for j in (-2, -1, 1, 2)]
    return (f[0] - 8 * f[1] + 8 * f[2] - f[3]) / (12 * h)


def _at(value, t):
    return np.asarray(value(t) if callable(value) else value)


def _density(state):
    return state if state.ndim == 2 else np.outer(state, state.conj())


@dataclass
class Setup:
    d: int = 2
    k: int = 3
    initial: object = None
    input_state: object = None
    eta: object = 1.0
    collection: object = 1.0
    fixed: bool = False  # whether the unitary is the same at every θ

    def __post_init__(self):
        unitary = turning(self.d * self.k, 1)
        self.unitary = (lambda t: unitary(0.0)) if self.fixed else unitary
        self.initial = np.eye(self.d)[0] if self.initial is None else self.initial
        self.input_state = np.eye(self.k)[0] if self.input_state is None else self.input_state
        self.model = mf.Model.from_unitary(
            self.unitary, (self.d, self.k), input_state=self.input_state, initial=self.initial
        ).with_efficiency(self.eta, self.collection)

    def step(self, t):
        """Return the map ``[i, a, j, b, x, y]`` from the system's |x⟩⟨y| to unit ⊗ system."""
        U, unit = self.unitary(t).reshape(2 * (self.d, self.k)), _density(_at(self.input_state, t))
        step = np.einsum("aixm,mn,bjyn->iajbxy", U, unit, U.conj())
        survival = np.append(1, _at(self.eta, t) * _at(self.collection, t) * np.ones(self.k - 1))
        lost = np.einsum("i,iaibxy->abxy", 1 - survival, step)
        step = np.einsum("i,j,iajbxy->iajbxy", survival**0.5, survival**0.5, step)
        step[0, :, 0] += lost
        return step

    def state(self, t, n, output_only=False):
        step, d = self.step(t), self.d
        if isinstance(self.initial, str):
            values, vectors = np.linalg.eig(np.einsum("iaibxy->abxy", step).reshape(d * d, -1))
            rho = vectors[:, np.abs(values - 1).argmin()].reshape(d, d)
            rho = rho / rho.trace()
        else:
            rho = _density(_at(self.initial, t))
        rho = rho[None, :, None]
        for _ in range(n):
            rho = np.einsum("iajbxy,pxqy->piaqjb", step, rho).reshape(2 * (len(rho) * self.k, d))
        return np.einsum("paqa->pq", rho) if output_only else rho.reshape(len(rho) * d, -1)

    def tangent(self, theta, n, output_only=False):
        return self.state(theta, n, output_only), slope(
            lambda t: self.state(t, n, output_only), theta
        )

    def qfi(self, theta, n, output_only=False):
        return dense.mixed_qfi(*self.tangent(theta, n, output_only))
