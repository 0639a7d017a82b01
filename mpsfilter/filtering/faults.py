"""Ways in which a model is often wrong. The check of a fit asks the data about each."""

from collections.abc import Mapping

import numpy as np

from mpsfilter._types import Array

#: The strength of each fault that is present, by its name. What a fault does is linear in that.
Faults = Mapping[str, float]

EFFICIENCY, DEPHASING, START = "efficiency", "dephasing", "initial state"
NOISES, FIELDS = (DEPHASING, "decay", "heating", "flips"), ("detuning", "drive", "drive's phase")
DARK, FALSE = "dark counts", "false outcomes"

#: For a model that changes, a light that is brighter at some times: a cosine across their order.
TIMINGS = tuple(f"course of the light in time, wave {j}" for j in range(1, 5))


def only_adds(name: str, noisy: bool) -> bool:
    """Say whether a fault cannot be negative, in a model that has hidden noise or has none."""
    return name.startswith((*NOISES, START, DARK, FALSE)) and not (noisy and name == DEPHASING)


def system_faults(d: int, faults: Faults) -> tuple[Array, Array, Array]:
    """Return a further Hamiltonian, and further jumps with their rates."""
    number, lower = np.diag(np.arange(d) + 0j), np.diag(np.sqrt(np.arange(1, d)) + 0j, 1)
    jumps = dict(zip(NOISES, (number, lower, lower.T, lower + lower.T), strict=True))
    fields = zip(FIELDS, (number, lower + lower.T, 1j * (lower - lower.T)), strict=True)
    present = [name for name in NOISES if name in faults]
    return (
        np.sum([faults.get(name, 0.0) * operator for name, operator in fields], axis=0),
        np.reshape([jumps[name] for name in present], (-1, d, d)),
        np.array([faults[name] for name in present]),
    )


def brightening(shares: Array, faults: Faults) -> Array:
    """Return how much the `TIMINGS` add at each share of the light."""
    waves = np.cos(np.pi * np.multiply.outer(shares, np.arange(1, len(TIMINGS) + 1)))
    return waves @ [faults.get(name, 0.0) for name in TIMINGS]


def faulty_start(rho: Array, faults: Faults) -> Array:
    """Return a state mixed with the fully mixed one."""
    share = faults.get(START)
    if not share:
        return rho
    rho = rho if rho.ndim == 2 else np.outer(rho, rho.conj())
    return (1 - share) * rho + share * np.eye(len(rho)) / len(rho)


def each_detector(name: str, count: int) -> list[str]:
    """Name a fault that any one of a few detectors may have, or that many have together."""
    return [f"{name} of detector {j}" for j in range(count)] if 1 < count <= 4 else [name]


def strengths(name: str, count: int, faults: Faults) -> Array:
    """Return how strong such a fault is in each detector."""
    return np.resize([faults.get(each, 0.0) for each in each_detector(name, count)], count)
