"""The spectral gap of the chain of system and absorber.

Since ``W_i ψ = δ_i0 ψ`` its transfer map is block triangular. The eigenvalues other than 1 are
those of ``PW_0`` (coherences with ψ) and those of ``X → P T(X) P`` (all the rest).

A cascade of m levels repeats an eigenvalue m times, and an error ε moves that by ε^(1/m). So
cascades are taken apart first, and what remains is solved twice, with different rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.dynamics.joint import excited_transfer, joint_operators, without
from mpsfilter.dynamics.transfer import transfer, transfer_matrix
from mpsfilter.numerics.linear import dagger, generic
from mpsfilter.runtime.limits import require_memory

#: Up to this dimension D, a D²×D² matrix is diagonalised.
DENSE_DIMENSION = 12

#: An amplitude below this is rounding.
_ZERO = 1e-13

#: The multiplications that a search may take: some twenty seconds' worth, and there are two.
_EFFORT = 1.5e10

#: Arnoldi's method takes this many steps before each restart, and needs two such rounds or more.
_ROUND = 40


def joint_gap(V: Array, K: Array, psi: Array) -> float:
    """Return 1 − |second eigenvalue| of the joint transfer map, and warn if it is in doubt."""
    D, (k, d, _) = len(psi), K.shape
    cost = D * D * (k * (d + k * D // d) + 100)  # of a step, with its share of the search
    if d < D and 2 * _ROUND * cost > _EFFORT:
        raise _too_slow(D)
    require_memory(16.0 * D * D * (50 + 6 * len(K)), f"the gap in joint dimension {D}")
    W = without(psi, joint_operators(V, K))
    blocks = [part for block in _blocks(W) for part in _blocks(_by_clicks(block))]
    if max(block.shape[-1] for block in blocks) >= D - 1 > DENSE_DIMENSION:
        maps = [(W, partial(excited_transfer, V, K, psi), cost)]  # which is far quicker to apply
    else:
        maps = [(X, partial(transfer, X), X.size * (X.shape[-1] // 4 + 50)) for X in blocks]
    low, high = sorted(1 - max(_radius(*each, trial) for each in maps) for trial in (0, 1))
    if high - low > 1e-4 * high + 1e-9:
        warn(
            f"the gap is uncertain: rounding alone moves it from {low:.4g} to {high:.4g}, and it "
            "may be larger than both. The joint chain has nearly repeated eigenvalues"
        )
    return low if low > 1e-14 else 0.0


def _too_slow(D: int) -> ValueError:
    return ValueError(
        f"the gap of the joint chain is out of reach: in dimension {D:,} it would take minutes or "
        "more. It is at most the system's own gap, and the absorber works without it"
    )


def _blocks(W: Array) -> list[Array]:
    """Return the operators within each set of levels that all lead to one another."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(np.abs(W).max(axis=0) > _ZERO, connection="strong")
    return [W[:, labels == label][:, :, labels == label] for label in range(count)]


def _by_clicks(W: Array) -> Array:
    """Change to a basis of the states that cannot click, then those that can once, and so on."""
    rest, levels = np.eye(W.shape[-1], dtype=complex), []
    while len(W) > 1 and (size := rest.shape[1]):
        clicks = (dagger(rest) @ W[1:] @ rest).reshape(-1, size)
        _, weights, right = np.linalg.svd(clicks, full_matrices=False)
        if (rank := np.count_nonzero(weights > _ZERO)) == size:
            break
        levels.append(rest @ dagger(right[rank:]))
        rest = rest @ dagger(right[:rank])
    U = np.concatenate([*levels, rest], axis=1)
    return dagger(U) @ W @ U


def _radius(W: Array, step: Callable[[Array], Array], cost: int, trial: int) -> float:
    """Return the largest eigenvalue of ``W_0``, or of the map ``step`` that W defines."""
    D = W.shape[-1]
    W = W + trial * 1e-15 * generic(D, D)
    if D <= DENSE_DIMENSION:
        populations = np.linalg.eigvals(transfer_matrix(W))
    else:
        root = np.eye(D) + trial * generic(D, D) / np.sqrt(D)
        populations = _leading(step, root @ dagger(root), int(_EFFORT / cost / _ROUND) + 1)
    return float(np.abs(np.concatenate([np.linalg.eigvals(W[0]), populations])).max())


def _leading(step: Callable[[Array], Array], start: Array, rounds: int) -> Array:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    shape, size = start.shape, start.size
    operator = LinearOperator((size, size), lambda x: step(x.reshape(shape)).ravel(), dtype=complex)
    try:
        return eigs(
            operator, 1, which="LR", v0=start.ravel(), ncv=_ROUND, maxiter=rounds, tol=1e-11,
            return_eigenvectors=False,
        )  # fmt: skip
    except ArpackError as error:
        raise _too_slow(len(start)) from error
