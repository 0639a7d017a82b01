"""The QFI of matrix product states, against closed forms and other contractions."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import quimb.tensor as qtn

import mpsfilter as mf
from validation.checks.brute_force import THETA, closed_form, dense_qfi, pure_qfi, state_vectors
from validation.report import Check


def _quimb_qfi(state: mf.TangentMPS) -> float:
    psi, dpsi = state.psi, state.dpsi
    pairs = [(psi, psi), (psi, dpsi), (dpsi, dpsi)]
    return pure_qfi(*((bra.H & ket).contract(all, optimize="greedy") for bra, ket in pairs))


def five_ways(quick: bool) -> Iterator[Check]:
    paper, generic = mf.models.decay_qubit(), mf.models.random(3, 4, 1)
    for name, model, theta, n in [
        ("the paper's model", paper, 0.0, 10),
        ("the paper's model", paper, 0.0, 100),
        ("d = 3, k = 4", generic, THETA, 6),
        ("d = 3, k = 4", generic, THETA, 100),
    ]:
        state = mf.output_mps(model, theta, n)
        ways = {"closed form": closed_form(n)} if model is paper else {}
        if n <= 10:
            ways["dense vector"] = dense_qfi(*state_vectors(model, theta, n))
        ways |= {"quimb": _quimb_qfi(state), "qfi": mf.qfi(model, theta, n)}
        ways["TangentMPS.qfi"] = state.qfi()
        (first, reference), *others = ways.items()
        for way, value in others:
            yield Check(f"{way} = {first}; {name}, n = {n}", reference, value, 1e-10)


def _log_norm(mps: Any) -> float:
    """Return log₂ ‖Ψ‖, by a plain rescaled sweep over quimb's tensors."""
    environment, total = np.ones((1, 1)), 0.0
    for j in range(mps.L):
        left = [mps.bond(j - 1, j)] if j else []
        right = [mps.bond(j, j + 1)] if j + 1 < mps.L else []
        tensor = mps[j].transpose(*left, mps.site_ind(j), *right).data
        tensor = tensor.reshape(len(environment), mps.phys_dim(j), -1)
        environment = np.einsum("ab,air,bis->rs", environment, tensor, tensor.conj())
        size = environment.trace().real
        environment, total = environment / size, total + math.log2(size) / 2
    return total


def lengths(quick: bool) -> Iterator[Check]:
    paper, generic = mf.models.decay_qubit(), mf.models.random(3, 2, 1)
    for n in (1, 2):
        reference = dense_qfi(*state_vectors(generic, THETA, n))
        claim = f"TangentMPS.qfi = dense vector; d = 3, k = 2, n = {n}"
        yield Check(claim, reference, mf.output_mps(generic, THETA, n).qfi(), 1e-10)
    n = 10_000
    cases = [
        ("the paper's model", "closed form", paper, 0.0, closed_form(n)),
        ("d = 3, k = 2", "qfi", generic, THETA, mf.qfi(generic, THETA, n)),
    ]
    for name, way, model, theta, reference in cases[: 1 if quick else 2]:
        state = mf.output_mps(model, theta, n)
        yield Check(f"the norm is 1; {name}, n = 10,000", 1, 2 ** _log_norm(state.psi), 1e-10)
        yield Check(f"TangentMPS.qfi = {way}; {name}, n = 10,000", reference, state.qfi(), 1e-10)
        for mps in (state.psi, state.dpsi):
            mps.apply_to_arrays(lambda array: array / 2)
        halved = mf.TangentMPS(state.psi, state.dpsi).qfi()
        yield Check("and with every tensor halved", reference, halved, 1e-10)


def _ground_state(sites: int, g: float) -> Any:
    """Solve ``−Σ ZZ − g Σ X``. quimb's operators are spins of ½."""
    hamiltonian = qtn.MPO_ham_ising(sites, j=-4.0, bx=2 * g)
    start = qtn.MPS_computational_state("+" * sites)
    dmrg = qtn.DMRG2(hamiltonian, bond_dims=32, cutoffs=1e-14, p0=start)
    dmrg.solve(tol=1e-11, max_sweeps=12)
    return dmrg.state


def _free_fermion_qfi(sites: int, g: float) -> float:
    """Return ``‖T'‖²/2``, where T is the polar factor of the matrix that couples the Majoranas."""
    u, s, vh = np.linalg.svd(g * np.eye(sites) + np.eye(sites, k=1))
    change = u.T @ vh.T
    return float(np.sum(((change - change.T) / np.add.outer(s, s)) ** 2) / 2)


def ising(quick: bool) -> Iterator[Check]:
    for sites in (10,) if quick else (10, 40):
        state = mf.TangentMPS.from_function(partial(_ground_state, sites), 1.2)
        claim = f"the Ising chain's QFI for g at 1.2 = free fermions; {sites} sites"
        yield Check(claim, _free_fermion_qfi(sites, 1.2), state.qfi(), 1e-6)
