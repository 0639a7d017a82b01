"""The Hermitian MPO O that brings OΨ nearest to T, found by sweeps, as in DMRG.

With the other sites fixed, ``2 Re⟨T|OΨ⟩ − ‖OΨ‖²`` is quadratic in one site's real tensor W. After
each site is solved, the operators at its bond are made orthonormal in the metric of Ψ.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.mps.bracket.environments import (
    EDGE,
    Environment,
    Opened,
    hermitian_basis,
    overlaps_beyond,
    real_product,
    real_view,
)
from mpsfilter.mps.bracket.purification import Purification, mirrored, truncated_svd
from mpsfilter.mps.chain import times

#: Conjugate gradients stop after this many steps, or after one that adds only this share to their
#: gain. More would be wasted, since the neighbouring sites change next.
ITERATIONS, ENOUGH = 24, 0.02


class Metric(NamedTuple):
    """The metric ``root @ root.T`` of a site's operators. ``white`` is the inverse of ``root``."""

    root: Array
    white: Array


class Direction:
    """The problem, as a sweep from one end meets it."""

    def __init__(self, problem: Purification) -> None:
        self._problem = problem
        # The identity stops operators from growing without limit on states that Ψ never reaches.
        self._beyond = [X + 1e-3 * np.eye(len(X)) for X in overlaps_beyond(problem.state)]

    def metric(self, environment: Environment, site: int) -> Array:
        """Return the metric of the operators on the sites before this one."""
        return np.tensordot(environment.gram, self._beyond[site]).real

    def opened(self, environment: Environment, site: int) -> tuple[Opened, Metric]:
        """Open a site, given the environment of those before it."""
        from scipy.linalg.lapack import dpotrf, dtrtri

        here = Opened(environment, self._problem.state[site], self._problem.target[site])
        root, failed = dpotrf(here.metric(self._beyond[site + 1]), lower=True)
        if failed:
            raise np.linalg.LinAlgError("rounding has made the metric indefinite")
        return here, Metric(root, dtrtri(root, lower=True)[0])


class Solver:
    """An MPO that improves with each sweep.

    `start` and `sweep` are generators, which yield after each site.

    Attributes:
        explained: ``2 Re⟨T|OΨ⟩ − ‖OΨ‖²`` after the last sweep. It is an estimate, not a bound.
    """

    def __init__(self, problem: Purification) -> None:
        self.explained = 0.0
        self._ahead, self._back = Direction(problem), Direction(problem.mirrored())
        self._tensors = [np.zeros((1, A.shape[1] ** 2, 1)) for A in problem.state]  # (a, s, b)
        self._environments = [EDGE] * (len(problem.state) + 1)  # one for each bond
        self._turned = False

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self._tensors))

    def tensors(self) -> list[Array]:
        """Return O, as real tensors (left, s, right)."""
        return mirrored(self._tensors) if self._turned else self._tensors

    def operator(self) -> list[Array]:
        """Return O, as tensors (left, out, in, right)."""
        return [as_operator(W) for W in self.tensors()]

    def start(self, bond: int) -> Iterator[None]:
        """Keep at each bond the operators that best predict the bond indices of Ψ and T.

        For a Markov chain these are the identity, the score so far, and linear estimates of the
        system's state and its derivative. O itself is still zero.
        """
        tensors, environments = list(self._tensors), self._environments
        for site in range(len(tensors) - 1):
            here, metric = self._ahead.opened(environments[site], site)
            predictions = np.tensordot(metric.white, here.source, 1)
            # The score starts small but adds up, so each of T's states counts the same.
            predictions /= np.linalg.norm(predictions, axis=(0, 2), keepdims=True) + 1e-6
            W = metric.white.T @ leading(real_view(predictions), bond)
            environments[site + 1], tensors[site] = here.closed(W), as_tensor(W, tensors[site])
            yield
        tensors[-1] = np.zeros((len(environments[-2].source), tensors[-1].shape[1], 1))
        self._turn(tensors)

    def sweep(self, bond: int) -> Iterator[None]:
        """Optimise each site in turn, and let the bonds grow up to ``bond``."""
        tensors, environments = list(self._tensors), self._environments
        for site in range(len(tensors)):
            here, metric = self._ahead.opened(environments[site], site)
            W, explained = solved(as_matrix(tensors[site]), here, metric, environments[site + 1])
            if site + 1 < len(tensors):
                whitened = metric.root.T @ W
                basis = leading(whitened, bond)
                if (room := min(bond, len(W)) - basis.shape[1]) > 0:
                    gradient = self._gradient(here, W, tensors[site + 1], site + 1)
                    basis = _enlarged(basis, metric.white @ gradient, room)
                W = metric.white.T @ basis
                tensors[site + 1] = times(basis.T @ whitened, tensors[site + 1])
                environments[site + 1] = here.closed(W)
            tensors[site] = as_tensor(W, tensors[site])
            yield
        self.explained = explained
        self._turn(tensors)

    def _gradient(self, here: Opened, W: Array, following: Array, site: int) -> Array:
        """Return the gradient by the joint tensor of two sites, with its columns whitened."""
        from_the_end = len(self._tensors) - 1 - site
        there, metric = self._back.opened(self._environments[site + 1], from_the_end)
        left, right = here.overlaps(W), there.overlaps(as_matrix(following.swapaxes(0, 2)))
        gradient = real_product(here.source, there.source)
        gradient -= real_product(left.swapaxes(0, 1), right.swapaxes(0, 1))
        return gradient @ metric.white.T

    def _turn(self, tensors: list[Array]) -> None:
        """Keep the tensors of a finished sweep, and face the other way."""
        self._tensors, self._environments = mirrored(tensors), self._environments[::-1]
        self._ahead, self._back, self._turned = self._back, self._ahead, not self._turned


