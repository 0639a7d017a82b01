"""The MPS and the bracket of models that change in time."""

import numpy as np
import pytest

import mpsfilter as mf
from tests.dense import mixed_qfi, random_state
from tests.information.test_changing import atom, dense, discrete, with_slope


def test_the_mps_of_a_sequence_is_its_dense_state():
    a, b = discrete(2, 3, 1), discrete(2, 3, 2)
    state = mf.output_mps(mf.Model.sequence([a, (b, 2)], repeat=True), 0.3, 5)
    psi, dpsi = with_slope(lambda t: dense([a, b, b, a, b], t, np.eye(2, 1)).ravel(), 0.3)
    assert state.psi.to_dense().ravel() == pytest.approx(psi, abs=1e-12)
    assert state.dpsi.to_dense().ravel() == pytest.approx(dpsi, abs=1e-9)


@pytest.mark.parametrize("output_only", [False, True])
def test_the_bracket_of_a_lossy_sequence_holds_the_dense_qfi(output_only):
    a, b, ket = discrete(3, 2, 1).with_efficiency(1, 0.7), discrete(3, 2, 2), random_state(3, 1)
    reset = mf.Model.from_kraus(lambda _: np.einsum("a,jb->jab", ket, np.eye(3)))

    def state(t):
        psi = dense([a, b, reset, a], t, np.eye(3, 1)).reshape(2, 2, 2, 3, 2, 2, 3)
        kept = psi.transpose(1, 2, 5, 6, 0, 3, 4).reshape(8 if output_only else 24, -1)
        return kept @ kept.conj().T

    model = mf.Model.sequence([a, b, ket], repeat=True)
    found = mf.qfi_bracket(model, 0.3, 4, output_only=output_only, rtol=1e-4)
    assert found.lower - 1e-8 <= mixed_qfi(*with_slope(state, 0.3)) <= found.upper + 1e-8
    assert found.converged


def test_the_bracket_of_a_lossy_pulse_is_that_of_its_mps():
    model = atom("omega", dt=0.2)
    loss = model.with_efficiency(0.5).detector
    found = mf.qfi_bracket(model.with_efficiency(0.5), 3, 40, output_only=True)
    other = mf.output_mps(model, 3, 40).qfi_bracket(keep=range(40), channel=loss)
    assert max(found.lower, other.lower) <= min(found.upper, other.upper)
    assert found.converged


def test_the_rate_of_a_model_in_parts_is_its_own():
    lossy = mf.models.decay_qubit().with_efficiency(0.5)
    parts = mf.Model.sequence([lossy, np.eye(2), lossy], repeat=True)
    found, whole = mf.qfi_bracket(parts, 0.2, rtol=0.05), mf.qfi_bracket(lossy, 0.2, rtol=0.05)
    assert max(1.5 * found.lower, whole.lower) <= min(1.5 * found.upper, whole.upper)
    assert found.converged
