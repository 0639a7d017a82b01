"""Pooled fits, click times and currents."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mpsfilter as mf
from validation.benchmarks.timing import Row, duration, in_new_process, race

_PAIR = mf.models.driven_atom(("omega", "delta"), dt=0.5)


def _in_numpy(omega: float, delta: float, eta: float, waits: np.ndarray) -> np.ndarray:
    """The likelihood of an atom's clicks by eigenvectors, with the runs side by side."""
    H, L = _PAIR.lindblad([omega, delta])
    A, one, jump = -1j * H - L[0].conj().T @ L[0] / 2, np.eye(2), np.kron(L[0], L[0].conj())
    rates, V = np.linalg.eig(np.kron(A, one) + np.kron(one, A.conj()) + (1 - eta) * jump)
    inverse, trace = np.linalg.inv(V), one.ravel() @ V
    x, click, logs = np.tile(inverse[:, 0], (len(waits), 1)), eta * inverse @ jump @ V, 0.0
    for wait in waits.T:
        x = (x * np.exp(wait[:, None] * rates)) @ click.T
        p = (x @ trace).real
        x, logs = x / p[:, None], logs + np.log(p)
    return logs


def likelihoods() -> Iterator[Row]:
    model, theta = _PAIR.with_efficiency(0.7), np.array([2.0, 1.0])
    waits = np.random.default_rng(0).gamma(2, 2, (1000, 1000))
    like = mf.Likelihood(model, mf.Clicks(list(waits.cumsum(axis=1))), threads=1)
    assert np.isclose(like(theta), _in_numpy(*theta, 0.7, waits).sum(), 1e-10)
    ours, peer, slope = race(
        partial(like, theta), partial(_in_numpy, *theta, 0.7, waits), partial(like.gradient, theta)
    )
    job, beside = "`Likelihood` of a lossy atom on one core, per click", "NumPy, by eigenvectors"
    yield Row(job, duration(ours / 1e6), f"{beside}: {duration(peer / 1e6)}", f"{peer / ours:.1f}×")
    yield Row(
        "its gradient, for two parameters",
        duration(slope / 1e6),
        "",
        f"{slope / ours:.1f} likelihoods",
    )
    for strategy in (mf.Homodyne(1.0), mf.Heterodyne()):
        currents = mf.simulate(model, theta, strategy, 10_000, trajectories=100, seed=1)
        (ours,) = race(partial(mf.Likelihood(model, currents, threads=1), theta), rounds=3)
        job = f"the same likelihood, per bin of `{type(strategy).__name__}`, dt = 0.5"
        yield Row(job, duration(ours / 1e6), "", "")


def fits() -> Iterator[Row]:
    model = mf.models.driven_atom(("omega", "delta", "gamma"), dt=0.05).with_efficiency(0.8)
    for name, strategy in (
        ("counting", mf.Fixed(np.eye(2))),
        ("`Lookahead`", mf.Lookahead([2, 1, 1])),
    ):
        like = mf.Likelihood(model, mf.simulate(model, [2, 1, 1], strategy, 10**6, seed=1))
        (ours,) = race(partial(like.fit, [(0, 5), (0, 3), (0.1, 3)]), rounds=1)
        yield Row(f"`fit` of three parameters to 10⁶ steps, {name}", duration(ours), "", "")
    runs = mf.simulate(_PAIR, [2, 1], mf.Counting(), 1000, trajectories=9, seed=1).times
    likes = [mf.Likelihood(_PAIR, mf.Clicks(times[:48])) for times in runs]
    times = race(*(partial(like.posterior, [(0, 5), (0, 5)]) for like in likes), rounds=1)
    job = "`posterior` of (Ω, Δ) from 48 clicks, median of nine"
    yield Row(job, duration(float(np.median(times))), "", f"at most {duration(max(times))}")


def large_records() -> Iterator[Row]:
    setup = (
        "import mpsfilter as mf, numpy as np; atom = mf.models.driven_atom().with_efficiency(0.7)"
    )
    clicks = "mf.Clicks(np.random.default_rng(0).gamma(2, 2, 10**7).cumsum())"
    found = in_new_process(f"mf.Likelihood(atom, {clicks}).gradient(2.0)", setup)
    yield Row(
        "make 10⁷ clicks, and take a gradient",
        duration(found["seconds"]),
        "",
        f"{found['MB']:.0f} MB",
    )
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    cavity = mf.Model.from_lindblad(lambda t: t * (a + a.T), [a], dt=0.1).with_efficiency(0.6)
    for strategy, n in ((mf.Counting(), 100), (mf.Homodyne(1.0), 20)):
        like = mf.Likelihood(cavity, mf.simulate(cavity, 1.2, strategy, n, seed=1))
        (ours,) = race(partial(like, 1.2), rounds=1)
        job = f"`Likelihood` of a lossy 40-level cavity, `{type(strategy).__name__}`, per lifetime"
        yield Row(job, duration(ours * 10 / n), "", "")
