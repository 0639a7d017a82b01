"""States that are not yet an MPS: dense kets, and quimb's circuits and other networks."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import TypeAliasType

from mpsfilter._foreign import is_a
from mpsfilter._inputs import as_array, as_count
from mpsfilter._types import Numbers
from mpsfilter.mps.chain import Chain, from_quimb
from mpsfilter.runtime.limits import TooLargeError, require_memory

if TYPE_CHECKING:
    from quimb.tensor import Circuit, CircuitMPS, MatrixProductState
    from qutip import Qobj

Sites = TypeAliasType(
    "Sites", "MatrixProductState | Circuit | CircuitMPS | Qobj | tuple[Numbers, Sequence[int]]"
)
"""A quimb MPS or circuit, a ket of QuTiP or dynamiqs, or a pair ``(ket, dims)``."""

#: Singular values below this share of the largest are rounding. quimb cuts their squares.
_NEGLIGIBLE = 1e-14
_EXACT = {"cutoff": _NEGLIGIBLE**2, "cutoff_mode": "rsum2"}
#: A circuit is not followed beyond this bond, at which a gate takes about a second.
_LARGEST_BOND = 512


def from_foreign(state: Any, name: str) -> Chain:
    """Read a quimb state or circuit, a ket that knows its sites, or a pair ``(ket, dims)``."""
    if is_ket_with_dims(state):
        return _from_ket(state[0], state[1], name)
    if is_a(state, "qutip.Qobj", "dynamiqs.QArray"):
        return _from_ket(state, state.dims[0] if is_a(state, "qutip.Qobj") else state.dims, name)
    loose = not is_a(state, "quimb.MatrixProductState")
    if is_a(state, "quimb.CircuitBase", "quimb.Circuit"):
        state = _state_of(state, name)  # which may be called an MPS, and yet hold loose gates
        loose = not is_a(state, "quimb.MatrixProductState") or state.num_tensors > state.L
    if loose and is_a(state, "quimb.TensorNetworkGenVector"):
        indices = [*map(state.site_ind, state.gen_sites_present())]
        dims = [*map(state.ind_size, indices)]
        advice = "Give it as a MatrixProductState, or as a CircuitMPS."
        require_memory(100.0 * math.prod(dims), f"{name}, as a dense ket,", advice)
        return _from_ket(state.to_dense(indices, optimize="greedy"), dims, name)
    return from_quimb(state, name)


def is_ket_with_dims(state: Any) -> bool:
    """Tell a pair ``(ket, dims)`` from a list of two tensors or of two states."""
    if not isinstance(state, list | tuple) or len(state) != 2:
        return False
    listed = isinstance(state[1], list | tuple) or getattr(state[1], "ndim", 0) == 1
    return listed and all(isinstance(size, Integral) for size in state[1])


def _from_ket(ket: Any, sizes: Any, name: str) -> Chain:
    """Split a ket, whose first site is the slowest index, as in ``np.kron``."""
    rest, dims = as_array(ket, name), [as_count(x, f"each of the dims of {name}") for x in sizes]
    size = math.prod(dims)
    if not dims or rest.shape not in ((size,), (size, 1), tuple(dims)):
        raise ValueError(
            f"{name} must be a ket on sites of dimensions {dims}, with {size:,} entries, got shape "
            f"{rest.shape}. For a density matrix, pass a purification, and leave its ancillas "
            "out of keep="
        )
    rest, tensors = (rest if rest.imag.any() else rest.real).reshape(1, -1), []
    for k in dims[:-1]:
        u, s, vh = np.linalg.svd(rest.reshape(len(rest) * k, -1), full_matrices=False)
        rank = max(1, int(np.count_nonzero(s > _NEGLIGIBLE * s[0])))
        tensors.append(u[:, :rank].reshape(-1, k, rank).copy())
        rest = s[:rank, None] * vh[:rank]
    return Chain([*tensors, rest[:, :, None].copy()])


def _state_of(circuit: Any, name: str) -> Any:
    """Return a circuit's state with site j for qubit j, and as an MPS if that can be done."""
    if is_a(circuit, "quimb.CircuitPermMPS"):
        steps = _sorting(circuit)
    elif is_a(circuit, "quimb.CircuitPEPOSimpleUpdate") or _is_gates_on_zeros(circuit):
        steps = _replaying(circuit)
    else:
        return circuit.psi
    for mps in steps:
        if (mps.max_bond() or 1) > _LARGEST_BOND:
            raise TooLargeError(
                f"{name} is too entangled: with its qubits in order, it needs a bond above "
                f"{_LARGEST_BOND}. Renumber them, or give a CircuitMPS with a max_bond"
            )
    return mps


def _is_gates_on_zeros(circuit: Any) -> bool:
    """Say whether a circuit is a network of gates that it has not contracted, on |0…0⟩."""
    if is_a(circuit, "quimb.CircuitMPS", "quimb.CircuitDense", "quimb.CircuitSimpleUpdate"):
        return False
    start = circuit.psi.select_tensors("PSI0") if "PSI0" in circuit.psi.tags else ()
    return len(start) == circuit.N and all(np.array_equal(x.data, [1, 0]) for x in start)


def _sorting(circuit: Any) -> Iterator[Any]:
    """Yield a permuted MPS, as each qubit is moved to its own site."""
    order, info = list(circuit.qubits), {"cur_orthog": "calc"}
    yield (mps := circuit.get_psi_unordered())
    for qubit in range(circuit.N):
        if (site := order.index(qubit)) != qubit:
            order.insert(qubit, order.pop(site))
            yield mps.swap_site_to_(site, qubit, info=info, **_EXACT)


def _replaying(circuit: Any) -> Iterator[Any]:
    """Yield an MPS, as each gate is applied to it with nothing cut but rounding."""
    from quimb.tensor import MPS_computational_state

    places = {site: j for j, site in enumerate(getattr(circuit, "sites", range(circuit.N)))}
    yield (mps := MPS_computational_state("0" * circuit.N, dtype=complex))
    info: dict[str, Any] = {}  # where the canonical centre is
    for gate in circuit.gates:
        where = [places[qubit] for qubit in (*(gate.controls or ()), *gate.qubits)]
        require_memory(100.0 * 4 ** len(where), f"a gate on {len(where)} qubits", "Use CircuitMPS.")
        matrix, size = np.eye(2 ** len(where), dtype=complex), 2 ** len(gate.qubits)
        matrix[-size:, -size:] = np.reshape(
            gate.array.data if gate.parametrize else gate.array, (size, size)
        )
        yield mps.gate_(matrix, where, contract="auto-mps", info=info, **_EXACT)
