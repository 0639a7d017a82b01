"""The stationary state of a chain, and its square root."""

import math

import numpy as np

from mpsfilter._inputs import as_flag
from mpsfilter._types import Array, Theta
from mpsfilter.dynamics.access import as_theta, is_lindblad, lindblad_of
from mpsfilter.dynamics.cycle import cycle_of
from mpsfilter.dynamics.generator import Generator, lindbladian
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.step_error import check_against_limit, distance
from mpsfilter.numerics.linear import dagger, generic, rephased

#: A Schmidt coefficient (the square root of a probability) below this counts as zero.
NEGLIGIBLE = 1e-12


def stationary_state(model: Model, theta: Theta, *, continuous: bool = False) -> Array:
    """Return the density matrix that one step of the chain leaves unchanged.

    For an imperfect model this belongs to the true dynamics, unobserved channels included.
    A periodic chain has such a state too: it is the average over a period. For a model with a
    ``period``, or a sequence that repeats, it is the state at the start of each.

    Args:
        model: The chain.
        theta: The parameter, or a vector of them.
        continuous: For a Lindblad model, give the state of the equation itself, with no error
            from the step. A model without ``dt`` always does.

    Returns:
        The ``(d, d)`` matrix with ``Σ K ρ K† = ρ``.

    Raises:
        ValueError: If there are many stationary states.

    See also:
        `Absorber`, which purifies this state.

    Examples:
        >>> rho = mf.stationary_state(mf.models.decay_qubit(), 0.2)
        >>> rho.diagonal().real.round(4)
        array([0.868, 0.132])
    """
    theta = as_theta(model, theta)

    continuous, parts = as_flag(continuous, "continuous"), parts_of(model).unwatched()

    def state(continuous: bool) -> Array:
        if (timetable := parts.timetable_at(theta)) is not None:
            return cycle_of(timetable, parts.point(theta), continuous).stationary
        if continuous:
            return Generator(*lindblad_of(model, theta)).stationary
        return fixed_point(np.concatenate(model.branches(theta)))

    if continuous or (is_lindblad(model) and model.dt is None):
        parts.require_continuous("continuous=True")
        return state(True)
    rho = state(False)
    check_against_limit(model, theta, "the stationary state", lambda: distance(rho, state(True)))
    return rho


def schmidt_form(generator: Generator) -> tuple[Array, Array]:
    """Return U, ``(d, r)``, and decreasing s > 0 such that ``ρ = U s² U†`` is stationary.

    An error of 1e-16 in ρ would be one of 1e-8 in s. So a nearly singular ρ is refined in its own
    eigenbasis, where small entries are not added to large ones and keep their digits.
    """
    weights, U = np.linalg.eigh(generator.stationary)
    if weights[0] > 1e-4:
        return rephased(U[:, ::-1]), np.sqrt(weights[::-1])
    A, L = dagger(U) @ generator.A @ U, dagger(U) @ generator.L @ U
    rho = np.diag(weights)
    for _ in range(2):
        residual = lindbladian(A, L, rho)
        residual -= residual.trace() * rho  # rounding, which must not land on the small entries
        rho = rho + dagger(U) @ generator.solve(U @ residual @ dagger(U)) @ U
    U, s, _ = np.linalg.svd(U @ _cholesky(rho), full_matrices=False)
    return rephased(U), s / np.linalg.norm(s)


def period(K: Array, U: Array) -> int:
    """Return the period of a chain whose one stationary state has the support spanned by U.

    A chain of period p moves through p orthogonal subspaces in turn. So a product of Kraus
    operators can have a trace only if p divides its length, and a generic one then has.
    """
    r, K = U.shape[1], dagger(U) @ K @ U
    word, divisor = np.eye(r), 0
    for length, weights in enumerate(generic(4 * r + 16, len(K)), start=1):
        word = np.tensordot(weights, K, 1) @ word
        word /= np.linalg.norm(word)
        if abs(word.trace()) > 1e-10 and (divisor := math.gcd(divisor, length)) == 1:
            break
    return divisor or 1


def _cholesky(rho: Array) -> Array:
    """Return S with ``ρ = SS†`` and rank(ρ) columns. Pivoting keeps the small entries accurate."""
    rest = (rho + dagger(rho)) / 2
    columns = []
    for _ in range(len(rho)):
        pivot = rest.diagonal().real.argmax()
        weight = rest[pivot, pivot].real
        if weight < NEGLIGIBLE**2:
            break
        column = rest[:, pivot] / np.sqrt(weight)
        columns.append(column)
        rest -= np.outer(column, column.conj())
        rest[pivot] = rest[:, pivot] = 0
    return np.transpose(columns)


def fixed_point(K: Array) -> Array:
    """Return the one state with ``T(ρ) = ρ``, or raise a ValueError if there are many."""
    return Generator.of_chain(K).stationary


def relaxation_time(generator: Generator, iterations: int = 8) -> float:
    """Find the largest eigenvalue of ``(Id − T)⁻¹``, on traceless matrices, by power iteration."""
    if generator.d == 1:
        return 1.0
    X, growth = generic(generator.d, generator.d), []
    for _ in range(iterations):
        X = X - X.trace() * generator.stationary
        growth.append(np.linalg.norm(X))
        X = generator.solve(X / growth[-1])
    return max(float(np.sqrt(growth[-1] * growth[-2])), 1.0)
