"""A pulsed atom's QFI and clicks, and a lifetime from a pulsed laser. Peers reach 1e-7."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import mpsfilter as mf
from validation.benchmarks.timing import Row, beside, race, tenfold
from validation.checks.pulses import LOWER, N, X, envelope, pulsed_atom

_ONE, _TRACE, _GROUND = np.eye(2), np.eye(2).ravel(), np.eye(4, dtype=complex)[0]
_JUMP, _A = np.kron(LOWER, LOWER), 1j * N - N / 2
_FREE = np.kron(_A, _ONE) + np.kron(_ONE, _A.conj())
_LEFT, _RIGHT = np.kron(-0.5j * X, _ONE), np.kron(_ONE, 0.5j * X)  # of the drive, for Ω = 1


def _moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The equation of ρ and its derivatives on each side: its two parts, and its start."""
    raised = np.eye(2, k=-1)
    driven = np.kron(np.kron(raised, _ONE), _LEFT) + np.kron(np.kron(_ONE, raised), _RIGHT)
    free, drive = (np.kron(np.eye(4), x) for x in (_FREE + _JUMP, 3 * (_LEFT + _RIGHT)))
    return free, drive + driven, np.eye(16, dtype=complex)[0]


def _qfi_of(moments: np.ndarray) -> float:
    _, _, x, y = moments.reshape(4, 4) @ _TRACE
    return 4 * (y.real - abs(x) ** 2)


def _qfi_by_scipy() -> float:
    free, drive, start = _moments()
    rate = lambda t, y: (free + envelope(t) * drive) @ y  # noqa: E731
    return _qfi_of(solve_ivp(rate, (0, 12), start, "DOP853", rtol=1e-8, atol=1e-9).y[:, -1])


def _qfi_by_qutip() -> float:
    import qutip

    free, drive, start = _moments()
    generator = qutip.QobjEvo([qutip.Qobj(1j * free), [qutip.Qobj(1j * drive), envelope]])
    options = {"rtol": 1e-9, "atol": 1e-10, "normalize_output": False, "method": "vern7"}
    return _qfi_of(
        qutip.sesolve(generator, qutip.Qobj(start), [0, 12], options=options).states[-1].full()
    )


def _qfi_by_dynamiqs() -> "partial[float]":
    import dynamiqs as dq
    import jax.numpy as jnp

    dq.set_precision("double")
    free, drive, start = _moments()
    H = dq.asqarray(1j * free) + dq.modulated(lambda t: jnp.exp(-((t - 3) ** 2) / 2), 1j * drive)
    method, times = dq.method.Dopri8(rtol=1e-8, atol=1e-9), jnp.array([0.0, 12.0])
    dq.set_progress_meter(False)
    return partial(
        lambda: _qfi_of(np.asarray(dq.sesolve(H, start[:, None], times, method=method).states[-1]))
    )


def _waiting(t: float, y: np.ndarray) -> np.ndarray:
    return ((_FREE + _JUMP / 2 + 3 * envelope(t) * (_LEFT + _RIGHT)) @ y.reshape(4, -1)).ravel()


def _each_wait(runs: tuple[np.ndarray, ...]) -> float:
    """Integrate from click to click, as QuTiP's and dynamiqs' solvers would have to."""
    log = 0.0
    for times in runs:
        rho, marks = _GROUND, [0, *times, 12]
        for j in range(len(marks) - 1):
            rho = solve_ivp(_waiting, marks[j : j + 2], rho, "DOP853", rtol=1e-8, atol=1e-11).y[
                :, -1
            ]
            rho = _JUMP @ rho / 2 if j < len(times) else rho
        log += np.log((_TRACE @ rho).real)
    return log


