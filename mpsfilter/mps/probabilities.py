"""The probability of a record under a family of matrix product states."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.sites import Packed, contract
from mpsfilter.mps.chain import Chain, require_same_sites, times
from mpsfilter.mps.packed import canonical, read_only, scratch_for
from mpsfilter.mps.tangent import MPSFamily, as_chain, deferring_derivatives
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.parallel import SHARED, raise_if_stopped, run, stop_flag


class States:
    """The states of a user's family, checked against the sites at θ₀.

    The first ones asked for are kept, up to ``room`` bytes. They stay behind if this is pickled.
    """

    def __init__(self, family: MPSFamily, dims: tuple[int, ...], room: float = 0) -> None:
        self._family, self._dims, self._room = family, dims, room
        self._kept: dict[float, Packed] = {}
        self._used = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return States, (self._family, self._dims, self._room)

    def chain(self, theta: float) -> Chain:
        """Return the state as the family gives it."""
        with SHARED, deferring_derivatives():
            chain = as_chain(self._family(theta), name_at(theta))
        require_same_sites(self._dims, chain.dims, f"the states at θ₀ and at θ = {theta:g}")
        return chain

    def __call__(self, theta: float) -> Packed:
        """Return it with norm 1 and right-canonical."""
        with SHARED:
            if theta in self._kept:
                return self._kept[theta]
            chain = self.chain(theta)
            if self._used < self._room:
                self._kept[theta] = state = canonical(chain, name_at(theta))
                self._used += state.entries.nbytes + state.layout.nbytes
                return state
        return canonical(chain, name_at(theta))


def name_at(theta: float) -> str:
    """Return what errors call a state of a family."""
    return f"the state at θ = {theta:g}"


def side_by_side(vectors: Sequence[Array]) -> Array:
    """Return the unit vectors of all the sites in one row for each trajectory."""
    flat = np.ascontiguousarray(np.concatenate(vectors, axis=1, dtype=complex))
    starts = np.cumsum([0, *(2 * site.shape[1] for site in vectors[:-1])])
    for rows in np.split(flat.view(float), range(64, len(flat), 64)):
        squares = np.add.reduceat(rows * rows, starts, axis=1)
        for row, site in np.argwhere(~(np.abs(squares - 1) < 1e-5))[:1]:
            raise ValueError(
                f"records must hold unit vectors, but one at site {site} has the norm "
                f"{np.sqrt(squares[row, site]):.6g}"
            )
    return given(flat)


def log_probabilities(state: Packed, vectors: Array, rows: Array) -> Array:
    """Return ``log ‖⟨e_1 … e_m|Ψ⟩‖²`` for some rows of vectors that lie `side_by_side`."""
    values, rows = np.empty(len(rows)), given(np.asarray(rows, np.int64))
    contract(read_only(state), given(vectors), rows, values, stop_flag(), scratch_for(state))
    raise_if_stopped()
    return values


def site_logs(state: Chain, vectors: Sequence[Array]) -> Iterator[Array]:
    """Yield the terms of that sum, site by site, for a right-canonical chain."""
    left = np.ones((len(vectors[0]), 1), complex)
    for tensor, measured in zip(state.tensors, vectors, strict=False):
        left = (measured.conj()[:, None, :] @ times(left, tensor))[:, 0]
        norms = np.linalg.norm(left, axis=1)
        left /= np.where(norms > 0, norms, 1)[:, None]
        yield 2 * np.log(norms, out=np.full(len(left), -np.inf), where=norms > 0)


class StateLikelihoods:
    """The log-likelihoods of records whose vectors lie `side_by_side`. Threads share out the θ."""

    def __init__(self, states: Callable[[float], Packed], vectors: Array, threads: int) -> None:
        self._states, self._vectors, self.threads = states, vectors, threads

    def __len__(self) -> int:
        return len(self._vectors)

    def at(self, thetas: Array, rows: Array | None = None) -> Array:
        """Return those of all records or of some, ``(records, len(thetas))``."""
        rows = np.arange(len(self)) if rows is None else rows
        request = f"the likelihood of {len(rows):,} records at {len(thetas):,} values of theta"
        require_memory(8.0 * len(rows) * len(thetas), request)
        values = np.empty((len(rows), len(thetas)))
        for j, column in self._each(thetas, [rows] * len(thetas)):
            values[:, j] = column
        return values

    def paired(self, rows: Array, thetas: Array) -> Array:
        """Return that of record ``rows[i]`` at ``thetas[i]``."""
        distinct, values = np.unique(thetas), np.empty(len(rows))
        places = [np.flatnonzero(thetas == theta) for theta in distinct]
        for j, part in self._each(distinct, [rows[some] for some in places]):
            values[places[j]] = part
        return values

    def _each(self, thetas: Array, rows: Sequence[Array]) -> Iterator[tuple[int, Array]]:
        def task(one: range) -> Array:
            state = self._states(float(thetas[one.start]))
            return log_probabilities(state, self._vectors, rows[one.start])

        for one, values in run(task, (range(j, j + 1) for j in range(len(thetas))), self.threads):
            yield one.start, values
