"""How long each job takes, beside its peer. Each peer's answer is first held to ours."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import mpsfilter as mf
from mpsfilter.runtime.limits import as_threads
from validation.benchmarks import peers
from validation.benchmarks.machine import share_of_peak
from validation.benchmarks.peers import require_agreement
from validation.benchmarks.timing import Row, beside, duration, in_new_process, race

MODEL = mf.models.decay_qubit()


def study() -> Iterator[Row]:
    theta, n, bounds, count = 0.2, 200, (0, 0.5), 4096
    call = partial(mf.study, MODEL, theta, seed=1, progress=False)
    ours = partial(call, mf.Adaptive(theta), n, bounds=bounds, trajectories=count)
    theirs = partial(peers.study, MODEL, theta, n, bounds, count)
    _check_study(ours(), theirs())
    with threadpool_limits(1):
        every, one, plain = race(ours, partial(ours, threads=1), theirs, rounds=3)
    yield beside("`study`, `Adaptive`, 4,096 × 200, on one core", one, "NumPy", plain)
    yield beside(f"the same on {as_threads(None)} threads", every, "`threads=1`", one)

    strategy = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.25, (0.1, 0.3))
    (staged,) = race(partial(call, strategy, 400, bounds=(0.1, 0.3), trajectories=1000), rounds=3)
    yield Row("`study`, `TwoStage`, 1,000 × 400", duration(staged), "", "")


def _check_study(ours: mf.Study, estimates: np.ndarray) -> None:
    """The peer's records must be as informative as ours, and its fits of ours nearly our fits."""
    theta, bounds = ours.theta, ours.bounds
    require_agreement(ours.mse, np.mean((estimates - theta) ** 2), 5 * ours.mse_stderr)
    records = mf.simulate(MODEL, theta, mf.Adaptive(theta), ours.n, trajectories=256, seed=1)
    z = (records.vectors[..., 1] / records.vectors[..., 0]).conj().T
    fitted = peers.fit(mf.Absorber(MODEL, theta).joint, z, bounds)
    misses = fitted - mf.mle(MODEL, records, bounds).theta
    require_agreement(0, np.quantile(np.abs(misses), 0.95), ours.mse**0.5 / 10)


def _step_times(filters: list[Any], steps: int) -> list[float]:
    outcomes = np.random.default_rng(0).integers(2, size=steps).tolist()

    def loop(f: Any) -> None:
        for outcome in outcomes:
            _ = f.basis
            f.update(outcome)

    return [time / steps for time in race(*(partial(loop, f) for f in filters))]


def online() -> Iterator[Row]:
    for d in (2, 8, 64):
        model = MODEL if d == 2 else mf.models.random(d, 2)
        filters = [mf.MeasurementFilter(model, 0.2), peers.CompactFilter(model, 0.2)]
        for outcome in (0, 1, 1, 0, 1):
            for f in filters:
                f.update(outcome)
            require_agreement(*(f.basis for f in filters), 1e-8)
        with threadpool_limits(1):
            ours, theirs = _step_times(filters, 4000 // d**2 + 20)
        job = f"online `basis` + `update` with an absorber, d = {d}, on one core"
        share = share_of_peak(8 * (2 + 4) * d**3 / ours, cores=1) if d == 64 else ""
        yield beside(job, ours, "NumPy", theirs, share)


def information() -> Iterator[Row]:
    def plain() -> float:
        return peers.matrix_power_qfi(MODEL.kraus(0.2), MODEL.derivative(0.2), 1000)

    call = partial(mf.qfi, MODEL, 0.2, 1000)
    bare = partial(peers.matrix_power_qfi, MODEL.kraus(0.2), MODEL.derivative(0.2), 1000)
    require_agreement(call(), plain(), 1e-7)
    n, a = 10**9, np.sqrt(0.2)
    ours, theirs, least, long = race(call, plain, bare, partial(mf.qfi, MODEL, 0.0, n))
    yield beside("`qfi`, d = 2, n = 1,000", ours, "NumPy, on the model's operators", theirs)
    yield beside("the same", ours, "NumPy, on arrays that are at hand", least)

    error = abs(mf.qfi(MODEL, 0.0, n) / (8 * n / (1 - a) - 8 * a / (1 - a) ** 2) - 1)
    yield Row("`qfi`, n = 10⁹", duration(long), "closed form", f"relative error {error:.1g}")

    for name in ("qfi_rate", "stationary_state"):
        run = in_new_process(f"mf.{name}(mf.models.atom_maser(200), 0.2)")
        job = f"`{name}`, atom maser, d = 200"
        yield Row(job, duration(run["seconds"]), "", f"{run['MB']:.0f} MB")


def _random_pair(bond: int) -> list[Any]:
    import quimb.tensor as qtn

    return [qtn.MPS_rand_state(200, bond, dtype="complex128", seed=seed) for seed in (1, 2)]


def _tensors(state: Any) -> list[np.ndarray]:
    """Return those of a quimb MPS, as ``(left, site, right)``."""
    state = state.copy()
    state.permute_arrays("lpr")
    first, *middle, last = map(np.ascontiguousarray, state.arrays)
    return [first[None], *middle, last[..., None]]


def _qfi(pair: list[Any]) -> float:
    return mf.TangentMPS(*pair).qfi()  # it is contracted when it is made, so that is timed too


def _zzj(pair: list[Any]) -> None:
    z = mf.ZZJ(mf.TangentMPS(*pair))
    while not z.finished:
        _ = z.basis
        z.update(z.steps % 2)


def _check_zzj(pair: list[Any], vectors: list[np.ndarray]) -> None:
    """Each of the peer's vectors must be one of ours. The last site leaves a free choice."""
    z = mf.ZZJ(mf.TangentMPS(*pair))
    for vector in vectors[:-1]:
        require_agreement(1, np.abs(vector.conj() @ z.basis).max(), 1e-8)
        z.feed(vector)


def mps() -> Iterator[Row]:
    rows: dict[str, list[Row]] = {"`TangentMPS.qfi()`": [], "a ZZJ pass": []}
    for bond in (16, 32, 64, 128):
        pair = _random_pair(bond)
        arrays = [_tensors(state) for state in pair]
        swept, contracted = partial(peers.swept_qfi, *arrays), partial(peers.quimb_qfi, *pair)
        require_agreement(_qfi(pair), [swept(), contracted()], 1e-8)
        _check_zzj(pair, peers.zzj_vectors(*arrays))
        jobs = [
            (_qfi, {"NumPy": swept, "quimb": contracted}),
            (_zzj, {"NumPy": partial(peers.zzj_vectors, *arrays)}),
        ]
        for name, (job, rivals) in zip(rows, jobs, strict=True):
            with threadpool_limits(1):
                ours, *others = race(partial(job, pair), *rivals.values(), rounds=4)
            theirs, rival = min(zip(others, rivals, strict=True))
            rows[name].append(
                beside(f"{name}, bond {bond}, 200 sites, one core", ours, rival, theirs)
            )
    for each in rows.values():
        yield from each


def importing() -> Iterator[Row]:
    runs = [in_new_process("import mpsfilter", setup="") for _ in range(3)]
    seconds = min(run["seconds"] for run in runs)
    heavy = sorted({"quimb", "matplotlib"} & set(runs[0]["modules"]))
    result = f"loads {', '.join(heavy)}" if heavy else "no quimb, no matplotlib"
    yield Row("`import mpsfilter`", duration(seconds), "", result)
