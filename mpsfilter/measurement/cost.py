"""The cost ``Tr(G I⁻¹)`` of a CFI matrix I, and the weights that make a filter lower it."""

from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.information.matrix import RESOLUTION, weight_matrix
from mpsfilter.measurement.sensitivity import Sensitivity
from mpsfilter.numerics.linear import largest

#: G as the tuple of its rows, or None for the QFI rate.
Weights = tuple[tuple[float, ...], ...] | None

#: A parameter of no interest still has this share of the cost, so that it can be estimated.
_NUISANCE = 1e-3


class Cost:
    """The cost, in coordinates in which the QFI is the identity. One parameter is left as it is.

    Attributes:
        frame: Those coordinates' axes, in columns. It takes what has no effect to 0.
        unsampled: What to add to the CFI rate of a stationary run: half of what the start holds,
            and enough to leave it invertible.
    """

    def __init__(self, chain: Sensitivity, weights: Weights) -> None:
        one = np.eye(chain.p)
        self.frame = self._G = self._steady = one
        self.unsampled, self._endless = RESOLUTION * one, False
        if chain.p == 1:
            return
        sizes, axes = np.linalg.eigh(
            (chain.rate + chain.opening) * np.outer(chain.seen, chain.seen)
        )
        axes, blind = axes[:, sizes > RESOLUTION], axes[:, sizes <= RESOLUTION]
        self.frame = axes / np.sqrt(sizes[sizes > RESOLUTION]) @ axes.T
        rate, opening = self.frame @ np.array([chain.rate, chain.opening]) @ self.frame
        self.unsampled += opening / 2 + blind @ blind.T
        self._steady = rate if rate.trace() > 1e-3 else one
        if weights is not None:
            G = np.array(weights) / np.outer(chain.scales, chain.scales)
            self._endless = largest(G @ blind) > 1e-4 * largest(G)
            G = self.frame @ (G / largest(G)) @ self.frame
            floor = _NUISANCE * np.vdot(G, self._steady) / chain.p + 1e-9 * (G.trace() or 1.0)
            self._G = G + floor * one

    def warn_if_endless(self) -> None:
        """Warn if G weighs something that no measurement can tell."""
        if self._endless:
            warn(
                "weights asks for a combination of the parameters that has no effect at theta0, so "
                "the cost is infinite. Lookahead measures for the rest"
            )

    def __call__(self, information: Array) -> float:
        return float(np.linalg.solve(information, self._G).trace())

    def precisions(self, samples: Array) -> Array:
        """Return numbers whose mean and spread are those of 1 / cost, for samples of I."""
        mean = samples.mean(axis=0)
        inverse = np.linalg.inv(mean)
        return (inverse @ self._G @ inverse * samples).sum(axis=(1, 2)) / self(mean) ** 2

    def directions(self, expected: Array) -> Array:
        """Return L, such that a rise in ``Tr(LᵀIL)`` lowers the cost, while I is as expected.

        The QFI rates along its columns add up to 1.
        """
        L = np.linalg.solve(expected, _power(self._G, 0.5))
        return L / np.sqrt((L.T @ self._steady @ L).trace())


def towards(start: Array, goal: Array, share: float) -> Array:
    """Go part of the way between two positive matrices, by ratios. Only their shapes count."""
    root = _power(start, 0.5)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, goal).T))
    steps = (ratios / ratios[-1]).clip(0.03) ** share
    return root @ (axes * steps) @ axes.T @ root


def as_weights(value: Any, p: int) -> Array:
    """Return a positive semidefinite ``(p, p)`` matrix that is not zero."""
    if not (G := weight_matrix(value, p)).any():
        raise ValueError("weights must be positive semidefinite, and not zero")
    return G


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * values.clip(1e-12 * values[-1]) ** exponent) @ axes.T
