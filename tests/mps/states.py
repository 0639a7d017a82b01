"""States for the MPS tests, and dense answers that use none of the package."""

from functools import reduce

import numpy as np
import quimb.tensor as qtn

#: Site dimensions, and the bonds between the sites.
SHAPES = [
    ((3,), ()),
    ((2, 3), (2,)),
    ((2, 4, 3), (5, 2)),  # a bond that is larger than it need be
    ((3, 1, 2, 2, 3), (2, 3, 4, 3)),
]


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def ragged(dims, bonds, seed):
    rng, bonds = np.random.default_rng(seed), (1, *bonds, 1)
    return [gaussian(rng, bonds[j], k, bonds[j + 1]) for j, k in enumerate(dims)]


def as_quimb(tensors, **options):
    arrays = [tensor.copy() for tensor in tensors]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    return qtn.MatrixProductState(arrays, shape="lpr", **options)


def vector(tensors):
    return reduce(lambda a, b: np.tensordot(a, b, 1), tensors).ravel()


def derivative_vector(tensors, slopes):
    return sum(vector([*tensors[:j], slope, *tensors[j + 1 :]]) for j, slope in enumerate(slopes))


def dense_qfi(psi, dpsi):
    psi, dpsi = np.ravel(psi) / np.linalg.norm(psi), np.ravel(dpsi) / np.linalg.norm(psi)
    return 4 * np.linalg.norm(dpsi - np.vdot(psi, dpsi) * psi) ** 2


def regauged(tensors, rng, condition=3.0, padding=0):
    """Return the same state in a random gauge, with its bonds larger by ``padding``."""
    tensors = list(tensors)
    for j in range(len(tensors) - 1):
        bond = tensors[j].shape[2]
        u, v = (np.linalg.qr(gaussian(rng, bond + padding, bond + padding))[0] for _ in range(2))
        s = np.geomspace(1, condition, bond + padding)
        tensors[j] = tensors[j] @ ((u * s) @ v)[:bond]
        inverse = ((v.conj().T / s) @ u.conj().T)[:, :bond]
        tensors[j + 1] = np.tensordot(inverse, tensors[j + 1], 1)
    return tensors


def ghz(n, theta):
    """Return the tensors of |0…0⟩ + exp(inθ)|1…1⟩, and their derivatives."""
    site = np.zeros((2, 2, 2), complex)
    site[0, 0, 0], site[1, 1, 1] = 1, np.exp(1j * theta)
    chains = [[site] * n, [site * [0, 1j]] * n]
    for chain in chains:
        chain[0] = chain[0].sum(axis=0, keepdims=True)
        chain[-1] = chain[-1].sum(axis=2, keepdims=True)
    return chains


def curved(dims, bonds, seed):
    """Return θ → tensors and θ → their derivatives, for a generic family."""
    parts = list(zip(*(ragged(dims, bonds, seed + j) for j in range(3)), strict=True))
    return (
        lambda t: [a + np.sin(t) * b + t**2 / 4 * c for a, b, c in parts],
        lambda t: [np.cos(t) * b + t / 2 * c for _, b, c in parts],
    )


def jumping(family, seed=0):
    """Give each call of a family its own gauge, bonds, norm and phase."""
    rng = np.random.default_rng(seed)

    def function(theta):
        tensors = regauged(family(theta), rng, padding=int(rng.integers(3)))
        return as_quimb([tensors[0] * gaussian(rng), *tensors[1:]])

    return function


def turned(theta, n=60):
    return [np.reshape([1, np.exp(1j * theta)], (1, 2, 1))] * n


def spins_of(records):
    """Each qubit of `turned` is measured along ±y, and gives + with probability (1 + sin θ)/2."""
    return np.mean([2 * (v[:, 0].conj() * v[:, 1]).imag for v in records.vectors], axis=0)
