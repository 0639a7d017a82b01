"""Carry ρ and ρ' through time as one MPS, and add up the QFI.

The two share every tensor but that of the centre, which has an index for them. On either side of
the centre, state 0 of a bond is the reduced ρ of the sites beyond it, and the other states have no
trace. So tracing out sites is reading index 0, and a truncation drops only correlations.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from opt_einsum import contract

from mpsfilter._types import Array
from mpsfilter.mps.spins.gates import Gate, hermitian, observables

#: In a truncation, a correlation's weight falls by this factor for each site that it lies further
#: from the cut. That also keeps all numbers of order 1, however long the chain is.
_FADING = 0.85
#: The part of a bond that is chosen for ρ. ρ' needs a changed copy of each such state, and more.
_SHARE = 0.45
#: What a loss from ρ' counts in the discarded weight, beside one from ρ.
_SLOPE = 0.03


class Evolution:
    """One run, at a fixed bond and step.

    Attributes:
        history: The QFI at the start and after each step. It is NaN once a run has diverged.
        discarded: The sum of the relative weights that truncations have dropped.
    """

    def __init__(self, start: Sequence[Array], gates: Sequence[Gate], bond: int) -> None:
        self._bond, self.history, self.discarded = bond, [0.0], 0.0
        self._sweeps = [gate[1] for gate in reversed(gates)], [gate[0] for gate in gates]
        self._turn(*self._density(start))

    def advance(self, steps: int) -> Iterator[None]:
        """Go on to so many steps in all. Each is a sweep there and back, so of second order."""
        while len(self.history) <= steps:
            gain = math.nan
            if math.isfinite(self.history[-1]):
                with suppress(FloatingPointError), np.errstate(all="raise", under="ignore"):
                    gain = sum(self._sweep(gates) for gates in self._sweeps)
            self.history.append(self.history[-1] + gain)
            yield

    def _sweep(self, gates: Sequence[Array]) -> float:
        """Take the centre ``(left, 2, site, right)`` to the other end, and return what F gains."""
        centre, passed, gain = self._centre, [], 0.0
        for gate, tensor in zip(gates, self._ahead, strict=True):
            left, (inner, D, right) = len(centre), tensor.shape
            pair = (centre.reshape(-1, inner) @ tensor.reshape(inner, -1)).reshape(left, -1, right)
            second = gate[-1] @ pair[0, :, 0]
            pair = (gate[:-1] @ pair).reshape(left, 2, D, -1).swapaxes(1, 2)
            pair = pair.reshape(left * D, 2, -1)
            # Divide by the trace, 1 + first ε + second ε², and keep its logarithm.
            first = pair[0, 1, 0]
            pair[:, 1] -= first * pair[:, 0]
            gain += 2 * second - first**2
            basis, centre = self._split(pair.reshape(left * D, -1), D * right)
            centre = centre.reshape(-1, 2, D, right)
            passed.append(basis.reshape(left, D, -1))
        self._turn(passed, centre)
        return float(gain)

    def _turn(self, passed: Sequence[Array], centre: Array) -> None:
        """Mirror the chain, so that every sweep runs from the left."""
        self._ahead = [np.ascontiguousarray(tensor.T) for tensor in reversed(passed)]
        self._centre = centre.swapaxes(0, 3)

    def _split(self, matrix: Array, width: int) -> tuple[Array, Array]:
        """Return two factors of a matrix, whose first ``width`` columns are ρ, and the rest ρ'.

        Row 0 has the left sites traced out, column 0 the right ones, and they meet in the trace.
        Both are kept exactly, so the reduced ρ of neither side changes.
        """
        matrix = matrix / matrix[0, 0]  # or else each split would double the trace's rounding
        connected = matrix[1:] - matrix[1:, :1] * matrix[0]
        if min(matrix.shape) <= self._bond:
            vectors = _orthonormal(connected[:, 1 : len(matrix)])
            kept = vectors.T @ connected
        else:
            vectors, kept = _truncated(connected[:, :width], connected[:, width:], self._bond - 1)
            for part, weight in [(np.s_[:, :width], 1), (np.s_[:, width:], _SLOPE)]:
                whole, before, after = (
                    np.vdot(x[part], x[part]) for x in (matrix, connected, kept)
                )
                self.discarded += weight * abs(before - after) / (whole or 1.0)
        basis = np.zeros((len(matrix), 1 + len(kept)))
        basis[:, 0], basis[1:, 1:] = matrix[:, 0], vectors / _FADING
        return basis, np.concatenate([matrix[:1], _FADING * kept])

    def _density(self, start: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return ρ = |ψ⟩⟨ψ| and ρ' = 0, with the centre on the right, for a right-canonical ψ."""
        P = observables(start[0].shape[1])
        rest, passed = np.ones((1, 1, 1), complex), []  # operators on the bond of ψ
        for tensor in start:
            grown = contract("alm,lpr,mqt,sqp->asrt", rest, tensor, tensor.conj(), P)
            traces = grown.trace(axis1=2, axis2=3).real
            entries = (grown.real + grown.imag).reshape(traces.size, -1)
            matrix = np.column_stack([traces.ravel(), entries])
            basis, rows = self._split(matrix, matrix.shape[1])
            passed.append(basis.reshape(*traces.shape, -1))
            rest = hermitian(rows[:, 1:].reshape(-1, *grown.shape[2:]))
        centre = np.stack([traces, np.zeros_like(traces)], axis=1) / traces[0, 0]
        return passed[:-1], centre[..., None]


