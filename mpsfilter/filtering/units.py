"""The instrument of a chain whose units are measured, perhaps behind absorbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.joint import joint_operators
from mpsfilter.dynamics.model import Model, detector_at, start_varies
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.filtering.coordinates import (
    as_vector,
    coordinates,
    hermitian,
    on_kets,
    on_matrices,
    times,
)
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
from mpsfilter.filtering.instrument import Instrument
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.encoding import projectors
from mpsfilter.kernels.products import Program, tabulated
from mpsfilter.kernels.step import IMPOSSIBLE
from mpsfilter.numerics.jets import Parts
from mpsfilter.numerics.linear import dagger, outer

#: States up to this length are tabulated.
TABULATED = 100

_PHASE = "phase of the output"


class UnitInstrument(Instrument):
    """An event is a unit, found in the vector that is its value, behind absorber number ``code``.

    With one ``basis`` for all units there is no value, and the code is ``k · absorber + outcome``.

    Args:
        model: The system.
        absorbers: ``(count, r k, r k)``. The identity stands for none.
        basis: The basis of all the units, if they share one.
        checking: Whether faults are to be tried, which needs density matrices.
    """

    def __init__(self, model: Model, absorbers: Array, basis: Array | None, checking: bool) -> None:
        self._model, self._absorbers, self._basis = model, absorbers, basis
        self._d, self._k = d, k = model.dims
        self._levels = absorbers.shape[-1] // k
        self._bare = self._levels == 1 and np.array_equal(absorbers, [np.eye(k)])
        n = d * self._levels
        self.pure = model.is_ideal and not start_varies(model) and model.initial.ndim == 1
        self.pure &= not checking or n * n > TABULATED
        self.size = 2 * n if self.pure else n * n
        terms = 1 if basis is not None else 2 * k if self.pure else k * k
        self.tabulated = self.size <= TABULATED and len(absorbers) * terms * self.size**2 < 1e7
        self.pace = 1e-8 + 1.5e-10 * terms * self.size**2 if self.tabulated else 4e-5 + 4e-9 * n**3
        self._units = hermitian(np.eye(k * k)) if basis is None else outer(basis.T, basis.T)
        self.faults = [] if self.pure else [*each_detector(EFFICIENCY, k - 1), DEPHASING]
        if self.tabulated and not self.pure:
            self.faults = [*self.faults[:-1], *NOISES, *FIELDS, START, FALSE, _PHASE]

    def describe(self, theta: Parameter, faults: Faults) -> Parts:
        left = right = self._model.branches(theta)
        detector = seen = detector_at(self._model, theta)
        start = faulty_start(self._model.initial_at(theta), faults)
        if faults:
            after = _first_order(*system_faults(self._d, faults))
            left, right = (np.concatenate(x[:, None, None] @ left) for x in after)
            unit = _first_order(*self._unit_faults(faults))
            detector, seen = (np.concatenate(x[:, None] @ detector) for x in unit)
        if self._levels > 1:
            ground = np.eye(self._levels)[0]
            start = np.kron(start, ground if start.ndim == 1 else np.diag(ground))
        left = self._detected(detector, left)
        right = self._detected(seen, right) if faults else left
        return as_vector(start, self.pure), *self._maps(left, right)

    def _unit_faults(self, faults: Faults) -> tuple[Array, Array, Array]:
        k = self._k
        drops = outer(np.eye(k)[0], np.eye(k)[1:])
        rates = strengths(EFFICIENCY, k - 1, faults)
        if FALSE in faults:
            drops = np.concatenate([drops, dagger(drops)])
            rates = np.append(rates, [faults[FALSE]] * (k - 1))
        return faults.get(_PHASE, 0.0) * np.diag(np.arange(k) > 0), drops, rates

    def _detected(self, detector: Array, branches: Array) -> Array:
        """Return the operators ``(absorbers, hidden, k, n, n)`` from the system to the outcome."""
        W = branches[None]
        if not self._bare:
            W = np.array([joint_operators(V, branches) for V in self._absorbers])
        count, _, k, n, _ = W.shape
        return (detector[:, None] @ W.reshape(count, 1, -1, k, n * n)).reshape(count, -1, k, n, n)

    def _maps(self, left: Array, right: Array) -> Parts:
        count, _, k, n, _ = left.shape
        if not self.tabulated:
            return (left,) if self.pure else (left, right)
        if self.pure:
            rows = np.kron(np.eye(k), [[1], [-1j]]) if self._basis is None else dagger(self._basis)
            return (on_kets((rows @ left.reshape(count, k, -1)).reshape(-1, n, n)),)
        flat = left.reshape(count, -1, k * n * n), right.reshape(count, -1, k * n * n)
        products = (flat[0].swapaxes(1, 2) @ flat[1].conj()).reshape(count, k, n, n, k, n, n)
        products = products.transpose(0, 4, 1, 2, 5, 3, 6).reshape(count, k * k, -1)
        return (on_matrices((self._units.reshape(-1, k * k) @ products).reshape(-1, n, n, n, n)),)

    def prepare(self, jets: Sequence[Parts]) -> Sequence[Any]:
        return [tabulated(each[1].swapaxes(0, 1)) if self.tabulated else each[1:] for each in jets]

    def program(self, ready: Any, codes: Array, values: Array) -> tuple[Array, Program]:
        floors = np.array([IMPOSSIBLE])
        if self._basis is not None:
            return ready, Program(lookups=codes[:, None], floors=floors)
        weights = self._weights(values) if values.dtype == complex else values
        return ready, Program(bases=codes * weights.shape[1], weights=weights, floors=floors)

    def encoded(self, values: Array) -> Array:
        small = self.tabulated and self._basis is None and self._k <= 3  # or the weights are many
        return self._weights(values) if small else values

    def _weights(self, vectors: Array) -> Array:
        if self.pure:
            return np.ascontiguousarray(vectors).view(float)
        weights = np.empty((len(vectors), self._k**2))
        projectors(given(vectors), weights)
        return weights

    def step(self, ready: Any, code: int, value: Array, state: Array) -> tuple[Array, float]:
        if self._basis is not None:
            code, value = code // self._k, self._basis[:, code % self._k]
        left, *right = (np.einsum("i,...iab->...ab", value.conj(), x[:, code]) for x in ready)
        if self.pure:
            after = times(left[:, 0], state.view(complex)[:, :, None])[:, :, 0].view(float)
            weight = after[0] @ after[0]
        else:
            images = times(times(left, hermitian(state)[:, None]), dagger(right[0]))
            after = coordinates(images.sum(axis=1))
            weight = after[0] @ self.trace
        return after, 0.0 if weight > IMPOSSIBLE else -math.inf


def _first_order(hamiltonian: Array, jumps: Array, rates: Array) -> tuple[Array, Array]:
    """Return the two sides of ``X → X + 𝓛(X) = Σ left X right†``. Rates enter linearly."""
    weighted, one = rates[:, None, None] * jumps, np.eye(len(hamiltonian))
    A = -1j * hamiltonian - overlap(jumps, weighted) / 2
    return np.array([one + A, one, *weighted]), np.array([one, A, *jumps])
