import numba
import numpy as np
import pytest

from mpsfilter.kernels import random
from mpsfilter.kernels.simd.lanes import abs2, anywhere, conj, imag, real, sqrt, where
from mpsfilter.kernels.simd.storage import packs
from mpsfilter.runtime.limits import WIDTH


@numba.njit
def formula(z, out):
    total = 0.0
    for i in range(2):
        total += (z[i] - 0.5j) * conj(z[2]) * 3 + sqrt(abs2(z[i])) / real(z[2])
    out[0] = where(imag(z[0]) > real(z[1]), -total, 2.0 - z[2])
    return anywhere(real(z[0]) < -1.0), anywhere(real(z[0]) < -100.0)


def test_each_lane_does_ordinary_complex_arithmetic():
    z, out = packs(3), packs(1)
    z["re"], z["im"] = np.random.default_rng(0).standard_normal((2, 3, WIDTH))
    a, b, c = z["re"] + 1j * z["im"]
    total = (a + b - 1j) * c.conj() * 3 + (abs(a) + abs(b)) / c.real
    assert formula(z, out) == (True, False)
    expected = np.where(a.imag > b.real, -total, 2 - c)
    np.testing.assert_allclose(out["re"][0] + 1j * out["im"][0], expected, rtol=1e-13)


@pytest.mark.parametrize("root", [0, 12345])
def test_draws_are_uniform_and_uncorrelated(root):
    count = 100_000
    keys, draws = np.empty(count, np.uint64), np.empty((4, count))
    random.fill_keys(np.uint64(root), 0, keys)
    for number, row in enumerate(draws, start=-1):
        random.uniform(keys, number, row)
    assert len(np.unique(keys)) == count
    assert 0 < draws.min() <= draws.max() < 1
    counts = np.histogram(draws, 50, (0, 1))[0]
    assert abs(((counts - counts.mean()) ** 2).sum() / counts.mean() - 49) < 4 * np.sqrt(98)
    correlations = np.corrcoef([*draws, np.roll(draws[0], 1)]) - np.eye(5)
    assert np.abs(correlations).max() < 4 / np.sqrt(count)
