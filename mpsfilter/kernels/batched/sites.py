"""Walk along a matrix product state: normalise it, contract it with records, or measure it."""

import math
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.batched.conditions import balance
from mpsfilter.kernels.batched.step import inner, norm2, project, scale, take
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.random import fill_uniform
from mpsfilter.kernels.simd.lanes import abs2, anywhere, conj, fused, real, sqrt, where
from mpsfilter.kernels.simd.storage import LANES, flat, get, put_all


class Site(NamedTuple):
    """One site of Ψ and of Ψ', with the overlaps of all that lies to its right.

    ``R_b`` and ``R'_b`` are the states of the later sites for which the right bond indices stand,
    divided by ``scale[b]`` and ``dscale[b]``. A scale of zero marks a state that vanishes.
    """

    tensor: Array
    dtensor: Array
    scale: Array
    dscale: Array
    norms: Array  #: [a, b] = ⟨R_b|R_a⟩
    overlaps: Array  #: [a, b] = ⟨R_b|R'_a⟩


class Packed(NamedTuple):
    """A tensor for each site, end to end."""

    entries: Array
    layout: Array  # (sites, 4): where each starts, and its shape (left, site, right)


class SiteDesign(NamedTuple):
    """The state that a ZZJ measurement is tuned to, as in `Site`."""

    psi: Packed
    dpsi: Packed
    norms: Packed
    overlaps: Packed


class Scratch(NamedTuple):
    """Lanes, in three rows: for the state that is measured, and for a design's Ψ and Ψ'."""

    left: Array  # (3, bond)
    joint: Array  # (3, k, bond)
    options: Array  # (k, bond)
    small: Array  # (3, 2 k²)
    numbers: Array  # (2,)
    record: Array  # (Σ k,): the measured vectors


@inlined
def _place(chain: Packed, site: int) -> tuple[int, int, int, int]:
    row = chain.layout[site]
    return row[0], row[1], row[2], row[3]


@inlined
def _times(vector: Array, chain: Packed, site: int, out: Array) -> None:
    """``out[i, b] = Σ_a vector[a] tensor[a, i, b]``. The arrays may be larger than that."""
    start, left, k, right = _place(chain, site)
    for i in range(k):
        for b in range(right):
            entries, total = chain.entries[start + i * right + b :], 0j
            for a in range(left):
                total = fused(vector[a], entries[np.uint64(a * k * right)], total)
            out[i, b] = total


@kernel
def orthonormalise(chain: Packed, factor: Array, sizes: Array) -> bool:
    """Make a state right-canonical and of norm 1, in place, by Gram–Schmidt.

    ``factor`` is triangular, and carries to the left what each site sheds. ``sizes`` are the
    squares of its rows. Give up if a row is lost in rounding, or is near overflow or underflow.
    """
    factor[0, 0] = sizes[0, 0] = 1.0
    for site in range(len(chain.layout) - 1, -1, -1):
        start, left, k, right = _place(chain, site)
        rows = chain.entries[start : start + left * k * right].reshape(left, k * right)
        largest = 0.0
        for a in range(len(rows)):
            terms, used = 0.0, False
            for i in range(0, rows.shape[1], right):
                for c in range(right):
                    terms += abs2(rows[a, i + c]) * sizes[0, c]
                    used |= rows[a, i + c] != 0 and sizes[0, c] > 0
                    total = 0j
                    for b in range(c, right):
                        total += rows[a, i + b] * factor[b, c]
                    rows[a, i + c] = total
            sizes[1, a] = size = norm2(rows[a])
            if used and not max(1e-140, 1e-20 * terms) < size < 1e140:
                return False
            largest = max(largest, size)
        if largest == 0:
            return False
        for a in range(len(rows)):
            _set_apart(rows, a, sizes[1, a], factor[a, : a + 1])
            scale(factor[a, : a + 1], 1 / math.sqrt(largest))
            sizes[0, a] = sizes[1, a] / largest
    return True


