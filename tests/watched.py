"""Likelihoods of clicks and currents by plain matrix exponentials, and models to try them on."""

import itertools

import numpy as np
from scipy.linalg import expm

import mpsfilter as mf


def random_lindblad(d, observed=2, unobserved=1, seed=0, strength=1.0, band=None, **more):
    """Return a complex model in which θ₀ is in H, and θ₁ scales the first jump."""
    rng = np.random.default_rng(seed)
    H0, H1, *L = rng.normal(size=(2 + observed + unobserved, d, d, 2)) @ [1, 1j] / np.sqrt(2 * d)
    kept = 1 if band is None else (np.abs(np.arange(d) - np.c_[:d]) <= band) * np.sqrt(d / 3 / band)
    H0, H1, L = kept * H0, kept * H1, kept * strength * np.array(L)
    ket = rng.normal(size=(d, 2)) @ [1, 1j]
    return mf.Model.from_lindblad(
        lambda t: H0 + H0.conj().T + t[0] * (H1 + H1.conj().T),
        lambda t: [t[1] * L[0], *L[1:observed]],
        unobserved=list(L[observed:]) or None,
        **{"initial": ket / np.linalg.norm(ket)} | more,
    )


def sandwich(a, b):
    return np.kron(a, b.conj())


def liouvillian(model, theta):
    H, L = model.lindblad(theta)
    A, one = -1j * H - sum(x.conj().T @ x for x in L) / 2, np.eye(len(H))
    return sandwich(A, one) + sandwich(one, A) + sum(sandwich(x, x) for x in L)


def start(model, theta):
    state = model.initial_at(theta, continuous=True)
    return (np.outer(state, state.conj()) if state.ndim == 1 else state).ravel()


def trace(vector):
    d = int(np.sqrt(len(vector)))
    return vector.reshape(d, d).trace().real


def after_clicks(model, theta, times, channels, duration, eta=1.0, dark=0.0, dead=0.0):
    """Return the log-density of one run, and the state at its end."""
    L, count = model.lindblad(theta)[1], model.dims[1] - 1
    eta, dark, dead = (np.broadcast_to(x, count) for x in (eta, dark, dead))
    whole, rho, log = liouvillian(model, theta), start(model, theta), 0.0
    J = [eta[c] * sandwich(L[c], L[c]) + dark[c] * np.eye(len(whole)) for c in range(count)]
    clicks = list(zip(times, channels, strict=True))
    edges = sorted({0, duration, *times, *(min(t + dead[c], duration) for t, c in clicks)})
    for a, b in itertools.pairwise(edges):
        blind = {c for t, c in clicks if t < (a + b) / 2 < t + dead[c]}
        rho = expm((whole - sum(J[c] for c in range(count) if c not in blind)) * (b - a)) @ rho
        for c in (c for t, c in clicks if t == b):
            rho = J[c] @ rho
        log, rho = log + np.log(trace(rho)), rho / trace(rho)
    return log, rho.reshape(len(L[0]), -1)


def after_clicks_of_ket(model, theta, times, channels, duration):
    """The same for perfect detectors, with matrices of the size of H."""
    (H, L), ket = model.lindblad(theta), model.initial_at(theta, continuous=True)
    A, log = -1j * H - sum(x.conj().T @ x for x in L) / 2, 0.0
    for wait, jump in zip(np.diff([0, *times, duration]), [*L[channels], 1], strict=True):
        ket = np.dot(jump, expm(A * wait) @ ket)
        log, ket = log + 2 * np.log(np.linalg.norm(ket)), ket / np.linalg.norm(ket)
    return log, np.outer(ket, ket.conj())


def after_bins(model, theta, signal, dt, angles, jumps, eta, step=0.25):
    """The same for a signal (channels, bins), by inverting each bin's characteristic function."""
    L, whole = model.lindblad(theta)[1], liouvillian(model, theta)
    one, rho, log = np.eye(len(L[0])), start(model, theta), 0.0
    q = np.arange(-8.5 // step, 8.5 // step + 1) * step
    q = np.array(list(itertools.product(q, repeat=len(signal))))
    q = q[(q**2).sum(axis=1) < 8.5**2]
    angles, flows = np.broadcast_to(angles, np.shape(signal)).T, {}
    for x, phases in zip(np.transpose(signal) * np.sqrt(dt), angles, strict=True):
        if tuple(phases) not in flows:
            seen = (np.sqrt(eta * dt) * np.exp(-1j * phases))[:, None, None] * L[jumps]
            C = np.array([sandwich(c, one) + sandwich(one, c) for c in seen])
            flows[tuple(phases)] = expm(whole * dt - 1j * np.tensordot(q, C, 1))
        weights = np.exp(1j * q @ x - (q**2).sum(axis=1) / 2)
        rho = weights @ (flows[tuple(phases)] @ rho) * (step * np.sqrt(dt) / 2 / np.pi) ** len(x)
        log, rho = log + np.log(trace(rho)), rho / trace(rho)
    return log, rho.reshape(len(one), -1)


def differences(function, theta, step=1e-3):
    """Return a gradient from five-point differences."""
    shifts = step * np.eye(len(theta))
    weights = zip((-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12 / step, strict=True)
    return sum(w * np.array([function(theta + j * x) for x in shifts]) for j, w in weights)
