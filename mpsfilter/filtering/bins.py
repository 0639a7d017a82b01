"""The evolution under ``G + j·C`` over a bin of a current, which `expansions` inverts.

G and C are real matrices, and a bin lasts 1. Results are ``(jets, codes, terms, D, D)``.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.filtering.series import convolved, flowed, linear, monomials
from mpsfilter.numerics.collocation import (
    NODES,
    dyson,
    integrated,
    multiplied,
    norms_of,
    tails,
    terms_for,
)


class Flow(Protocol):
    """The evolution, for each code."""

    def series(self, degree: int, spread: float) -> Array:
        """Return its power series in j. ``spread`` bounds j·C wherever that matters."""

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
        norm = np.linalg.norm(self.generator[0], 1) + spread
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
                series = convolved(series, series, variables, degree)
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
        variables, size = self.couplings.shape[-3:-1]
        terms, count = monomials(variables, degree), max(degree // 2 + 1, NODES // 2)

        def solve(maps: Array, halves: Array) -> tuple[Array, Array]:
            """The points integrate each power of j·C exactly, if C is constant."""
            G, *slopes = np.moveaxis(maps * halves[:, None, None, None], 3, 0)
            start = np.zeros((len(G), 1, len(halves), size, len(terms.degrees), size))
            start[0, ..., 0, :] = np.eye(size)
            orders = max(degree, terms_for(2 * norms_of(G[0]).max())) + 4 + degree // 4
            x = dyson(linear(G, np.array(slopes), terms), start, count, orders)
            return x[:, -1].swapaxes(2, 3), tails(x[0, :-1]) / 3e-6

        found, norms = [], norms_of(self.generator[0])
        gates = np.zeros((*self.gates.shape[:2], len(terms.degrees), size, size))
        gates[:, :, 0] = self.gates
        for couplings in np.moveaxis(self.couplings, 3, 0):
            values = np.concatenate([self.generator[:, :, :, None], couplings], axis=3)
            pieces, maps = integrated(self.timeline.edges, self._marks, values, norms, solve, count)
            product = partial(convolved, variables=variables, degree=degree)
            found.append(multiplied(pieces, self.timeline.with_gates(pieces, maps, gates), product))
        return np.stack(found, axis=2).reshape(len(gates), -1, *gates.shape[2:])

    def waves(self, nodes: Array) -> Array:
        def at(q: Array) -> Array:
            turned = np.einsum("v,jcnsvab->jcnsab", q, self.couplings)
            generator = self.generator[:, :, :, None] - 1j * turned
            return self.timeline.propagators(generator, self.gates[:, :, None], self._marks)

        found = np.stack([*map(at, nodes)], axis=3)
        return found.reshape(len(found), -1, *found.shape[3:])
