"""Operators that depend on time, in every form, and sequences of models."""

import math

import dynamiqs as dq
import jax.numpy as jnp
import numpy as np
import pytest
import qutip as qt
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, interp1d
from scipy.linalg import expm

import mpsfilter as mf
from tests.pulses import LOWER, N, Pulsed, X, Y, gradient

lindblad = mf.Model.from_lindblad
TIMES, GRID = np.array([0.05, 0.61, 1.3, 1.99, 2.7]), np.linspace(0.2, 2.2, 6)
SAMPLES = np.array([0.3, -1, 2, 0.5, 1, 0.25])


def angle(coefficient, time=10.0, theta=1.0, **more):
    """Return the area of a coefficient, as the turn that one long step gives."""
    model = lindblad(lambda w: [(N, coefficient(w))], None, time, **more)
    K, dK = model.kraus(theta, 0)[0], model.derivative(theta, 0)[0]
    return np.angle(K[0, 0] / K[1, 1]), (dK[0, 0] / K[0, 0] - dK[1, 1] / K[1, 1]).imag


@pytest.mark.parametrize(
    "form",
    [
        [N, (X, np.sin)],
        [N, [X, math.sin]],
        (N.tolist(), (X.tolist(), lambda t: np.sin(t))),
        [qt.Qobj(N), [qt.sigmax(), lambda t, args: np.sin(t)]],
        [N / 2, (X, lambda t, w=1: np.sin(w * t)), N / 2],
        [N, (LOWER, np.sin), (LOWER.T, qt.coefficient(np.sin))],
        qt.QobjEvo([qt.Qobj(N), [qt.sigmax(), lambda t, w: np.sin(w * t)]], args={"w": 1}),
        qt.QobjEvo(lambda t: qt.Qobj(N + X * np.sin(t))),
        lambda w: [N, (w * X, np.sin)],
        lambda w: lambda t: N + w * X * np.sin(t),
        lambda w: [N, lambda t: w * X * np.sin(t)],
        dq.asqarray(N) + dq.modulated(jnp.sin, dq.sigmax()),
        dq.timecallable(lambda t: dq.asqarray(N + jnp.sin(t) * (X + 0.0))),
    ],
)
def test_forms_of_one_hamiltonian(form):
    H = lindblad(form, [LOWER], 0.1).lindblad(1.0, TIMES)[0]
    assert_allclose(H, N + np.multiply.outer(np.sin(TIMES), X), atol=1e-14)


@pytest.mark.parametrize(
    "jumps",
    [
        [(LOWER, np.cos), N],
        [qt.QobjEvo([qt.Qobj(LOWER), lambda t: np.cos(t)]), lambda w: w * N],
        lambda w: [[w * LOWER, np.cos], N],
        [lambda w: (w * LOWER, np.cos), N],
        lambda w: lambda t: [np.cos(t) * LOWER, w * N],
    ],
)
def test_forms_of_two_jumps(jumps):
    model = lindblad(X, jumps, 0.1)
    assert model.dims == (2, 3)
    assert_allclose(model.lindblad(1.0, 0.7)[1], [np.cos(0.7) * LOWER, N])


@pytest.mark.parametrize(
    "operator",
    [
        *(qt.QobjEvo([qt.sigmax(), SAMPLES], tlist=GRID, order=order) for order in (0, 1, 3)),
        qt.QobjEvo([qt.sigmax(), SAMPLES], tlist=GRID) * qt.QobjEvo([qt.qeye(2), lambda t: t]),
        dq.pwc([0.25, 1, 2.5], [2.0, -0.5], dq.sigmax()),
        dq.pwc([0.25, 1, 2.5], [2.0, -0.5], dq.sigmax()).clip(0.5, 2),
        (dq.constant(dq.sigmax()) + dq.modulated(jnp.cos, dq.sigmax())).clip(0.5, 2),
    ],
)
def test_objects_mean_what_they_mean_in_their_library(operator):
    def entry(t):
        value = operator(t)
        return complex((value.full() if hasattr(value, "full") else value.to_numpy())[0, 1]).real

    model = lindblad(operator, None, 3.0)
    assert_allclose(model.lindblad(0, TIMES)[0][:, 0, 1], [*map(entry, TIMES)], atol=1e-6)
    area = quad(entry, 0, 3, points=[*GRID, 0.25, 0.5, 2, 2.5], epsabs=1e-6)[0]
    assert_allclose(model.kraus(0, 0)[0], expm(-1j * area * X), atol=1e-6)


