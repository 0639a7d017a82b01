"""The larger systems that are timed."""

import numpy as np

import mpsfilter as mf

#: The cavity's time step, in lifetimes, and its drive. Euler steps need them this short.
DT, DRIVE = 1e-3, 2.0

#: The efficiency of a detector that is lossy.
ETA = 0.5


def kerr_operators(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowering operator of a Kerr cavity, and its Hamiltonian without the drive."""
    n = np.arange(d)
    return np.diag(np.sqrt(n[1:]), 1), np.diag(0.3 * n + 0.02 * n * (n - 1))


def kerr_cavity(d: int, dt: float = DT) -> mf.Model:
    """Return a driven Kerr cavity of d levels, which starts empty. θ is the drive."""
    a, H = kerr_operators(d)
    return mf.Model.from_lindblad(lambda theta: H + theta * (a + a.T), [a], dt)


def collective_spin(d: int, dt: float = 0.01) -> mf.Model:
    """Return d − 1 driven atoms that decay together. θ is the Rabi frequency."""
    m = np.arange(1, d)
    lowering = np.diag(np.sqrt(m * (d - m)), 1)
    drive = (lowering + lowering.T) / 2
    return mf.Model.from_lindblad(lambda theta: theta * drive, [lowering / np.sqrt(d - 1)], dt)
