import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.information import filtered
from mpsfilter.information.filtered import filter_information
from tests import dense

PAPER = mf.models.decay_qubit()


def test_reference_values():
    found = [filter_information(PAPER, 0, n, measure_system=False) for n in (0, 1, 5, 10, 100)]
    expected = [0, 0, 43.237487921, 114.935109179, 1417.415221624]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert min(found) >= 0
    loss = mf.qfi(PAPER, 0, 10**4) - filter_information(PAPER, 0, 10**4, measure_system=False)
    assert loss == pytest.approx(18.090169944, abs=1e-8)


@pytest.mark.parametrize(("d", "k"), [(1, 3), (2, 3), (3, 2), (5, 3)])
def test_matches_the_dense_joint_state(d, k):
    model = mf.models.random(d, k, seed=k)
    joint = mf.Absorber(model, 0.3).joint
    psi, dpsi = dense.chain_state(joint.kraus(0.3), joint.derivative(0.3), joint.initial, 5)
    total = dense.pure_qfi(psi, dpsi)
    output = dense.pure_qfi(psi @ joint.initial.conj(), dpsi @ joint.initial.conj())
    assert filter_information(model, 0.3, 5, measure_system=True) == pytest.approx(total, 1e-11)
    assert filter_information(model, 0.3, 5, measure_system=False) == pytest.approx(output, 1e-11)


@pytest.mark.parametrize("n", [20, 10**4, 10**9])
def test_stepping_agrees_with_powers(n, monkeypatch):
    model = mf.models.random(3, 3, seed=1)
    by_powers = filter_information(model, 0.3, n, measure_system=False)
    left = filter_information(model, 0.3, n, measure_system=True) - by_powers
    monkeypatch.setattr(filtered, "MAX_POWER_WORK", 0)
    by_steps = filter_information(model, 0.3, n, measure_system=False)
    assert by_steps == pytest.approx(by_powers, rel=5e-16, abs=1e-11 * left)


def test_refusals():
    with pytest.raises(ValueError, match="imperfect"):
        filter_information(PAPER.with_efficiency(0.9), 0.2, 5, measure_system=False)
    with pytest.raises(ValueError, match="too large"):
        filter_information(mf.models.random(30, 3), 0.3, 10**6, measure_system=False)
