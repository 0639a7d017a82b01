"""How long the likelihood of measured units takes, for large systems and for one long record."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numba
import numpy as np
from scipy.optimize import minimize_scalar

import mpsfilter as mf
from validation.benchmarks.euler import cavity_solver
from validation.benchmarks.machine import share_of_peak
from validation.benchmarks.systems import DRIVE, ETA, collective_spin, kerr_cavity
from validation.benchmarks.timing import Row, beside, duration, race, tenfold

QUBIT, HOMODYNE = mf.models.decay_qubit(), mf.Fixed(mf.bases.homodyne())


def _numpy_matrices(model: mf.Model, outcomes: np.ndarray) -> float:
    steps = np.einsum(
        "io,hij,jab->ohab", mf.bases.homodyne().conj(), model.detector, model.kraus(DRIVE)
    )
    adjoints = np.ascontiguousarray(steps.conj().swapaxes(2, 3))
    rho, total = np.outer(model.initial, model.initial.conj()), 0.0
    for outcome in outcomes:
        rho = (steps[outcome] @ rho @ adjoints[outcome]).sum(axis=0)
        total += math.log(weight := rho.trace().real)
        rho /= weight
    return total


def lossy_cavity() -> Iterator[Row]:
    for d, n in [(32, 4000), (96, 600)]:
        model = kerr_cavity(d).with_efficiency(ETA)
        records = mf.simulate(model, DRIVE, HOMODYNE, n, trajectories=16, seed=1)
        batch, one = (partial(mf.log_likelihood, model, x, DRIVE) for x in (records, records[0]))
        loop = partial(_numpy_matrices, model, records.outcomes[0])
        np.testing.assert_allclose(loop(), one(), rtol=1e-11)
        # Each of two operators multiplies half of ρ from each side.
        flops = 8 * d * np.count_nonzero(model.kraus(DRIVE))
        job = f"`log_likelihood`, lossy Kerr cavity, d = {d}, {{}}, per step"
        if find_spec("dynamiqs"):
            ours, theirs = np.divide(
                race(batch, cavity_solver("dsmesolve", d, 16, n), rounds=3), 16 * n
            )
            share = share_of_peak(flops / ours)
            yield beside(job.format(f"16 × {n:,}"), ours, "dynamiqs", theirs, share)
        ours, theirs = np.divide(race(one, loop, rounds=3), n)
        yield beside(job.format("one record"), ours, "NumPy loop", theirs)

    model = mf.models.random(96, 2).with_efficiency(ETA)
    records = mf.simulate(model, DRIVE, HOMODYNE, 300, seed=1)
    one = partial(mf.log_likelihood, model, records, DRIVE)
    ours, theirs = np.divide(race(one, partial(_numpy_matrices, model, records.outcomes[0])), 300)
    share = f"{share_of_peak(8 * 3 * 96**3 / ours, cores=1)} of one core"
    yield beside("the same, with dense operators", ours, "NumPy loop", theirs, share)


@numba.njit(fastmath=True)
def _compiled_qubit(K: np.ndarray, vectors: np.ndarray, x: complex, y: complex) -> float:
    total = 0.0
    for step in range(len(vectors)):
        u, v = vectors[step, 0].conjugate(), vectors[step, 1].conjugate()
        x, y = (
            (u * K[0, 0, 0] + v * K[1, 0, 0]) * x + (u * K[0, 0, 1] + v * K[1, 0, 1]) * y,
            (u * K[0, 1, 0] + v * K[1, 1, 0]) * x + (u * K[0, 1, 1] + v * K[1, 1, 1]) * y,
        )
        if step % 32 == 31 or step == len(vectors) - 1:
            norm = math.sqrt(x.real**2 + x.imag**2 + y.real**2 + y.imag**2)
            x, y, total = x * (1 / norm), y * (1 / norm), total + 2 * math.log(norm)
    return total


def _brent(function: Callable[[float], float], bounds: tuple[float, float]) -> float:
    return minimize_scalar(lambda theta: -function(theta), bounds=bounds, method="bounded").x


def long_record() -> Iterator[Row]:
    n, bounds = 10**6, (0.0, 0.5)
    strategies = {"`Fixed`": HOMODYNE, "`Adaptive`, no absorber": mf.Adaptive(0.2, absorber=False)}
    for name, strategy in strategies.items():
        records = mf.simulate(QUBIT, 0.2, strategy, n, seed=1)

        def loop(theta: float, vectors: np.ndarray = records.vectors[0]) -> float:
            return _compiled_qubit(QUBIT.kraus(theta), vectors, *QUBIT.initial)

        value, fit = (
            partial(mf.log_likelihood, QUBIT, records, 0.2),
            partial(mf.mle, QUBIT, records, bounds),
        )
        np.testing.assert_allclose(loop(0.2), value(), rtol=1e-11)
        np.testing.assert_allclose(_brent(loop, bounds), fit().theta, atol=2e-5)
        times = race(value, partial(loop, 0.2), fit, partial(_brent, loop, bounds))
        job = f"`log_likelihood`, one qubit record of 10⁶, {name}"
        yield beside(job, times[0], "a loop in numba", times[1])
        yield beside("its `mle`", times[2], "that loop, for one local peak", times[3])

    atom = mf.models.driven_atom(dt=0.01).with_efficiency(ETA)
    others = {
        "`Adaptive`, with an absorber": (QUBIT, 0.2, mf.Adaptive(0.2), bounds),
        "lossy atom, `Lookahead`": (atom, 2.0, mf.Lookahead(2.0), (1, 3)),
    }
    for name, (model, theta, strategy, limits) in others.items():
        records = mf.simulate(model, theta, strategy, n, seed=1)
        calls = (
            partial(mf.log_likelihood, model, records, theta),
            partial(mf.mle, model, records, limits),
        )
        times = ", ".join(map(duration, race(*calls, rounds=2)))
        yield Row(f"`log_likelihood` and `mle`, one qubit record of 10⁶, {name}", times, "", "")


def _numpy_absorbed(model: mf.Model, records: mf.Records, theta: float) -> float:
    """Keep the state of system ⊗ absorber as a matrix, with an operator on each side."""
    (stage,), K = records.stages, model.kraus(theta)
    state, k = stage.prepared.values[0], len(K)
    r, total = state.shape[1], 0.0
    V = stage.absorber.values[0].reshape(r, k, r, k).transpose(1, 2, 3, 0).reshape(k, -1)
    wide = np.hstack(K)
    for vector in records.vectors[0].conj():
        both = (state @ (vector @ V).reshape(r, -1)).reshape(-1, k, r)
        state = wide @ both.swapaxes(0, 1).reshape(-1, r)
        total += math.log(weight := np.vdot(state, state).real)
        state /= math.sqrt(weight)
    return total


def spin() -> Iterator[Row]:
    model, bounds = collective_spin(11), (0.2, 0.8)
    records = mf.simulate(model, 0.5, mf.Adaptive(0.5), 40_000, seed=1)
    value, loop = (
        partial(mf.log_likelihood, model, records, 0.5),
        partial(_numpy_absorbed, model, records),
    )
    np.testing.assert_allclose(loop(0.5), value(), rtol=1e-11)
    times = race(value, partial(loop, 0.5), rounds=3)
    job = "`log_likelihood`, collective spin with an absorber, d = 11, 40,000 steps"
    yield beside(job, times[0], "NumPy loop", times[1])
    times = race(
        partial(mf.mle, model, records, bounds), partial(_brent, loop, bounds), rounds=2, warm=True
    )
    yield beside("its `mle`", times[0], "that loop, for one local peak", times[1])


def record_length() -> Iterator[Row]:
    def fit(n: int) -> Callable[[], object]:
        return partial(mf.mle, QUBIT, mf.simulate(QUBIT, 0.2, HOMODYNE, n, seed=1), (0, 0.5))

    yield tenfold("`mle`, one record of {} steps, `Fixed`", fit, 10**6)
