"""Clicks and currents of an atom with H = Ω σx/2 − Δ|1⟩⟨1| and L = |0⟩⟨1|, at Ω = 2."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import sqrtm
from scipy.optimize import minimize_scalar

import mpsfilter as mf
from validation.report import Check

LOWER, X = np.array([[0, 1.0], [0, 0]]), np.array([[0, 1.0], [1, 0]])

#: The detector of the currents.
ETA, ANGLE = 0.7, -np.pi / 2

#: Δ, η, and the CFI for Ω in unit time, from the distribution of the waiting times.
RATES = [(0, 0.9, 1.08147), (0, 0.5, 0.069647), (1, 1, 0.56388), (1, 0.5, 0.050980)]

#: Δ and the RMSE of its posterior mean, in the setting of Rinaldi et al. (arXiv:2310.02309). They
#: come from 1,500 samples of a plain implementation, and agree with that paper's figure.
ERRORS = [(0, 0.26), (0.27, 0.125), (0.65, 0.188), (1.3, 0.169), (2.1, 0.180)]

#: The width of a bin, and the first-order estimate of Ω from a plain simulation of 1,000 runs.
FIRST_ORDER = [(0.1, 1.968), (0.25, 1.914), (0.5, 1.807)]


def _within(claim: str, reference: float, result: float, error: float) -> Check:
    """Allow four standard errors."""
    return Check(claim, reference, result, 4 * error / reference)


def counting_rates(quick: bool) -> Iterator[Check]:
    duration, runs = 10_000, 16 if quick else 400
    for delta, eta, rate in RATES:
        model = mf.models.driven_atom(delta=delta, dt=1).with_efficiency(eta)
        found = mf.cfi(model, 2, mf.Counting(), duration, trajectories=runs, seed=1, progress=False)
        claim = f"CFI of counting in unit time; Δ = {delta}, η = {eta}"
        yield _within(claim, rate, found.value / duration, found.stderr / duration)


def detuning_from_48_clicks(quick: bool) -> Iterator[Check]:
    model, grid = mf.models.driven_atom("delta", dt=1), (np.arange(250) + 0.5) / 50
    runs = 200 if quick else 6000
    for seed, (delta, rmse) in enumerate(ERRORS):
        clicks = mf.simulate(model, delta, mf.Counting(), 800, trajectories=runs, seed=seed)
        logs = mf.log_likelihood(model, mf.Clicks(np.array([t[:48] for t in clicks.times])), grid)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        squares = (weights @ grid / weights.sum(axis=1) - delta) ** 2
        result = np.sqrt(squares.mean())
        error = squares.std() / (2 * result) * np.sqrt(1 / runs + 1 / 1500)
        yield _within(f"RMSE of the posterior mean; Δ = {delta}", rmse, result, error)


def _first_order(omega: float, signal: np.ndarray, dt: float) -> float:
    """Return log p but for a constant, by Rouchon's update ``ρ ← MρM† + (1 − η) LρL† dt``.

    Here ``M = still + signal · kick``, and all is scaled so that the mean map keeps the trace.
    """
    still = np.eye(2) - (0.5j * omega * X + LOWER.T @ LOWER / 2) * dt
    scale = np.linalg.inv(sqrtm(still.conj().T @ still + LOWER.T @ LOWER * dt))
    still, L = still @ scale, LOWER @ scale
    kick = np.sqrt(ETA) * np.exp(-1j * ANGLE) * L * dt

    def sandwich(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.kron(a, b.conj())

    constant = sandwich(still, still) + (1 - ETA) * dt * sandwich(L, L)
    linear, square = sandwich(still, kick) + sandwich(kick, still), sandwich(kick, kick)
    rho, log = np.eye(4, 1), 0.0  # a column for each run
    for y in signal.T:
        rho = constant @ rho + y * (linear @ rho) + y**2 * (square @ rho)
        weights = (rho[0] + rho[3]).real
        rho, log = rho / weights, log + np.log(weights).sum()
    return log


def _atom(dt: float | None = None) -> mf.Model:
    return mf.models.driven_atom(dt=dt).with_efficiency(ETA)


def _both_estimates(currents: mf.Currents) -> tuple[float, float, float]:
    """Return the exact estimate from all the runs, its error, and the first-order estimate."""
    fit, signal = mf.Likelihood(_atom(), currents).fit((1, 3)), currents.signal[:, 0]
    rough = minimize_scalar(
        lambda omega: -_first_order(omega, signal, currents.dt),
        bounds=(1, 3),
        options={"xatol": 1e-4},
    )
    return fit.theta, fit.stderr, rough.x


def bin_widths(quick: bool) -> Iterator[Check]:
    """The same runs of duration 40 are averaged over wider and wider bins."""
    runs, strategy = 300 if quick else 10_000, mf.Homodyne(ANGLE)
    fine = mf.simulate(_atom(0.05), 2, strategy, 800, trajectories=runs, seed=1).signal
    for dt, expected in FIRST_ORDER[2 * quick :]:
        signal = fine.reshape(runs, round(40 / dt), -1).mean(axis=2)
        exact, error, rough = _both_estimates(mf.Currents(signal, dt, angles=ANGLE))
        yield _within(f"Ω by the exact update; bins of {dt}", 2, exact, error)
        both = error * np.sqrt(1 + runs / 1000)
        yield _within(f"Ω by the first-order update; bins of {dt}", expected, rough, both)
        yield Check("that is biased", 2, rough, 4 * error / 2, "differ")


def dynamiqs_currents(quick: bool) -> Iterator[Check]:
    """Another library simulates the currents, with many steps in a bin of half a lifetime."""
    import dynamiqs as dq
    import jax

    runs, steps = (150, 50) if quick else (1500, 100)
    result = dq.dsmesolve(
        X + 0j, [np.exp(-1j * ANGLE) * LOWER], np.array([ETA]), np.diag([1, 0j]),
        np.linspace(0, 40, 81), jax.random.split(jax.random.key(1), runs),
        method=dq.method.Rouchon1(0.5 / steps),
    )  # fmt: skip
    exact, error, rough = _both_estimates(mf.Currents.from_result(result, angles=ANGLE))
    yield _within("Ω from dsmesolve; bins of 0.5", 2, exact, error)
    yield Check("the first-order update is biased", 2, rough, 4 * error / 2, "differ")
