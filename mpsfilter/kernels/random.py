"""Random numbers addressed by (trajectory, draw), so that no schedule of work can change them.

The mixing function is the finaliser of SplitMix64 (Steele, Lea and Flood, 2014), a bijection of
64-bit words. Each trajectory has its own key, and a draw is the mix of a key and a mixed counter.
"""

import numpy as np

from mpsfilter._types import Array
from mpsfilter.kernels.compiler.compile import inlined, kernel


@inlined
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inlined
def _count(start: np.uint64, number: int) -> np.uint64:
    return _mix(start + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15))


@inlined
def uniform_at(key: np.uint64, draw: int) -> float:
    """Return draw number ``draw`` of a key, uniform on the open interval (0, 1)."""
    bits = _mix(key ^ _count(np.uint64(1), draw)) >> np.uint64(12)
    # Those are the digits of a number in [1, 2). Unlike a conversion, AVX2 can do this in lanes.
    return np.uint64(bits | np.uint64(0x3FF << 52)).view(np.float64) - (1 - 2.0**-53)


@inlined
def fill_uniform(keys: Array, draw: int, out: Array) -> None:
    """Set ``out`` to that draw of each key."""
    for i in range(len(keys)):
        out[i] = uniform_at(keys[i], draw)


@kernel
def uniform(keys: Array, draw: int, out: Array) -> None:
    """`fill_uniform`, for Python callers."""
    fill_uniform(keys, draw, out)


@kernel
def fill_keys(root: np.uint64, first: int, out: Array) -> None:
    """Set ``out`` to the keys of trajectories ``first, first + 1, …``. No two are equal."""
    for i in range(len(out)):
        out[i] = _count(root, first + i)


def keys_of(seed: int, trajectories: range) -> Array:
    """Return the keys of these trajectories."""
    keys = np.empty(len(trajectories), np.uint64)
    fill_keys(
        np.random.SeedSequence(seed).generate_state(1, np.uint64)[0], trajectories.start, keys
    )
    return keys


def uniforms(keys: Array, draw: int) -> Array:
    """Return draw number ``draw`` of each key."""
    values = np.empty(len(keys))
    uniform(keys, draw, values)
    return values
