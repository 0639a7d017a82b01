"""Kernels are translated by code of our own, so each construct is held to Python's answer."""

import itertools

import numba
import numpy as np
import pytest

from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.simd.storage import flat

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def visit(start, stop, step):
    code = last = 0
    for i in range(start, stop, step):
        for j in range(i):
            if j == 3:
                break
            code += j
        code, last = 3 * code + i, i
    for place, i in enumerate(range(start, stop)):
        code += place * i
    return code, last


def test_ranges_run_up_down_and_not_at_all():
    compiled = kernel(visit)
    for numbers in itertools.product([-3, 0, 7], [-4, 0, 7, 8], [-3, -1, 1, 2, 20]):
        assert compiled(*numbers) == visit(*numbers)


def rearrange(array, i, j, k):
    plane = array[i]
    plane[j, k] = array[i, j, k] * plane[j][0] + array[-1, 0, -2]
    array[0][j, np.int32(k)] *= array[i, j][np.uint8(1)] * 0.5
    array[i, 1] = 7
    array[1, :, k][j] = 3
    return plane.size, plane.shape, plane.strides, plane.T[k, j], array[i, j][1:][k // 2]


@pytest.mark.parametrize("part", [np.s_[:, :, :5], np.s_[:, :, ::2]], ids=["C", "strided"])
def test_indices_count_from_either_end(part):
    compiled, width = kernel(rearrange), 5 * (part[2].step or 1)
    for place in itertools.product([-3, 0, 2], [-4, -1, 3], [-5, -1, 0, 4]):
        whole = RNG.integers(-9, 9, (3, 4, 2 * width)).astype(float).view(complex)
        ours, theirs = whole.copy(), whole.copy()
        assert compiled(ours[part], *place) == rearrange(theirs[part], *place)
        np.testing.assert_array_equal(ours, theirs)


def arithmetic(x, y):
    return x * y, x + y, x - y, x / y, x == y, x * 2, 3 - y, x**2


def test_arithmetic_mixes_types():
    compiled = kernel(arithmetic)
    for pair in [(1 + 2j, 4 - 4j), (1.5, 2j), (-7, 2), (True, 0.5)]:
        assert compiled(*pair) == pytest.approx(arithmetic(*pair), rel=1e-15)


@inlined
def times(x, factor):
    return x * factor


@inlined
def pick(pair, place):
    return pair[numba.literally(place)]


def with_constants(x, array):
    def twice(y):
        return 2 * y

    return times(x, 2) + times(x, 5), pick((x, 1j), 1), twice(x), flat(array)[-2]


def test_constants_share_a_helper_unless_it_needs_them():
    assert kernel(with_constants)(0.5, np.arange(24).reshape(2, 3, 4)) == (3.5, 1j, 1, 22)
    assert len(times.signatures) == 1
