"""The right environments of ⟨Ψ|Ψ⟩ and ⟨Ψ|Ψ'⟩, and the QFI, in time linear in the length.

Rescaled transfer matrices are the fast way. They square whatever cancellation there is, so the
sweep watches for it, and hands over to QR decompositions when more than three digits are lost.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from llvmlite.binding import get_host_cpu_features
from numba import config

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.kernels.batched.sites import Site
from mpsfilter.kernels.large.overlaps import CANCELLATION, carry, settle
from mpsfilter.kernels.simd.storage import LANES, packs
from mpsfilter.mps.chain import Chain, times
from mpsfilter.mps.frame import ROUNDING, Frame, common_frame, require_norm

#: Up to this bond `carry` beats BLAS on complex tensors. Without AVX-512 it is short of registers.
_SMALL_BOND = 128 if get_host_cpu_features().get("avx512f") else 8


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
        return (None if config.DISABLE_JIT else _by_transfer(psi, dpsi)) or _by_qr(psi, dpsi)


def _by_transfer(psi: Chain, dpsi: Chain) -> Sweep | None:
    """Sweep ``r = ⟨Ψ|Ψ⟩``, ``x = ⟨Ψ|Ψ'⟩`` and ``y = ⟨Ψ'|Ψ'⟩``; then ``F = 4(y − |x|²/r)/r``."""
    kind = np.result_type(float, *{tensor.dtype for tensor in (*psi.tensors, *dpsi.tensors)})
    bond, k = max(psi.bond, dpsi.bond), max(psi.dims)
    if small := kind.kind == "c" and bond <= _SMALL_BOND:
        room = np.empty(k * bond**2, complex), packs(k * bond + 4, width=LANES)
    r = x = y = np.ones((1, 1), kind)
    pairs, sites, excess = [*zip(psi.tensors, dpsi.tensors, strict=True)], [], 0.0
    # One large array is far quicker to fill than many small ones.
    free = np.empty(sum([len(A) * (len(A) + len(dA)) for A, dA in pairs]), kind)
    for A, dA in reversed(pairs):
        A, dA, a, b = np.ascontiguousarray(A, kind), np.ascontiguousarray(dA, kind), len(A), len(dA)
        kept, free = free[: (a + b) * a].reshape(a + b, a), free[(a + b) * a :]
        new = kept[:a], kept[a:], np.empty((b, b), kind)
        if small:
            carry(A, dA, (r, x, y), new, *room)
        else:
            for ket, old, bra, out in zip((A, dA, dA), (r, x, y), (A, A, dA), new, strict=True):
                half = times(ket, old).reshape(len(ket), -1)
                np.matmul(half, bra.reshape(len(bra), -1).conj().T, out=out)
        scale, dscale = np.empty(len(r)), np.empty(len(y))
        if not (ratio := settle(A, dA, (r, x, y), new, scale, dscale)):
            return None
        sites.append(Site(A, dA, scale, dscale, r, x))
        (r, x, y), excess = new, excess + math.log2(ratio)
    norm, total = r.item().real, y.item().real
    if norm == 0:
        return None
    if total == 0:
        return Sweep(sites[::-1], 0.0, 0.0)
    across = total - abs(x.item()) ** 2 / norm
    if not across * CANCELLATION > total:
        return None
    weight = _weight(excess, psi, dpsi)
    return Sweep(sites[::-1], weight, 4 * weight**2 * across / norm)


def tangent_frame(psi: Chain, slopes: Sequence[Chain]) -> Frame:
    """Return the frame whose rows are the normalised state, E_0, and then each derivative of it.

    These have no part along the state, which would change only its norm and phase.
    """
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        frame = common_frame([psi, *slopes])
    require_norm(frame, "psi")
    noise = np.finfo(float).eps * math.sqrt(len(psi.tensors))
    for row, power, dpsi in zip(frame.coordinates[1:], frame.powers[1:], slopes, strict=True):
        row[0] = 0
        if (across := float(np.linalg.norm(row))) < max(ROUNDING, 10 * noise):
            row[:] = 0
            continue
        row *= _weight(power - frame.powers[0], psi, dpsi)
        if across < 1e6 * noise:
            warn(
                f"dpsi is parallel to psi to within {across:.1e} of its norm, so rounding limits "
                f"the relative accuracy of the QFI to about {2 * noise / across:.0e}",
                RuntimeWarning,
            )
    return frame._replace(powers=np.zeros_like(frame.powers))


def _by_qr(psi: Chain, dpsi: Chain) -> Sweep:
    """Write Ψ and Ψ' in one frame. Every environment is then the identity."""
    frame, sites = tangent_frame(psi, [dpsi]), []
    (state, slope), kind = frame.coordinates, frame.coordinates.dtype
    for pair in zip(frame.chain(state).tensors, frame.chain(slope).tensors, strict=True):
        A, dA = (tensor.astype(kind, copy=False) for tensor in pair)
        ones, identity = _trivial(A.shape[2], kind)
        sites.append(Site(A, dA, ones, ones, identity, identity))
    return Sweep(sites, 1.0, 4 * float(np.vdot(slope, slope).real))


@lru_cache(maxsize=16)
def _trivial(bond: int, kind: np.dtype) -> tuple[Array, Array]:
    return np.ones(bond), np.eye(bond, dtype=kind)


def _weight(power: float, psi: Chain, dpsi: Chain) -> float:
    """Return ``2^power``, times the ratio of the chains' own factors."""
    power += (dpsi.exponent - psi.exponent) * math.log2(10)
    if power > 450:
        raise ValueError(
            f"dpsi is about 10^{power * math.log10(2):.0f} times as large as psi, so the QFI "
            "overflows; a factor on psi must be put on dpsi too"
        )
    return float(2.0**power)