def _truncated(rho: Array, slope: Array, count: int) -> tuple[Array, Array]:
    """Return so many orthonormal vectors, and the coordinates of ρ and ρ' in them.

    Those that are added for ρ' hold a change at every site of the chain. A part along them would
    correlate ρ over all distances, and the error of F would grow as the square of the length.
    """
    own = round(_SHARE * count) if slope.size else count
    vectors = _leading(rho, own)
    added = _leading(slope - vectors @ (vectors.T @ slope), count - own)
    vectors = _orthonormal(np.hstack([vectors, added]))
    kept = np.hstack([vectors.T @ rho, vectors.T @ slope])
    kept[own:, : rho.shape[1]] = 0
    return vectors, kept


def _leading(matrix: Array, count: int) -> Array:
    """Return nearly the span of the leading singular vectors, in a fraction of an SVD's time.

    The columns that a pivoted Cholesky factorisation picks are improved by the power method.
    """
    from scipy.linalg.lapack import dpstrf

    gram = matrix @ matrix.T
    vectors = _orthonormal(gram[:, dpstrf(gram)[1][:count] - 1])
    for _ in range(2):
        vectors = _orthonormal(gram @ vectors)
    return vectors


def _orthonormal(columns: Array) -> Array:
    """Return the Q of a tall matrix. NumPy's checks take longer than a small factorisation."""
    from scipy.linalg.lapack import dgeqrf, dorgqr

    return dorgqr(*dgeqrf(columns)[:2])[0] if columns.size else columns


def bonds(sites: int, d: int, cap: float = math.inf) -> Array:
    """Return the bond at each cut. With no cap they are those that lose nothing."""
    cuts = np.arange(1, sites)
    left, right = (float(d * d) ** np.minimum(each, 30) for each in (cuts, sites - cuts))
    return np.minimum(cap, np.minimum(left, 2 * right))


def step_seconds(sites: int, d: int, bond: int) -> float:
    """Return the nominal cost of one step, from the sizes of the matrices that it splits."""
    rows = d * d * np.append(1, bonds(sites, d, bond)[:-1])
    return 2 * float((8e-5 + (3e-8 + 5e-11 * d**4) * rows**2 + 6e-11 * rows**3).sum())
