"""An open MPS as plain arrays, and the way to and from quimb."""

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_array, as_real
from mpsfilter._types import Array

_DENSE = (
    "is a dense vector or matrix, and not a list of site tensors or a MatrixProductState. Split a "
    "ket into sites with quimb.tensor.MatrixProductState.from_dense(ket, dims)"
)


class Chain(NamedTuple):
    """The state ``10^exponent · A_1 A_2 … A_n``, each tensor indexed (left, site, right)."""

    tensors: Sequence[Array]
    exponent: float = 0.0

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return tuple(tensor.shape[1] for tensor in self.tensors)

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(int(tensor.shape[2]) for tensor in self.tensors)


def times(vectors: Array, tensor: Array) -> Array:
    """Contract the last index of ``vectors`` with the first of ``tensor``, in one product."""
    product = vectors.reshape(-1, len(tensor)) @ tensor.reshape(len(tensor), -1)
    return product.reshape(vectors.shape[:-1] + tensor.shape[1:])


def product_rule(tensors: Sequence[Array], derivatives: Sequence[Array]) -> Chain:
    """Return ``Σ_j A_1 … A'_j … A_n``, as one MPS with the blocks ``[[A, A'], [0, A]]``."""
    blocks: dict[tuple[int, int], Array] = {}  # sites that share tensors share a block too
    chain = []
    for tensor, derivative in zip(tensors, derivatives, strict=True):
        key = id(tensor), id(derivative)
        if key not in blocks:
            left, k, right = tensor.shape
            block = np.zeros((2 * left, k, 2 * right), np.result_type(tensor, derivative))
            block[:left, :, :right] = block[left:, :, right:] = tensor
            block[:left, :, right:] = derivative
            blocks[key] = block
        chain.append(blocks[key])
    chain[0] = chain[0][:1]
    chain[-1] = chain[-1][:, :, 1:]
    return Chain(chain)


def require_same_sites(first: Sequence[int], second: Sequence[int], names: str) -> None:
    """Refuse two lists of site dimensions that differ."""
    if len(first) != len(second):
        raise ValueError(
            f"{names} must have the same number of sites, got {len(first)} and {len(second)}"
        )
    for site, (one, other) in enumerate(zip(first, second, strict=True)):
        if one != other:
            raise ValueError(
                f"{names} must have the same site dimensions, got {one} and {other} at site {site}"
            )


def require_same_labels(psi: Any, dpsi: Any) -> None:
    """Refuse two quimb MPS of equal length that occupy different sites of a longer chain."""
    for one, other in zip(psi.gen_sites_present(), dpsi.gen_sites_present(), strict=True):
        if one != other:
            raise ValueError(
                f"psi and dpsi must be on the same sites, but psi has site {one} "
                f"where dpsi has site {other}"
            )


def from_arrays(arrays: Any, name: str) -> Chain:
    """Check and copy a list of tensors."""
    if _is_dense(arrays):
        raise ValueError(f"{name} {_DENSE}")
    if isinstance(arrays, str | bytes) or not hasattr(arrays, "__iter__"):
        raise TypeError(f"{name} must be a list of site tensors, got {type(arrays).__name__}")
    tensors = [_as_tensor(array, f"site {j} of {name}") for j, array in enumerate(arrays)]
    if not tensors:
        raise ValueError(f"{name} must have at least one site")
    for site, (tensor, following) in enumerate(pairwise(tensors)):
        if tensor.shape[2] != following.shape[0]:
            raise ValueError(
                f"{name} has mismatched bonds: site {site} has shape {tensor.shape} and site "
                f"{site + 1} has shape {following.shape}, each read as (left, site, right)"
            )
    ends = tensors[0].shape[0], tensors[-1].shape[2]
    if ends != (1, 1):
        raise ValueError(
            f"{name} must be an open MPS, not a cyclic one: its two outer bonds must have "
            f"dimension 1, got {ends[0]} and {ends[1]}"
        )
    return Chain(tensors)


def _is_dense(value: Any) -> bool:
    """Tell a vector or a matrix of numbers, from any library, from a list of tensors."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and isinstance(value[0], Number)
    return len(getattr(value, "shape", ())) in (1, 2) and getattr(value, "dtype", None) != "O"


def _as_tensor(value: Any, name: str) -> Array:
    tensor = as_array(value, name)
    if tensor.ndim != 3 or tensor.size == 0:
        raise ValueError(
            f"{name} must have shape (left, site, right), with a bond of dimension 1 at each "
            f"end of the chain, got shape {tensor.shape}"
        )
    # Real arithmetic is four times as fast, and ground states are often real.
    return tensor if tensor.imag.any() else tensor.real.copy()


def from_quimb(mps: Any, name: str) -> Chain:
    """Read a quimb MPS by its tags and index names: the order of its arrays means nothing."""
    from quimb.tensor import MatrixProductState

    if is_a(mps, "quimb.TensorNetworkGenOperator"):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState, got {type(mps).__name__}, which is an "
            "operator. For a mixed state pass a purification, and for a generator G, G.apply(psi)"
        )
    if not is_a(mps, "quimb.TensorNetwork") and _is_dense(mps):
        raise TypeError(f"{name} {_DENSE}")
    if not isinstance(mps, MatrixProductState):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState, got {type(mps).__name__}; "
            "for plain arrays, use TangentMPS.from_tensors"
        )
    if mps.cyclic:
        raise ValueError(
            f"{name} is a cyclic MPS, but it must be an open one. "
            "(quimb makes an MPS cyclic when its first array has three indices.)"
        )
    sites = list(mps.gen_sites_present())
    owners = [mps.select_tensors(mps.site_tag(site)) for site in sites]
    if mps.num_tensors != len(sites) or any(len(owner) != 1 for owner in owners):
        raise ValueError(
            f"{name} must have one tensor for each site, got {mps.num_tensors} tensors on "
            f"{len(sites)} sites; contract any gates into it first"
        )
    tensors = [owner[0] for owner in owners]
    bonds = [[], *([i for i in a.inds if i in b.inds] for a, b in pairwise(tensors)), []]
    arrays = []
    for site, tensor, (left, right) in zip(sites, tensors, pairwise(bonds), strict=True):
        order = [*left, mps.site_ind(site), *right]
        if sorted(order) != sorted(tensor.inds):
            raise ValueError(
                f"{name} must be an open MPS, not a cyclic one or another network: site {site} "
                f"should have the indices {order}, but has {list(tensor.inds)}"
            )
        data = np.transpose(tensor.data, [tensor.inds.index(index) for index in order])
        outer = math.prod(data.shape[: len(left)]), data.shape[len(left)]
        arrays.append(data.reshape(*outer, -1))
    exponent = as_real(mps.exponent, f"the exponent of {name}")
    return Chain(from_arrays(arrays, name).tensors, exponent)


def to_quimb(chain: Chain) -> Any:
    """Return a quimb MPS with arrays of its own."""
    from quimb.tensor import MatrixProductState

    arrays = [tensor.copy() for tensor in chain.tensors]
    arrays[0] = arrays[0][0]  # a first array with three indices would make it cyclic
    arrays[-1] = arrays[-1][..., 0]
    mps = MatrixProductState(arrays, shape="lpr")
    mps.exponent = chain.exponent
    return mps
