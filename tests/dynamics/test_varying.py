"""Models whose start, input or detectors depend on θ."""

import cloudpickle
import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.dynamics.access import detector_at
from tests import dense
from tests.varying import Setup, ket, mixed, slope, turning

THETA = np.array([0.3, 0.2])


def thermal(p):
    return np.diag([1 - p, 0.7 * p, 0.3 * p])


def channel(branches):
    return np.einsum("miax,mjby->iajbxy", branches, branches.conj())


@pytest.mark.parametrize("state", [ket(3, 5), mixed(3, 5), mixed(3, 5, 2), mixed(3, 5, 1)])
def test_branches_and_their_derivatives(state):
    setup = Setup(input_state=state, collection=lambda t: [t[0], 1 - t[1] ** 2])
    model = cloudpickle.loads(cloudpickle.dumps(setup.model))
    np.testing.assert_allclose(channel(model.branches(THETA)), setup.step(THETA), atol=1e-13)
    for value, derivative in ("branches", "branch_derivative"), ("kraus", "derivative"):
        expected = [slope(getattr(model, value), THETA, axis) for axis in np.eye(2)]
        np.testing.assert_allclose(getattr(model, derivative)(THETA), expected, atol=1e-8)
    line = model.along(THETA, [1, -2])
    np.testing.assert_allclose(line.branch_derivative(0), slope(line.branches, 0.0), atol=1e-7)


def test_an_occupation_may_fall_to_zero():
    setup = Setup(input_state=thermal)
    for p in (0.0, 1e-12, 0.5, 1.0):
        assert setup.model.branches(p).shape == (3, 3, 2, 2)
        np.testing.assert_allclose(channel(setup.model.branches(p)), setup.step(p), atol=1e-14)
    np.testing.assert_allclose(setup.model.kraus(0.2), Setup().model.kraus(0.2), atol=1e-14)
    with pytest.raises(ValueError, match="an eigenvalue of input_state reaches the end"):
        setup.model.branch_derivative(0.0)
    with pytest.raises(ValueError, match=r"input_state, at θ = -0\.1, must be positive"):
        setup.model.branches(-0.1)


def test_a_given_derivative_is_that_of_the_unitary():
    unitary, state = turning(6, 1), mixed(3, 5)

    def made(factor):
        return mf.Model.from_unitary(
            unitary, (2, 3), input_state=state, derivative=lambda t: factor * slope(unitary, t)
        )

    expected = slope(made(1).branches, 0.3)
    np.testing.assert_allclose(made(1).branch_derivative(0.3), expected, atol=1e-8)
    with pytest.raises(ValueError, match="derivative is wrong"):
        made(2).branch_derivative(0.3)


def test_no_function_is_called_outside_the_domain():
    seen = []

    def noting(function):
        return lambda t: seen.append(t) or function(t)

    model = mf.Model.from_unitary(
        turning(6, 1),
        (2, 3),
        input_state=noting(mixed(3, 5)),
        initial=noting(ket(2, 7)),
        domain=(0.3, 0.6),
    ).with_efficiency(noting(lambda t: t), noting(lambda t: 1 - t))
    assert mf.qfi_bracket(model, 0.3, 1).upper <= mf.qfi_bound(model, 0.3, 1)
    for call in (model.initial_at, model.branches, lambda t: detector_at(model, t)):
        with pytest.raises(ValueError, match="outside the model's domain"):
            call(0.2)
    assert 0.3 <= min(seen) <= max(seen) <= 0.6


def test_the_stationary_start_is_that_of_the_true_dynamics():
    setup = Setup(initial="stationary", input_state=mixed(3, 5), collection=0.5)
    np.testing.assert_allclose(setup.model.initial_at(0.3), setup.state(0.3, 0), atol=1e-13)
    atom = mf.models.driven_atom(dt=0.5).with_initial("stationary")
    assert atom.initial_at(2.0, continuous=True)[1, 1] == pytest.approx(4 / 9)
    assert atom.with_dt(None).initial_at(2.0)[1, 1] == pytest.approx(4 / 9)
    with pytest.raises(ValueError, match="depends on θ"):
        _ = atom.initial


def test_the_joint_model_keeps_what_depends_on_theta():
    model = Setup(input_state=mixed(3, 5), eta=lambda t: t[0], collection=lambda t: t[1]).model
    line = model.with_initial("stationary").along(THETA, [1, 1])
    joint = mf.Absorber(line, 0.0).joint
    np.testing.assert_allclose(detector_at(joint, 0.1), detector_at(model, THETA + 0.1))
    np.testing.assert_allclose(joint.branch_derivative(0.1), slope(joint.branches, 0.1), atol=1e-7)
    with pytest.raises(ValueError, match="dead time cannot be used"):
        _ = mf.Absorber(mf.models.driven_atom().with_dead_time(1), 2.0).joint


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("stationary", "input_state must be a ket, a density matrix or a function"),
        (lambda t, u: [1, 0, 0], "input_state must take one argument"),
        (lambda t: [1, 0], "must be a ket of dimension 3"),
        (lambda t: np.eye(3), "must have trace 1"),
        (lambda t: dense.random_state(3, 0, 2 if t > 0.5 else None), "always a ket, or always"),
    ],
)
def test_bad_input_states(state, message):
    with pytest.raises(ValueError, match=message):
        list(map(Setup(input_state=state).model.branches, (0.3, 0.7)))