def test_an_object_s_own_edges_show_a_pulse_that_no_probe_would():
    grid, values = [0, 7, 7 + 1e-7, 20], np.array([0, 1e7, 0, 0])
    sampled = qt.coefficient(values, tlist=grid, order=0)
    for coefficient in (sampled, sampled * qt.coefficient(lambda t: 1.0), (grid, values[:3])):
        assert angle(lambda w, f=coefficient: f, 20.0)[0] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(1, 9, 5))
def test_the_narrowest_pulse_that_need_not_be_declared(centre):
    found = angle(lambda w: lambda t: 2000 * (np.abs(t - centre) < 10 / 40_000) + 0.1)[0]
    assert found == pytest.approx(2, abs=1e-8)


def test_a_break_at_its_centre_declares_a_pulse():
    def pulse(w):
        return lambda t: np.exp(-(((t - w) / 1e-6) ** 2)) / (1e-6 * np.sqrt(np.pi))

    model = lindblad(lambda w: [(N, pulse(w))], None, 10.0, breaks=lambda w: w)
    assert_allclose(model.kraus(np.e, 0)[0], np.diag([1, np.exp(-1j)]), atol=1e-8)


@pytest.mark.parametrize("theta", [1.0, 1.2345])
@pytest.mark.parametrize(
    ("coefficient", "area", "slope"),
    [
        (lambda w: ([w, 2 * w, 3], [1, 0.25]), lambda w: 0.75 + w / 2, lambda w: 0.5),
        (lambda w: lambda t: 0.5 if 1 <= t < 1 + w else 0, lambda w: w / 2, lambda w: 0.5),
        (lambda w: lambda t: np.cos(t) * (t < w), np.sin, np.cos),
        (lambda w: lambda t: np.maximum(0, w - np.abs(t - 4)), np.square, lambda w: 2 * w),
        (lambda w: lambda t: np.sin(np.pi * t / w) ** 2 * (t < w), lambda w: w / 2, lambda w: 0.5),
        (lambda w: lambda t: (w - 1) * 100 * (np.abs(t - 4) < 0.005), lambda w: w - 1, lambda w: 1),
        (
            lambda w: CubicSpline([0, 3, 10], [0, 0.003 * w, 0.01 * w]),
            lambda w: w / 20,
            lambda w: 0.05,
        ),
    ],
)
def test_theta_may_move_an_edge_or_raise_a_pulse_from_nothing(coefficient, area, slope, theta):
    assert_allclose(angle(coefficient, theta=theta), (area(theta), slope(theta)), atol=2e-8)


@pytest.mark.parametrize("theta", [1e-6, 1e-4, 2e-4, 1e-3, 8.9999])
def test_an_edge_may_move_close_to_an_end_of_the_run(theta):
    held = angle(lambda w: ([w, 1 + w], [0.5]), theta=theta)
    plain = angle(lambda w: lambda t: 0.5 * (w <= t) * (t < 9.5), theta=theta)
    assert_allclose([held[1], plain[1]], [0, -0.5], atol=1e-6)


@pytest.mark.parametrize("theta", [2.0, 2.0001])
def test_one_pulse_may_end_where_the_next_begins(theta):
    def hamiltonian(w):
        return [(X, lambda t: 1.0 * (1 < t < w)), (N, lambda t: 1.0 * (2 < t < 3))]

    def exact(w):
        return expm(-1j * N * (3 - w[0])) @ expm(-1j * (X + N) * (w[0] - 2)) @ expm(-1j * X)

    found = lindblad(hamiltonian, None, 4.0).derivative(theta, 0)[0]
    assert_allclose(found, gradient(exact, np.array([theta]))[0], atol=1e-6)


@pytest.mark.parametrize("coefficient", [np.sqrt, interp1d([0, 0.3, 0.7], [0, 1, 0])])
def test_a_coefficient_is_called_only_within_the_run(coefficient):
    found = angle(lambda w: coefficient, 7 * 0.1)[0]
    assert found == pytest.approx(quad(coefficient, 0, 0.7, points=[0.3])[0], abs=1e-9)


