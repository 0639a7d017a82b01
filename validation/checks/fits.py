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
    allowed = 2 * math.sqrt(0.1 / 0.9 / sets) if quick else 0  # two standard errors of so few
    _, p = _fits(atom(eta=0.64), sets, 1000)
    yield Check(
        "share with p < 0.01, if η is a fifth lower", 0.9, np.mean(p < 0.01), allowed, "at least"
    )
    errors, p = _fits(atom(dephasing=0.26), sets, 2000)
    bias = np.abs(errors.mean(axis=0)).max()
    yield Check("the bias from a missing dephasing, in errors", 5, bias, 0.1 + 1 / sets**0.5)
    yield Check("the share of those with p < 0.01", 0.9, np.mean(p < 0.01), allowed, "at least")


def _fringes(theta: np.ndarray) -> np.ndarray:
    """Return the chances of four Ramsey fringes, which cross θ's plane in different directions."""
    phases = theta @ np.array([[1, 9, -4, 6], [0.5, 2, 11, -7]])
    return np.concatenate([1 + 0.9 * np.cos(phases), 1 - 0.9 * np.cos(phases)], axis=-1) / 8


def _kicked(theta: np.ndarray) -> np.ndarray:
    """A qubit turns about (θ₀, 0, θ₁) by that vector's length, and is then measured weakly."""
    angle = np.hypot(theta[..., 0], theta[..., 1])[..., None, None] + 1e-300
    axis = (theta[..., :1, None] * X + theta[..., 1:, None] * Z) / angle
    turn = np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * axis
    return np.sqrt([np.diag([0.8, 0.3]), np.diag([0.2, 0.7])]) @ turn[..., None, :, :]


def _ridges_on(grid: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    K = _kicked(grid).transpose(1, 2, 3, 0).copy()
    a, b = np.ones(len(grid), complex), np.zeros(len(grid), complex)
    for i in outcomes:
        a, b = K[i, 0, 0] * a + K[i, 0, 1] * b, K[i, 1, 0] * a + K[i, 1, 1] * b
    return np.log(np.abs(a) ** 2 + np.abs(b) ** 2)


def many_peaks(quick: bool) -> Iterator[Check]:
    line, rng = np.linspace(0, 4, 500), np.random.default_rng(0)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    logs = np.log(_fringes(grid))
    cases = {
        "fringes": (lambda t: np.sqrt(_fringes(t))[:, None, None], 200, 2 if quick else 200),
        "thin ridges": (_kicked, 25, 0 if quick else 10),
    }
    for name, (kraus, n, trials) in cases.items():
        model, gaps = mf.Model.from_kraus(kraus), []
        for seed in range(trials):
            counting = mf.Fixed(np.eye(model.dims[1]))
            records = mf.simulate(model, rng.uniform(0, 4, 2), counting, n, seed=seed)
            found = records.outcomes[0]
            values = (
                _ridges_on(grid, found)
                if kraus is _kicked
                else logs @ np.bincount(found, minlength=8)
            )
            fit = mf.Likelihood(model, records).fit([(0, 4), (0, 4)])
            gaps.append(values.max() - fit.log_likelihood)
        if gaps:
            claim = f"trials of {trials} in which a fine grid beats the fit: {name}"
            yield Check(claim, 0, sum(gap > 1e-6 for gap in gaps), 0, "at most")
