"""States in the form that the kernels read."""

from collections.abc import Sequence

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.sites import Packed, Scratch, orthonormalise
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.simd.storage import LANES, packs
from mpsfilter.mps.chain import Chain
from mpsfilter.mps.frame import normalised

#: Above this bond, LAPACK normalises a state faster than the kernel does.
_SMALL_BOND = 24


def packed(tensors: Sequence[Array]) -> Packed:
    """Copy tensors ``(left, site, right)`` end to end."""
    shapes = np.array([tensor.shape for tensor in tensors], np.int64)
    return _laid_out(np.concatenate(tensors, axis=None, dtype=complex), shapes)


def _laid_out(entries: Array, shapes: Array) -> Packed:
    sizes = shapes[:, 0] * shapes[:, 1] * shapes[:, 2]  # far quicker than prod
    return Packed(entries, np.column_stack([sizes.cumsum() - sizes, shapes]))


def tensors_of(state: Packed) -> list[Array]:
    """Undo `packed`."""
    parts = np.split(state.entries, state.layout[1:, 0])
    return [part.reshape(shape) for part, shape in zip(parts, state.layout[:, 1:], strict=True)]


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
    k, bond = (max(int(state.layout[:, axis].max()) for state in states) for axis in (2, 3))
    shapes = (3, bond), (3, k, bond), (k, bond), (3, 2 * k * k), (2,), (record,)
    return Scratch(*(packs(*shape, width=LANES) for shape in shapes))
