"""How long simulations take, beside dynamiqs."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

import mpsfilter as mf
from validation.benchmarks.speed import MODEL, _against, _step_times
from validation.benchmarks.timing import Row, duration, race


def dynamiqs_trajectories(size: int, count: int, n: int, records: bool) -> Callable[[], object]:
    """Return a call of ``dssesolve``: n Euler steps of homodyne detection, in double precision."""
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    a, dt = dq.destroy(size, layout=dq.dense), 0.01
    times = np.linspace(0, n * dt, n + 1 if records else 2)
    arguments = (
        a + a.dag(),
        [a],
        dq.fock(size, 0),
        times,
        jax.random.split(jax.random.key(0), count),
    )
    method = dq.method.EulerMaruyama(dt=dt)

    def solve() -> object:
        result = dq.dssesolve(*arguments, method=method, save_states=False)
        return result.measurements.block_until_ready()

    return solve


def simulate() -> Iterator[Row]:
    count, n = 8000, 200
    for size, theta in [(2, 0.0), (4, 0.2)]:  # the stationary state is pure at θ = 0
        call = partial(mf.simulate, MODEL, theta, mf.Adaptive(theta), n, trajectories=count, seed=1)
        job = f"`simulate`, `Adaptive`, joint dimension {size}, 8,000 × 200, per step"
        if find_spec("dynamiqs") is None:
            ours = duration(race(call)[0] / (count * n))
            yield Row(job, ours, "dynamiqs is not installed", "")
            continue
        rivals = [dynamiqs_trajectories(size, count, n, keep) for keep in (True, False)]
        ours, full, bare = np.divide(race(call, *rivals, rounds=15), count * n)
        yield _against(job, ours, "dynamiqs, with records", full)
        yield _against("the same", ours, "dynamiqs, keeping no records", bare)


def lookahead() -> Iterator[Row]:
    atom, strategy = mf.models.driven_atom(dt=0.1).with_efficiency(0.9), mf.Lookahead(2.0)
    call = partial(mf.simulate, atom, 2.0, strategy, 1000, trajectories=2048, seed=1)
    every, one = np.divide(race(call, partial(call, threads=1)), 2048 * 1000)
    job = "`simulate`, `Lookahead`, lossy atom, 2,048 × 1,000, per step"
    yield Row(job, duration(every), f"`threads=1`: {duration(one)}", f"{one / every:.1f}×")
    (step,) = _step_times([mf.Experiment(atom, strategy)], 2000)
    yield Row("online `basis` + `update` of the same, by `Experiment`", duration(step), "", "")
