"""A model's true dynamics at one θ, and how they respond to each parameter."""

import math
from contextlib import suppress

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.imperfections import loss_channel, loss_slope
from mpsfilter.dynamics.model import (
    Model,
    detection_of,
    detector_at,
    lossless,
    parts_of,
    start_varies,
)
from mpsfilter.dynamics.stationary import relaxation_time
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.dynamics.values import start_slopes
from mpsfilter.information.rate import horizontal
from mpsfilter.information.tangent import density_matrix
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.limits import require_memory

#: What shows only as a run begins is spread over this many relaxation times, to give it a rate.
_HORIZON = 1000


class Sensitivity:
    """The dynamics at θ. Derivatives have a row for each parameter, and are divided by `scales`.

    Two are equal if they hold the same numbers.

    Attributes:
        A: ``(h, k, d, d)``, the Kraus operators with all the losses. dA is their derivative.
        Q: The gauge operators of the QFI rate.
        rate: The QFI matrix per step with nothing lost, and what counting tells of a loss.
        opening: Roughly what the start of a run adds to that, for each step of a long one.
        scales: The roots of the diagonal of their sum, before the division.
        seen: Whether each parameter has an effect beyond rounding.
    """

    def __init__(self, model: Model, theta: Parameter) -> None:
        self.theta, self.p = theta, np.size(theta)
        model, self.detector, self._losses, fading = _detection(model, theta)
        self.branches = model.branches(theta)
        self.k, self.d = k, d = self.branches.shape[1:3]
        size = 2000.0 * (self.p + 1) * k * k * len(self.branches) * len(self.detector) * d * d
        require_memory(size, f"Lookahead, for a system of dimension {d},")
        K = np.concatenate(self.branches)
        dK = model.branch_derivative(theta).reshape(self.p, *K.shape)
        start, slopes = density_matrix(model.initial_at(theta)), start_slopes(model, theta)
        Q, h = self._split(K, dK, start)

        dimming = np.einsum("pij,mjab->pmiab", fading[:, 0], self.branches).reshape(dK.shape)
        rate = _gram(h, self.rho) + _gram(dimming, self.rho)
        opening = np.zeros_like(rate)
        if self.p > 1 or start_varies(model):
            moved = slopes + Q @ start - start @ Q
            opening = _gram(moved, np.eye(d)) / 2 + self.relaxation * _gram(h, np.eye(d) / d)
            opening /= _HORIZON * self.relaxation
        sizes = np.sqrt((rate + opening).diagonal().clip(0))
        self.seen = sizes > 1e-8 * np.abs(dK).max(axis=(1, 2, 3))
        self.scales = np.array([x or largest(y) or 1.0 for x, y in zip(sizes, h, strict=True)])
        self.rate, self.opening = np.array([rate, opening]) / np.outer(self.scales, self.scales)

        self.Q, self.start_slopes = self._scaled(Q), self._scaled(slopes)
        dK = self._scaled(np.array([remove_drift(K, slope, self.rho) for slope in dK]))
        self.A = self._detected(self.detector, K)
        changes = zip(dK, self._scaled(fading), strict=True)
        self.dA = np.array(
            [self._detected(self.detector, dK) + self._detected(dE, K) for dK, dE in changes]
        )
        parts = K, self.dA, self.detector, self.rho, self.opening, self.scales * (self.p > 1)
        self._numbers = self.dA.shape, *(part.tobytes() for part in parts)

    def _split(self, K: Array, dK: Array, start: Array) -> tuple[Array, Array]:
        """Set the stationary state and the relaxation time, and return Q and h of `horizontal`."""
        try:
            generator = Generator.of_chain(K)
            _, Q, h = zip(*(horizontal(K, slope, generator) for slope in dK), strict=True)
            self.rho, self.relaxation = generator.stationary, relaxation_time(generator)
        except ValueError:  # with many stationary states there is no gauge to allow for
            self.rho, self.relaxation = start, 10.0
            return np.zeros((self.p, *start.shape)), remove_drift(K, dK, start)
        return np.array(Q), np.array(h)

    def _scaled(self, slopes: Array) -> Array:
        return (slopes.T / self.scales).T

    def _detected(self, channel: Array, K: Array) -> Array:
        branches = K.reshape(self.branches.shape)
        return np.einsum("lij,mjab->lmiab", channel, branches).reshape(-1, *branches.shape[1:])

    def resembles(self, other: "Sensitivity") -> bool:
        """Say whether what suits one suits the other."""
        ratios = other.scales / self.scales
        alike = largest(other.rho - self.rho) < 0.1 and 0.5 < ratios.min() <= ratios.max() < 2
        balanced = ratios.max() < 1.2 * ratios.min() and largest(other.rate - self.rate) < 0.2
        return alike and (self.p == 1 or balanced)

    def spacings(self) -> Array:
        """Return for each parameter a power of 2 over which little changes."""
        by_information = 2 * self.scales * math.sqrt(self.relaxation) / min(self.p, 2) ** 2
        return 2.0 ** np.floor(-np.log2(np.maximum(by_information, 15 * self._losses)))

    def __hash__(self) -> int:
        return hash(self._numbers)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensitivity) and self._numbers == other._numbers


def nearby(model: Model, chain: Sensitivity) -> Sensitivity:
    """Return the dynamics at a round θ that differs little, so that nearby θ₀ share a tuning."""
    for halvings in range(1 if chain.p == 1 else 4):
        steps = chain.spacings() / 2**halvings
        theta = (steps * np.round(chain.theta / steps) + 0.0).reshape(np.shape(chain.theta))
        with suppress(ValueError):
            if chain.resembles(other := Sensitivity(model, theta)):
                return other
    return chain


def _detection(model: Model, theta: Parameter) -> tuple[Model, Array, Array, Array]:
    """Take any loss that depends on θ out of the model, and into the detector.

    Returns:
        The model, the detector's channel, each parameter's largest slope of an efficiency, and the
        channel's derivatives.
    """
    detector, p, settings = detector_at(model, theta), np.size(theta), detection_of(model)
    if not (settings.efficiency.varies or settings.collection.varies):
        return model, detector, np.zeros(p), np.zeros((p, *detector.shape))
    k, parts = detector.shape[1], parts_of(model)
    # At 0 and 1 an amplitude vanishes and its slope is infinite, but their product is neither.
    values, names = parts.detector_at(theta), ("efficiency", "collection")
    found, kept = (parts.setting_derivative(name, theta)[0] for name in names)
    slopes = (found * values.collection + values.efficiency * kept).reshape(p, k - 1)
    eta, steepest = values.eta.clip(1e-12, 1 - 1e-12), np.abs(slopes).max(axis=1, initial=0.0)
    return lossless(model), loss_channel(eta, k, every=True), steepest, loss_slope(eta, slopes).real


def _gram(h: Array, rho: Array) -> Array:
    """Return ``4 Re Σ Tr h_b ρ h_a†``."""
    return 4 * np.array([[np.vdot(a, b @ rho).real for b in h] for a in h])
