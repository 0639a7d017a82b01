"""Parameters by name. Each named model is compared with the same one written by hand."""

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import mpsfilter as mf

RNG = np.random.default_rng(0)
A, B, L1, L2 = RNG.normal(size=(4, 3, 3, 2)) @ [1, 1j]
A, B = A + A.conj().T, B + B.conj().T
G, J = RNG.normal(size=(2, 12, 12, 2)) @ [1, 1j]
G, J = G + G.conj().T, J + J.conj().T
THETA, NAMED = np.array([0.7, -0.4, 0.3]), {"rate": 0.3, "a": 0.7, "b": -0.4}


def named(**options):
    jumps = [lambda rate: rate**0.5 * L1, L2 / 3]
    return mf.Model.from_lindblad(
        lambda b, a: a * A + b * B, jumps, 1e-3, parameters=("a", "b", "rate"), **options
    )


def by_hand(whole):
    """Return the same model for another θ, which ``whole`` takes to (a, b, rate)."""
    jumps = [lambda t: whole(t)[2] ** 0.5 * L1, L2 / 3]
    return mf.Model.from_lindblad(lambda t: whole(t)[0] * A + whole(t)[1] * B, jumps, 1e-3)


def same(one, theta, other, other_theta):
    for method in ("branches", "branch_derivative"):
        found, expected = getattr(one, method)(theta), getattr(other, method)(other_theta)
        np.testing.assert_allclose(found, expected, atol=1e-11)


def test_functions_get_their_names_from_a_vector_or_a_dictionary():
    plain = by_hand(np.asarray)
    assert (named().parameters, plain.parameters) == (("a", "b", "rate"), ())
    same(named(), THETA, plain, THETA)
    same(named(), NAMED, plain, THETA)
    whole = mf.Model.from_lindblad(
        lambda t: t[0] * A + t[1] * B,
        lambda rate, scale=3: [rate**0.5 * L1, L2 / scale],
        1e-3,
        parameters=["a", "b", "rate"],
    )
    same(whole, NAMED, plain, THETA)
    same(whole.fix(a=0.7), [-0.4, 0.3], by_hand(lambda t: [0.7, *t]), THETA[1:])


def test_fix_rename_and_along():
    one = named().fix(a=0.7).rename(b="rate", rate="b").fix(b=0.3)
    assert one.parameters == ("rate",)
    same(one, {"rate": -0.4}, by_hand(lambda t: [0.7, t, 0.3]), -0.4)
    same(named().fix(**NAMED), {}, by_hand(lambda t: THETA), 0.0)
    line = named().along(NAMED, {"b": 2})
    assert line.parameters == ()
    same(line, 0.1, by_hand(lambda t: np.add(THETA, [0, 2 * t, 0])), 0.1)


def test_nothing_is_differentiated_along_a_fixed_parameter():
    """The root of the rate has no slope at 0."""
    same(named().fix(rate=0), THETA[:2], by_hand(lambda t: [*t, 0]), THETA[:2])


def test_fix_keeps_what_was_done_before():
    def dressed(model):
        model = model.with_dt(0.002).with_initial(lambda a: [np.cos(a), np.sin(a), 0])
        return model.with_efficiency(lambda rate: rate + 0.5)

    hidden = named(unobserved=[lambda rate: rate * A])
    for before in (dressed(hidden), dressed(hidden).ideal):
        after = before.fix(a=0.7, rate=0.3)
        np.testing.assert_allclose(after.branches(-0.4), before.branches(THETA), atol=1e-14)
        np.testing.assert_allclose(after.initial, before.initial_at(THETA))
        assert (after.dt, after.is_ideal) == (0.002, before.is_ideal)
    assert after.parameters == ("b",)
    assert dressed(hidden).fix(rate=0.3).detector[0, 1, 1] == pytest.approx(0.8**0.5)


def test_a_later_function_may_ask_for_what_is_fixed():
    model = named().fix(a=0.7, rate=0.3).with_efficiency(lambda rate: 2 * rate)
    assert model.detector[0, 1, 1] == pytest.approx(0.6**0.5)


