"""Ctrl-C ends a kernel that is in the middle of a record."""

import _thread
import queue
import threading

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics.values import dynamics_at, stacked
from mpsfilter.filtering import monitored
from mpsfilter.filtering.lanes import propagate
from mpsfilter.kernels.batched import propagation
from mpsfilter.kernels.large import sandwiches
from mpsfilter.runtime.stopping import stop_flag
from tests.watched import random_lindblad


@pytest.mark.parametrize("kind", ["steps", "clicks", "currents"])
def test_a_long_likelihood_is_stopped_from_within(kind, monkeypatch):
    module, name = (sandwiches, "_sandwich") if kind == "steps" else (monitored, "follow")
    model = (
        mf.models.random(90, 2).with_efficiency(0.5) if kind == "steps" else random_lindblad(40, 1)
    )
    make = {
        "steps": lambda n: mf.Records(np.arange(n) % 2, np.eye(2)),
        "clicks": lambda n: mf.Clicks(np.arange(1.0, n + 1)),
        "currents": lambda n: mf.Currents(np.random.default_rng(0).normal(size=n) / 0.1**0.5, 0.1),
    }[kind]
    theta = 0.3 if kind == "steps" else [0.3, 0.5]
    assert np.isfinite(mf.Likelihood(model, make(2))(theta))  # which compiles
    kernel, told = getattr(module, name), queue.Queue()

    def interrupted(*arguments):
        _thread.interrupt_main()
        result = kernel(*arguments)
        told.put(bool(stop_flag()[0]))
        return result

    monkeypatch.setattr(module, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        mf.Likelihood(model, make(8000))(theta)
    assert told.get(timeout=600)


def test_an_unrolled_kernel_hears_a_flag_that_is_set_while_it_runs(monkeypatch):
    """It has so many pairs that it would take minutes. They stay at 0 until they are done."""
    model, count = mf.models.decay_qubit(), 50_000
    records = mf.simulate(model, 0.2, mf.Adaptive(0.2), 200_000, seed=1)
    mf.log_likelihood(model, records, 0.2)  # which compiles
    flag, rows = np.zeros(1, np.uint8), np.zeros(count, int)
    monkeypatch.setattr(propagation, "stop_flag", lambda: flag)
    threading.Timer(0.2, flag.fill, [1]).start()
    found = propagate(records, stacked([dynamics_at(model, 0.2)]), rows, rows)
    assert found.log_likelihood[-1] == 0
