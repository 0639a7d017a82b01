"""The filter is the ZZJ algorithm: all implementations give the same M_j.

A basis is not unique and the filter can be chaotic, so bases are never compared. Every
implementation is fed the same measured vectors, and their operators are compared.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import mpsfilter as mf
from validation.checks.brute_force import THETA, joint_chain, state_vectors
from validation.dense_zzj import DenseZZJ
from validation.operator_filter import OperatorFilter
from validation.report import Check


def differences(measurements: Sequence[Any], n: int, choosers: int | None = None) -> np.ndarray:
    """Return, for each of n steps, the largest difference between any two M_j or any two ρ_j.

    The first ``choosers`` of the measurements, by default all, take turns to choose the basis.
    """
    rng, found = np.random.default_rng(n), []
    for j in range(n):
        operators = np.array([[m.unit_operator, m.unit_state] for m in measurements])
        found.append(np.abs(operators[:, None] - operators).max())
        basis = measurements[j % (choosers or len(measurements))].basis
        vector = basis[:, rng.integers(len(basis))].copy()
        for measurement in measurements:
            measurement.feed(vector)
    return np.array(found)


def _three(d: int, k: int, n: int) -> list[Any]:
    production = mf.MeasurementFilter(mf.models.random(d, k, 1), THETA)
    chain = production.chain
    return [production, OperatorFilter(chain, THETA), mf.ZZJ(mf.output_mps(chain, THETA, n))]


def agreement(quick: bool) -> Iterator[Check]:
    for d, k, n in [(2, 2, 7), (2, 3, 5), (3, 2, 6), (3, 4, 3)]:
        production, literal, on_mps = _three(d, k, n)
        psi, dpsi = state_vectors(production.chain, THETA, n)
        dense = DenseZZJ(psi, dpsi, psi.shape)
        case = f"D = {d * d}, k = {k}, n = {n}"
        worst = differences([dense, on_mps, literal, production], n).max()
        yield Check(f"M_j: dense ZZJ = MPS ZZJ = both filters; {case}", 0, worst, 1e-10)
        last = [dense.unit_operator, on_mps.unit_operator, literal.operator, production.operator]
        worst = np.abs(np.array(last) - last[0]).max()
        yield Check(f"the last site's M is the filters' Π_n; {case}", 0, worst, 1e-10)
    for d, k in [(2, 3)] if quick else [(2, 2), (2, 3), (3, 2), (3, 4)]:
        worst = differences(_three(d, k, 2000), 2000).max()
        yield Check(
            f"M_j: MPS ZZJ = both filters; D = {d * d}, k = {k}, n = 2,000", 0, worst, 1e-10
        )


def horizon(quick: bool) -> Iterator[Check]:
    def spread(chain: mf.Model) -> float:
        horizons = (8, 9, 20, 200 if quick else 2000)
        return differences([mf.ZZJ(mf.output_mps(chain, THETA, n)) for n in horizons], 8, 1).max()

    for d, k in [(2, 3), (3, 4)]:
        claim = f"with an absorber, M_j does not depend on the horizon; D = {d * d}, k = {k}"
        yield Check(claim, 0, spread(joint_chain(d, k)), 1e-10)
    claim = "without one, M_j does depend on it; d = 2, k = 3"
    yield Check(claim, 0, spread(mf.models.random(2, 3, 1)), 1e-3, "differ")


def without_absorber(quick: bool) -> Iterator[Check]:
    n = 300 if quick else 2000
    cases = [(f"d = {d}, k = {k}", mf.models.random(d, k, 1)) for d, k in [(2, 3), (3, 2), (5, 4)]]
    for case, model in [*cases, ("the paper's model", mf.models.decay_qubit())]:
        # What the horizon adds to M_j decays with the distance to it, as the chain relaxes.
        pair = [
            mf.MeasurementFilter(model, THETA, absorber=False),
            mf.ZZJ(mf.output_mps(model, THETA, n + 300)),
        ]
        claim = f"ρ_j and M_j, j ≤ {n:,}, are ZZJ's with 300 more sites to go; {case}"
        yield Check(claim, 0, differences(pair, n).max(), 1e-10)
