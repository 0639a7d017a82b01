"""A pure state and its derivative, with each site split into a kept and a hidden part."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.stationary import NEGLIGIBLE
from mpsfilter.mps.bracket.environments import overlaps_beyond
from mpsfilter.mps.chain import Chain, times
from mpsfilter.mps.frame import common_frame, normalised


class Purification(NamedTuple):
    """Two MPS whose tensors are indexed (left, kept, hidden, right).

    Attributes:
        state: Ψ, of norm 1.
        target: T, the part of Ψ' that is orthogonal to Ψ, scaled to norm 1. So every QFI is a
            share of that of the whole state, whatever the units of θ.
        noise: An allowance for the rounding in the two, as an amplitude.
    """

    state: list[Array]
    target: list[Array]
    noise: float

    def exchanged(self) -> "Purification":
        """Return the problem of the upper bound: kept and hidden trade places, and T is −iT."""
        state, target = (
            [np.ascontiguousarray(tensor.swapaxes(1, 2)) for tensor in tensors]
            for tensors in (self.state, self.target)
        )
        return Purification(state, [-1j * target[0], *target[1:]], self.noise)

    def mirrored(self) -> "Purification":
        """Return the same problem, read from the right."""
        return Purification(mirrored(self.state), mirrored(self.target), self.noise)

    def weight(self) -> float:
        """Return ``‖T‖²``."""
        return float(overlaps_beyond(self.target)[0].real.item())

    def stretched(self, extra: int) -> "Purification":
        """Return a uniform chain with so many more copies of its middle site."""
        middle = len(self.state) // 2
        state, target = (
            [*tensors[:middle], *[tensors[middle]] * extra, *tensors[middle:]]
            for tensors in (self.state, self.target)
        )
        return Purification(state, target, self.noise)


def mirrored(tensors: Sequence[Array]) -> list[Array]:
    """Return the tensors of an MPS or an MPO, read from the right."""
    return [np.ascontiguousarray(tensor.swapaxes(0, -1)) for tensor in reversed(tensors)]


def kept(dimension: int) -> Array:
    """Return the split of a site that is wholly kept."""
    return np.eye(dimension)[None]


def hidden(dimension: int) -> Array:
    """Return the split of a site that is traced out."""
    return np.eye(dimension)[:, None]


def purify(psi: Chain, dpsi: Chain, splits: Sequence[Array], shrinkage: float = 1) -> Purification:
    """Normalise a state and its derivative, and split their sites.

    Args:
        psi: The state, in any gauge and of any norm.
        dpsi: Its derivative. Only the direction matters.
        splits: For each site, the Kraus operators ``(hidden, kept, site)`` of a channel.
        shrinkage: The factor by which ``dpsi`` has shrunk already, as a drift was taken out.
    """
    frame = common_frame([psi, dpsi])
    across = frame.coordinates[1] * (np.arange(frame.coordinates.shape[1]) > 0)
    size, n = max(float(np.linalg.norm(across)), 1e-100), len(splits)
    chains = normalised(psi, "psi"), frame.chain(across / size)
    state, target = (divided(chain.tensors, splits) for chain in chains)
    noise = n * NEGLIGIBLE + 10 * np.finfo(float).eps * math.sqrt(n) * shrinkage / size
    return Purification(state, target, float(noise))


def divided(tensors: Sequence[Array], splits: Sequence[Array]) -> list[Array]:
    """Split the site of each tensor (left, site, right) into a kept and a hidden part."""
    return [
        (kraus.swapaxes(0, 1) @ tensor[:, None]).astype(complex, copy=False)
        for tensor, kraus in zip(tensors, splits, strict=True)
    ]


def on_hidden_support(problem: Purification) -> Purification:
    """Drop the hidden levels that Ψ does not occupy.

    Neither ρ nor ρ' depends on them. The solver has less to do without them, and no h could have
    removed the part of T that lies in them and also outside the support of ρ.
    """
    state, target, factor = [], [], np.ones((1, 1))
    for A, B in zip(problem.state, problem.target, strict=True):
        centre = times(factor, A)  # Ψ, between orthonormal states on both sides
        levels = support(centre, 2).conj().T
        state.append(levels @ A)
        target.append(levels @ B)
        factor = triangular_factor(centre)
    return Purification(state, target, problem.noise)


def support(tensor: Array, axis: int) -> Array:
    """Return orthonormal columns, at least one, that span what a tensor occupies of one index."""
    size = tensor.shape[axis]
    if size == 1:
        return np.ones((1, 1))
    U, s, _ = np.linalg.svd(tensor.swapaxes(0, axis).reshape(size, -1), full_matrices=False)
    return U[:, : max(1, np.count_nonzero(s > NEGLIGIBLE))]


def truncated_svd(matrix: Array, share: float) -> tuple[Array, Array, Array]:
    """Return U, s and V†, without the values below this share of the largest, but with one."""
    U, s, Vh = np.linalg.svd(matrix, full_matrices=False)
    rank = max(1, np.count_nonzero(s > share * s[0]))
    return U[:, :rank], s[:rank], Vh[:rank]


def triangular_factor(tensor: Array) -> Array:
    """Return the states for which the last index stands, as columns in an orthonormal basis."""
    return np.asarray(np.linalg.qr(tensor.reshape(-1, tensor.shape[-1]), mode="r"))
