"""The probability of a record under a family of matrix product states."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter.kernels.batched.sites import Packed, contract
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.mps.chain import Chain, require_same_sites, times
from mpsfilter.mps.differences import name_at
from mpsfilter.mps.packed import canonical, end_to_end, read_only, scratch_for
from mpsfilter.mps.tangent import MPSFamily, as_chain, deferring_derivatives
from mpsfilter.runtime.parallel import SHARED
from mpsfilter.runtime.stopping import raise_if_stopped, stop_flag

#: Up to this many states, or bytes of them, share one reading of the records.
_STATES, _BYTES = 8, 2e6


class States:
    """The states of a user's family, checked against the sites at θ₀.

    The first ones asked for are kept, up to ``room`` bytes. They stay behind if this is pickled.
    """

    def __init__(self, family: MPSFamily, dims: tuple[int, ...], room: float = 0) -> None:
        self._family, self._dims, self._room = family, dims, room
        self._kept: dict[bytes, Packed] = {}
        self._used = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return States, (self._family, self._dims, self._room)

    def keeping(self, room: float) -> "States":
        """Return these, or new ones that keep at least so many bytes."""
        return self if self._room >= room else States(self._family, self._dims, room)

    def chain(self, theta: Parameter) -> Chain:
        """Return the state as the family gives it."""
        with SHARED, deferring_derivatives():
            chain = as_chain(self._family(copy(theta)), name_at(theta))
        require_same_sites(self._dims, chain.dims, f"the states at θ₀ and at θ = {show(theta)}")
        return chain

    def __call__(self, theta: Parameter) -> Packed:
        """Return it with norm 1 and right-canonical."""
        with SHARED:
            if (key := np.add(theta, 0.0).tobytes()) in self._kept:
                return self._kept[key]
            chain = self.chain(theta)
            if self._used < self._room:
                self._kept[key] = state = canonical(chain, name_at(theta))
                self._used += state.entries.nbytes + state.layout.nbytes
                return state
        return canonical(chain, name_at(theta))


def side_by_side(vectors: Sequence[Array]) -> Array:
    """Return the unit vectors of all the sites in one row for each trajectory."""
    flat = np.ascontiguousarray(_joined(vectors), complex)
    starts = np.cumsum([0, *(2 * site.shape[1] for site in vectors[:-1])])
    for rows in np.split(flat.view(float), range(64, len(flat), 64)):
        squares = np.add.reduceat(rows * rows, starts, axis=1)
        for row, site in np.argwhere(~(np.abs(squares - 1) < 1e-5))[:1]:
            raise ValueError(
                f"records must hold unit vectors, but one at site {site} has the norm "
                f"{np.sqrt(squares[row, site]):.6g}"
            )
    return given(flat)


def _joined(vectors: Sequence[Array]) -> Array:
    """Concatenate, unless the vectors are the columns of one array, as after a simulation."""
    whole, ends = vectors[0].base, np.cumsum([site.shape[1] for site in vectors]).tolist()
    if isinstance(whole, np.ndarray) and whole.shape == (len(vectors[0]), ends[-1]):
        parts = (whole[:, start:end].__array_interface__ for start, end in pairwise([0, *ends]))
        if all(site.__array_interface__ == x for site, x in zip(vectors, parts, strict=True)):
            return whole
    return np.concatenate(vectors, axis=1)


def log_probabilities(states: Iterable[Packed], vectors: Array, rows: Array) -> Array:
    """Return ``log ‖⟨e_1 … e_m|Ψ⟩‖²``, ``(rows, states)``, for vectors that lie `side_by_side`."""
    rows, parts = given(np.asarray(rows, np.int64)), []
    for batch in _batches(states):
        joined = read_only(end_to_end(batch))
        scratch = scratch_for(joined, record=vectors.shape[1])
        parts.append(np.empty((len(rows), len(batch))))
        contract(joined, given(vectors), rows, parts[-1], stop_flag(), scratch)
        raise_if_stopped()
    return np.hstack([np.empty((len(rows), 0)), *parts])


def _batches(states: Iterable[Packed]) -> Iterator[list[Packed]]:
    batch: list[Packed] = []
    for state in states:
        raise_if_stopped()
        batch.append(state)
        if len(batch) == _STATES or sum(each.entries.nbytes for each in batch) > _BYTES:
            yield batch
            batch = []
    if batch:
        yield batch


def site_logs(state: Chain, vectors: Sequence[Array]) -> Iterator[Array]:
    """Yield the terms of that sum, site by site, for a right-canonical chain."""
    left = np.ones((len(vectors[0]), 1), complex)
    for tensor, measured in zip(state.tensors, vectors, strict=False):
        left = (measured.conj()[:, None, :] @ times(left, tensor))[:, 0]
        norms = np.linalg.norm(left, axis=1)
        left /= np.where(norms > 0, norms, 1)[:, None]
        yield 2 * np.log(norms, out=np.full(len(left), -np.inf), where=norms > 0)
