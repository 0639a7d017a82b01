"""How the state of system and output moves with each of several parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import lindblad_of, step_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.transfer import remove_drift
from mpsfilter.information.changing import changes, course_of, rate_of, start_of
from mpsfilter.information.continuous import Evolution, moments, total_at, with_reference
from mpsfilter.information.continuous_flow import Equation
from mpsfilter.information.finite import total_qfi
from mpsfilter.information.purified import purified_start
from mpsfilter.information.rate import chain_rates, lindblad_rates
from mpsfilter.information.tangent import evolved
from mpsfilter.numerics.linear import dagger


class Geometry(NamedTuple):
    """The symmetric logarithmic derivatives L, split at the edge of the state's support.

    Attributes:
        outside: The part of ``Tr ρ LₐLᵦ`` from leaving the support: all, for a pure state.
        inside: The rest, as modes ``(N, p)``, one for each pair of eigenvalues. See `holevo`.
        purities: ``(λₖ − λⱼ) / (λₖ + λⱼ)`` for each pair.
        sizes: The diagonal that the derivatives alone suggest, against which to judge rounding.
    """

    outside: Array
    inside: Array
    purities: Array
    sizes: Array

    def tensor(self) -> Array:
        """Return ``Tr ρ LₐLᵦ``."""
        bras = dagger(self.inside)
        twisted = bras * self.purities @ self.inside
        return self.outside + (bras @ self.inside).real + 1j * twisted.imag

    def modes(self) -> tuple[Array, Array]:
        """Return all the modes, with their purities. Those outside the support are pure."""
        scales = np.sqrt(self.tensor().diagonal().real.clip(0) + 1e-6 * self.sizes)
        scales[scales == 0] = 1
        weights, U = np.linalg.eigh(self.outside / np.outer(scales, scales))
        kept = weights > 1e-13  # the root of mere rounding would count for 1e-8
        outside = np.sqrt(weights[kept])[:, None] * dagger(U[:, kept]) * scales
        return np.concatenate([outside, self.inside]), np.append(np.ones(kept.sum()), self.purities)


def in_steps(model: Model, theta: Array, n: int | None) -> Geometry:
    """Return the geometry after n steps, or its growth in one step of a long chain."""
    if changes(model, theta):
        return _changing(model, theta, n, continuous=False)
    K, dK = model.kraus(theta), model.derivative(theta)
    sizes = (np.abs(dK) ** 2).sum(axis=(1, 2, 3))
    if n is None:
        return pure_geometry(chain_rates(K, dK), sizes)
    start = purified_start(model, theta)
    dK = remove_drift(K, dK, start[0] @ dagger(start[0]))

    def total(c: Array, first: Array) -> Array:
        return total_qfi(K, np.tensordot(c, dK, 1), first, np.array(n))

    def overlaps(a: int, first: Array) -> Array:
        pair = next(evolved(K, dK[a], first, np.array([n])))
        return np.einsum("maj,mak->jk", pair[:, 0].conj(), pair[:, 1])

    return _finite(start, total, overlaps, n * sizes, n)


def in_time(model: Model, theta: Array, n: int | None) -> Geometry:
    """Return the same for the Lindblad equation itself."""
    if changes(model, theta):
        return _changing(model, theta, n, continuous=True)
    (H, L), (dH, dL) = lindblad_of(model, theta), model.lindblad_derivative(theta)
    fastest, equation = np.linalg.norm(H) + np.linalg.norm(L) ** 2 or 1.0, Equation.of(model, theta)
    jumps, turns = (np.abs(dL) ** 2).sum(axis=(1, 2, 3)), (np.abs(dH) ** 2).sum(axis=(1, 2))
    if n is None:
        return pure_geometry(lindblad_rates(equation), jumps + turns / fastest)
    start, dt = purified_start(model, theta, continuous=True), step_of(model)
    equation = equation.drifting(equation.drift(start[0] @ dagger(start[0])))
    sizes = n * dt * (jumps + turns * min(n * dt, 1 / fastest))
    length = n * dt * fastest
    return _evolved(lambda c: partial(moments, equation.towards(c), dt), start, n, sizes, length)


def _changing(model: Model, theta: Array, n: int | None, continuous: bool) -> Geometry:
    course = course_of(model, theta, n, continuous)
    sizes, length = course.sizes(n)
    if n is None:  # a period is found as moments, which hold fewer digits than amplitudes
        return pure_geometry(
            _polarised(lambda c: rate_of(replace(course, direction=c)), sizes), 1e4 * sizes
        )
    start = start_of(model, theta, continuous)
    return _evolved(lambda c: replace(course, direction=c).moments, start, n, sizes, length)


def _evolved(
    towards: Callable[[Array], Evolution], start: Array, n: int, sizes: Array, length: float
) -> Geometry:
    """Return `_finite`, given how the moments evolve for each combination of the parameters."""

    def overlaps(a: int, first: Array) -> Array:
        x = next(with_reference(towards(np.eye(len(sizes))[a]), first, np.array([n])))[1]
        return np.einsum("akaj->jk", x.reshape(2 * first.shape[1:]))

    def total(c: Array, first: Array) -> Array:
        return total_at(towards(c), first, np.array(n))

    return _finite(start, total, overlaps, sizes, length)


def pure_geometry(tensor: Array, sizes: Array) -> Geometry:
    """Return the geometry of a pure state."""
    return Geometry(tensor, np.zeros((0, len(tensor))), np.zeros(0), sizes)


def _finite(
    start: Array,
    total: Callable[[Array, Array], Array],
    overlaps: Callable[[int, Array], Array],
    sizes: Array,
    length: float,
) -> Geometry:
    """Return the geometry from that of a purification Ψ, with one column for each eigenvalue.

    The steps are an isometry, so the eigenvalues s² stay those of the start.

    Args:
        start: S, and then each parameter's S'.
        total: Takes a combination c of the parameters, and its first pair, to ``4‖Ψ'‖²``.
        overlaps: Takes a parameter, and its first pair, to ``Ψ†Ψ'``.
        sizes: As in `Geometry`, for the steps alone.
        length: The number of steps or turns, in proportion to which rounding may grow.
    """
    root, slopes = start[0], start[1:]
    sizes = sizes + (np.abs(slopes) ** 2).sum(axis=(1, 2))
    whole = _polarised(lambda c: total(c, np.array([root, np.tensordot(c, slopes, 1)])), sizes)
    if root.shape[1] == 1:
        return pure_geometry(whole, sizes)
    s = np.linalg.norm(root, axis=0)
    moved = np.array([overlaps(a, start[[0, a + 1]]) for a in range(len(slopes))]) / s[:, None]
    flat, drho = moved.reshape(len(moved), -1), moved * s + dagger(moved * s)
    j, k = np.triu_indices(len(s))
    sums = s[j] ** 2 + s[k] ** 2
    inside = drho[:, j, k] * np.sqrt(np.where(j == k, 2, 4) / sums)
    outside, purities = whole - 4 * flat.conj() @ flat.T, (s[k] ** 2 - s[j] ** 2) / sums
    geometry = Geometry(outside, inside.T, purities, np.maximum(sizes, whole.diagonal().real))
    cancelled = 4 * (np.abs(flat) ** 2).sum(axis=1) - (np.abs(inside) ** 2).sum(axis=1)
    left = np.maximum(geometry.tensor().diagonal().real, sizes)
    if (1e-16 * length * cancelled > 1e-6 * left).any():
        warn(
            "the QFI matrix may have fewer than six correct digits: the mixed initial state is "
            "never forgotten, and its terms in n² cancel. Use qfi on model.along(theta, direction)"
        )
    return geometry


def _polarised(total: Callable[[Array], Array | float], sizes: Array) -> Array:
    """Return the Hermitian matrix Q with ``c†Qc = total(c)``."""
    axes = np.eye(len(sizes))
    diagonal = np.array([total(axis) for axis in axes])
    # Parameters in different units are brought to one scale, or the small would be lost in sums.
    scales = np.sqrt(diagonal + 1e-6 * sizes)
    tensor = np.diag(diagonal).astype(complex)
    for a, b in combinations(np.flatnonzero(scales), 2):
        first, second = axes[a] / scales[a], axes[b] / scales[b]
        both = diagonal[a] / scales[a] ** 2 + diagonal[b] / scales[b] ** 2
        real, imaginary = (total(first + c * second) - both for c in (1, -1j))
        tensor[a, b] = (real + 1j * imaginary) * scales[a] * scales[b] / 2
        tensor[b, a] = tensor[a, b].conj()
    return tensor
