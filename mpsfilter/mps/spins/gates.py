"""The two-sided master equation of each pair of neighbours, and its exponential."""

import math
from functools import cache

import numpy as np

from mpsfilter._inputs import frozen
from mpsfilter._types import Array
from mpsfilter.numerics.linear import dagger, largest
from mpsfilter.runtime.limits import require_memory

#: A gate, read from the left and from the right. It takes the coordinates of (ρ, ρ') on two sites
#: to the new ones, and its last row gives what the trace gains in second order.
Gate = tuple[Array, Array]


@cache
def observables(d: int) -> Array:
    """Return 1 and orthogonal traceless observables. Their means are a site's coordinates.

    For a qubit they are half the Pauli matrices. Being shorter than 1, they make a truncation
    give up correlations of many sites before those of few, which are the ones that F reads.
    """
    real = np.linalg.qr(np.column_stack([np.eye(d).ravel(), np.eye(d * d)[:, 1:]]))[0]
    basis = hermitian(real.T.reshape(-1, d, d)) / math.sqrt(2)
    basis[0] = np.eye(d)
    return frozen(basis)


def hermitian(real: Array) -> Array:
    """Return the Hermitian matrices whose real and imaginary parts add up to these."""
    return ((1 + 1j) * real + (1 - 1j) * real.swapaxes(-1, -2)) / 2


class Pairs:
    """The generator as a sum over pairs, among which the jumps of a site are shared.

    Attributes:
        fastest: The largest rate or frequency of a pair.
        slowest: The smallest rate of decay of a pair, or infinity if nothing decays.
        decay: The largest rate of emission of a site, averaged over the sites.
        slopes: The sums over the pairs of the squared size of the first order in ε, and of the
            size of the second. They set the scale of F.
        seconds: What `gates` costs, in nominal seconds.
    """

    def __init__(self, H: Array, dH: Array, L: Array, dL: Array) -> None:
        self.sites, self.d = len(L), L.shape[-1]
        pairs = list(zip(H, dH, _shared(L), _shared(dL), strict=True))
        keys = [b"".join(operator.tobytes() for operator in pair) for pair in pairs]
        _, distinct, self._order = np.unique(keys, return_index=True, return_inverse=True)
        n = self.d**4
        require_memory(320.0 * n * n * len(distinct), f"a chain of {len(distinct)} distinct pairs")
        self._generators = [_generator(*pairs[index]) for index in distinct]
        rates = np.concatenate([np.linalg.eigvals(G[:n, :n]) for G in self._generators])
        self.decay = float(np.linalg.eigvalsh((dagger(L) @ L).sum(axis=1))[:, -1].mean())
        self.fastest, decays = max(largest(rates), self.decay), -rates.real
        self.slowest = float(decays[decays > 1e-10 * self.fastest].min(initial=math.inf))
        sizes = [(largest(G[n:-1, :n]) ** 2, largest(G[-1, :n])) for G in self._generators]
        self.slopes = np.array(sizes)[self._order].sum(axis=0)
        self.seconds = len(distinct) * (2e-4 + 5e-9 * n**3)

    def gates(self, duration: float) -> list[Gate]:
        """Return the gate of each pair."""
        from scipy.linalg import expm

        D = self.d**2
        unit = math.sqrt(self.slopes @ [duration**2, duration]) or 1.0  # of ε, for expm's sake
        units = np.repeat([1, unit, unit**2], [D * D, D * D, 1])
        mirror = np.append(np.arange(2 * D * D).reshape(2, D, D).swapaxes(1, 2), -1)
        gates = []
        for G in self._generators:
            gate = expm(duration * G * units / units[:, None]) * units[:, None] / units
            gates.append((gate[:, :-1].copy(), gate[np.ix_(mirror, mirror[:-1])]))
        return [gates[index] for index in self._order]


def _shared(L: Array) -> Array:
    """Return the jumps of each pair. An inner site gives half of its rates to either side."""
    L, one = L.copy(), np.eye(L.shape[-1])
    L[1:-1] /= math.sqrt(2)
    return np.concatenate([np.kron(L[:-1], one), np.kron(one, L[1:])], axis=1)


def _generator(H: Array, dH: Array, L: Array, dL: Array) -> Array:
    """Return the real matrix of these equations, on the coordinates of ρ and ρ', and on k.

        dρ/dt = 𝓛ρ,    dρ'/dt = 𝓛ρ' + 𝓓ρ,    dk/dt = Tr 𝓓ρ' + 2 Σ Tr L'†L'ρ

    Here k is the trace in second order, ``𝓛X = AX + XA† + Σ L X L†`` with ``A = −iH − ½ Σ L†L``,
    and ``𝓓X = i (A'X + Σ L' X L†) + h.c.``
    """
    site, one = observables(math.isqrt(len(H))), np.eye(len(H))
    P = np.kron(site, site)
    states = P / np.linalg.norm(P, axis=(1, 2), keepdims=True) ** 2

    def coordinates(images: Array) -> Array:
        """Return the matrix of the map that takes each state to its image + h.c."""
        return 2 * (P.conj().reshape(len(P), -1) @ images.reshape(len(P), -1).T).real

    H, dH = (each - each.trace() / len(H) * one for each in (H, dH))
    cross = (dagger(L) @ dL).sum(axis=0)
    A, dA = -1j * H - (dagger(L) @ L).sum(axis=0) / 2, -1j * dH - (cross + dagger(cross)) / 2
    emitted = states[:, None] @ dagger(L)
    zeroth = coordinates(A @ states + (L @ emitted).sum(axis=1) / 2)
    first = coordinates(1j * (dA @ states + (dL @ emitted).sum(axis=1)))
    second = coordinates((dagger(dL) @ dL).sum(axis=0) @ states)
    zeroth[0] = 0  # 𝓛 keeps the trace
    G = np.block([[zeroth, np.zeros_like(first)], [first, zeroth], [second[:1], first[:1]]])
    return np.pad(G, [(0, 0), (0, 1)])