def test_a_coefficient_may_be_a_number():
    assert_allclose(lindblad([qt.Qobj(N), qt.sigmax()], None).lindblad(0)[0], N + X)
    assert_allclose(
        lindblad(lambda w: [qt.Qobj(N), [qt.sigmax(), w]], None).lindblad(2.0)[0], N + 2 * X
    )
    assert_allclose(lindblad(lambda w: [(N, w), (X, np.cos)], None).lindblad(2.0, 0)[0], 2 * N + X)


def test_what_is_probably_not_meant_gets_a_warning():
    models = [lindblad([(X, lambda t: t + c)], [LOWER]) for c in (1, 3)]  # noqa: B023
    with pytest.warns(UserWarning, match="reads c"):
        clicks(models[0])
    with pytest.warns(UserWarning, match="outside the period"):
        clicks(lindblad([(X, ([-0.5, 0.5], [1]))], [LOWER], period=2))


def test_an_edge_beyond_the_run_has_no_effect():
    assert angle(lambda w: ([9, 9.001 + w], [1.0]))[1] == 0


def test_a_step_has_the_whole_rate_of_a_short_burst():
    model = lindblad(0 * N, [(LOWER, ([0.03, 0.031], [2.0]))], 0.1)
    assert abs(model.kraus(0, 0)[1, 0, 1]) ** 2 == pytest.approx(0.004, rel=3e-3)
    assert not model.kraus(0, 1)[1].any()


def test_steps_keep_the_trace_and_have_the_right_slopes():
    case, steps = Pulsed(3, 1, period=2.0), np.array([0, 2, 3, 5, 11])
    model = case.model(0.25)
    K = model.branches(case.theta, steps)
    assert_allclose(np.einsum("tmiab,tmiac->tbc", K.conj(), K), [np.eye(3)] * 5, atol=1e-13)
    assert_allclose(K[2], K[4])
    expected = gradient(lambda theta: model.branches(theta, steps), case.theta, 1e-5)
    assert_allclose(model.branch_derivative(case.theta, steps), expected, atol=1e-8)


def test_the_stationary_cycle_returns_after_a_period():
    case = Pulsed(3, 2, period=2.0)
    rho = mf.stationary_state(case.model(), case.theta, continuous=True)
    assert_allclose(case.evolved(case.theta, rho, 0, 2, lambda *_: 0), rho, atol=1e-9)


def test_fixing_all_that_a_function_reads_leaves_a_function_of_time():
    model = lindblad(
        lambda a: lambda t: a * t * X, [lambda g: g * LOWER], 0.1, parameters=("a", "g")
    )
    assert_allclose(model.fix(a=2).lindblad(1.0, 0.5)[0], X)


def test_a_sequence_shares_names_and_keeps_each_model_s_clock_and_start():
    drive = lindblad(lambda omega: [(omega * X, np.sin)], [LOWER], 0.1, parameters="omega")
    drive = drive.with_initial(lambda omega: [np.cos(omega), np.sin(omega)])
    free = lindblad(
        lambda delta, omega: delta * N + omega * Y, None, 0.1, parameters=("delta", "omega")
    )
    inner = mf.Model.sequence([(free, 3), lambda phi: expm(1j * phi * N)], parameters="phi")
    model = mf.Model.sequence([(drive, 5), inner, (drive, 5)], repeat=True)
    assert (model.parameters, model.period) == (("omega", "phi", "delta"), pytest.approx(1.3))
    theta = np.array([0.7, 0.2, 1.5])
    assert_allclose(model.initial_at(theta), [np.cos(0.7), np.sin(0.7)])
    assert_allclose(model.kraus(theta, 9 + 2), drive.kraus(0.7, 2))
    assert_allclose(model.kraus(theta, 8), [expm(0.2j * N), 0 * N])
    assert_allclose(model.lindblad(theta, 1.3 + 0.8 + 0.25)[0], 0.7 * np.sin(0.25) * X, atol=1e-12)
    expected = gradient(lambda x: model.kraus(x, np.arange(14)), theta, 1e-5)
    assert_allclose(model.derivative(theta, np.arange(14)), expected, atol=1e-9)
    held = model.fix(omega=0.7).rename(phi="turn")
    assert_allclose(
        held.derivative({"turn": 0.2, "delta": 1.5}, np.arange(14)), expected[1:], atol=1e-9
    )
    assert_allclose(held.initial, model.initial_at(theta))


