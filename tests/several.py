"""Models whose operators, start and detector all depend on θ."""

import numpy as np
from scipy.linalg import expm

import mpsfilter as mf
from tests.dense import random_state, random_unitary


def turning(d, k, p, seed=0):
    """Return a random ideal model in which each of p parameters turns system and unit."""
    frames = [random_unitary(d * k, seed + 1 + a) for a in range(p)]
    energies = np.array([(U * np.linspace(-1, 1, d * k)) @ U.conj().T for U in frames])
    first = random_unitary(d * k, seed)
    return mf.Model.from_unitary(
        lambda t: expm(1j * np.tensordot(np.atleast_1d(t)[:p], energies, 1)) @ first, (d, k)
    )


def start_of(t, d=2):
    return np.cos(t) ** 2 * random_state(d, 1, rank=2) + np.sin(t) ** 2 * np.diag(np.eye(d)[0])


def varying(d, k, vector):
    """Return such a model with a start and a detector that depend on θ, or on θ[1] and θ[2]."""
    start, eta = (lambda t: t[1], lambda t: t[2]) if vector else (lambda t: 2 * t, lambda t: 1 - t)
    model = turning(d, k, 1).with_initial(lambda t: start_of(start(t), d))
    return model.with_efficiency(eta)
