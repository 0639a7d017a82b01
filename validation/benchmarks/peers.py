"""What the library is timed against: the same jobs in plain NumPy, tuned and without checks."""

import itertools
from typing import Any

import numpy as np

import mpsfilter as mf


def require_agreement(ours: Any, theirs: Any, tolerance: float) -> None:
    """Refuse to time a peer that does another job. The tolerance is absolute."""
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=tolerance, equal_nan=False)


def matrix_power_qfi(K: np.ndarray, dK: np.ndarray, n: int) -> float:
    """Return the QFI of n steps from |0⟩, by a power of the transfer matrix of (ψ, ψ')."""
    W, d = np.block([[K, 0 * K], [dK, K]]), K.shape[-1]
    transfer = np.einsum("iab,icd->acbd", W, W.conj()).reshape(4 * d * d, -1)
    X = np.linalg.matrix_power(transfer, n)[:, 0].reshape(2 * d, 2 * d)
    return 4 * (X[d:, d:].trace().real - abs(X[d:, :d].trace()) ** 2)


class CompactFilter:
    """The filter for two-level units, on a vector v. It forms no operator on the joint space."""

    def __init__(self, model: mf.Model, theta: float) -> None:
        absorber = mf.Absorber(model, theta)
        d, r = model.dims[0], absorber.levels
        self.psi = absorber.state.reshape(d, r)
        self.K, dK = (
            x.swapaxes(0, 1).reshape(2 * d, d)
            for x in (model.kraus(theta), model.derivative(theta))
        )
        self.V = absorber.unitary.reshape(r, 2, r, 2).transpose(3, 2, 1, 0).reshape(2 * r, 2 * r)
        self.source = (dK @ self.psi).reshape(d, 2 * r) @ self.V
        self.source[:, :r] -= np.vdot(self.psi, self.source[:, :r]) * self.psi
        self._choose(0 * self.psi)

    def _choose(self, v: np.ndarray) -> None:
        d, r = v.shape
        u = self.K.dot(v).reshape(d, 2 * r).dot(self.V) + self.source
        self.kept, self.emitted = u[:, :r], u[:, r:]
        b = complex(np.vdot(self.psi, self.emitted))
        self.phase = b / abs(b)

    @property
    def basis(self) -> np.ndarray:
        root = 0.5**0.5
        return np.array([[root, root], [root * self.phase, -root * self.phase]])

    def update(self, outcome: int) -> None:
        self._choose(self.kept + (1 - 2 * outcome) * self.phase.conjugate() * self.emitted)


def sample(chain: mf.Model, theta: float, n: int, count: int) -> np.ndarray:
    """Run that filter on all trajectories at once. Return the z of each ⟨e| ∝ (1, z)."""
    rng, psi, size = np.random.default_rng(0), chain.initial, chain.dims[0]
    W, source = np.concatenate(chain.kraus(theta)), chain.derivative(theta) @ psi
    source[0] -= np.vdot(psi, source[0]) * psi
    source, bra = source.reshape(-1, 1), psi.conj()
    state, z = np.outer(psi, np.ones(count)), np.empty((n, count), complex)
    v = 0 * state
    for step in range(n):
        u, a = W @ v + source, W @ state
        b = bra @ u[size:]
        phase = b.conj() / np.abs(b)
        bias = (np.einsum("at,at->t", a[:size].conj(), a[size:]) * phase).real  # p = 1/2 ± bias
        sign = np.where(rng.random(count) < 0.5 + bias, 1.0, -1.0)
        z[step] = sign * phase
        state = (a[:size] + z[step] * a[size:]) * (1 + 2 * sign * bias) ** -0.5
        v = u[:size] + z[step] * u[size:]
    return z


