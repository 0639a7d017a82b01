"""The map of one bin of a current, as a sum of fixed maps with weights that follow the signal.

Let G = 𝓛 dt, let C_v be 𝓒 √dt for each channel, and let x be the signal in units of its noise. The
map has the generating function ``∫ dx exp(j·x) K(x) = exp(G + j·C + j²/2)``. That is inverted in
two ways. A weak signal takes the Hermite series of Guilmin, Rouchon and Tilloy,

    K(x) = φ(x) Σ_m He_m(x) A_m,   where   exp(G + j·C) = Σ_m j^m A_m.

For a strong signal that series cancels, and a Fourier integral takes its place. Both move x and C
by the same centre first. A channel whose angle turns has two variables, j cos φ and j sin φ.
"""

import math
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.bins import REACH, Flow
from mpsfilter.filtering.series import count_monomials, monomials
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.following import TAIL
from mpsfilter.kernels.tabulated.encoding import polynomials

#: What the terms that are left out may add to a bin's density, relative to that of pure noise.
ACCURACY = 1e-13

#: A bin's density must be this many times the size of its terms, or it is lost in their rounding.
RESOLVED = 1e-11

#: The highest degree, and the most terms.
DEGREE, TERMS = 120, 4000


class Bins(NamedTuple):
    """Some bins, centred."""

    x: Array  # (bins, channels)
    factors: Array | None  # (bins, variables): cos φ, sin φ or 1; None if every angle is fixed


class Weights(NamedTuple):
    values: Array  # (bins, terms)
    logs: Array  # (bins,): of a factor that is left out
    floors: Array  # as in a `Program`
    terms: int = 0  # if there are so many, the values are x itself, as in a `Program`


@cache
def hermite_bounds(reach: float) -> Array:
    """Return a bound on |He_m(x)| for |x| up to ``reach``, for each m."""
    m = np.arange(DEGREE + 2)
    envelope = np.append(0, np.log(m[1:]).cumsum()) / 2 + reach**2 / 4 + 0.1
    return np.exp(np.minimum(envelope, m / 2 * np.log(reach**2 + m)).clip(max=700))


def likely_degree(spread: float, reach: float) -> int:
    """Guess the degree that the series needs, from a bound on the norm of C and one on |x|."""
    sizes = np.cumprod(0.6 * spread / np.arange(1, DEGREE + 2)) * hermite_bounds(reach)[1:]
    return 4 + int(np.flatnonzero(sizes > ACCURACY).max(initial=0))


def hermite_weights(bins: Bins, channels: Array, degree: int, lowered: int | None = None) -> Array:
    """Return ``Π He_m(x)`` for each monomial. Variable v belongs to ``channels[v]``.

    With ``lowered``, return ``−∂/∂x`` of φ times that, over φ, for this channel.
    """
    powers, (x, factors), count = monomials(len(channels), degree).powers, bins, bins.x.shape[1]
    orders = powers @ (channels[:, None] == np.arange(count)) + (np.arange(count) == lowered)
    if factors is not None:
        x, orders = np.hstack([x, factors]), np.hstack([orders, powers])
    weights, values = np.empty((len(x), len(orders))), np.empty(degree + 2)
    polynomials(given(x), count, given(orders.T), values, weights)
    return weights


def noise_logs(x: Array) -> Array:
    """Return log φ(x)."""
    logs = np.square(x[:, 0]) if x.shape[1] == 1 else np.einsum("ec,ec->e", x, x)
    logs += x.shape[1] * math.log(2 * math.pi)
    logs *= -0.5
    return logs


