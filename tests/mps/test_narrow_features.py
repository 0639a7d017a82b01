"""Smooth families whose phase saturates, so that all their information lies in a narrow place."""

import numpy as np
import pytest

import mpsfilter as mf
from tests.mps.states import spins_of, turned

#: A phase, its slope, and its inverse. Each stays within ±π/2, and so has no aliases.
PHASES = {
    "tanh": (np.tanh, lambda t: np.cosh(t) ** -2.0, np.arctanh),
    "arctan": (np.arctan, lambda t: 1 / (1 + t * t), np.tan),
}


@pytest.mark.parametrize(
    ("name", "n", "reach"),
    [("tanh", 100, 50), ("tanh", 80, 30), ("tanh", 40, 300), ("arctan", 30, 100)],
)
def test_estimates_and_errors_against_closed_forms(name, n, reach):
    phase, slope, inverse = PHASES[name]
    experiment = mf.MPSExperiment(lambda t: turned(phase(t), n), 0.0)
    records = experiment.simulate(0.12, trajectories=40, seed=3)
    fit, theta = experiment.mle(records, (-reach, reach)), inverse(np.arcsin(spins_of(records)))
    np.testing.assert_allclose(fit.theta, theta, atol=1e-6)
    np.testing.assert_allclose(fit.stderr, 1 / (n**0.5 * slope(theta)), rtol=1e-3)
    assert not (fit.flat | fit.rival).any()


@pytest.mark.parametrize("reach", [30, 100])
def test_slow_convergence_is_not_taken_for_noise(reach):
    """Each record has a sharp peak, and a broad alias far out."""
    experiment = mf.MPSExperiment(lambda t: turned(2 * np.arctan(t), 100), 0.1)
    records = experiment.simulate(0.12, trajectories=4, seed=3)
    fit = experiment.mle(records, (-reach, reach))
    for row, (theta, stderr) in enumerate(zip(fit.theta, fit.stderr, strict=True)):
        values = experiment.log_likelihood(records, theta + stderr * np.array([-1e-3, 0, 1e-3]))
        assert values[row].argmax() == 1
        assert -np.diff(values[row], 2)[0] == pytest.approx(1e-6, rel=1e-2)
