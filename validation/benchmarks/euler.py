"""The stochastic solvers of dynamiqs, in Euler steps and double precision."""

from collections.abc import Callable
from functools import partial

import numpy as np

from validation.benchmarks.systems import DRIVE, DT, ETA, kerr_operators


def solver(
    name: str, H: np.ndarray, L: np.ndarray, dt: float, count: int, n: int, records: bool = False
) -> Callable[[], object]:
    """Return a call that takes so many runs through n steps, at η = `ETA` if they are mixed.

    The dense layout is the quicker for a few levels, and the banded one for more.
    """
    import dynamiqs as dq
    import jax

    dq.set_precision("double")
    H, L = (dq.asqarray(x + 0j, layout=dq.dia if len(x) > 4 else dq.dense) for x in (H, L))
    start = dq.fock(H.shape[0], 0)
    start = ([ETA], start.todm()) if name == "dsmesolve" else (start,)
    times = np.linspace(0, n * dt, n + 1 if records else 2)
    keys = jax.random.split(jax.random.key(0), count)
    method = (dq.method.EulerJump if name == "jssesolve" else dq.method.EulerMaruyama)(dt=dt)
    solve = partial(
        getattr(dq, name), H, [L], *start, times, keys, method=method, save_states=False
    )
    return lambda: jax.block_until_ready(solve())


def cavity_solver(name: str, d: int, count: int, n: int) -> Callable[[], object]:
    """Return the same for the Kerr cavity."""
    a, H = kerr_operators(d)
    return solver(name, H + DRIVE * (a + a.T), a, DT, count, n)
