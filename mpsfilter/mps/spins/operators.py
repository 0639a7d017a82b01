"""Read the Hamiltonian, the jumps and the start of a spin chain, as the user gives them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_array, as_ket, as_outcome
from mpsfilter._types import Array
from mpsfilter.dynamics.arguments import as_stack, called, is_function, require_functions
from mpsfilter.dynamics.terms import hermitian_doubt
from mpsfilter.mps.chain import from_quimb, require_same_sites
from mpsfilter.numerics.linear import dagger, largest
from mpsfilter.runtime.limits import TooLargeError

#: A gate has 4 d⁸ entries, and beyond this dimension of a site it takes minutes to make one.
_LARGEST = 6


def at(value: Any, theta: float, name: str) -> Any:
    """Replace each function of θ by what it returns, in lists and dictionaries too."""
    if isinstance(value, Mapping):
        return {site: at(part, theta, f"{name}[{site!r}]") for site, part in value.items()}
    if isinstance(value, list | tuple):
        return [at(part, theta, name) for part in value]
    if not is_function(value):
        return value
    require_functions(**{name: value})
    return called(value, theta, name)


def as_terms(hamiltonian: Any) -> Array:
    """Return the term of each pair of neighbours, of shape ``(sites − 1, d², d²)``."""
    if not is_a(hamiltonian, "quimb.LocalHam1D"):
        raise TypeError(
            "hamiltonian must be a quimb LocalHam1D, or a function of θ that returns one, got "
            f"{type(hamiltonian).__name__}. Use LocalHam1D(sites, H2, H1), or build_local_ham "
            "of a SpinHam1D"
        )
    if hamiltonian.cyclic:
        raise ValueError("hamiltonian is cyclic, but the chain must have open ends")
    pairs = [(site, site + 1) for site in range(hamiltonian.L - 1)]
    if strays := set(hamiltonian.terms) - set(pairs):
        raise ValueError(
            f"hamiltonian has a term on {min(strays)}, but each must be on neighbours (i, i + 1) "
            f"among the sites 0 to {hamiltonian.L - 1}"
        )
    terms = {pair: _as_term(term, pair) for pair, term in hamiltonian.terms.items()}
    if not terms:
        raise ValueError("hamiltonian has no terms. For a single spin, use Model.from_lindblad")
    if len(sizes := {len(term) for term in terms.values()}) > 1:
        raise ValueError(
            f"hamiltonian has terms of sizes {sorted(sizes)}, but all sites must have one dimension"
        )
    absent = np.zeros(2 * (sizes.pop(),), complex)
    return np.array([terms.get(pair, absent) for pair in pairs])


def _as_term(value: Any, pair: tuple[int, int]) -> Array:
    name = f"the term of hamiltonian on {pair}"
    term = as_array(value, name)
    d = round(term.size**0.25)
    if d < 2 or term.shape not in [(d * d, d * d), (d, d, d, d)]:
        raise ValueError(
            f"{name} must have shape (d², d²), for two sites of dimension d ≥ 2, got {term.shape}"
        )
    if d > _LARGEST:
        raise TooLargeError(f"hamiltonian has sites of dimension {d}, and the limit is {_LARGEST}")
    term = term.reshape(d * d, d * d)
    if hermitian_doubt(term, None) == "certain":
        raise ValueError(
            f"{name} is not Hermitian: max |H − H†| = {largest(term - dagger(term)):.3g}. "
            "Decay belongs in jumps"
        )
    return (term + dagger(term)) / 2


def as_jumps(jumps: Any, sites: int, d: int) -> Array:
    """Return the jumps, of shape ``(sites, count, d, d)``. A site with fewer has zeros."""
    stacks: dict[int | None, Array] = {None: np.zeros((0, d, d))}
    for site, value in (jumps if isinstance(jumps, Mapping) else {None: jumps}).items():
        name = "jumps" if site is None else f"jumps[{site!r}]"
        key = None if site is None else as_outcome(site, sites, "a site of jumps")
        stacks[key] = as_stack(as_array([] if value is None else value, name), name, d)
    padded = np.zeros((sites, max(map(len, stacks.values())), d, d), complex)
    for site in range(sites):
        stack = stacks.get(site, stacks[None])
        padded[site, : len(stack)] = stack
    return padded


def as_start(initial: Any, sites: int, d: int) -> list[Array]:
    """Return the right-canonical tensors of a normalised state."""
    if is_a(initial, "quimb.TensorNetwork"):
        chain = from_quimb(initial, "initial")
        require_same_sites(chain.dims, sites * [d], "initial and hamiltonian")
        return _right_canonical(list(chain.tensors))
    kets = as_array(np.eye(d)[0] if initial is None else initial, "initial")
    if kets.shape not in [(d,), (d, 1), (sites, d), (sites, d, 1)]:
        raise ValueError(
            f"initial must be a ket of dimension {d}, one such for each of the {sites} sites, or "
            f"a quimb MatrixProductState, got shape {kets.shape}"
        )
    each = enumerate(np.broadcast_to(kets.reshape(-1, d), (sites, d)))
    return [as_ket(ket, f"initial, on site {site},").reshape(1, d, 1) for site, ket in each]


def _right_canonical(tensors: list[Array]) -> list[Array]:
    rest = np.ones((1, 1))
    for site, tensor in reversed(list(enumerate(tensors))):
        Q, R = np.linalg.qr((tensor @ rest).reshape(len(tensor), -1).T)
        if not 0 < largest(R) < math.inf:
            raise ValueError("initial must be a state, but its norm is 0")
        tensors[site], rest = Q.T.reshape(len(R), tensor.shape[1], -1), R.T / largest(R)
    return tensors
