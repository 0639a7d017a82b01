"""`SpinChain` on forty driven spins, beside a finite difference of the two-sided equation."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

from validation.benchmarks.timing import Row, beside, race, tenfold
from validation.checks.spins import LOWER, N, X, driven

_SPINS, _OMEGA, _TIME, _DELTA = 40, 2.0, 5.0, 0.05
_EMPTY, _TRACE = np.array([1, 0, 0, 0j]), np.array([1, 0, 0, 1])

#: Takes the gates, the steps and the bond to |Tr ρ|.
Sweeper = Callable[[list[np.ndarray], int, int], float]


def spin_chain() -> Iterator[Row]:
    ours = partial(driven(_SPINS).qfi, _OMEGA, _TIME, progress=False)
    found = ours()
    peers = {
        "NumPy, with an error from two bonds, two steps and two δ": partial(_checked, _by_numpy),
        "the same by quimb's gates": partial(_checked, _by_quimb),
        "NumPy, at bond 8 and with no error": lambda: _qfi(_by_numpy, 8, 20, [_DELTA])[0],
    }
    for name, peer in peers.items():
        if abs(peer() / found.value - 1) > 0.01:
            raise RuntimeError(f"{name} does not agree")
    seconds, *theirs = race(ours, *peers.values(), rounds=2, warm=True)
    job, remark = "`SpinChain.qfi` to 1%, 40 spins", f"{found.value:.1f} ± {found.error:.1f}"
    for name, peer in zip(peers, theirs, strict=True):
        yield beside(job, seconds, name, peer, remark)
        job, remark = "the same", ""


def spin_chain_growth() -> Iterator[Row]:
    def job(spins: int, time: float) -> Callable[[], object]:
        return partial(driven(spins).qfi, _OMEGA, time, 0.1, max_bond=16, progress=False)

    name = "`SpinChain.qfi` at bond 16, "
    yield tenfold(name + "{} spins", lambda spins: job(spins, _TIME), 20, rounds=1)
    yield tenfold(name + "20 spins to time {}", partial(job, 20), 5, rounds=1)


def _checked(sweeper: Sweeper) -> float:
    """Return a value with the fewest runs that show each of its three errors to be below 1%."""
    value, wider = _qfi(sweeper, 16, 20, [_DELTA, 2 * _DELTA])
    (smaller,), (longer,) = _qfi(sweeper, 8, 20, [_DELTA]), _qfi(sweeper, 16, 10, [_DELTA])
    if max(abs(smaller - value), abs(longer - value) / 3, abs(wider - value) / 3) > value / 100:
        raise RuntimeError("the peer has not converged")
    return value


def _qfi(sweeper: Sweeper, bond: int, steps: int, deltas: list[float]) -> list[float]:
    """Truncation loses trace, so each run is divided by that with δ = 0."""
    lost, *traces = (sweeper(_gates(delta, steps), steps, bond) for delta in [0, *deltas])
    return [-2 * math.log(x / lost) / delta**2 for x, delta in zip(traces, deltas, strict=True)]


def _gates(delta: float, steps: int) -> list[np.ndarray]:
    one, gates = np.eye(2), []
    for a, b in [(1, 0.5), (0.5, 0.5), (0.5, 1)]:
        jumps = [a**0.5 * np.kron(LOWER, one), b**0.5 * np.kron(one, LOWER)]
        drive = (a * np.kron(X, one) + b * np.kron(one, X)) / 2
        rest = -2j * np.kron(N, N) - sum(L.T @ L for L in jumps) / 2
        left, right = (rest - 1j * (_OMEGA + side * delta) * drive for side in (-1, 1))
        flow = np.kron(left, np.eye(4)) + np.kron(np.eye(4), right.conj())
        gate = expm(_TIME / steps / 2 * (flow + sum(np.kron(L, L) for L in jumps)))
        gates.append(gate.reshape(8 * [2]).transpose(0, 2, 1, 3, 4, 6, 5, 7).reshape(16, 16))
    return [gates[0], *(_SPINS - 3) * [gates[1]], gates[2]]


def _by_numpy(gates: list[np.ndarray], steps: int, bond: int) -> float:
    """Split by the Gram matrix, which is quicker than an SVD. The chain is its own mirror image."""
    tensors = _SPINS * [_EMPTY.reshape(1, 4, 1)]
    for _ in range(2 * steps):
        for site, gate in enumerate(gates):
            A, B = tensors[site : site + 2]
            pair = (A.reshape(-1, len(B)) @ B.reshape(len(B), -1)).reshape(len(A), 16, -1)
            pair = (gate @ pair).reshape(4 * len(A), -1)
            U = np.linalg.eigh(pair @ pair.conj().T)[1][:, -min(bond, *pair.shape) :]
            tensors[site] = U.reshape(len(A), 4, -1)
            tensors[site + 1] = (U.conj().T @ pair).reshape(-1, 4, B.shape[2])
        tensors = [tensor.T for tensor in reversed(tensors)]
    return abs(np.linalg.multi_dot([_TRACE @ tensor for tensor in tensors]).item())


def _by_quimb(gates: list[np.ndarray], steps: int, bond: int) -> float:
    rho, there = qtn.MPS_product_state(_SPINS * [_EMPTY]), list(enumerate(gates))
    for _ in range(steps):
        for sweep, absorb in [(there, "right"), (there[::-1], "left")]:
            for site, gate in sweep:
                rho.gate_split_(gate, (site, site + 1), max_bond=bond, cutoff=1e-20, absorb=absorb)
    return abs(qtn.MPS_product_state(_SPINS * [_TRACE + 0j]) @ rho)
