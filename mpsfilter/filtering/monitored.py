"""What the instruments of clicks and of currents share: the Lindblad equation, and its flow."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.model import Model, detection_of, lindblad_of, setting_at, start_varies
from mpsfilter.filtering.coordinates import as_vector, times
from mpsfilter.filtering.faults import (
    DEPHASING,
    EFFICIENCY,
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
from mpsfilter.filtering.series import Action
from mpsfilter.numerics.jets import Parts
from mpsfilter.numerics.linear import largest


class Monitored(Instrument):
    """The instrument of a system that is watched all the time. A large one has sparse matrices.

    Attributes:
        count: The number of observed jumps.
    """

    def __init__(self, model: Model, pure: bool, largest_table: int) -> None:
        self.model, self.pure, self.detection = model, pure, detection_of(model)
        d, self.count = model.dims[0], model.dims[1] - 1
        self.size = 2 * d if pure else d * d
        self._constant = None if start_varies(model) else as_vector(model.initial, pure)
        self.tabulated = self.size <= largest_table
        self.faults = [] if pure else each_detector(EFFICIENCY, self.count)
        if not pure and d > 1:
            self.faults += [*NOISES, *FIELDS, START] if self.size <= 64 else [DEPHASING]

    @abstractmethod
    def settings(self, theta: Parameter, faults: Faults, rate: float) -> Parts:
        """Return what else the detectors bring, given the typical rate of the jumps."""

    @abstractmethod
    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Parts:
        """Return the superoperators. Jump j has the weight ``rates[j]``; the first are observed."""

    def describe(self, theta: Parameter, faults: Faults) -> Parts:
        (H, L), (efficiency, collection) = lindblad_of(self.model, theta), self.detection[:2]
        eta = self.setting(efficiency, theta) * self.setting(collection, theta)
        rates, rate = np.ones(len(L)), 0.0
        if faults:
            rate, (field, noise, more) = largest(L) ** 2, system_faults(len(H), faults)
            H, L = H + rate * field, np.concatenate([L, noise])
            rates = np.append(rates, rate * more)
            eta = eta * (1 + 1e-2 * strengths(EFFICIENCY, self.count, faults))
        parts = H, L, rates, eta, *self.settings(theta, faults, rate)
        return self._start(theta, faults), *(self.matrices(*parts) if self.tabulated else parts)

    def _start(self, theta: Parameter, faults: Faults) -> Array:
        if self._constant is not None and not faults:
            return self._constant
        state = self.model.initial_at(theta, continuous=True)
        return as_vector(faulty_start(state, faults), self.pure)

    def setting(self, setting: Any, theta: Parameter, count: int | None = None) -> Array:
        """Return a setting of the detectors at θ."""
        return setting_at(self.model, setting, theta, self.count if count is None else count)

    def sparse_jets(self, jets: Parts) -> Parts:
        """Turn jets of operators into jets of `matrices`, which are polynomials in them."""
        values, columns = [jet[0] for jet in jets[1:]], []
        for j in range(1, len(jets[0])):
            sizes = [largest(jet[j]) / (largest(jet[0]) or 1.0) for jet in jets[1:]]
            step = 1e-5 / (max(sizes) or 1.0)
            sides = (self.matrices(*(x[0] + s * x[j] for x in jets[1:])) for s in (step, -step))
            columns.append([(a - b) / (2 * step) for a, b in zip(*sides, strict=True)])
        return tuple(map(np.array, zip(self.matrices(*values), *columns, strict=True)))


def lindblad_terms(H: Array, L: Array, rates: Array) -> tuple[list[Array], list[Array]]:
    """Return the two sides of the terms of 𝓛: ``AX``, ``XA†``, the identity, and each ``LXL†``."""
    one = np.eye(len(H))
    A = -1j * H - np.einsum("j,jba,jbc->ac", rates / 2, L.conj(), L)
    return [A, one, one, *L], [one, A, one, *L]


def acting(jet: Array) -> Callable[[Array], Array]:
    """Return the action of a jet of matrices, dense or sparse, on jets ``(jets, D, …)``."""
    if jet.dtype != object:
        return lambda x: times(jet, x.reshape(*x.shape[:2], -1)).reshape(x.shape)
    from scipy.sparse import block_array

    rows = range(len(jet))
    blocks = [[jet[0] if i == j else None if j else jet[i] for j in rows] for i in rows]
    whole = block_array(blocks, format="csr")
    return lambda x: (whole @ x.reshape(whole.shape[0], -1)).reshape(x.shape)


def column_norm(matrix: Any) -> float:
    """Return the largest sum of a column's absolute entries."""
    return float(abs(matrix).sum(axis=-2 if matrix.ndim > 2 else 0).max())


def flowed(generator: Action, x: Array, time: float, norm: float, least: int = 0) -> Array:
    """Return ``exp(time · generator) x`` by Taylor's series, for ``time · norm`` up to about 6.

    There are at ``least`` so many terms. Without that, they end once they are negligible.
    """
    total, term = x.copy(), x
    for order in range(1, max(least, math.ceil(16 + 6 * time * norm)) if least else 1000):
        term = generator(term) * (time / order)
        total += term
        if not least and order % 4 == 0:
            sizes = (np.abs(y).reshape(len(x), -1).max(axis=1) for y in (term, 1e-17 * total))
            if not np.greater(*sizes).any():
                break
    return total