def _by_inverses(times: np.ndarray, counts: np.ndarray) -> float:
    """Share one propagator, and invert it. That holds for a dozen lifetimes, and fails beyond."""
    start = np.eye(4, dtype=complex).ravel()
    flow = solve_ivp(_waiting, (0, 12), start, "DOP853", dense_output=True, rtol=1e-10, atol=1e-13)
    U = flow.sol(times).T.reshape(-1, 4, 4)
    clicks, firsts = np.linalg.solve(U, _JUMP / 2 @ U), counts.cumsum() - counts
    rho = np.tile(_GROUND[:, None], (len(counts), 1, 1))
    for j in range(counts.max()):
        rho[counts > j] = clicks[firsts[counts > j] + j] @ rho[counts > j]
    return np.log((rho[:, :, 0] @ (_TRACE @ flow.y[:, -1].reshape(4, 4))).real).sum()


def pulse() -> Iterator[Row]:
    model, peers = pulsed_atom("omega"), {"SciPy, on hand-made matrices": _qfi_by_scipy}
    if find_spec("qutip"):
        peers["QuTiP, on the same"] = _qfi_by_qutip
    if find_spec("dynamiqs"):
        peers["dynamiqs, on the same, compiled"] = _qfi_by_dynamiqs()
    calls = [lambda: mf.qfi(pulsed_atom("omega"), 3.0, 240, continuous=True), *peers.values()]
    assert np.allclose([call() for call in calls], 2.103417906, 1e-7, 0)
    ours, *theirs = race(*calls)
    for j, (name, time) in enumerate(zip(peers, theirs, strict=True)):
        yield beside(
            "the same" if j else "make the pulsed atom, and take its `qfi`", ours, name, time
        )

    model = model.with_efficiency(0.5)
    clicks = mf.simulate(model, 3.0, mf.Counting(), 240, trajectories=10_000, seed=1)
    like = mf.Likelihood(model, clicks, threads=1)
    shared = partial(_by_inverses, np.concatenate(clicks.times), clicks.counts)
    assert np.isclose(like(3.0), shared(), 1e-7, 0)
    assert np.isclose(
        mf.Likelihood(model, clicks[:50])(3.0), _each_wait(clicks.times[:50]), 1e-7, 0
    )
    ours, each, inverses = race(partial(like, 3.0), partial(_each_wait, clicks.times[:50]), shared)
    job = "`Likelihood` of 10⁴ runs of its clicks, on one core"
    yield beside(job, ours, "SciPy, wait by wait, from 50 runs", 200 * each)
    yield beside("the same", ours, "NumPy, inverting one shared propagator", inverses)


def _laser(periods: int, count: int) -> tuple[mf.Model, mf.Clicks]:
    """A π pulse of a hundredth of the period, and a detector that finds so many photons."""
    pulsed = [(X / 2, ([0, 0.125], [8 * np.pi]))]
    model = mf.Model.from_lindblad(
        pulsed, [lambda gamma: np.sqrt(gamma) * LOWER], 12.5, period=12.5
    )
    model = model.with_efficiency(count / periods)
    return model, mf.simulate(model, 0.5, mf.Counting(), periods, seed=1)


def _fit(model: mf.Model, clicks: mf.Clicks) -> float:
    return mf.Likelihood(model, clicks).fit((0.1, 3)).theta


def lifetime() -> Iterator[Row]:
    model, clicks = _laser(10**8, 10**5)

    def by_tail() -> float:
        """The usual fit, which knows nothing of the pulse, of pile-up or of a second click."""
        delays = clicks.times[0] % 12.5 - 0.125
        mean = delays[delays > 0].mean()
        cost = lambda g: g * mean - np.log(g / -np.expm1(-g * 12.375))  # noqa: E731
        return minimize_scalar(cost, bounds=(0.1, 3)).x

    assert abs(_fit(model, clicks) - by_tail()) < 0.003
    ours, tail = race(partial(_fit, model, clicks), by_tail, rounds=2)
    job = "`fit` of a lifetime to 10⁸ periods with 10⁵ clicks"
    yield beside(job, ours, "an exponential tail, which is not exact", tail)
    yield tenfold("the same, with {} periods", lambda n: partial(_fit, *_laser(n, 10**5)), 10**8, 1)
    yield tenfold("the same, with {} clicks", lambda n: partial(_fit, *_laser(10**8, n)), 10**4, 1)
