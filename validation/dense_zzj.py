"""The Zhou–Zou–Jiang algorithm as in section 2 of the paper, on full matrices.

It is written for clarity, uses nothing from the library, and costs the square of the full
dimension. M has the sign of the paper's A_1; section 2 has the opposite, and the same bases.
"""

import math
from collections.abc import Sequence

import numpy as np


def zzj_basis(rho: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Return a basis with ⟨e|ρ|e⟩ = Tr ρ / k and ⟨e|M|e⟩ = 0, for traceless anti-Hermitian M."""
    k = len(rho)
    # Share out the trace that rounding leaves. Put on one vector, it could grow k-fold in a step.
    m = m - np.trace(m) / k * np.eye(k)
    basis = np.linalg.eigh(rho)[1] @ np.fft.fft(np.eye(k), norm="ortho")  # right for ρ already
    for _ in range(k - 1):  # each rotation makes one more diagonal element of M vanish
        r, h = basis.conj().T @ rho @ basis, basis.conj().T @ (1j * m) @ basis
        p, q = h.diagonal().real.argmax(), h.diagonal().real.argmin()
        high, low = h[p, p].real, h[q, q].real
        if not low < 0 < high:
            break
        phase = 1j * np.exp(-1j * np.angle(r[p, q]))  # this leaves the diagonal of ρ alone
        # e_p + t·phase·e_q is to have  high + 2·cross·t + low·t² = 0.
        cross = (phase * h[p, q]).real
        t = -high / (cross + math.copysign(math.sqrt(cross**2 - high * low), cross))
        rotation = np.array([[1, -t], [t * phase, phase]]) / math.hypot(1, t)
        basis[:, [p, q]] = basis[:, [p, q]] @ rotation
    return basis


class DenseZZJ:
    """Measures sites of dimensions ``dims`` in turn. It has the interface of `mpsfilter.ZZJ`."""

    def __init__(self, psi: np.ndarray, dpsi: np.ndarray, dims: Sequence[int]) -> None:
        psi, dpsi = np.ravel(psi) / np.linalg.norm(psi), np.ravel(dpsi) / np.linalg.norm(psi)
        dpsi = dpsi - np.vdot(psi, dpsi) * psi
        self.dims = list(dims)  # of the sites that are still to be measured
        self.rho = np.outer(psi, psi.conj())
        self.m = np.outer(dpsi, psi.conj()) - np.outer(psi, dpsi.conj())

    def _split(self, operator: np.ndarray) -> np.ndarray:
        """Index an operator by (next site, later sites, next site, later sites)."""
        k, rest = self.dims[0], math.prod(self.dims[1:])
        return operator.reshape(k, rest, k, rest)

    @property
    def unit_state(self) -> np.ndarray:
        """ρ_j, divided by the probability of the outcomes so far."""
        return np.einsum("iaja->ij", self._split(self.rho)) / self.rho.trace()

    @property
    def unit_operator(self) -> np.ndarray:
        """M_j, divided by the probability of the outcomes so far."""
        return np.einsum("iaja->ij", self._split(self.m)) / self.rho.trace()

    @property
    def basis(self) -> np.ndarray:
        return zzj_basis(self.unit_state, self.unit_operator)

    def feed(self, e: np.ndarray) -> None:
        """Replace ρ and M by ⟨e|ρ|e⟩ and ⟨e|M|e⟩."""
        self.rho = np.einsum("i,iajb,j->ab", e.conj(), self._split(self.rho), e)
        self.m = np.einsum("i,iajb,j->ab", e.conj(), self._split(self.m), e)
        self.dims = self.dims[1:]

    def update(self, outcome: int) -> None:
        self.feed(self.basis[:, outcome])
