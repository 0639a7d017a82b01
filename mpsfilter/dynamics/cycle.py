"""A whole period of a model that repeats, as one step of a chain that does not change."""

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.schedule import Timetable, changing_error
from mpsfilter.dynamics.transfer import overlap, transfer_matrix
from mpsfilter.numerics.linear import traceless
from mpsfilter.runtime.limits import require_memory

_FEWER = "Keep fewer levels, or start in a known state some periods earlier."


def require_cycle(timetable: Timetable, continuous: bool) -> None:
    """Refuse a model that has no stationary cycle, since it does not repeat."""
    if timetable.period is None and timetable.cycle is None:
        raise changing_error(
            "It does not repeat either, so it has no stationary state and no rate. Give a finite "
            "n, or else period= to Model.from_lindblad or repeat=True to Model.sequence"
        )
    if timetable.cycle is None and not continuous:
        raise changing_error(
            f"Its steps do not repeat either, as its period, {timetable.period:g}, is no whole "
            "number of them. Use continuous=True, or a dt that divides the period"
        )


def cycle_of(timetable: Timetable, theta: Parameter, continuous: bool) -> Generator:
    """Return the generator of the chain of whole periods."""
    require_cycle(timetable, continuous)
    if continuous:
        timeline, H, L, gates = timetable.cells(theta, 0.0, False)
        require_memory(64.0 * H.size * H.shape[-1] ** 2, "the map of a period", _FEWER)
        generator = _liouvillian(traceless(H), L)
        whole = timeline.propagators(generator, transfer_matrix(gates), timeline.edges[[0, -1]])[
            0, 0
        ]
    else:
        K, (segments, counts, _) = timetable.steps(theta, 1, False)[0], timetable.schedule(1)
        require_memory(48.0 * len(K) * K.shape[-1] ** 4, "the map of a period", _FEWER)
        maps = transfer_matrix(K.reshape(len(K), -1, *K.shape[-2:]))
        whole = np.eye(maps.shape[-1])
        for segment, count in zip(segments, counts, strict=True):
            whole = np.linalg.matrix_power(maps[segment], count) @ whole
    d = int(len(whole) ** 0.5)
    weights, vectors = np.linalg.eigh(whole.reshape(d, d, d, d).swapaxes(1, 2).reshape(d * d, -1))
    kept = weights > 1e-13  # Choi's matrix has the Kraus operators as its eigenvectors
    return Generator.of_chain(
        (vectors[:, kept] * np.sqrt(weights[kept])).T.reshape(-1, d, d), rounding=1e-13
    )


def _liouvillian(H: Array, L: Array) -> Array:
    """Return the matrices of 𝓛, which act on ``ρ.ravel()``."""
    A, one = -1j * H - overlap(L, L) / 2, np.eye(H.shape[-1])
    return np.kron(A, one) + np.kron(one, A.conj()) + transfer_matrix(L)
