"""Several MPS written in one orthonormal frame, by QR decompositions.

Differences and projections can then be taken on amplitudes. Taken on overlaps, they would lose
twice as many digits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.chain import Chain, times
from mpsfilter.numerics.linear import dagger

#: A sum that is this much smaller than its terms is taken to be zero.
ROUNDING = 1e-13
#: The power of two that stands for zero.
_NEVER = -(2**40)


class Frame(NamedTuple):
    """Orthonormal states E_m, with ``chain_s = 2^powers[s] Σ_m coordinates[s, m] E_m``.

    Attributes:
        tensors: Right-canonical. The left index of the first one is m.
        coordinates: Lower triangular, and E_0 is the first chain. A row has norm 1 or 0.
        powers: log₂ of each chain's norm, leaving out its ``exponent``.
    """

    tensors: list[Array]
    coordinates: Array
    powers: Array

    def chain(self, coordinates: Array) -> Chain:
        """Return ``Σ_m coordinates[m] E_m``."""
        return Chain([times(coordinates[None], self.tensors[0]), *self.tensors[1:]])


def common_frame(chains: Sequence[Chain]) -> Frame:
    """Orthonormalise, from the right, the states that all the chains' bond indices stand for."""
    # Each bond index has a power of two of its own, so that no gauge can overflow.
    factors = [np.ones((1, 1))] * len(chains)
    powers = [np.zeros(1, np.int64)] * len(chains)
    tensors = []
    for site in zip(*(reversed(chain.tensors) for chain in chains), strict=True):
        rows, powers = map(list, zip(*map(_absorb, site, factors, powers), strict=True))
        q, r = np.linalg.qr(np.concatenate(rows).T)
        tensors.append(np.ascontiguousarray(q.T).reshape(q.shape[1], site[0].shape[1], -1))
        factors = np.split(r.T, np.cumsum([len(block) for block in rows[:-1]], dtype=int))
    coordinates = np.concatenate(factors)
    if coordinates[0, 0].real < 0:  # QR leaves a real diagonal, of either sign
        coordinates, tensors[-1] = -coordinates, -tensors[-1]
    norms = np.linalg.norm(coordinates, axis=1)
    norms[norms == 0] = 1
    return Frame(
        tensors[::-1], coordinates / norms[:, None], np.concatenate(powers) + np.log2(norms)
    )


def _absorb(tensor: Array, factor: Array, powers: Array) -> tuple[Array, Array]:
    """Return ``tensor · 2^powers · factor`` as rows of norm about 1, and their powers of two."""
    size = np.abs(tensor).max(axis=1)
    used = size > np.finfo(float).tiny
    top = np.where(used, np.frexp(size)[1] + powers, _NEVER).max(axis=1)
    weights = np.exp2(np.where(used, powers - top[:, None], _NEVER))
    rows = times(tensor * weights[:, None, :], factor).reshape(len(tensor), -1)
    norms = np.linalg.norm(rows, axis=1)
    alive, shift = norms > ROUNDING, np.frexp(norms)[1]
    rows *= np.exp2(np.where(alive, -shift, -np.inf))[:, None]
    return rows, np.where(alive, top + shift, _NEVER)


def require_norm(frame: Frame, name: str) -> None:
    """Refuse a frame whose first chain vanishes."""
    if not frame.coordinates[0].any():
        raise ValueError(f"{name} has norm zero, so it is not a state")


def normalised(chain: Chain, name: str) -> Chain:
    """Return the same state, with norm 1 and right-canonical."""
    frame = common_frame([chain])
    require_norm(frame, name)
    return frame.chain(frame.coordinates[0])


def compressed(chain: Chain, error: float) -> Chain:
    """Cut the bonds of a right-canonical chain, and change it by at most ``error`` in norm."""
    allowance = error**2 / len(chain.tensors)
    tensors, carry = [], np.ones((1, 1))
    for tensor in chain.tensors[:-1]:
        centre = times(carry, tensor)
        u, s, vh = np.linalg.svd(centre.reshape(-1, centre.shape[2]), full_matrices=False)
        keep = max(1, int(np.count_nonzero(np.cumsum(s[::-1] ** 2) > allowance)))
        tensors.append(np.ascontiguousarray(u[:, :keep]).reshape(len(centre), -1, keep))
        carry = s[:keep, None] * vh[:keep]
    return Chain([*tensors, times(carry, chain.tensors[-1])], chain.exponent)


def markov_form(frame: Frame, error: float) -> list[Array]:
    """Return a state, the frame's first row, as a Markov chain whose slopes give the other rows.

    A derivative joins the chain as late as it can: as the slope of a tensor, for as long as its
    left-hand part lies among those of the state. The bond holds the state's right-hand parts, and
    those of what is left of the derivatives. A smooth family of full rank leaves nothing.

    Returns:
        The jets ``(rows, before, site, after)`` of right-canonical tensors. Each bond lacks the
        singular values below ``error``.
    """

    def support(rows: Array) -> Array:
        _, sizes, states = np.linalg.svd(rows, full_matrices=False)
        return states[: max(np.count_nonzero(sizes > error), 1)]

    norms = np.linalg.norm(frame.coordinates[1:], axis=1) / math.sqrt(len(frame.tensors))
    scales = np.append(1, np.where(norms > 0, norms, 1))[:, None, None]  # about 1 for each site
    inside, jets = frame.coordinates[:, None] / scales, []  # among the state's left-hand parts
    outside, before = inside[0, :0], inside[0]
    for tensor in frame.tensors:
        ahead = inside[1:] - inside[1:] @ dagger(before) @ before
        slopes = np.linalg.pinv(inside[0] @ dagger(before)) @ ahead * scales[1:]
        grown = times(inside, tensor).reshape(len(inside), -1, size := tensor.shape[2])
        left = support(grown[0].T).T
        inside = dagger(left) @ grown
        rest = times(outside, tensor).reshape(-1, size), *(grown - left @ inside)[1:]
        outside = np.linalg.qr(np.concatenate(rest), mode="r")
        after = support(np.concatenate([inside[0], outside]))
        jets.append(times(np.concatenate([before[None], slopes]), tensor) @ dagger(after))
        before = after
    return jets
