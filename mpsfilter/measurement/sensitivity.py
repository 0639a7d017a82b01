"""A model's true dynamics at one θ, and how they respond to each parameter."""

import math
from contextlib import suppress

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.access import (
    detection_of,
    detector_at,
    lossless,
    start_varies,
    timetable_of,
)
from mpsfilter.dynamics.generator import Generator
from mpsfilter.dynamics.imperfections import loss_channel, loss_slope
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.dynamics.stationary import relaxation_time
from mpsfilter.dynamics.tables import steps_of
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.dynamics.values import start_slopes
from mpsfilter.information.tangent import density_matrix
from mpsfilter.kernels.batched.sampling import ONLY
from mpsfilter.measurement.gauge import ENDLESS, Gauge, carried_back, horizon_of, stationary_gauge
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.limits import require_memory

#: What shows only as a run begins is spread over this many relaxation times, to give it a rate.
_HORIZON = 1000


class Sensitivity:
    """The dynamics at θ. Derivatives have a row for each parameter, and are divided by `scales`.

    Two are equal if they hold the same numbers.

    Attributes:
        A: ``(entries, h, k, d, d)``, the Kraus operators with all the losses. dA is their slope.
        gauge: The entries, and their gauge operators.
        n: The steps of the run, if the model changes in time, and otherwise None.
        is_circuit: Whether they change, and are no slices of a time, as for the sites of an MPS.
        rate: The QFI matrix per step with nothing lost, and what counting tells of a loss.
        opening: Roughly what the start of a run adds to that, for each step of a long one.
        scales: The roots of the diagonal of their sum, before the division.
        seen: Whether each parameter has an effect beyond rounding.
    """

    def __init__(self, model: Model, theta: Parameter, n: int = ENDLESS) -> None:
        self.theta, self.p = theta, np.size(theta)
        self.n = None if timetable_of(model) is None else horizon_of(model, n)
        self.is_circuit = self.n is not None and model.dt is None
        model, self.detector, self._losses, fading = _detection(model, theta)
        self.schedule, jet = steps_of(parts_of(model), theta, self.n or 1, slopes=True)
        self.branches, (self.k, self.d) = jet[0], jet.shape[3:5]
        K, dK = (flat := jet.reshape(*jet.shape[:2], -1, self.d, self.d))[0], flat[1:]
        self.start, slopes = density_matrix(model.initial_at(theta)), start_slopes(model, theta)
        gauge = self._gauged(K, dK)
        (_, segments, Q, _, h, rho), k, d, start = gauge, self.k, self.d, self.start
        K, dK, Q = K[segments], dK[:, segments], Q[:, gauge.entry(0)]
        each = d * d if d < 10 else 10  # only a small system has its maps as matrices
        size = k * K[0].size * len(self.detector) * (2000.0 + 50 * len(K) * each)
        require_memory((self.p + 1) * size, f"Lookahead, for a system of dimension {d},")

        states, branches = gauge.shares[:, None, None] * rho, self.branches[segments]
        dimming = np.einsum("pij,emjab->pemiab", fading[:, 0], branches).reshape(dK.shape)
        self.rho, rate = states.sum(axis=0), _gram(h, states) + _gram(dimming, states)
        opening = np.zeros_like(rate)
        if self.p > 1 or start_varies(model):
            moved = slopes + Q @ start - start @ Q
            mixed = gauge.shares[:, None, None] * np.eye(d) / d
            opening = _gram(moved[:, None, None], np.eye(d)[None]) / 2
            opening += self.relaxation * _gram(h, mixed)
            opening /= min(_HORIZON * self.relaxation, self.n or np.inf)
        sizes = np.sqrt((rate + opening).diagonal().clip(0))
        self.seen = sizes > 1e-8 * np.abs(dK).max(axis=(1, 2, 3, 4))
        self.scales = np.array([x or largest(y) or 1.0 for x, y in zip(sizes, h, strict=True)])
        self.rate, self.opening = np.array([rate, opening]) / np.outer(self.scales, self.scales)

        self.gauge = gauge._replace(
            before=self._scaled(gauge.before), after=self._scaled(gauge.after)
        )
        drifts = (dK * (K @ rho[:, None]).conj()).sum(axis=(2, 3, 4), keepdims=True)
        dK, self.start_slopes = self._scaled(dK - drifts * K), self._scaled(slopes)
        self.A = self._detected(self.detector, K)
        changes = zip(dK, self._scaled(fading), strict=True)
        self.dA = np.array(
            [self._detected(self.detector, dK) + self._detected(dE, K) for dK, dE in changes]
        )
        parts = (
            K,
            self.dA,
            self.detector,
            rho,
            self.opening,
            self.scales * (self.p > 1),
            gauge.order,
        )
        self._numbers = self.dA.shape, *(part.tobytes() for part in parts)

    def _gauged(self, K: Array, dK: Array) -> Gauge:
        """Set the relaxation time, which for a changing model is that of its mean step."""
        order = self.schedule.order(self.n or 1)
        some = order[np.linspace(0, len(order) - 1, min(len(order), 300)).astype(int)]
        generator = Generator.of_chain(np.concatenate(K[some]) / math.sqrt(len(some)))
        try:
            self.relaxation = relaxation_time(generator)
            if self.n is None:
                return stationary_gauge(K[0], dK[:, 0], generator)
        except ValueError:  # with many stationary states there is no gauge to allow for
            self.relaxation = 10.0 if self.n is None else np.inf
        if self.n is None:
            Q, h = np.zeros((self.p, 1, self.d, self.d)), remove_drift(K[0], dK[:, 0], self.start)
            return Gauge(ONLY, ONLY, Q, Q, h[:, None], self.start[None])
        self.relaxation = min(self.relaxation, self.n, 1e6)
        return carried_back(K, dK, self.schedule, self.n, self.start)

    def _scaled(self, slopes: Array) -> Array:
        return (slopes.T / self.scales).T

    def _detected(self, channel: Array, K: Array) -> Array:
        branches = K.reshape(len(K), *self.branches.shape[1:])
        detected = np.einsum("lij,emjab->elmiab", channel, branches)
        return detected.reshape(len(K), -1, *branches.shape[2:])

    @property
    def units(self) -> Array:
        """The state of a unit of each entry, with no outcome known."""
        return np.einsum("ehiab,ehjab->eij", self.A @ self.gauge.rho[:, None, None], self.A.conj())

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
            if chain.resembles(other := Sensitivity(model, theta, chain.n or ENDLESS)):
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
    """Return ``4 Re Σ Tr h_b ρ h_a†``, summed over the entries too."""
    return 4 * np.array([[np.vdot(a, b @ rho[:, None]).real for b in h] for a in h])
