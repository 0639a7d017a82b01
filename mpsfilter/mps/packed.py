"""States in the form that the kernels read."""

from collections.abc import Iterator, Sequence

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compile import given
from mpsfilter.kernels.lanes import LANES, packs
from mpsfilter.kernels.sites import Packed, Scratch, orthonormalise
from mpsfilter.mps.chain import Chain
from mpsfilter.mps.frame import normalised

#: Above this bond, LAPACK normalises a state faster than the kernel does.
_SMALL_BOND = 24


def packed(tensors: Sequence[Array]) -> Packed:
    """Copy tensors ``(left, site, right)`` end to end."""
    shapes = np.array([tensor.shape for tensor in tensors], np.int64)
    return _laid_out(np.concatenate(tensors, axis=None, dtype=complex), shapes)


def unpacked(state: Packed) -> Iterator[Array]:
    """Yield views of the tensors."""
    for start, left, k, right in state.layout.tolist():
        yield state.entries[start : start + left * k * right].reshape(left, k, right)


def _laid_out(entries: Array, shapes: Array) -> Packed:
    sizes = shapes.prod(axis=1)
    return Packed(entries, np.column_stack([sizes.cumsum() - sizes, shapes]))


def canonical(chain: Chain, name: str) -> Packed:
    """Return the same state, with norm 1 and right-canonical."""
    if (bond := chain.bond) <= _SMALL_BOND:
        state = packed(chain.tensors)
        if orthonormalise(state, np.zeros((bond, bond), complex), np.zeros((2, bond))):
            return state
    return packed(normalised(chain, name).tensors)


def end_to_end(states: Sequence[Packed]) -> Packed:
    """Return the sites of several states as one list."""
    if len(states) == 1:
        return states[0]
    entries, layouts = zip(*states, strict=True)
    return _laid_out(np.concatenate(entries), np.concatenate(layouts)[:, 1:])


def read_only(state: Packed) -> Packed:
    """Return a state with the flags that the kernels are compiled for. Pickling drops them."""
    return Packed(*map(given, state))


def scratch_for(*states: Packed, record: int = 0) -> Scratch:
    """Return room for a walk along these states, and for a record of so many entries."""
    k, bond = np.max([state.layout[:, 2:].max(axis=0) for state in states], axis=0).tolist()
    shapes = (3, bond), (3, k, bond), (k, bond), (3, 2 * k * k), (2,), (record,)
    return Scratch(*(packs(*shape, width=LANES) for shape in shapes))
