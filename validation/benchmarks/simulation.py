"""How long simulations take, beside dynamiqs or a loop in NumPy."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import mpsfilter as mf
from mpsfilter.dynamics.model import parts_of
from mpsfilter.kernels.random import keys_of, uniforms
from validation.benchmarks.euler import cavity_solver, solver
from validation.benchmarks.machine import peak_bandwidth, share_of_peak
from validation.benchmarks.systems import DRIVE, kerr_cavity, kerr_operators
from validation.benchmarks.timing import Row, beside, duration, exponent, race

QUBIT, HOMODYNE = mf.models.decay_qubit(), mf.Fixed(mf.bases.homodyne())


def _numpy_loop(model: mf.Model, n: int) -> Callable[[], list[bool]]:
    """Return a loop that samples one homodyne record, with the random numbers of seed 1."""
    K, key = model.kraus(DRIVE), keys_of(1, range(1))
    pair = np.tensordot(mf.bases.homodyne().conj().T, K, 1).reshape(-1, K.shape[-1])
    numbers = [uniforms(key, 3 * step + 2).item() for step in range(n)]

    def loop() -> list[bool]:
        state, outcomes = model.initial, []
        for number in numbers:
            first, second = (pair @ state).reshape(2, -1)
            p = np.vdot(first, first).real
            outcomes.append(number > p)
            state = second if number > p else first
            state = state / np.vdot(state, state).real ** 0.5
        return outcomes

    np.testing.assert_array_equal(
        loop(), mf.simulate(model, DRIVE, HOMODYNE, n, seed=1).outcomes[0]
    )
    return loop


def _rows(
    job: str,
    call: Callable[[], object],
    steps: int,
    peers: dict[str, Callable[[], Callable[[], object]]],
    limit: Callable[[float], str] = lambda seconds: "",
) -> Iterator[Row]:
    """Yield a row for each peer that is installed. ``limit`` comments on the time of a step."""
    peers = {name: x for name, x in peers.items() if find_spec("dynamiqs") or "NumPy" in name}
    ours, *theirs = np.divide(race(call, *(make() for make in peers.values())), steps)
    if not peers:
        yield beside(job, ours, "dynamiqs", 0, limit(ours))
    for number, (name, seconds) in enumerate(zip(peers, theirs, strict=True)):
        yield beside(
            "the same" if number else job, ours, name, seconds, "" if number else limit(ours)
        )


def _of_peak(operators: np.ndarray, seconds: float) -> str:
    return share_of_peak(8 * np.count_nonzero(operators) / seconds)


def _of_bandwidth(size: int, seconds: float) -> str:
    return f"{size / seconds / peak_bandwidth():.0%} of peak traffic"


def simulate() -> Iterator[Row]:
    count, n = 8000, 200
    for size, theta in [(2, 0.0), (4, 0.2)]:  # the stationary state is pure at θ = 0
        call = partial(mf.simulate, QUBIT, theta, mf.Adaptive(theta), n, trajectories=count, seed=1)
        a, _ = kerr_operators(size)
        peer = partial(solver, "dssesolve", a + a.T, a, 0.01, count, n)
        peers = {
            "dynamiqs, keeping no records": peer,
            "dynamiqs, with records": partial(peer, True),
        }
        job = f"`simulate`, `Adaptive`, joint dimension {size}, 8,000 × 200, per step"
        # The system clears each page of the records, and the kernel then writes 36 bytes a step.
        yield from _rows(job, call, count * n, peers, partial(_of_bandwidth, 2 * 36))


def cavity() -> Iterator[Row]:
    count, n = 128, 10_000
    for d in (32, 96):
        model = kerr_cavity(d)
        call = partial(mf.simulate, model, DRIVE, HOMODYNE, n, trajectories=count, seed=1)
        job = f"`simulate`, Kerr cavity, d = {d}, 128 × 10,000, per step"
        peers = {"dynamiqs": partial(cavity_solver, "dssesolve", d, count, n)}
        (_, whole), middle = parts_of(model).factored(DRIVE)
        entries = np.append(whole, middle)
        yield from _rows(job, call, count * n, peers, partial(_of_peak, entries))
        start = time.perf_counter()
        mf.simulate(model, 1.01 * DRIVE, HOMODYNE, 1)
        yield Row("its check of dt, once for each θ", duration(time.perf_counter() - start), "", "")

    dense = mf.models.random(96, 2)
    call = partial(mf.simulate, dense, 0.2, HOMODYNE, 1000, trajectories=count, seed=1)
    step = race(call)[0] / (count * 1000)
    job = "`simulate`, dense operators, d = 96, 128 × 1,000, per step"
    yield Row(job, duration(step), "", _of_peak(dense.kraus(0.2), step))


def one_trajectory() -> Iterator[Row]:
    n, a = 10**6, kerr_operators(2)[0]
    for name, strategy in [("`Fixed`", HOMODYNE), ("`Adaptive`", mf.Adaptive(0.2))]:
        call = partial(mf.simulate, QUBIT, 0.2, strategy, n, seed=1)
        peers = {"dynamiqs": partial(solver, "dssesolve", a + a.T, a, 0.01, 1, n)}
        yield from _rows(f"`simulate`, one qubit record of 10⁶, {name}, per step", call, n, peers)

    n, model = 200_000, kerr_cavity(96)
    peers = {
        "dynamiqs": partial(cavity_solver, "dssesolve", 96, 1, n),
        "NumPy loop": partial(_numpy_loop, model, n),
    }
    call = partial(mf.simulate, model, DRIVE, HOMODYNE, n, seed=1)
    yield from _rows("`simulate`, one record of 200,000, cavity, d = 96, per step", call, n, peers)


def lookahead() -> Iterator[Row]:
    atom, strategy = mf.models.driven_atom(dt=0.1).with_efficiency(0.9), mf.Lookahead(2.0)
    call = partial(mf.simulate, atom, 2.0, strategy, 1000, trajectories=2048, seed=1)
    every, one = np.divide(race(call, partial(call, threads=1)), 2048 * 1000)
    job = "`simulate`, `Lookahead`, lossy atom, 2,048 × 1,000, per step"
    yield Row(job, duration(every), f"`threads=1`: {duration(one)}", f"{one / every:.1f}×")

    lab, outcomes = mf.Experiment(atom, strategy), np.random.default_rng(0).integers(2, size=2000)

    def loop() -> None:
        for outcome in outcomes.tolist():
            _ = lab.basis
            lab.update(outcome)

    step = duration(race(loop)[0] / len(outcomes))
    yield Row("online `basis` + `update` of the same, by `Experiment`", step, "", "")

    lab = mf.Experiment(atom, mf.Lookahead(2.0, delay=2))
    step, times = duration(race(loop)[0] / len(outcomes)), []
    for outcome in outcomes[:1000].tolist():
        began = time.perf_counter()
        _ = lab.basis
        lab.update(outcome)
        times.append(time.perf_counter() - began)
    yield Row("the same with `delay=2`", step, "", f"slowest of 1,000: {duration(max(times))}")

    sizes, strategy = [8, 16, 24], mf.Lookahead(1.0)
    models = (kerr_cavity(d, 0.01).with_efficiency(0.8) for d in sizes)
    calls = (partial(mf.simulate, x, 1.0, strategy, 500, trajectories=32, seed=1) for x in models)
    times = [seconds / (32 * 500) for seconds in race(*calls, rounds=2)]
    job = "`simulate`, `Lookahead`, lossy cavity, d = 8, 16, 24, 32 × 500, per step"
    yield Row(job, ", ".join(map(duration, times)), "", f"d^{exponent(sizes, times):.1f}")
