"""Pooled fits, click times and currents."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy.stats import norm

import mpsfilter as mf
from mpsfilter.runtime.limits import as_threads
from validation.benchmarks.euler import cavity_solver
from validation.benchmarks.peers import require_agreement
from validation.benchmarks.systems import DRIVE, DT, kerr_cavity, kerr_operators
from validation.benchmarks.timing import Row, beside, duration, in_new_process, race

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
    job = "`Likelihood` of a lossy atom on one core, per click"
    yield beside(job, ours / 1e6, "NumPy, by eigenvectors", peer / 1e6)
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


def _euler_filter(d: int, eta: float, signal: np.ndarray) -> float:
    """The log-likelihood of a signal in bins of one step, by Rouchon's map of the first order."""
    a, H = kerr_operators(d)
    free = np.eye(d) - DT * (1j * (H + DRIVE * (a + a.T)) + a.T @ a / 2)
    rho, roots, log = np.zeros((d, d), complex), np.sqrt((1 - eta) * DT) * np.diag(a, 1), 0.0
    rho[0, 0], lost = 1, np.outer(roots, roots)
    for y in signal:
        M, before = free + np.sqrt(eta) * DT * y * a, rho
        rho = M @ rho @ M.conj().T
        rho[:-1, :-1] += lost * before[1:, 1:]
        rho, log = rho / (p := rho.trace().real), log + np.log(p)
    return log + norm(0, DT**-0.5).logpdf(signal).sum()


def _dynamiqs(solver: str, d: int, runs: int, steps: int) -> float:
    """Return the time of one Euler step of one run of the cavity."""
    return race(cavity_solver(solver, d, runs, steps), rounds=2)[0] / (runs * steps)


def large_currents() -> Iterator[Row]:
    """The peers take Euler steps of 0.001, and so have an error of that order."""
    for d in (32, 96):
        kets, matrices = (
            _dynamiqs(solver, d, *size) if find_spec("dynamiqs") else 0.0
            for solver, size in (("dssesolve", (128, 1000)), ("dsmesolve", (8, 200)))
        )
        signal = mf.simulate(kerr_cavity(d), DRIVE, mf.Homodyne(), 300, seed=1).signal[0, 0]
        exact = mf.Likelihood(kerr_cavity(d).with_efficiency(0.5), mf.Currents(signal, DT))(DRIVE)
        require_agreement(exact, _euler_filter(d, 0.5, signal), 1e-2)
        loop = race(partial(_euler_filter, d, 0.5, signal), rounds=2)[0] / len(signal)
        for dt in (DT, 0.1, 0.5):
            model, n, steps = kerr_cavity(d, dt).with_efficiency(0.5), round(3 / dt), dt / DT
            draw = partial(mf.simulate, model, DRIVE, mf.Homodyne(), n, seed=1)
            one, batch = (mf.Likelihood(model, draw(trajectories=runs)) for runs in (1, 2))
            drawn = race(partial(draw, trajectories=128), rounds=2)[0] / 128 / n
            calls = partial(one, DRIVE), partial(batch, DRIVE), partial(one.gradient, DRIVE)
            alone, both, slope = np.array(race(*calls, rounds=1, warm=d > 32)) / n
            case = f"`Homodyne`, d = {d}, η = 0.5, per bin of {dt}"
            yield beside(f"`simulate`, {case}", drawn, "dynamiqs `dssesolve`", kets * steps)
            yield beside(
                "its likelihood, a batch", both / 2, "dynamiqs `dsmesolve`", matrices * steps
            )
            yield beside("the same, one record", alone, "a NumPy loop", loop * steps)
            yield Row("its gradient", duration(slope), "", f"{slope / alone:.1f} likelihoods")


def _mcsolve(d: int, runs: int, time: float) -> float:
    """Return QuTiP's time for a lifetime of one run of the cavity, if the cores share the runs."""
    import qutip

    a, H = (qutip.Qobj(x).to("dia") for x in kerr_operators(d))
    arguments = H + DRIVE * (a + a.dag()), qutip.basis(d), [0, time], [a]
    solve = partial(qutip.mcsolve, *arguments, ntraj=runs, seeds=1, options={"progress_bar": ""})
    return race(solve, rounds=1)[0] / (runs * time * as_threads(None))


def large_clicks() -> Iterator[Row]:
    """A lossy detector's clicks are some of an ideal one's, so the peers draw kets for both."""
    for d in (32, 96):
        peers = {"QuTiP `mcsolve`": _mcsolve(d, 4, 20)} if find_spec("qutip") else {}
        if find_spec("dynamiqs"):
            peers["dynamiqs `jssesolve`"] = _dynamiqs("jssesolve", d, 128, 1000) / DT
        name, peer = min(peers.items(), key=lambda item: item[1], default=("dynamiqs", 0.0))
        for eta in (1, 0.5):
            model = kerr_cavity(d, 1.0).with_efficiency(eta)
            draw = partial(mf.simulate, model, DRIVE, mf.Counting(), seed=1)
            drawn = race(partial(draw, 20, trajectories=128), rounds=2)[0] / 128 / 20
            yield beside(
                f"`simulate`, `Counting`, d = {d}, η = {eta}, per lifetime", drawn, name, peer
            )
            like = mf.Likelihood(model, draw(n := 20 if eta < 1 else 500))
            ours, slope = race(partial(like, DRIVE), partial(like.gradient, DRIVE), rounds=1)
            gradient = f"its gradient: {slope / ours:.1f} likelihoods"
            yield Row("its likelihood, one record", duration(ours / n), "", gradient)