class Hermite:
    """The series, with as many terms as the signal proves to need.

    Args:
        flow: G and the centred C.
        channels: The channel of each variable.
        spread: A bound on the norm of C, over all its variables together.
        accuracy: As `ACCURACY`.

    Attributes:
        maps: The A_m so far, ``(jets, settings, terms, D, D)``. Adding terms changes none of them.
    """

    def __init__(self, flow: Flow, channels: Array, spread: float, accuracy: float) -> None:
        self._flow, self._channels = flow, channels
        self._likely, self._accuracy = likely_degree(spread, REACH), accuracy
        self._spread, self._degree, self._degrees = spread, -1, dict[float, int | None]()

    def degree(self, reach: float) -> int | None:
        """Return the degree that suffices for |x| up to ``reach``, or None if it is too high."""
        if reach not in self._degrees:
            likely = likely_degree(self._spread, reach)
            # The guess is often too high, which is dear for several variables.
            degree = max(2 * likely // 3 if len(self._channels) > 1 else likely, self._degree)
            while (found := self._sufficient(reach)) is None:
                variables, degree = len(self._channels), min(degree, DEGREE)
                if self._degree == DEGREE or count_monomials(variables, degree) > TERMS:
                    break
                if degree > self._degree:
                    self._extend(degree)
                degree = likely if degree < likely else degree + degree // 3 + 2
            self._degrees[reach] = found
        return self._degrees[reach]

    def is_worthwhile(self, bins: float, G: Array) -> bool:
        """Say whether making and using the maps costs less than a series on each state.

        The number of runs must not change any bits, so a short run is taken to be one of several,
        if that risks under a second.
        """
        terms = count_monomials(len(self._channels), self._likely)
        making, using = 2e-10 * terms**2 * (len(G) + 4) ** 3, 1e-10 * terms * G.size
        flowing = 1e-10 * terms * (3 + 4 * np.linalg.norm(G, 1)) * (np.count_nonzero(G) + 700)
        saving = flowing - using
        cheaper = making < max(bins * saving, min(3000 * saving, 0.5))
        return terms <= TERMS and cheaper and self.degree(REACH) is not None

    def _sizes(self, reach: float) -> Array:
        """Return the most that the terms of each degree can add to the density."""
        powers, degrees, _ = monomials(len(self._channels), self._degree)
        orders = powers @ (self._channels[:, None] == np.arange(self._channels[-1] + 1))
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = self._norms * hermite_bounds(reach)[orders].prod(axis=1)
        if len(self._channels) > orders.shape[1]:  # times the most that cos^a sin^b can be
            sizes *= np.sqrt(((powers / orders[:, self._channels].clip(1)) ** powers).prod(axis=1))
        return np.bincount(degrees, np.nan_to_num(sizes))

    def _sufficient(self, reach: float) -> int | None:
        if self._degree < 0:
            return None
        sizes = self._sizes(reach)
        small = sizes < np.maximum(self._accuracy, 1e-16 * np.maximum.accumulate(sizes))
        ends = np.flatnonzero(small[2:-1] & small[3:])
        return int(ends[0]) + 2 if len(ends) else None

    def _extend(self, degree: int) -> None:
        self.maps, self._degree = self._flow.series(degree, self._spread), degree
        self._norms = np.abs(self.maps[0]).max(axis=(0, 2, 3))

    @cached_property
    def _floor(self) -> Array | None:
        """One floor for all the bins within the first reach, if their terms are never large."""
        size = self._sizes(REACH)[: (self.degree(REACH) or 0) + 1].sum()
        return np.array([RESOLVED * size]) if size < 1e3 else None

    def weights(self, bins: Bins, lowered: int | None = None, brief: bool = False) -> Weights:
        """Each bin gets the terms of its own reach, so its value does not depend on the others.

        If ``brief``, the polynomials may be left to the kernel.
        """
        logs, edge = noise_logs(bins.x), -(REACH**2 + bins.x.shape[1] * math.log(2 * math.pi)) / 2
        degree = self.degree(REACH)
        assert degree is not None
        if logs.min() >= edge:
            floor = self._floor
            if brief and floor is not None and len(self._channels) == 1:
                return Weights(bins.x, logs, floor, degree + 1)
            values = hermite_weights(bins, self._channels, degree, lowered)
            if floor is not None:
                return Weights(values, logs, floor)
        else:
            radii = np.linalg.norm(bins.x, axis=1).clip(REACH, 1e3)
            classes, which = np.unique(
                np.ceil(np.log(radii / REACH) / np.log(1.5)), return_inverse=True
            )
            degrees = np.array(
                [self.degree(REACH * 1.5**j) or -1 if j < 8 else -1 for j in classes]
            )
            degree, tame = max(degrees.max(), degree), bins.x * (degrees[which, None] >= 0)
            values = hermite_weights(Bins(tame, bins.factors), self._channels, degree, lowered)
            values[monomials(len(self._channels), degree).degrees > degrees[which, None]] = 0
        return Weights(values, logs, RESOLVED * (np.abs(values) @ self._norms[: values.shape[1]]))


@lru_cache(maxsize=8)
def fourier_nodes(halves: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the trapezoid rule for ``∫ dq/2π exp(−q²/2) Re …``, for signals within ±``halves``."""
    axes = (step * np.arange(-(8.7 // step), 8.7 // step + 1) for step in np.pi / np.array(halves))
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(halves))
    grid = grid[len(grid) // 2 :]  # the other half is the complex conjugate
    nodes = grid[(grid**2).sum(axis=1) < 8.7**2]
    shares = 2 * np.exp(-0.5 * (nodes**2).sum(axis=1)) / math.prod(2 * half for half in halves)
    shares[0] /= 2
    return nodes, shares


class Fourier:
    """``K(x) = ∫ dq/2π exp(iq·x − q²/2) exp(G − iq·C)``, by the trapezoid rule, for fixed angles.

    The rule makes K periodic, so the period leaves room for nine times the noise on each side.
    """

    def __init__(self, flow: Flow, spreads: Array) -> None:
        self._flow, self._halves = flow, spreads + TAIL
        self._nodes, self._shares = fourier_nodes(tuple(self._halves))

    @cached_property
    def maps(self) -> Array:
        """``(jets, settings, terms, D, D)``: the real part and the imaginary part at each node."""
        weighted = self._flow.waves(self._nodes) * self._shares[:, None, None]
        parts = np.stack([weighted.real, -weighted.imag], axis=3)
        return parts.reshape(*weighted.shape[:2], -1, *weighted.shape[3:])

    def is_worthwhile(self, bins: float, G: Array) -> bool:
        """There is no other way for so strong a signal."""
        return True

    def weights(self, bins: Bins, lowered: int | None = None, brief: bool = False) -> Weights:
        """Return cos q·x and sin q·x, or minus their derivatives along one channel."""
        waves = np.exp(1j * (bins.x[:, None] * self._nodes).sum(axis=2), order="C")
        waves[(np.abs(bins.x) > self._halves).any(axis=1)] = 0
        if lowered is not None:
            waves *= -1j * self._nodes[:, lowered]
        return Weights(waves.view(float), np.zeros(len(waves)), np.array([RESOLVED]))
