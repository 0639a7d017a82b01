"""Ctrl-C ends a kernel that is in the middle of a large system's record."""

import _thread
import queue

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.filtering import monitored
from mpsfilter.kernels import sandwiches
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
