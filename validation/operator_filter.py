"""The measurement filter as in section 5 of the paper, with the operators A_j, B_j and Π_j.

    A_j = A_1 / k^(j−1) + W (Π_(j−1) ⊗ P_χ) W†,    B_j = Tr_(s+a) A_j,    Π_j = ⟨e|A_j|e⟩.

It is written for clarity, with one change: A_j and B_j are kept multiplied by k^(j−1), and Π_j by
k^j. As printed they underflow after about a thousand steps.
"""

import numpy as np

import mpsfilter as mf
from validation.dense_zzj import zzj_basis


class OperatorFilter:
    """The literal filter. It has the interface of `mpsfilter.MeasurementFilter`.

    Args:
        chain: A model that starts in a state ψ with ``W|ψ ⊗ χ⟩ = |ψ ⊗ χ⟩`` at ``theta0``, where
            χ = |0⟩. For any model, ``Absorber(model, theta0).joint`` is one.
        theta0: The value of the parameter.
        misprint: Divide A_1 by D^(j−1), as the main text does, instead of by k^(j−1).
    """

    def __init__(self, chain: mf.Model, theta0: float, *, misprint: bool = False) -> None:
        self.D, self.k = D, k = chain.dims
        # W acts only on units in the state χ, so keep W|χ⟩: from s+a to s+a ⊗ unit.
        self.W = chain.kraus(theta0).transpose(1, 0, 2).reshape(D * k, D)
        dW = chain.derivative(theta0).transpose(1, 0, 2).reshape(D * k, D)
        self.psi, chi = chain.initial, np.eye(k)[0]
        state, dstate = np.kron(self.psi, chi), dW @ self.psi
        if not np.allclose(self.W @ self.psi, state, atol=1e-9):
            raise ValueError("chain must leave ψ ⊗ |0⟩ unchanged at theta0")
        dstate = dstate - np.vdot(state, dstate) * state  # the paper assumes ⟨Ψ|Ψ'⟩ = 0
        self.A1 = np.outer(dstate, state.conj()) - np.outer(state, dstate.conj())
        self.unit_state = np.outer(chi, chi)
        self.operator = np.zeros((D, D), complex)  # k^j Π_j
        self._weight, self._ratio = 1.0, k / D if misprint else 1.0
        self._prepare()

    def _prepare(self) -> None:
        """Find A_j, B_j and the basis, from Π_(j−1)."""
        A = self._weight * self.A1 + self.W @ self.operator @ self.W.conj().T
        self.A = A.reshape(self.D, self.k, self.D, self.k)
        self.unit_operator = B = np.einsum("aiaj->ij", self.A)
        if self.k == 2:  # section 7: with B = i r·σ, measure along (r_y, −r_x, 0)
            r = -1j * B[1, 0]
            s = np.exp(1j * np.angle(r.imag - 1j * r.real))
            self.basis = np.array([[1, 1], [s, -s]]) / np.sqrt(2)
        else:
            self.basis = zzj_basis(self.unit_state, B)

    def feed(self, e: np.ndarray) -> None:
        """Take in the measured vector."""
        self.operator = self.k * np.einsum("i,aibj,j->ab", e.conj(), self.A, e)
        self._weight *= self._ratio
        self._prepare()

    def update(self, outcome: int) -> None:
        self.feed(self.basis[:, outcome])

    def final_basis(self) -> np.ndarray:
        """Return the basis for system and absorber."""
        return zzj_basis(np.outer(self.psi, self.psi.conj()), self.operator)
