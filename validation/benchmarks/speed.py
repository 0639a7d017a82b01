"""How long each job takes, beside its peer."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mpsfilter as mf
from validation.benchmarks import peers
from validation.benchmarks.timing import Row, duration, exponent, in_new_process, race
from validation.operator_filter import OperatorFilter

MODEL = mf.models.decay_qubit()


def _against(job: str, ours: float, name: str, theirs: float) -> Row:
    ratio, peer = theirs / ours, f"{name}: {duration(theirs)}"
    return Row(job, duration(ours), peer, f"{ratio:,.1f}×")


def study() -> Iterator[Row]:
    call = partial(mf.study, MODEL, 0.2, seed=1, progress=False)
    ours, loop = race(
        partial(call, mf.Adaptive(0.2), 200, bounds=(0, 0.5), trajectories=10_000),
        partial(peers.numpy_study, MODEL, 0.2, 200, (0, 0.5), 100),
    )
    job = "`study`, `Adaptive`, 10,000 × 200"
    yield _against(job, ours, "NumPy loop, scaled from 100 trajectories", 100 * loop)

    strategy = mf.TwoStage(mf.Fixed(mf.bases.homodyne()), 0.25, (0.1, 0.3))
    (ours,) = race(partial(call, strategy, 400, bounds=(0.1, 0.3), trajectories=1000))
    yield Row("`study`, `TwoStage`, 1,000 × 400", duration(ours), "", "")


def _step_times(filters: list[Any], steps: int) -> list[float]:
    outcomes = np.random.default_rng(0).integers(2, size=steps).tolist()

    def loop(f: Any) -> None:
        for outcome in outcomes:
            _ = f.basis
            f.update(outcome)

    return [time / steps for time in race(*(partial(loop, f) for f in filters))]


def online() -> Iterator[Row]:
    f = mf.MeasurementFilter(MODEL, 0.2)
    ours, theirs = _step_times([f, OperatorFilter(f.chain, 0.2)], 2000)
    yield _against("online `basis` + `update`, d = k = 2", ours, "operator filter", theirs)

    sizes = [8, 16, 32, 64]
    times = _step_times([mf.MeasurementFilter(mf.models.random(d, 2), 0.2) for d in sizes], 20)
    power = exponent(sizes, times)
    job, ours_text = "a step with an absorber, d = 8, 16, 32, 64", ", ".join(map(duration, times))
    yield Row(job, ours_text, "", f"d^{power:.1f}")


def information() -> Iterator[Row]:
    state, n, a = mf.output_mps(MODEL, 0.2, 1000), 10**9, np.sqrt(0.2)
    short, theirs, ours = race(
        partial(mf.qfi, MODEL, 0.2, 1000),
        partial(peers.quimb_qfi, state.psi, state.dpsi),
        partial(mf.qfi, MODEL, 0.0, n),
    )
    yield _against("`qfi`, d = 2, n = 1,000", short, "quimb", theirs)

    error = abs(mf.qfi(MODEL, 0.0, n) / (8 * n / (1 - a) - 8 * a / (1 - a) ** 2) - 1)
    result = f"relative error {error:.1g}"
    yield Row("`qfi`, n = 10⁹", duration(ours), "closed form", result)

    for name in ("qfi_rate", "stationary_state"):
        run = in_new_process(f"mf.{name}(mf.models.atom_maser(200), 0.2)")
        job = f"`{name}`, atom maser, d = 200"
        yield Row(job, duration(run["seconds"]), "", f"{run['MB']:.0f} MB")


def _random_pair(bond: int) -> list[Any]:
    import quimb.tensor as qtn

    return [qtn.MPS_rand_state(200, bond, dtype="complex128", seed=seed) for seed in (1, 2)]


def mps() -> Iterator[Row]:
    # A TangentMPS is contracted when it is made, so that is timed too.
    def qfi(pair: list[Any]) -> float:
        return mf.TangentMPS(*pair).qfi()

    def zzj(pair: list[Any]) -> None:
        z = mf.ZZJ(mf.TangentMPS(*pair))
        while not z.finished:
            _ = z.basis
            z.update(z.steps % 2)

    bonds = [32, 64, 128]
    states = [_random_pair(bond) for bond in bonds]
    for name, job in [("`TangentMPS.qfi()`", qfi), ("a ZZJ pass", zzj)]:
        rival = partial(peers.quimb_qfi, *states[1])
        theirs, *times = race(rival, *(partial(job, state) for state in states), rounds=8)
        yield _against(f"{name}, bond 64, 200 sites", times[1], "quimb", theirs)
        power, text = exponent(bonds, times), ", ".join(map(duration, times))
        yield Row("the same, bond 32, 64, 128", text, "", f"bond^{power:.1f}")


def importing() -> Iterator[Row]:
    runs = [in_new_process("import mpsfilter", setup="") for _ in range(3)]
    seconds = min(run["seconds"] for run in runs)
    heavy = sorted({"quimb", "matplotlib"} & set(runs[0]["modules"]))
    result = f"loads {', '.join(heavy)}" if heavy else "no quimb, no matplotlib"
    yield Row("`import mpsfilter`", duration(seconds), "", result)
