"""An open MPS as plain arrays, and the way to and from quimb."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_array, as_real
from mpsfilter._types import Array

_DENSE = (
    "is a dense vector or matrix, which does not say what its sites are. Give a ket with their "
    "dimensions, as a pair such as (ket, [2, 2, 2])"
)


class Labels(NamedTuple):
    """What a quimb MPS had besides its entries. Copying it whole would take as long as a sweep."""

    empty: Any  # its class and properties, with no tensors
    sites: list[int]
    tensors: list[tuple[Any, ...]]  # for each: indices, tags, and those indices and sizes in order


class Chain(NamedTuple):
    """The state ``10^exponent · A_1 A_2 … A_n``, each tensor indexed (left, site, right)."""

    tensors: Sequence[Array]
    exponent: float = 0.0
    labels: Labels | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        """The dimension of each site."""
        return tuple([tensor.shape[1] for tensor in self.tensors])

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self.tensors))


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


def derivatives_of(psi: Chain, derivatives: Any) -> Chain | list[Chain]:
    """Return Ψ' from a user's derivative of each tensor, or a list if they have a further axis."""
    given = list(derivatives) if isinstance(derivatives, Iterable) else derivatives
    if isinstance(given, list) and given and all(np.ndim(x) == 4 for x in given):
        if len(counts := set(map(len, given))) > 1 or 0 in counts:
            raise ValueError(f"derivatives must have the same parameters at each site: {counts}")
        return [_derivative(psi, each) for each in zip(*given, strict=True)]
    return _derivative(psi, given)


def _derivative(psi: Chain, derivatives: Any) -> Chain:
    slopes = from_arrays(derivatives, "derivatives")
    require_same_sites(psi.dims, slopes.dims, "tensors and derivatives")
    for site, (tensor, slope) in enumerate(zip(psi.tensors, slopes.tensors, strict=True)):
        if tensor.shape != slope.shape:
            raise ValueError(
                f"tensors and derivatives must have the same bonds, "
                f"got shapes {tensor.shape} and {slope.shape} at site {site}"
            )
    return product_rule(psi.tensors, slopes.tensors)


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


def require_same_labels(psi: Chain, dpsi: Chain) -> None:
    """Refuse two quimb MPS that occupy different sites of a longer chain."""
    if psi.labels and dpsi.labels:
        for one, other in zip(psi.labels.sites, dpsi.labels.sites, strict=False):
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
    return Chain(
        _copied([_as_tensor(x, f"site {j} of {name}") for j, x in enumerate(arrays)], name)
    )


def _copied(tensors: list[Array], name: str) -> list[Array]:
    """Return checked copies. They lie in one array, which is far quicker to fill than many."""
    if not tensors:
        raise ValueError(f"{name} must have at least one site")
    for site, (tensor, following) in enumerate(pairwise(tensors)):
        if tensor.shape[2] != len(following):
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
    # Real arithmetic is four times as fast, and ground states are often real.
    real = not any(tensor.dtype.kind == "c" and tensor.imag.any() for tensor in tensors)
    parts = [tensor.real for tensor in tensors] if real else tensors
    entries = np.concatenate(parts, axis=None, dtype=float if real else complex)
    if not np.isfinite(np.vdot(entries, entries)):
        for site, tensor in enumerate(tensors):
            as_array(tensor, f"site {site} of {name}")  # which refuses NaN and infinity
    places = zip(tensors, accumulate(tensor.size for tensor in tensors), strict=True)
    return [entries[end - tensor.size : end].reshape(tensor.shape) for tensor, end in places]


def _is_dense(value: Any) -> bool:
    """Tell a vector or a matrix of numbers, from any library, from a list of tensors."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and isinstance(value[0], Number)
    return len(getattr(value, "shape", ())) in (1, 2) and getattr(value, "dtype", None) != "O"


def _as_tensor(value: Any, name: str) -> Array:
    tensor = (
        value if type(value) is np.ndarray and value.dtype.char in "dD" else as_array(value, name)
    )
    if tensor.ndim != 3 or tensor.size == 0:
        raise ValueError(
            f"{name} must have shape (left, site, right), with a bond of dimension 1 at each "
            f"end of the chain, got shape {tensor.shape}"
        )
    return tensor


def from_quimb(mps: Any, name: str) -> Chain:
    """Read a quimb MPS by its tags and index names: the order of its arrays means nothing."""
    from quimb.tensor import MatrixProductState

    if is_a(mps, "quimb.TensorNetworkGenOperator"):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState, got {type(mps).__name__}, which is an "
            "operator. For a mixed state pass a purification, and leave its ancillas out of "
            "keep=. For a generator G, pass G.apply(psi)"
        )
    if not is_a(mps, "quimb.TensorNetwork") and _is_dense(mps):
        raise TypeError(f"{name} {_DENSE}")
    if not isinstance(mps, MatrixProductState):
        raise TypeError(
            f"{name} must be a quimb MatrixProductState or circuit, or a ket with its dims, got "
            f"{type(mps).__name__}; for site tensors, use TangentMPS.from_tensors"
        )
    if mps.cyclic:
        raise ValueError(
            f"{name} is a cyclic MPS, but it must be an open one. "
            "(quimb makes an MPS cyclic when its first array has three indices.)"
        )
    tag, index, tagged = mps.site_tag_id.format, mps.site_ind_id.format, mps.tag_map
    owners = {site: found for site in range(mps.L) if (found := tagged.get(tag(site)))}
    tensors = [mps.tensor_map[key] for found in owners.values() for key in found]
    if not mps.num_tensors == len(tensors) == len(owners):
        raise ValueError(
            f"{name} must have one tensor for each site, got {mps.num_tensors} tensors on "
            f"{len(owners)} sites; contract any gates into it first"
        )
    arrays, labels = [], Labels(type(mps).new(like=mps), list(owners), [])
    indices = [tensor.inds for tensor in tensors]
    right: list[str] = []
    for site, tensor, own, following in zip(
        owners, tensors, indices, [*indices[1:], ()], strict=True
    ):
        left, right = right, [i for i in own if i in following]
        order = [*left, index(site), *right]
        if len(order) != len(own) or order[len(left)] not in own:
            raise ValueError(
                f"{name} must be an open MPS, not a cyclic one or another network: site {site} "
                f"should have the indices {order}, but has {list(own)}"
            )
        data = np.asarray(tensor.data).transpose([*map(own.index, order)])
        labels.tensors.append((own, [*tensor.tags], order, shape := data.shape))
        if not len(left) == len(right) == 1:
            data = data.reshape(math.prod(shape[: len(left)]), shape[len(left)], -1)
        arrays.append(data)
    return Chain(_copied(arrays, name), as_real(mps.exponent, f"the exponent of {name}"), labels)


def to_quimb(chain: Chain) -> Any:
    """Return a quimb MPS with arrays of its own, and with any names and tags that it came with."""
    from quimb.tensor import MatrixProductState, Tensor

    arrays = [tensor.copy() for tensor in chain.tensors]
    if chain.labels:
        mps = chain.labels.empty.copy()
        for array, (own, tags, order, shape) in zip(arrays, chain.labels.tensors, strict=True):
            mps.add_tensor(Tensor(array.reshape(shape), order, tags).transpose(*own))
    else:
        arrays[0] = arrays[0][0]  # a first array with three indices would make it cyclic
        arrays[-1] = arrays[-1][..., 0]
        mps = MatrixProductState(arrays, shape="lpr")
    mps.exponent = chain.exponent
    return mps