def clicks(model, duration=1.0):
    return mf.log_likelihood(model, mf.Clicks([0.1], duration=duration), 0.5)


ATOM = lindblad(X, [LOWER], 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lindblad([(X, np.ones(5))], None), "does not say when"),
        (lambda: lindblad([(X, ([0, 1, 2], [1, 2, 3]))], None), "one edge more"),
        (lambda: lindblad([(X, ([0, 2, 1], [1, 2]))], None), "in order"),
        (lambda: lindblad([(X, lambda t, w: t)], None), "more than the time"),
        (lambda: lindblad([X, (np.eye(3), np.sin)], None), "one size"),
        (lambda: lindblad([(lambda w: w * X, np.sin)], None), "in place of an operator"),
        (lambda: lindblad(lambda w, t: w * t * X, None), "function of the time"),
        (lambda: lindblad([(X, np.sin)], None, period=0), "period"),
        (lambda: lindblad([(X, np.sin)], None, breaks=[np.nan]), "breaks"),
        (lambda: lindblad(dq.pwc([0, 1], [[1], [2]], dq.sigmax()), None), "batch"),
        (lambda: clicks(lindblad(X, [LOWER, lambda t: t])), r"\[\(L, f\)\]"),
        (lambda: clicks(lindblad([(LOWER, np.sin)], [LOWER])), "not Hermitian"),
        (lambda: clicks(lindblad([(X, lambda t: np.sqrt(0.5 - t))], [LOWER])), "NaN.*time"),
        (lambda: clicks(lindblad([(1e9 * X, np.sin)], [LOWER])), "same units"),
        (lambda: lindblad([(X, np.sin)], [LOWER], 0.1).kraus(0), "changes in time.*step="),
        (lambda: mf.stationary_state(lindblad([(X, np.sin)], [LOWER]), 0), "does not repeat"),
        (lambda: lindblad([N, (X, lambda t: t * N)], None), "not a number"),
        (lambda: mf.simulate(mf.Model.sequence([X, ATOM]), 0, mf.Counting(), 1), "take no time"),
        (lambda: mf.Model.sequence([]), "one or more"),
        (lambda: mf.Model.sequence([(ATOM, 1.5)]), r"steps of models\[0\]"),
        (lambda: mf.Model.sequence([ATOM, 2 * X]), r"models\[1\] is not trace-preserving"),
        (lambda: mf.Model.sequence([ATOM, np.eye(3)]).dims, r"models\[1\] has 3"),
        (lambda: mf.Model.sequence([ATOM.with_dt(None)]), "no dt"),
        (lambda: mf.Model.sequence([ATOM, ATOM.with_dark_counts(1)]), "same in all"),
        (lambda: mf.qfi(mf.Model.sequence([X, ATOM]), 0.5, 3), "ends after 2"),
        (lambda: clicks(mf.Model.sequence([X, ATOM])), "ends at 0.5"),
        (lambda: clicks(mf.Model.sequence([mf.models.decay_qubit(), (ATOM, 2)])), "that emits"),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_noise_in_a_function_of_time_is_reported():
    model = lindblad([(X, lambda t: np.sin(np.float32(t)))], [LOWER])
    with pytest.warns(UserWarning, match="rough at about"):
        found = clicks(model)
    assert found == pytest.approx(clicks(lindblad([(X, np.sin)], [LOWER])), abs=1e-5)


def test_a_count_of_steps_that_looks_like_a_duration_is_questioned():
    free = lindblad(lambda w: w * N, None, 0.01)
    with pytest.warns(UserWarning, match=r"models\[1\] takes 3 steps, which last 0.03"):
        assert mf.Model.sequence([X, (free, 3.0)], repeat=True).period == pytest.approx(0.03)
    assert mf.Model.sequence([X, (free, 300)], repeat=True).period == pytest.approx(3)


def test_the_advice_on_a_coarse_sequence_points_to_its_models():
    coarse = lindblad(lambda w: 2 * X + w * N, [LOWER], 4.0)
    with pytest.warns(mf.StepWarning, match="in the models of the sequence, try dt"):
        mf.qfi(mf.Model.sequence([X, (coarse, 10)]), 1.0, 11)
