"""Interpolation of functions with noise."""

import numpy as np

from mpsfilter.numerics.chebyshev import Interpolant


def test_noise_is_smoothed_however_its_first_samples_fall():
    for rng in map(np.random.default_rng, range(60)):
        line = Interpolant(lambda t, rng=rng: np.array([t + 1e-5 * rng.normal() + 0j]), (0, 1))
        assert line.fitted.all()
        assert abs(line(np.array([0.4]))[0, 0] - 0.4) < 1e-4
