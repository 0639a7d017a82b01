"""Models that change in time, and their records' probabilities by SciPy's integrator."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import mpsfilter as mf

X, Y = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]])
N, LOWER = np.diag([0.0, 1]), np.array([[0.0, 1], [0, 0]])
ATOM = {"omega": 3.0, "delta": 1.0, "arrival": 3.0}


def pulsed_atom(dt=0.05, period=None, **more):
    def hamiltonian(omega, delta, arrival):
        return [-delta * N, (omega * X / 2, lambda t: np.exp(-((t - arrival) ** 2) / 2))]

    return mf.Model.from_lindblad(
        hamiltonian, [LOWER], dt, period=period, parameters=tuple(ATOM), **more
    )


def atom_for(name, **more):
    return pulsed_atom(**more).fix(**{key: x for key, x in ATOM.items() if key != name})


def ginibre(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2 * shape[-1])


@dataclass
class Pulsed:
    """A random model with two watched jumps and a hidden one. θ is a height, an edge and a rate."""

    d: int
    seed: int = 0
    period: float | None = None
    eta: tuple = (0.7, 0.4)
    hidden: bool = True
    theta = np.array([1.1, 0.83, 0.6])

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        G, self.L = ginibre(rng, 3, self.d, self.d), ginibre(rng, 3, self.d, self.d)
        self.H, ket = G + G.conj().swapaxes(1, 2), ginibre(rng, self.d)
        self.ket = ket / np.linalg.norm(ket)

    def model(self, dt=0.1):
        def hamiltonian(theta):
            (height, edge, _), end = theta, min(1.7, self.period or 2)
            pulse = self.H[1], lambda t: height * np.exp(-((t - 1) ** 2) / edge)
            return [self.H[0], pulse, (self.H[2], ([0.3, edge, end], [1, -0.5]))]

        def second(theta):
            return [0.5 * self.L[1], (self.L[0], lambda t: theta[2] * np.exp(1j * t) * np.cos(t))]

        hidden = [(self.L[2], lambda t: 0.4 * (t > 1.2))] * self.hidden
        model = mf.Model.from_lindblad(
            hamiltonian, [self.L[0], second], dt, unobserved=hidden, period=self.period
        )
        return model.with_initial(self.ket).with_efficiency(self.eta)

    def operators(self, theta, t):
        t = t % self.period if self.period else t
        held = 1 if 0.3 <= t < theta[1] else -0.5 if theta[1] <= t < 1.7 else 0
        H = self.H[0] + theta[0] * np.exp(-((t - 1) ** 2) / theta[1]) * self.H[1] + held * self.H[2]
        second = 0.5 * self.L[1] + theta[2] * np.exp(1j * t) * np.cos(t) * self.L[0]
        return H, [self.L[0], second, 0.4 * self.hidden * (t > 1.2) * self.L[2]]

    def evolved(self, theta, rho, start, stop, more):
        """Follow 𝓛 plus ``more(jumps, rho, t)``, for a stack of matrices."""
        edges = np.add.outer(np.arange(20) * (self.period or 1e9), [0, 0.3, theta[1], 1.2, 1.7])
        edges = np.unique(np.clip([start, stop, *edges.ravel()], start, stop))
        for low, high in pairwise(edges):

            def rate(t, y, low=low, high=high, shape=rho.shape):
                (H, L), r = (
                    self.operators(theta, np.clip(t, low + 1e-13, high - 1e-13)),
                    y.reshape(shape),
                )
                A = -1j * H - sum(x.conj().T @ x for x in L) / 2
                return (
                    A @ r + r @ A.conj().T + sum(x @ r @ x.conj().T for x in L) + more(L, r)
                ).ravel()

            found = solve_ivp(rate, (low, high), rho.ravel(), "DOP853", rtol=1e-11, atol=1e-14)
            rho = found.y[:, -1].reshape(rho.shape)
        return rho

    def of_clicks(self, theta, times, channels, duration, dark=0.0, dead=0.0):
        """Return log p and the last state."""

        def click(L, r, c):
            return self.eta[c] * L[c] @ r @ L[c].conj().T + dark * r

        rho, log, clicks = (
            np.outer(self.ket, self.ket.conj()),
            0.0,
            dict(zip(times, channels, strict=True)),
        )
        marks = np.unique(np.clip([0, duration, *times, *np.add(times, dead)], 0, duration))
        for low, high in pairwise(marks):
            blind = {c for t, c in clicks.items() if t < (low + high) / 2 < t + dead}
            alive = {0, 1} - blind
            rho = self.evolved(
                theta, rho, low, high, lambda L, r, on=alive: -sum(click(L, r, c) for c in on)
            )
            rho = (
                click(self.operators(theta, high)[1], rho, clicks[high]) if high in clicks else rho
            )
            log, rho = log + np.log(rho.trace().real), rho / rho.trace()
        return log, rho

    def of_currents(self, theta, signal, dt, angles):
        """Return log p, by a Fourier integral over the generating function of each bin."""
        axis = np.arange(-17, 18) * 0.45
        q = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        q = q[(q**2).sum(axis=1) < 7.7**2] / np.sqrt(dt)
        rho, log = np.outer(self.ket, self.ket.conj()), 0.0
        for j, (x, phases) in enumerate(zip(signal.T, np.exp(-1j * angles.T), strict=True)):

            def tilt(L, r, phases=phases):
                C = [np.sqrt(self.eta[c]) * phases[c] * L[c] for c in range(2)]
                return sum(
                    -1j * q[:, c, None, None] * (C[c] @ r + r @ C[c].conj().T) for c in range(2)
                )

            tilted = self.evolved(theta, np.tile(rho, (len(q), 1, 1)), j * dt, (j + 1) * dt, tilt)
            weights = np.exp(1j * q @ x * dt - (q**2).sum(axis=1) * dt / 2)
            rho = np.tensordot(weights, tilted, 1) * 0.45**2 * dt / (2 * np.pi) ** 2
            log, rho = log + np.log(rho.trace().real), rho / rho.trace()
        return log


def gradient(function, theta, step=1e-4):
    axes = step * np.eye(len(theta))
    return np.array([function(theta + x) - function(theta - x) for x in axes]) / (2 * step)