@inlined
def _set_apart(rows: Array, a: int, size: float, parts: Array) -> None:
    """Split a row into its ``parts`` along the earlier ones, and a rest of norm 1 or 0."""
    for b in range(a):
        parts[b] = 0
    rest = before = size
    for _ in range(2):  # if the second pass removes much, what is left is rounding
        for b in range(a):
            part = inner(rows[b], rows[a])
            parts[b] += part
            for c in range(rows.shape[1]):
                rows[a, c] -= part * rows[b, c]
        before, rest = rest, norm2(rows[a])
        if rest > 0.25 * before:
            break
    independent = rest > max(0.25 * before, 1e-32 * size)
    parts[a] = math.sqrt(rest) if independent else 0.0
    scale(rows[a], 1 / math.sqrt(rest) if independent else 0.0)


@kernel
def contract(
    states: Packed, vectors: Array, rows: Array, out: Array, stop: Array, scratch: Scratch
) -> None:
    """Set ``out[t, s]`` to the log-probability of ``vectors[rows[t]]`` under state s.

    The states lie end to end. So do the sites of a record, which may stop short of the last.
    """
    left, record, joint = scratch.left[0], scratch.record, scratch.joint[0]
    for first in range(0, len(rows), LANES):
        group = rows[first : first + LANES]
        for start in range(0, vectors.shape[1], 32):  # in blocks that stay in the cache
            for lane in range(len(group)):
                put_all(record[start:], lane, vectors[group[lane], start : start + 32])
        for s in range(out.shape[1]):
            left[0], lifts, site, column = 1.0, 0.0, s * len(states.layout) // out.shape[1], 0
            while column < vectors.shape[1]:
                if stop[0]:
                    return
                k, bond = _place(states, site)[2:]
                _times(left, states, site, joint)
                project(record[column : column + k], joint, left[:bond])
                lifts += _lift(left[:bond])
                site, column = site + 1, column + k
            scratch.numbers[0] = norm2(left[: states.layout[site - 1, 3]]) + 1j * lifts
            for lane in range(len(group)):
                found = get(scratch.numbers[0], lane)
                out[first + lane, s] = math.log(found.real) - found.imag * math.log(2)


@inlined
def _lift(vector: Array) -> Any:
    """Keep a vector from underflow, and return log₂ of the factor on its squared norm."""
    power = 0.0
    for _ in range(11):
        weight = norm2(vector)
        small = where(weight > 0.0, weight, 1.0) < 2.0**-100
        if not anywhere(small):
            break
        scale(vector, where(small, 2.0**50, 1.0))
        power += where(small, 100.0, 0.0)
    return power


@kernel
def measure(
    state: Packed,
    design: SiteDesign,
    keys: Array,
    outcomes: Array,
    vectors: Array,
    stop: Array,
    scratch: Scratch,
) -> None:
    """Sample up to `LANES` records of a right-canonical state. Overflow makes their vectors NaN."""
    left, joint, options, numbers = scratch.left, scratch.joint, scratch.options, scratch.numbers
    chains, environments = (state, design.psi, design.dpsi), (design.norms, design.overlaps)
    column = 0
    for site in range(len(state.layout)):
        if stop[0]:
            return
        k, bond = _place(state, site)[2:]
        pair = scratch.small[0, : 2 * k * k].reshape(2, k, k)
        basis, vector = scratch.small[1, : k * k].reshape(k, k), scratch.small[2, :k]
        for which in range(3):
            _times(left[which], chains[which], site, joint[which])
        for which in range(2):
            for i in range(k):
                _times(joint[1 + which, i], environments[which], site, options)
                for j in range(k):
                    pair[which, i, j] = inner(joint[1, j, : design.psi.layout[site, 3]], options[0])
        norm, fault = _conditions(pair)
        balance(pair, basis)

        for e in range(k):
            project(basis[e], joint[0], options[e, :bond])
        fill_uniform(keys, site, numbers[0].re)
        numbers[1] = outcome = _drawn(options[:k], bond, real(numbers[0]))
        take(basis, outcome, vector)
        for which in range(3):
            rest = left[which, : chains[which].layout[site, 3]]
            project(vector, joint[which], rest)
            scale(rest, 1.0 / sqrt(norm if which else norm2(rest)))
        for i in range(k):
            vector[i] = vector[i] + fault
            for lane in range(len(outcomes)):
                outcomes[lane, site] = numbers[1].re[lane]
                vectors[lane, column + i] = get(vector[i], lane)
        column += k