def as_operator(tensor: Array) -> Array:
    """Turn a real tensor (left, s, right) into one that is indexed (left, out, in, right)."""
    p = math.isqrt(tensor.shape[1])
    return (hermitian_basis(p).T @ tensor).reshape(len(tensor), p, p, -1)


def as_matrix(tensor: Array) -> Array:
    """Turn a real tensor (a, s, b) into ``W[(s, a), b]``."""
    return tensor.swapaxes(0, 1).reshape(-1, tensor.shape[2])


def as_tensor(W: Array, like: Array) -> Array:
    """Turn it back."""
    return W.reshape(like.shape[1], -1, W.shape[1]).swapaxes(0, 1)


def solved(
    W: Array, here: Opened, metric: Metric, after: Environment, columns: Array | None = None
) -> tuple[Array, float]:
    """Return a better tensor for one site, and its ``2 Re⟨T|OΨ⟩ − ‖OΨ‖²``.

    ``columns`` is the inverse metric of the operators after it, unless they are orthonormal.
    """
    rows = metric.white.T @ metric.white

    def steepest(residual: Array) -> Array:
        return rows @ residual if columns is None else rows @ residual @ columns

    normal, source = here.normal_map(after), real_product(here.source, after.source)
    W, residual = _conjugate_gradients(normal, W, source - normal(W), steepest)
    return W, float(np.vdot(W, source + residual))


def _conjugate_gradients(
    apply: Callable[[Array], Array],
    X: Array,
    residual: Array,
    precondition: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Take a few steps towards a solution, and return it with its residual.

    Unlike a direct solve, they do not move along the nearly null directions, which are many.
    """
    direction = precondition(residual)
    size = np.vdot(residual, direction)
    gained = 0.0
    for _ in range(ITERATIONS):
        if size < 1e-30:
            break
        change = apply(direction)
        step = size / np.vdot(direction, change)
        X, residual = X + step * direction, residual - step * change
        gained += step * size
        if step * size < ENOUGH * gained:
            break
        steepest = precondition(residual)
        size, last = np.vdot(residual, steepest), size
        direction = steepest + size / last * direction
    return X, residual


def leading(matrix: Array, count: int) -> Array:
    """Return the leading left singular vectors: at least one, and none that is only noise."""
    return truncated_svd(matrix, 1e-8)[0][:, :count]


def _enlarged(basis: Array, gradient: Array, room: int) -> Array:
    """Add to orthonormal columns the directions outside them in which the gradient is largest."""
    outside = gradient - basis @ (basis.T @ gradient)
    weights, U = np.linalg.eigh(outside @ outside.T)
    new = U[:, weights > 1e-10 * weights[-1] + 1e-20][:, -room:]
    return np.hstack([basis, new - basis @ (basis.T @ new)])
