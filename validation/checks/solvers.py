"""Records that QuTiP and dynamiqs simulate for a Gaussian pulse, fitted for its height and Δ."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import mpsfilter as mf
from validation.report import Check

X, N, LOWER = np.array([[0, 1.0], [1, 0]]), np.diag([0, 1.0]), np.array([[0, 1.0], [0, 0]])
TRUTH, ETA = {"omega": 3.0, "delta": 1.0}, 0.8

#: The solvers begin before the pulse, whose centre is their time 0.
START, END, BINS = -2.0, 4.0, 60


def _fitted(solver: str, hamiltonian: Any, records: mf.Clicks | mf.Currents) -> Iterator[Check]:
    model = mf.Model.from_lindblad(hamiltonian, [LOWER], parameters=tuple(TRUTH))
    fit = mf.Likelihood(model.with_efficiency(ETA), records).fit({"omega": (2, 4), "delta": (0, 2)})
    for name, truth in TRUTH.items():
        claim = f"{name} from {len(records):,} runs of {solver}, to four standard errors"
        yield Check(claim, truth, fit[name].value, 4 * fit[name].stderr / truth)


def _pulsed(omega: float, delta: float) -> list[Any]:
    return [-delta * N, (omega * X / 2, lambda t: np.exp(-((t + START) ** 2)))]


def records_of_qutip(quick: bool) -> Iterator[Check]:
    import qutip

    H = [qutip.Qobj(-N), [qutip.Qobj(1.5 * X), lambda t: np.exp(-(t**2))]]
    seen, lost = (qutip.Qobj(np.sqrt(share) * LOWER) for share in (ETA, 1 - ETA))
    times, runs = np.linspace(START, END, BINS + 1), 100 if quick else 2000
    options: dict[str, Any] = {"progress_bar": "", "norm_tol": 1e-5}
    result = qutip.mcsolve(
        qutip.liouvillian(qutip.QobjEvo(H), [lost]), qutip.fock_dm(2), [START, END], [seen],
        ntraj=2 * runs, seeds=1, options=options,
    )  # fmt: skip
    yield from _fitted("mcsolve", _pulsed, mf.Clicks.from_result(result, start=START))
    options = {"progress_bar": "", "store_measurement": "middle", "dt": 0.02 if quick else 0.01}
    result = qutip.smesolve(
        H, qutip.fock_dm(2), times, [lost], [seen], ntraj=runs, seeds=1, options=options
    )
    yield from _fitted("smesolve", _pulsed, mf.Currents.from_result(result, start=START))


def records_of_dynamiqs(quick: bool) -> Iterator[Check]:
    import dynamiqs as dq
    import jax

    H = dq.modulated(lambda t: jax.numpy.exp(-(t**2)), 1.5 * X + 0j) - N
    keys, dt = (
        jax.random.split(jax.random.key(1), 300 if quick else 5000),
        4e-3 if quick else 1e-3,
    )
    shared = np.array([ETA]), np.diag([1, 0j]), np.linspace(START, END, BINS + 1), keys
    result = dq.jsmesolve(
        H, [LOWER], np.zeros(1), *shared, method=dq.method.EulerJump(dt), nmaxclick=12
    )
    yield from _fitted("jsmesolve", _pulsed, mf.Clicks.from_result(result, start=START))
    result = dq.dsmesolve(H, [LOWER], *shared, method=dq.method.Rouchon1(dt))
    yield from _fitted("dsmesolve", _pulsed, mf.Currents.from_result(result, start=START))
