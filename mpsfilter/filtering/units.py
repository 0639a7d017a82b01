"""The instrument of a chain whose units are measured, perhaps behind absorbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import timetable_of
from mpsfilter.dynamics.imperfections import loss_channel
from mpsfilter.dynamics.joint import joint_operators
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.dynamics.values import Dynamics
from mpsfilter.filtering.coordinates import (
    as_vector,
    coordinates,
    hermitian,
    on_kets,
    on_matrices,
)
from mpsfilter.filtering.costs import Costs, keeps_kets
from mpsfilter.filtering.faults import (
    DEPHASING,
    EFFICIENCY,
    FALSE,
    FIELDS,
    NOISES,
    START,
    Faults,
    each_detector,
    faulty_start,
    strengths,
    system_faults,
)
from mpsfilter.filtering.instrument import Instrument, Stretch
from mpsfilter.kernels.batched.step import IMPOSSIBLE, unit_first
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.sandwiches import Side, sandwich, side_of
from mpsfilter.kernels.simd.storage import aligned
from mpsfilter.kernels.tabulated.encoding import projectors, spell
from mpsfilter.kernels.tabulated.products import Program, tabulated
from mpsfilter.numerics.jets import Arrays, times
from mpsfilter.numerics.linear import dagger, outer

_PHASE = "phase of the output"


class UnitInstrument(Instrument):
    """An event is a unit, found in the vector that is its value, behind absorber number ``code``.

    With one ``basis`` for all units there is no value, and the code is ``k · absorber + outcome``.
    For a model that changes in time, the step's segment takes the place of the absorber.

    Args:
        model: The system.
        absorbers: ``(count, r k, r k)``. The identity stands for none.
        basis: The basis of all the units, if they share one.
        longest: The most steps in a run.
        checking: Whether faults are to be tried, which needs density matrices.
    """

    def __init__(
        self,
        model: Model,
        absorbers: Array,
        basis: Array | None,
        longest: int,
        checking: bool = False,
    ) -> None:
        self._absorbers, self._basis, (self._d, self._k) = absorbers, basis, model.dims
        (d, k), self._levels = model.dims, absorbers.shape[-1] // self._k
        self._bare = self._levels == 1 and np.array_equal(absorbers, [np.eye(k)])
        timetable = timetable_of(model)
        count = (
            len(absorbers) if timetable is None else timetable.schedule(longest).segments.max() + 1
        )
        self._letters = k * int(count) * (basis is not None)
        costs = Costs(d, k, self._levels, False, self._letters, 0 if checking else longest)
        self.pure = keeps_kets(model) and not (checking and costs.by_table() < math.inf)
        costs = replace(costs, pure=self.pure)
        self.size, table, tiles = costs.size, costs.by_table(), costs.in_tiles()
        self.tabulated = table < (math.inf if checking else tiles)
        self.tabulated &= count * costs.terms * self.size**2 < 1e7
        self.pace, self.word = (table, costs.word) if self.tabulated else (tiles, 1)
        self.faults = [] if self.pure else [*each_detector(EFFICIENCY, k - 1), DEPHASING]
        if self.tabulated and not self.pure:
            self.faults = [*self.faults[:-1], *NOISES, *FIELDS, START, FALSE, _PHASE]

    def describe(self, dynamics: Dynamics, faults: Faults) -> Arrays:
        left = right = (branches := dynamics.operators[0]).reshape(-1, *branches.shape[-4:])
        start = faulty_start(dynamics.start, faults)
        if self._levels > 1:
            ground = np.eye(self._levels)[0]
            start = np.kron(start, ground if start.ndim == 1 else np.diag(ground))
        start = as_vector(start, self.pure)
        if self.pure:
            return start, self._on_kets(left) if self.tabulated else left[:, 0]
        eta, varies = dynamics.detector.efficiency, "efficiency" in dynamics.varying
        eta = np.where(np.abs(eta - 0.5) < 0.5 + 1e-13, eta.clip(0, 1), eta)  # a series' rounding
        detector = seen = loss_channel(eta, self._k, every=varies)
        if faults:
            after = _first_order(*system_faults(self._d, faults))
            left, right = (np.concatenate(x[:, None, None, None] @ left, axis=1) for x in after)
            unit = _first_order(*self._unit_faults(faults))
            detector, seen = (np.concatenate(x[:, None] @ detector) for x in unit)
        sides = [self._detected(detector, left), *([self._detected(seen, right)] if faults else [])]
        return start, *([self._on_matrices(sides[0], sides[-1])] if self.tabulated else sides)

    def _unit_faults(self, faults: Faults) -> tuple[Array, Array, Array]:
        k = self._k
        drops = outer(np.eye(k)[0], np.eye(k)[1:])
        rates = strengths(EFFICIENCY, k - 1, faults)
        if FALSE in faults:
            drops = np.concatenate([drops, dagger(drops)])
            rates = np.append(rates, [faults[FALSE]] * (k - 1))
        return faults.get(_PHASE, 0.0) * np.diag(np.arange(k) > 0), drops, rates

    def _joint(self, branches: Array) -> Array:
        """Return the operators ``(absorbers, hidden, k, n, n)`` of system and absorber."""
        if self._bare:
            return branches
        return np.array([joint_operators(V, branches[0]) for V in self._absorbers])

    def _detected(self, detector: Array, branches: Array) -> Array:
        """Return the same, with the detector's losses as further hidden branches."""
        count, _, k, n, _ = (W := self._joint(branches)).shape
        return (detector[:, None] @ W.reshape(count, 1, -1, k, n * n)).reshape(count, -1, k, n, n)

    def _on_kets(self, branches: Array) -> Array:
        count, _, k, n, _ = (W := self._joint(branches)).shape
        return on_kets((self._rows @ W.reshape(count, k, -1)).reshape(-1, n, n))

    def _on_matrices(self, left: Array, right: Array) -> Array:
        count, _, k, n, _ = left.shape
        flat = left.reshape(count, -1, k * n * n), right.reshape(count, -1, k * n * n)
        products = (flat[0].swapaxes(1, 2) @ flat[1].conj()).reshape(count, k, n, n, k, n, n)
        products = np.einsum("siabjdc->sjiadbc", products).reshape(count, k * k, -1)
        return on_matrices((self._rows @ products).reshape(-1, n, n, n, n))

    @cached_property
    def _rows(self) -> Array:
        """What combines the operators of a unit's levels, or of pairs of them, into a table."""
        k, basis = self._k, self._basis
        if self.pure:
            return np.kron(np.eye(k), [[1], [-1j]]) if basis is None else dagger(basis)
        units = hermitian(np.eye(k * k)) if basis is None else outer(basis.T, basis.T)
        return units.reshape(-1, k * k)

    def prepare(self, jets: Sequence[Arrays]) -> Sequence[Any]:
        if not self.tabulated:
            return [self._sides(*each[1:]) for each in jets]
        return [_with_words(tabulated(each[1].swapaxes(0, 1)), self.word) for each in jets]

    def _sides(self, *operators: Array) -> tuple[Side, Side]:
        """A ket steps as ``X ← Σ V_i X K_iᵀ``, so that no joint operator is formed."""
        if self.pure:
            V = unit_first(self._absorbers, self._k).transpose(0, 3, 1, 2, 4)
            left, K = self._by_code(V[None]), operators[0][:, :, :, None].conj()
            if (segments := K.shape[1]) > 1:
                left, K = np.tile(left, (1, segments, 1, 1, 1, 1)), K.repeat(left.shape[1], axis=1)
            return side_of(left), side_of(K)
        sides = [side_of(self._by_code(each)) for each in operators]
        return sides[0], sides[-1]

    def _by_code(self, operators: Array) -> Array:
        """Project ``(jets, absorbers, terms, k, n, n)`` on the outcomes, if they share a basis."""
        if self._basis is None:
            return operators
        jets, count, terms, k, n, _ = operators.shape
        projected = dagger(self._basis) @ operators.reshape(jets, count, terms, k, -1)
        return projected.swapaxes(2, 3).reshape(jets, count * k, terms, 1, n, n)

    def program(self, ready: Any, codes: Array, values: Array) -> tuple[Array, Program]:
        floors = np.array([IMPOSSIBLE])
        if self._basis is not None:
            return ready, Program(lookups=codes[:, None], floors=floors)
        weights = self._weights(values) if values.dtype == complex else values
        return ready, Program(bases=codes * weights.shape[1], weights=weights, floors=floors)

    def encoded(self, stretch: Stretch) -> Stretch:
        owners, offsets, codes, values = stretch
        if self.word > 1:
            ends = np.append(0, (-(-np.diff(offsets) // self.word)).cumsum())
            words = np.empty(ends[-1], np.int32)
            spell(given(codes), given(offsets), self._letters, self.word, words)
            return Stretch(owners, ends, words, values)
        small = self.tabulated and self._basis is None and self._k <= 3  # or the weights are many
        return Stretch(owners, offsets, codes, self._weights(values)) if small else stretch

    def _weights(self, vectors: Array) -> Array:
        if self.pure:
            return np.ascontiguousarray(vectors).view(float)
        weights = np.empty((len(vectors), self._k**2))
        projectors(given(vectors), weights)
        return weights

    def untabulated(self, ready: Any, stretch: Stretch, states: Array, path: Array) -> Array:
        used, owners = np.unique(stretch.owners, return_inverse=True)
        matrices, pieces = self._as_matrices(states[used]), (owners, stretch.offsets)
        sums, *results = sandwich(
            ready, stretch[2:], pieces, matrices, not self.pure, len(path) > 0
        )
        states[used], kept = map(self._as_vectors, results)
        if len(path):
            path[:] = kept
        return sums

    def _as_matrices(self, states: Array) -> Array:
        if not self.pure:
            return hermitian(states)
        return states.view(complex).reshape(*states.shape[:2], self._d, -1).swapaxes(2, 3)

    def _as_vectors(self, matrices: Array) -> Array:
        if not self.pure:
            return coordinates(matrices)
        return as_vector(matrices.swapaxes(2, 3), True).reshape(*matrices.shape[:2], self.size)


def _with_words(table: Array, length: int) -> Array:
    """Extend a table by the products of up to so many of its matrices, in the order of `spell`."""
    if length == 1:
        return table
    count, jets, size, _ = table.shape
    whole = aligned((sum(count**j for j in range(1, length + 1)), jets, size, size))
    words = letters = table.swapaxes(0, 1)
    whole[:count], end = table, count
    for _ in range(1, length):  # the matrices are transposed, so a later one stands on the right
        words = times(words.reshape(jets, 1, -1, size), letters).reshape(jets, -1, size, size)
        start, end = end, end + words.shape[1]
        whole[start:end] = words.swapaxes(0, 1)
    return whole


def _first_order(hamiltonian: Array, jumps: Array, rates: Array) -> tuple[Array, Array]:
    """Return the two sides of ``X → X + 𝓛(X) = Σ left X right†``. Rates enter linearly."""
    weighted, one = rates[:, None, None] * jumps, np.eye(len(hamiltonian))
    A = -1j * hamiltonian - overlap(jumps, weighted) / 2
    return np.array([one + A, one, *weighted]), np.array([one, A, *jumps])
