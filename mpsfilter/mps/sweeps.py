"""The right environments of ⟨Ψ|Ψ⟩ and ⟨Ψ|Ψ'⟩, and the QFI, in time linear in the length.

Rescaled transfer matrices are the fast way. They square whatever cancellation there is, so the
sweep watches for it, and hands over to QR decompositions when more than three digits are lost.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.mps.chain import Chain, times
from mpsfilter.mps.frame import ROUNDING, common_frame, require_norm

#: The largest factor by which a squared norm may fall short of its terms in the fast sweep.
_CANCELLATION = 1e3


class Site(NamedTuple):
    """One site of Ψ and of Ψ', with the overlaps of all that lies to its right.

    ``R_b`` and ``R'_b`` are the states of the later sites for which the right bond indices stand,
    divided by ``scale[b]`` and ``dscale[b]``. A scale of zero marks a state that vanishes.
    """

    tensor: Array
    dtensor: Array
    scale: Array
    dscale: Array
    norms: Array  #: [a, b] = ⟨R_b|R_a⟩
    overlaps: Array  #: [a, b] = ⟨R_b|R'_a⟩


class Sweep(NamedTuple):
    """A state Ψ and its derivative ``weight · Ψ'``, both up to one factor, and their QFI."""

    sites: list[Site]
    weight: float
    qfi: float

    @property
    def bonds(self) -> int:
        """The largest sum of the bonds of Ψ and Ψ'."""
        return max(len(site.scale) + len(site.dscale) for site in self.sites)


def sweep(psi: Chain, dpsi: Chain) -> Sweep:
    """Contract a state and its derivative from the right."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return _by_transfer(psi, dpsi) or _by_qr(psi, dpsi)


def _transfer(ket: Array, environment: Array, bra: Array) -> Array:
    """Return ``Σ_i ket_i · environment · bra_i†``."""
    return times(ket, environment).reshape(len(ket), -1) @ bra.reshape(len(bra), -1).conj().T


def _transfer_hermitian(tensor: Array, gram: Array) -> Array:
    """Return ``G = _transfer(tensor, gram, tensor)``, with a quarter less arithmetic."""
    rows = np.ascontiguousarray(tensor).reshape(len(tensor), -1)
    if np.isrealobj(tensor):
        return times(tensor, gram).reshape(rows.shape) @ rows.T
    # Re G is symmetric and Im G antisymmetric, so their sum holds both. It is Re (1 − i)G.
    half = times(tensor, (0.5 - 0.5j) * gram).reshape(rows.shape)
    both = half.view(float) @ rows.view(float).T
    return (1 + 1j) * both + (1 - 1j) * both.T


def _extend(tensor: Array, gram: Array) -> tuple[Array, int, Array] | None:
    """Take a Gram matrix through one site, or return ``None`` if that costs accuracy.

    Returns:
        The new matrix divided by ``4^power``, that power, and the site's ``scale``.
    """
    before = gram.diagonal().real
    terms = (np.abs(tensor) ** 2 @ before).sum(axis=1)  # the squares without interference
    gram = _transfer_hermitian(tensor, gram)
    squares = gram.diagonal().real
    largest = squares.max()
    lost = squares < np.maximum(terms / _CANCELLATION, 1e-200 * max(largest, 1.0))
    if not largest < 1e200 or tensor[lost][:, :, before > 0].any():
        return None
    power = math.frexp(largest)[1] // 2
    return gram * 4.0**-power, power, (before > 0) * 2.0**-power


def _by_transfer(psi: Chain, dpsi: Chain) -> Sweep | None:
    """Sweep ``r = ⟨Ψ|Ψ⟩``, ``x = ⟨Ψ|Ψ'⟩`` and ``y = ⟨Ψ'|Ψ'⟩``; then ``F = 4(y − |x|²/r)/r``."""
    r = x = y = np.ones((1, 1))
    sites, excess = [], 0
    for tensor, dtensor in zip(reversed(psi.tensors), reversed(dpsi.tensors), strict=True):
        state, derivative = _extend(tensor, r), _extend(dtensor, y)
        if state is None or derivative is None:
            return None
        sites.append(Site(tensor, dtensor, state[2], derivative[2], r, x))
        (r, power, _), (y, dpower, _) = state, derivative
        x = _transfer(dtensor, x, tensor) * 2.0 ** -(power + dpower)
        excess += dpower - power
    norm, total = r.item().real, y.item().real
    if norm == 0:
        return None
    if total == 0:
        return Sweep(sites[::-1], 0.0, 0.0)
    across = total - abs(x.item()) ** 2 / norm
    if not across * _CANCELLATION > total:
        return None
    weight = _weight(excess, psi, dpsi)
    return Sweep(sites[::-1], weight, 4 * weight**2 * across / norm)


def _by_qr(psi: Chain, dpsi: Chain) -> Sweep:
    """Write Ψ ∝ E_0 and Ψ' ∝ along·E_0 + across·E_1. Every environment is then the identity."""
    frame = common_frame([psi, dpsi])
    require_norm(frame, "psi")
    state, derivative = frame.coordinates.copy()
    derivative[0] = 0  # the part along Ψ changes only its norm and phase
    across = float(np.linalg.norm(derivative))
    noise = np.finfo(float).eps * math.sqrt(len(psi.tensors))
    if across < max(ROUNDING, 10 * noise):
        weight = 0.0
    else:
        weight = _weight(frame.powers[1] - frame.powers[0], psi, dpsi)
        if across < 1e6 * noise:
            warn(
                f"dpsi is parallel to psi to within {across:.1e} of its norm, so rounding limits "
                f"the relative accuracy of the QFI to about {2 * noise / across:.0e}",
                RuntimeWarning,
            )
    sites = []
    pairs = zip(frame.chain(state).tensors, frame.chain(derivative).tensors, strict=True)
    for tensor, dtensor in pairs:
        ones, identity = _trivial(tensor.shape[2])
        sites.append(Site(tensor, dtensor, ones, ones, identity, identity))
    return Sweep(sites, weight, 4 * (weight * across) ** 2)


@lru_cache(maxsize=16)
def _trivial(bond: int) -> tuple[Array, Array]:
    return np.ones(bond), np.eye(bond)


def _weight(power: float, psi: Chain, dpsi: Chain) -> float:
    """Return ``2^power``, times the ratio of the chains' own factors."""
    power += (dpsi.exponent - psi.exponent) * math.log2(10)
    if power > 450:
        raise ValueError(
            f"dpsi is about 10^{power * math.log10(2):.0f} times as large as psi, so the QFI "
            "overflows; a factor on psi must be put on dpsi too"
        )
    return float(2.0**power)