def fit(chain: mf.Model, z: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """Return the top of a parabola through the best three of 32 values of θ, for each record."""
    grid, size = np.linspace(*bounds, 32), chain.dims[0]
    values = np.empty((len(grid), z.shape[1]))
    blocks = [slice(first, first + 1024) for first in range(0, z.shape[1], 1024)]  # for the cache
    for (row, W), block in itertools.product(enumerate(map(chain.kraus, grid)), blocks):
        state = np.outer(chain.initial, np.ones(z[:, block].shape[1]))
        both, W = np.concatenate([state, state]), np.concatenate(W, axis=1)
        for factors in z[:, block]:  # nothing underflows in a few hundred steps
            both[:size] = state
            np.multiply(state, factors, out=both[size:])
            np.dot(W, both, out=state)
        values[row, block] = np.log((np.abs(state) ** 2).sum(axis=0))
    best = values.argmax(axis=0).clip(1, len(grid) - 2)
    left, top, right = np.take_along_axis(values, best + np.array([[-1], [0], [1]]), axis=0)
    shift = (right - left) / (2 * np.abs(2 * top - left - right))
    return (grid[best] + shift * (grid[1] - grid[0])).clip(*bounds)


def study(
    model: mf.Model, theta: float, n: int, bounds: tuple[float, float], count: int
) -> np.ndarray:
    """Sample and fit adaptive records, and return the estimates."""
    chain = mf.Absorber(model, theta).joint
    return fit(chain, sample(chain, theta, n, count), bounds)


def quimb_qfi(psi: Any, dpsi: Any) -> float:
    """Return the QFI from quimb's contraction of its three overlaps."""
    return _qfi(psi.H @ psi, psi.H @ dpsi, dpsi.H @ dpsi)


def swept_qfi(psi: list[np.ndarray], dpsi: list[np.ndarray]) -> float:
    """Return the same from tensors ``(left, site, right)``, by two matrix products for each."""
    pairs = [(psi, psi), (psi, dpsi), (dpsi, dpsi)]
    return _qfi(*(_environments(*pair, keep=False)[0].item() for pair in pairs))


def _qfi(norm: complex, across: complex, moved: complex) -> float:
    return float(4 * (moved / norm - abs(across / norm) ** 2).real)


def _environments(
    bras: list[np.ndarray], kets: list[np.ndarray], keep: bool = True
) -> list[np.ndarray]:
    """Return the overlaps of the sites from j on, as matrices ``(ket, bra)``, or only the first."""
    found = [np.ones((1, 1))]
    for bra, ket in zip(bras[::-1], kets[::-1], strict=True):
        half = (ket.reshape(-1, ket.shape[2]) @ found[0]).reshape(len(ket), -1)
        found = [half @ bra.reshape(len(bra), -1).conj().T, *(found if keep else [])]
    return found


def zzj_vectors(psi: list[np.ndarray], dpsi: list[np.ndarray]) -> list[np.ndarray]:
    """Return what the ZZJ measurement of qubits finds, when its outcomes alternate."""
    norms, overlaps = _environments(psi, psi), _environments(psi, dpsi)
    left, dleft, vectors = np.ones(1), np.ones(1), []
    for j, (A, dA) in enumerate(zip(psi, dpsi, strict=True)):
        a = left.dot(A.reshape(len(A), -1)).reshape(2, -1)
        u = dleft.dot(dA.reshape(len(dA), -1)).reshape(2, -1)
        bra = a.conj().T
        rho, x = a.dot(norms[j + 1]).dot(bra), u.dot(overlaps[j + 1]).dot(bra)
        weight = rho.trace().real
        x -= x.trace() / weight * rho
        vectors.append(e := _across(rho, 1j * (x - x.conj().T), 1 - 2 * (j % 2)))
        row = e.conj() / weight**0.5
        left, dleft = row.dot(a), row.dot(u)
    return vectors


def _across(first: np.ndarray, second: np.ndarray, sign: int) -> np.ndarray:
    """Return a qubit whose Bloch vector is normal to those of two Hermitian matrices."""
    (p, _), (w, q) = first.tolist()
    (r, _), (v, s) = second.tolist()
    level, z = 0.5j * ((p - q) * v - (r - s) * w), (w.conjugate() * v).imag
    length = sign * (abs(level) ** 2 + z * z) ** 0.5
    return np.array([length + z, level]) / (2 * length * (length + z)) ** 0.5
