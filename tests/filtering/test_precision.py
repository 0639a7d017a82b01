"""A likelihood that rests on a part of the state which rounding has lost comes with a warning."""

import numpy as np
import pytest

import mpsfilter as mf
from tests.dense import random_unitary

LOST = "part of the state whose weight is lost"


def decay(U):
    jump = U @ np.diag([1, 0], 1) @ U.conj().T
    model = mf.Model.from_lindblad(0 * U, lambda g: [g**0.5 * jump], initial=U[:, 1])
    return model.with_efficiency(0.5)


@pytest.mark.parametrize("time", [5.0, 15.0, 35.0, 45.0, 60.0, 300.0])
def test_a_late_click_is_right_or_gets_a_warning(time):
    clicks, exact = mf.Clicks([time], duration=time + 1), np.log(0.5) - time
    assert mf.Likelihood(decay(np.eye(3)), clicks)(1.0) == pytest.approx(exact, abs=1e-10)
    like = mf.Likelihood(decay(random_unitary(3, 1)), clicks)
    if time < 20:
        assert like(1.0) == pytest.approx(exact, abs=1e-7)
    else:
        with pytest.warns(UserWarning, match=LOST):
            like(1.0)


@pytest.mark.parametrize("start", [[0.6, 0.8], np.diag([0.36, 0.64])], ids=["ket", "mixed"])
@pytest.mark.parametrize(("seed", "n"), [(None, 1000), (1, 60)], ids=["aligned", "rotated"])
def test_a_conserved_quantity_that_the_data_break(start, seed, n):
    U = np.eye(2) if seed is None else random_unitary(2, seed)
    rho = U @ start @ U.conj().T if np.ndim(start) == 2 else U @ start

    def kraus(p):
        return U @ np.sqrt([np.diag([p, 1 - p]), np.diag([1 - p, p])]) @ U.conj().T

    model = mf.Model.from_kraus(kraus, initial=rho)
    steady = mf.log_likelihood(model, mf.Records([0] * 3 * n, np.eye(2)), 0.9)
    assert steady == pytest.approx(np.log(0.36) + 3 * n * np.log(0.9))
    with pytest.warns(UserWarning, match=LOST):
        mf.log_likelihood(model, mf.Records([0] * n + [1] * 2 * n, np.eye(2)), 0.9)