def test_a_constant_is_copied_at_once():
    jump = L1.copy()
    model = mf.Model.from_lindblad(lambda a, b: a * A + b * B, [jump], parameters=("a", "b"))
    jump[:] = 0
    np.testing.assert_array_equal(model.fix(a=1).lindblad(0.5)[1], [L1])


def test_names_for_the_detectors():
    model = named().with_efficiency(["eta", 0.5]).with_dark_counts(["dark", "rate"])
    assert model.parameters == ("a", "b", "rate", "eta", "dark")
    plain = by_hand(np.asarray).with_efficiency([0.8, 0.5]).with_dark_counts([0.1, 0.3])
    clicks = mf.Clicks([0.3, 0.9, 1.4], channels=[0, 1, 0], duration=2)
    expected = mf.Likelihood(plain, clicks)(THETA)
    assert mf.Likelihood(model, clicks)(NAMED | {"dark": 0.1, "eta": 0.8}) == pytest.approx(
        expected
    )
    assert mf.Likelihood(model.fix(eta=0.8, dark=0.1), clicks)(THETA) == pytest.approx(expected)
    assert model.with_efficiency(0.9).parameters == ("a", "b", "rate", "dark")
    assert named().with_efficiency("eta").fix(eta=1).is_ideal
    assert named().with_gain("gain", "zero").ideal.parameters[3:] == ("gain", "zero")


def test_a_constant_model_gets_its_first_name_from_its_detector():
    model = mf.Model.from_lindblad(np.zeros((2, 2)), [qutip.destroy(2)]).with_dark_counts("rate")
    like = mf.Likelihood(model, mf.Clicks([1.0, 2.5, 4.0], duration=5))
    assert like({"rate": 2}) == pytest.approx(3 * np.log(2) - 10)


@pytest.mark.parametrize("kind", ["kraus", "unitary"])
def test_the_users_derivative_loses_the_rows_of_what_is_fixed(kind):
    def unitary(x, y):
        return expm(-1j * x * G) @ expm(-1j * y * J)

    def slopes(x, y):
        return np.array([-1j * G @ unitary(x, y), -1j * unitary(x, y) @ J])

    def cut(matrices):
        return np.moveaxis(matrices.reshape(*matrices.shape[:-2], 3, 4, 3, 4)[..., 0], -2, -3)

    if kind == "unitary":
        model = mf.Model.from_unitary(unitary, (3, 4), derivative=slopes, parameters=("x", "y"))
    else:
        model = mf.Model.from_kraus(
            lambda t: cut(unitary(*t)), derivative=lambda t: cut(slopes(*t)), parameters=("x", "y")
        )
    expected = cut(slopes(0.2, 0.5))
    np.testing.assert_allclose(model.fix(x=0.2).derivative(0.5), expected[1], atol=1e-12)
    found = model.fix(y=0.5).with_efficiency("eta").derivative({"eta": 0.5, "x": 0.2})
    np.testing.assert_allclose(found, [expected[0], 0 * expected[0]], atol=1e-12)


def test_a_domain_by_name():
    model = named(domain={"rate": (0, 1)})
    for outside in (lambda: model.kraus([0, 0, 2]), lambda: model.fix(a=0, b=0).kraus(2)):
        with pytest.raises(ValueError, match="outside the model's domain"):
            outside()
    with pytest.raises(ValueError, match=r"rate = 2 is outside its domain, \[0, 1\]"):
        model.fix(rate=2)


