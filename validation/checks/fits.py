"""Pooled fits: their errors cover, their check of the model holds, and their search is global."""

import math
from collections.abc import Iterator

import numpy as np

import mpsfilter as mf
from validation.report import Check

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1.0, -1])
LOWER, EXCITED = np.array([[0, 1], [0, 0]]), np.diag([0.0, 1])
THETA, BOUNDS = np.array([2.0, 1.0, 1.0]), {"omega": (0, 5), "delta": (0, 3), "gamma": (0.1, 3)}


def atom(eta: float = 0.8, dephasing: float = 0.0) -> mf.Model:
    model = mf.Model.from_lindblad(
        lambda t: t[0] / 2 * X - t[1] * EXCITED,
        lambda t: [np.sqrt(t[2]) * LOWER],
        dt=0.2,
        unobserved=[math.sqrt(dephasing) * EXCITED] if dephasing else None,
    )
    return model.with_efficiency(eta)


def _fits(truth: mf.Model, sets: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the errors in units of the standard error, and the p-values, of fits of `atom`."""
    strategy, rows = mf.Fixed(mf.bases.homodyne(1.0)), []
    for number in range(sets):
        records = mf.simulate(truth, THETA, strategy, 1000, trajectories=50, seed=seed + number)
        fit = mf.Likelihood(atom(), records).fit(BOUNDS)
        rows.append([*(fit.theta - THETA) / fit.stderr, fit.p_value])
    return np.array(rows)[:, :3], np.array(rows)[:, 3]


def coverage(quick: bool) -> Iterator[Check]:
    sets = 10 if quick else 500
    errors, p = _fits(atom(), sets, 0)
    for level, reach in ((0.6827, 1.0), (0.95, 1.96)):
        allowed = 3.5 * math.sqrt((1 - level) / level / sets)
        for name, share in zip(BOUNDS, (np.abs(errors) < reach).mean(axis=0), strict=True):
            yield Check(f"{level:.0%} intervals cover {name}", level, share, allowed)
    yield Check("share of right models with p < 0.01", 0.03, np.mean(p < 0.01), 0, "at most")


def power(quick: bool) -> Iterator[Check]:
    sets = 3 if quick else 100
    _, p = _fits(atom(eta=0.64), sets, 1000)
    yield Check("the same, if η is a fifth lower", 0.9, np.mean(p < 0.01), 0, "at least")
    errors, p = _fits(atom(dephasing=0.25), sets, 2000)
    bias = np.abs(errors.mean(axis=0)).max()
    yield Check("the bias from a missing dephasing, in errors", 5, bias, 0.1 + 0.5 / sets**0.5)
    yield Check("the share of those with p < 0.01", 0.9, np.mean(p < 0.01), 0, "at least")


def _kicked(theta: np.ndarray) -> np.ndarray:
    """A qubit turns about (θ₀, 0, θ₁) by that vector's length, and is then measured weakly."""
    angle = np.hypot(theta[..., 0], theta[..., 1])[..., None, None] + 1e-300
    axis = (theta[..., :1, None] * X + theta[..., 1:, None] * Z) / angle
    turn = np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * axis
    return np.sqrt([np.diag([0.8, 0.3]), np.diag([0.2, 0.7])]) @ turn[..., None, :, :]


def _best_on_grid(outcomes: np.ndarray, low: float, high: float) -> float:
    """Return the highest log-likelihood on a 300 × 300 grid, by plain NumPy."""
    line = np.linspace(low, high, 300)
    K = (
        _kicked(np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2))
        .transpose(1, 2, 3, 0)
        .copy()
    )
    a, b = np.ones(K.shape[-1], complex), np.zeros(K.shape[-1], complex)
    for i in outcomes:
        a, b = K[i, 0, 0] * a + K[i, 0, 1] * b, K[i, 1, 0] * a + K[i, 1, 1] * b
    return float(np.log(np.abs(a) ** 2 + np.abs(b) ** 2).max())


def many_peaks(quick: bool) -> Iterator[Check]:
    model, rng, gaps = mf.Model.from_kraus(_kicked), np.random.default_rng(0), []
    for seed in range(2 if quick else 200):
        records = mf.simulate(model, rng.uniform(0, 4, 2), mf.Fixed(np.eye(2)), 25, seed=seed)
        fit = mf.Likelihood(model, records).fit([(0, 4), (0, 4)])
        gaps.append(_best_on_grid(records.outcomes[0], 0, 4) - fit.log_likelihood)
    yield Check("the most by which a fine grid beats the fit", 1e-6, max(gaps), 0, "at most")
