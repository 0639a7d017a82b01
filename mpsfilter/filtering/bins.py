"""The evolution under ``G + j·C`` over a bin of a current, which `expansions` inverts.

G and C are real matrices, and a bin lasts 1. Results are ``(jets, codes, terms, D, D)``.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.filtering.series import Monomials, flowed, linear, monomials, squared
from mpsfilter.numerics.collocation import NODES, both_ways, gauss, integrated, norms_of, tails
from mpsfilter.numerics.jets import times
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.stopping import raise_if_stopped

#: The series is made for |x| up to this, and again for 1.5, 1.5², … times as much if need be.
REACH = 6.0


class Flow(Protocol):
    """The evolution, for each code."""

    def series(self, degree: int, spread: float) -> Array:
        """Return its power series in j. ``spread`` bounds the norm of C."""

    def waves(self, nodes: Array) -> Array:
        """Return its values at ``j = −iq``, for each of these q."""


@dataclass
class SteadyFlow:
    """An exponential, for each setting of the angles."""

    generator: Array  # the jet of G
    couplings: Array  # (jets, settings, variables, D, D)

    def series(self, degree: int, spread: float) -> Array:
        jets, _, variables, size, _ = self.couplings.shape
        terms = monomials(variables, degree)
        norm = np.linalg.norm(self.generator[0], 1) + REACH * spread
        # With several variables, a square costs as much as a few steps of Taylor's series.
        squarings, maps = int(norm / (2 if variables == 1 else 16)).bit_length(), []
        steps = math.ceil(norm / 2**squarings / 4) or 1
        terms_of_step = math.ceil(16 + 6 * norm / 2**squarings / steps)
        for couplings in self.couplings.swapaxes(0, 1):
            action = linear(self.generator, couplings.swapaxes(0, 1), terms)
            series = np.zeros((jets, size, len(terms.degrees), size))
            series[0, :, 0] = np.eye(size)
            for _ in range(steps):
                series = flowed(
                    action, series, 0.5**squarings / steps, max(degree + 10, terms_of_step)
                )
            series = series.swapaxes(1, 2)
            for _ in range(squarings):
                series = squared(series, variables, degree)
            maps.append(series)
        return np.stack(maps, axis=1)

    def waves(self, nodes: Array) -> Array:
        from scipy.linalg import expm

        turned = np.einsum("qv,jsvab->jsqab", nodes, self.couplings)
        jet, size = self.generator[:, None, None] - 1j * turned, turned.shape[-1]
        flows = [expm(jet[0])]
        for slope in jet[1:]:
            scale = np.abs(slope).max() or 1.0
            block = np.block([[jet[0], 0 * slope], [slope / scale, jet[0]]])
            flows.append(scale * expm(block)[..., size:, :size])
        return np.array(flows)


@dataclass
class ChangingFlow:
    """A time-ordered exponential, for each of so many bins and then each setting."""

    timeline: Timeline
    generator: Array  # (jets, cells, NODES, D, D)
    couplings: Array  # (jets, cells, NODES, settings, variables, D, D)
    gates: Array  # (jets, gates, D, D)
    bins: int

    @property
    def _marks(self) -> Array:
        return np.arange(self.bins + 1.0).clip(max=self.timeline.edges[-1])

    def series(self, degree: int, spread: float) -> Array:
        (jets, *_, settings, variables, size, _), edges = self.couplings.shape, self.timeline.edges
        terms = monomials(variables, degree)
        count = _points(degree, spread * np.diff(edges).max().clip(max=1))
        shape = jets, self.bins, settings, len(terms.degrees), size, size
        require_memory(32.0 * math.prod(shape), f"a table of {self.bins:,} bins that differ")
        flat = self.couplings.reshape(*self.generator.shape[:3], -1, size, size)
        values = np.concatenate([self.generator[:, :, :, None], flat], axis=3)
        norms = norms_of(self.generator[0])
        pieces, maps = integrated(edges, self._marks, values, norms, _interacting, count)
        self.timeline.with_gates(pieces, maps[:, :, -1, 0], self.gates)
        own = np.arange(len(pieces.spans)).repeat(2**pieces.doublings)
        bins = pieces.spans[own]
        ranks, series = np.arange(len(own)) - bins.searchsorted(bins), np.zeros(shape)
        series[0, :, :, 0] = np.eye(size)
        order, most = np.argsort(ranks, kind="stable"), max(4000 * degree // series[:, 0].size, 1)
        for turn in np.split(order, np.bincount(ranks).cumsum()[:-1]):
            for some in np.split(turn, range(most, len(turn), most)):
                series[:, bins[some]] = _carried(maps[:, own[some]], series[:, bins[some]], terms)
        return series.reshape(jets, -1, *shape[3:]).swapaxes(3, 4)

    def waves(self, nodes: Array) -> Array:
        def at(q: Array) -> Array:
            turned = np.einsum("v,jcnsvab->jcnsab", q, self.couplings)
            generator = self.generator[:, :, :, None] - 1j * turned
            return self.timeline.propagators(generator, self.gates[:, :, None], self._marks)

        found = np.stack([*map(at, nodes)], axis=3)
        return found.reshape(len(found), -1, *found.shape[3:])


def _interacting(maps: Array, halves: Array) -> tuple[Array, Array]:
    """Solve for U under G. Return each ``U⁻¹CU`` at each point, and U at one more, the end."""
    (back, forward), C = both_ways(maps[:, :, :, :1], halves), maps[:, :, :, 1:]
    turned = times(back[:, :-1], times(C * halves[:, None, None, None], forward[:, :-1]))
    errors = np.maximum(tails(turned[0]), tails(forward[0, :-1])) / 1e-6
    ends = np.broadcast_to(forward[:, -1:], turned[:, :1].shape)
    return np.concatenate([turned, ends], axis=1).swapaxes(1, 2), errors


def _points(degree: int, spread: float) -> int:
    """Return how many a piece needs. N of them give Padé's approximant, right to the order 2N."""
    for count in range(NODES // 2, degree // 2 + 1):
        m = 2 * count + 1
        log_error = 2 * math.lgamma(count + 1) - math.lgamma(m) - math.lgamma(m + 1)
        if log_error + m * math.log(spread * math.sqrt(m / math.e) + 1e-300) < math.log(1e-18):
            return count
    return max(degree // 2 + 1, NODES // 2)


def _carried(maps: Array, series: Array, terms: Monomials) -> Array:
    """Take series ``(jets, bins, settings, terms, D, D)`` through one piece each, by degrees.

    Their matrices are transposed, so that one product acts on all the terms of a degree.
    """
    (jets, bins, settings, _, size, _), count = series.shape, maps.shape[2] - 1
    C = maps[:, :, :-1].reshape(jets, bins, count, settings, -1, size, size)
    C, whole = np.ascontiguousarray(C.transpose(4, 0, 2, 1, 3, 6, 5)), maps[:, :, -1, :1]

    def after(x: Array, matrices: Array) -> Array:
        return times(x.reshape(*x.shape[:-3], -1, size), matrices).reshape(x.shape)

    ends = terms.degrees.searchsorted(np.arange(terms.degrees[-1] + 2))
    inside = series[:, None, :, :, :1].repeat(count, axis=1)  # a degree's terms, at each point
    for low, high, top in zip(ends, ends[1:], ends[2:], strict=False):
        raise_if_stopped()
        rates = np.zeros((*inside.shape[:-3], top - high, size, size))
        for coupling, own in zip(C, terms.raised[:, low:high] - high, strict=True):
            places = slice(own[0], own[-1] + 1) if own[-1] - own[0] < len(own) else own
            rates[..., places, :, :] += after(inside, coupling)
        values = gauss(count).integrals @ rates.reshape(jets, count, -1)
        values = values.reshape(jets, count + 1, *rates.shape[2:])
        values += series[:, None, :, :, high:top]
        inside, series[:, :, :, high:top] = values[:, :-1], values[:, -1]
    return after(series, whole.swapaxes(-1, -2))
