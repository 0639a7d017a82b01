"""Random Lindblad models, and what their records should be like, by plain matrix exponentials."""

import numpy as np
from scipy.linalg import expm

import mpsfilter as mf
from tests.dense import random_state


def random_lindblad(d, jumps, dt, unobserved=0, seed=0, strength=1.0):
    """θ, or θ[0], adds to H. The start is mixed."""
    rng = np.random.default_rng(seed)
    A, B, *L = rng.normal(size=(2 + jumps + unobserved, d, d, 2)) @ [1, 1j] / np.sqrt(4 * d)
    L = [strength * each for each in L]
    return mf.Model.from_lindblad(
        lambda t: A + A.conj().T + np.ravel(t)[0] * (B + B.conj().T),
        L[:jumps],
        dt,
        unobserved=L[jumps:] or None,
        initial=random_state(d, seed, rank=2),
    )


def sandwich(a, b):
    return np.kron(a, b.conj())


def master_equation(model, theta):
    """Return 𝓛, the jumps, the first state and the trace, for states as rows end to end."""
    (H, L), start = model.lindblad(theta), model.initial_at(theta, continuous=True)
    one, A = np.eye(len(H)), -1j * H - sum(each.conj().T @ each for each in L) / 2
    generator = sandwich(A, one) + sandwich(one, A) + sum(sandwich(each, each) for each in L)
    start = np.outer(start, start.conj()) if start.ndim == 1 else start
    return generator, L, start.ravel(), one.ravel()


def ordered_integral(generator, insertions, time):
    """Return ∫ e^{𝓛(t − s_k)} X_k ⋯ X_1 e^{𝓛 s_1} over 0 < s_1 < … < s_k < t (Van Loan)."""
    size, count = len(generator), len(insertions) + 1
    block = np.kron(np.eye(count), generator)
    for j, insertion in enumerate(insertions):
        block[(j + 1) * size : (j + 2) * size, j * size : (j + 1) * size] = insertion
    return expm(block * time)[-size:, :size]


def assert_means(samples, expected):
    """Each column's mean is within 4.5 standard errors."""
    errors = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.abs((samples.mean(axis=0) - expected) / errors).max() < 4.5