@kernel
def condition(
    site: Site, before: Array, rows: Array, found: Array, after: Array, pairs: Array, room: Array
) -> bool:
    """Go on to a site, after trajectory ``rows[t]`` has ``found[t]``. Say if all stays finite.

    ``before`` and ``after`` are ``(trajectories, 2, k, bond)``: the a and u of `mps.zzj`.
    ``pairs`` gets their ρ and X, with traces 1 and 0.
    """
    k, bond, fault = site.tensor.shape[1], len(site.scale), 0.0
    for t in range(len(rows)):
        joint, pair, norm, along = after[t], pairs[t], 0.0, 0j
        for which in range(2):
            tensor, factors = (site.tensor, site.dtensor)[which], (site.scale, site.dscale)[which]
            left, half = room[: len(tensor)], room[len(tensor) : len(tensor) + bond]
            project(found[t], before[rows[t], which], left)
            for i in range(k):
                row = joint[which, i, : len(factors)]
                _combine(left, flat(tensor)[i * len(row) :], k * len(row), row)
                for b in range(len(row)):
                    row[b] *= factors[b]
            for i in range(k):
                environment = flat((site.norms, site.overlaps)[which])
                _combine(joint[which, i, : len(factors)], environment, bond, half)
                for j in range(k):
                    pair[which, i, j] = inner(joint[0, j, :bond], half)
        for i in range(k):
            norm, along = norm + pair[0, i, i].real, along + pair[1, i, i]
        for i in range(k):
            for j in range(i + 1):
                pair[0, i, j] = (pair[0, i, j] + conj(pair[0, j, i])) * (0.5 / norm)
                pair[0, j, i] = conj(pair[0, i, j])
        for i in range(k):
            for j in range(k):  # the part of Ψ' along Ψ is taken out
                pair[1, i, j] = (pair[1, i, j] - along * pair[0, i, j]) * (1 / norm)
                fault += 0 * pair[1, i, j].real + 0 * pair[1, i, j].imag
        scale(flat(joint), 1 / math.sqrt(norm))
    return fault == 0


@inlined
def _combine(weights: Array, entries: Array, stride: int, out: Array) -> None:
    """Set ``out`` to a sum of rows that begin ``stride`` entries apart."""
    odd = len(weights) % 2
    for b in range(len(out)):
        out[b] = weights[0] * entries[b] if odd else 0
    for a in range(odd, len(weights), 2):  # two at a time, which halves the stores
        v, w = weights[a], weights[a + 1]
        first, second = entries[a * stride :], entries[(a + 1) * stride :]
        for b in range(len(out)):
            out[b] += v * first[b] + w * second[b]


@kernel
def choose(pairs: Array, bases: Array) -> None:
    """Set the rows of each of ``bases`` to the vectors for its ρ and X, which are overwritten."""
    for t in range(len(pairs)):
        _conditions(pairs[t])
        balance(pairs[t], bases[t])


@inlined
def _conditions(pair: Array) -> tuple[Any, Any]:
    """Turn ρ and X into ρ and iM, each with a largest entry of 1.

    Returns:
        The trace of ρ, and 0 or, after an overflow, NaN.
    """
    k, norm, along, fault = pair.shape[1], 0.0, 0j, 0.0
    for i in range(k):
        norm += real(pair[0, i, i])
        along += pair[1, i, i]
    for i in range(k):
        for j in range(i + 1):
            rho = (pair[0, i, j] + conj(pair[0, j, i])) * (0.5 / norm)
            m = 1j * (pair[1, i, j] - conj(pair[1, j, i]) - (along - conj(along)) * rho) / norm
            pair[0, i, j], pair[0, j, i], pair[1, i, j], pair[1, j, i] = rho, conj(rho), m, conj(m)
    for which in range(2):
        entries, largest = pair[which].reshape(k * k), 1e-300
        for i in range(k * k):
            size = abs2(entries[i])
            largest, fault = where(size > largest, size, largest), fault + 0.0 * size
        scale(entries, 1.0 / sqrt(largest))
    return norm, fault


@inlined
def _drawn(options: Array, bond: int, uniform: Any) -> Any:
    """Return the number of one of the rows, by Born's rule."""
    total = before = chosen = 0.0
    for e in range(len(options)):
        total += norm2(options[e, :bond])
    for e in range(len(options)):
        weight = norm2(options[e, :bond])
        chosen = where(where(weight > 0.0, before, math.inf) < uniform * total, float(e), chosen)
        before += weight
    return chosen