def test_ready_made_models_have_names():
    for model in (mf.models.decay_qubit(), mf.models.random(), mf.models.atom_maser()):
        assert model.with_efficiency("eta").parameters == ("theta", "eta")
    atom = mf.models.driven_atom(("gamma", "omega"), delta=1)
    assert atom.parameters == ("gamma", "omega")
    same(atom.fix(gamma=2), 3.0, mf.models.driven_atom(delta=1, gamma=2), 3.0)


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
def test_a_dictionary_is_taken_wherever_theta_is():
    one, atom = mf.models.random(3, 4).rename(theta="x"), mf.models.driven_atom(("omega", "delta"))
    records = mf.simulate(one, 0.3, mf.Fixed(np.eye(4)), 5, seed=1)
    for call in [
        lambda t: mf.qfi(one, t, 5),
        lambda t: mf.qfi_rate(one, t),
        lambda t: mf.qfi_bound(one, t),
        lambda t: mf.qfi_bracket(one.with_efficiency(0.9), t, 1, progress=False).upper,
        lambda t: mf.output_mps(one, t, 3).qfi(),
        lambda t: mf.TangentMPS.from_models([one, one], t).qfi(),
        lambda t: mf.stationary_state(one, t),
        lambda t: mf.Absorber(one, t).unitary,
        lambda t: mf.MeasurementFilter(one, t).basis,
        lambda t: mf.cfi(one, t, mf.Adaptive(t), 5).value,
        lambda t: mf.simulate(one, t, mf.Fixed(np.eye(4), absorber_at=t), 5, seed=1).outcomes,
        lambda t: mf.log_likelihood(one, records, t),
        lambda t: mf.conditional_states(one, records, t),
    ]:
        np.testing.assert_array_equal(call({"x": 0.3}), call(0.3))

    def results(theta, weights, bounds):
        strategy = mf.TwoStage(mf.Lookahead(theta, weights=weights), 0.5, bounds, lambda _: first)
        first, limit = mf.Lookahead(theta), mf.qfi_matrix(atom, theta)
        records = mf.simulate(atom, theta, strategy, 100, seed=1)
        return (
            limit.matrix,
            limit.holevo(weights),
            records.vectors,
            mf.Experiment(atom, first).basis,
        )

    named = results({"delta": 1, "omega": 2}, {"omega": 1}, {"delta": (0, 2), "omega": (1, 3)})
    for found, expected in zip(named, results([2, 1], [1, 0], [(1, 3), (0, 2)]), strict=True):
        np.testing.assert_array_equal(found, expected)
    limit = mf.qfi_matrix(atom, [2, 1])
    np.testing.assert_array_equal(limit.best_direction("delta"), limit.best_direction(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: named().kraus({"a": 1, "b": 1, "c": 1}), "'c'.* lacks: .* are a, b, rate"),
        (lambda: named().kraus({"a": 1, "b": 1}), "theta lacks rate"),
        (lambda: named().kraus([1, 1]), "vector of 3 parameters, for a, b, rate"),
        (lambda: named().fix(c=1), "fix names 'c'.* a, b, rate"),
        (lambda: named().rename(c="d"), "rename names 'c'.* a, b, rate"),
        (lambda: named().rename(a="b"), "must be different"),
        (lambda: named(domain={"c": (0, 1)}), "domain names 'c'"),
        (lambda: named(domain=[(0, 1)] * 2), "one for each of a, b, rate"),
        (lambda: named().with_initial(lambda a, c: [1, 0, 0]), "initial takes 'c'.* a, b, rate"),
        (lambda: by_hand(np.asarray).kraus(NAMED), "has no parameters="),
        (lambda: by_hand(np.asarray).fix(a=1), "has no parameters="),
        (lambda: by_hand(np.asarray).with_efficiency("eta"), "'eta'.* have no names"),
        (lambda: mf.simulate(mf.models.random(), 0, mf.Adaptive({"x": 0}), 1), "'x'.* are theta"),
    ],
)
def test_a_wrong_name_is_an_error_that_lists_the_right_ones(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_misspelt_argument_gets_a_warning_and_a_name_for_the_whole_does_not():
    lower = np.array([[0, 1], [0, 0]])

    def make(jump):
        return mf.Model.from_lindblad(lower + lower.T, [jump], parameters=("gamma", "eta"))

    with pytest.warns(UserWarning, match="'gama', which is no parameter.*Call it gamma"):
        make(lambda gama: np.sqrt(gama) * lower)
    for jump in (lambda theta: theta[0] * lower, lambda p: p[0] * lower):
        assert make(jump).lindblad([2, 1])[1][0, 0, 1] == 2


@pytest.mark.filterwarnings("ignore::mpsfilter.StepWarning")
def test_an_absorber_is_not_foreign_to_its_model_with_one_more_parameter():
    atom = mf.models.driven_atom()
    records = mf.simulate(atom, 2.0, mf.Adaptive(1.9), 200, seed=1)
    value = mf.log_likelihood(atom.with_efficiency("eta"), records, {"omega": 2, "eta": 1})
    assert value == pytest.approx(mf.log_likelihood(atom, records, 2.0))
