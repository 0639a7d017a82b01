"""The currents of a large system, drawn from kets by `kernels.large.unravelling`."""

import math
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.values import Dynamics
from mpsfilter.experiments.sampler import initial_kets
from mpsfilter.filtering.coordinates import on_kets
from mpsfilter.filtering.monitored import lindblad_sides
from mpsfilter.filtering.quadratures import phase_factors
from mpsfilter.filtering.strips import as_laid_out, from_matrix, highest_degree, laid_out, workspace
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.flows import STRIDE
from mpsfilter.kernels.large.unravelling import ACCURACY, Emitter, draw_unravelled
from mpsfilter.runtime.stopping import raise_if_stopped

#: The most photons in the flat modes of one part of a bin.
_PHOTONS = 50


class Unravelled:
    """A model at one θ, under homodyne detectors.

    Args:
        dynamics: A Lindblad equation.
        dt: The width of a bin.
        jumps: The jump that each channel watches.
        angles: ``(channels or 1, bins or 1)``.

    Attributes:
        parts: A bin is drawn in so many, each short enough for its series whatever the state.
    """

    def __init__(self, dynamics: Dynamics, dt: float, jumps: Array, angles: Array) -> None:
        (H, L), detector, count = dynamics.operators, dynamics.detector, len(jumps)
        eta, (gain, offset) = detector.eta[jumps], np.array(detector.amplifier(count))[..., None]
        self._start, one = dynamics.start, np.eye(len(H))
        shared = L[jumps] / np.sqrt(np.bincount(jumps)[jumps])[:, None, None]
        L = np.concatenate([shared, L[len(detector.eta) :]])
        turns = phase_factors(np.broadcast_to(angles, (count, angles.shape[1]))).T
        beams = L.trace(axis1=1, axis2=2) / len(H)  # taken out, or a bright one would cancel
        self._scale = gain / math.sqrt(dt)
        self._shift = offset + gain * (2 * np.sqrt(eta) * (turns * beams[:count]).real).T
        L = L - beams[:, None, None] * one
        pull = np.tensordot(beams.conj(), L, 1)
        H = H + 0.5j * (pull - pull.conj().T)
        A = lindblad_sides(H - _energy(H, self._start) * one, L, np.ones(len(L)))[0]
        if len(turns) == 1:
            L[:count], turns = turns[0, :, None, None] * L[:count], np.ones((1, count), complex)
        norms = np.linalg.norm([A, *L], 2, axis=(1, 2))
        self._degree = highest_degree(count, 2 * len(H), _PHOTONS)
        self.parts = math.ceil(dt * _rate(norms, count, self._degree)) or 1
        self._arrays = *self._lay_out(A, L, len(turns) > 1), norms, turns, eta
        self._time = dt / self.parts

    def _lay_out(self, A: Array, L: Array, turning: bool) -> tuple[Array, Array, Array]:
        """Return the strips that an `Emitter` begins with. Numbers show where each entry goes."""
        i, none = 1j * np.eye(len(A)), 0 * A
        sums = [[A, none, none, *(z * x for x in L for z in (1, 1j))]]
        sums += [[x, 1j * turning * x, i] for x in L]
        parts = [on_kets(np.array(terms)) for terms in sums]
        numbers = np.arange(1.0, 4 * A.size + 1).reshape(2 * len(A), -1)
        patterns = [[from_matrix(numbers * part.any(axis=0))] for part in parts]
        self._maps = maps = laid_out(patterns, len(numbers), True)
        places = np.split(maps.values.astype(int), maps.starts[1:, 0, 0])
        strips = [
            np.pad(part.reshape(len(part), -1), [(0, 0), (1, 0)])[:, own]
            for part, own in zip(parts, places, strict=True)
        ]
        whole = np.concatenate([each[:3] for each in strips], axis=1)
        return whole[:2], whole[2], strips[0][3:].reshape(len(L), 2, -1)

    def fill(self, keys: Array, out: Array) -> None:
        """Write the signals of these trajectories over zeros ``(runs, channels, bins)``."""
        channels = out.shape[1]
        maps, generator, room = workspace(self._maps, np.arange(-1, channels), self._degree)
        generator.ratios[:] = 0
        roots = np.sqrt(np.arange(1, self._degree + 3))
        fields: list[Any] = [*map(given, (*self._arrays, roots)), self._time, self.parts]
        kets = np.ascontiguousarray(initial_kets(self._start, keys), complex).view(float)
        scratch = np.zeros(len(maps.norms) - 1, complex), np.zeros(2 * self._degree + 3)
        draw_unravelled(
            maps,
            generator,
            room,
            Emitter(*fields),
            keys,
            given(as_laid_out(maps, kets)),
            out,
            *scratch,
        )
        raise_if_stopped()
        out *= self._scale
        out += self._shift


def _energy(H: Array, state: Array) -> float:
    return float((np.vdot(state, H @ state) if state.ndim == 1 else np.vdot(state, H)).real)


def _rate(norms: Array, channels: int, degree: int) -> float:
    """Return how many parts a unit of time needs, given the norms of A and of the jumps.

    A displaced L has at most twice the norm. The amplitude of m photons in a time t is then at most
    ``(2 |L| √t)^m / √m!``, which must be negligible beyond the degree.
    """
    amplitude = math.exp((math.log(ACCURACY) + math.lgamma(degree + 2) / 2) / (degree + 1))
    watched = norms[1 : 1 + channels]
    return float(max(4 * watched @ watched / amplitude**2, norms[0] / STRIDE))
