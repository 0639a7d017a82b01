import pickle

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps.bracket import search, solver
from tests.dense import random_state, random_tangent
from tests.mps.bracket.mixed import assert_brackets, of_model, random_model

QUBIT = mf.models.decay_qubit()
OPEN = "the bracket .* has not closed"


def atom(eta, dt=0.1):
    return mf.models.driven_atom("omega", dt=dt).with_efficiency(eta)


def random_case(seed):
    """The first 15 have each size with each kind of start. The rest are a step shorter."""
    rng = np.random.default_rng(seed)
    d, k, n = [(3, 2, 5), (2, 3, 3), (4, 2, 4), (4, 3, 3), (3, 2, 4)][seed % 5]
    n -= seed >= 15
    model = random_model(d, k, seed, hidden=int(rng.integers(2)), rank=[None, None, 2][seed % 3])
    return model.with_efficiency(rng.uniform(0.05, 0.99, k - 1)), 0.0, n, bool(rng.integers(2))


@pytest.mark.filterwarnings(f"ignore:{OPEN}")
@pytest.mark.parametrize("seed", range(120))
def test_the_solver_brackets_random_lossy_chains(seed, variational):
    model, theta, n, output_only = case = random_case(seed)
    max_bond = 3 if seed % 4 == 3 else 64
    bracket = mf.qfi_bracket(model, theta, n, output_only=output_only, max_bond=max_bond)
    assert_brackets(bracket, *of_model(*case))
    assert 1 < bracket.bond <= max_bond
    assert bracket.converged == (bracket.upper <= 1.02 * bracket.lower)
    assert bracket.converged or max_bond == 3
    assert 0 < bracket.lower <= bracket.upper <= mf.qfi_bound(model, theta, n)


@pytest.mark.parametrize("seed", range(10))
def test_small_chains_are_exact(seed):
    model, theta, n, output_only = case = random_case(seed)
    bracket = mf.qfi_bracket(model, theta, n, output_only=output_only)
    assert_brackets(bracket, *of_model(*case))
    assert (bracket.bond, bracket.converged) == (0, True)
    assert bracket.upper == pytest.approx(bracket.lower, rel=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_a_tight_bracket_is_still_true(seed, variational):
    model = random_model(2, 3, seed).with_efficiency(0.6)
    bracket = mf.qfi_bracket(model, 0, 3, output_only=True, rtol=1e-4)
    assert_brackets(bracket, *of_model(model, 0, 3, True))
    assert bracket.bond


HARD = {
    "nearly blind": (atom(0.01, 0.2), 2.0),
    "nearly perfect": (atom(0.999), 2.0),
    "small steps": (atom(0.5, 0.01).with_initial([0.6, 0.8j]), 2.0),
    "dark": (QUBIT.with_efficiency(0.5), 0.0),
    "nearly dark": (QUBIT.with_efficiency(0.5), 0.05),
    "going dark": (QUBIT.with_efficiency(0.5).with_initial([0, 1]), 0.0),
}


@pytest.mark.filterwarnings(f"ignore:{OPEN}")
@pytest.mark.parametrize("output_only", [False, True])
@pytest.mark.parametrize("name", HARD)
def test_hard_models(name, output_only, method):
    model, theta = HARD[name]
    bracket = mf.qfi_bracket(model, theta, 6, output_only=output_only)
    assert_brackets(bracket, *of_model(model, theta, 6, output_only))
    # Past a dark state no h reaches the events that have probability zero.
    assert bracket.converged or (name, method) == ("going dark", "variational")


def test_long_hard_chains_close():
    for model, theta, n in [(atom(0.999), 2, 40), (atom(0.5, 0.01), 2, 100), (QUBIT, 1e-4, 30)]:
        model = model.with_efficiency(0.5) if model.is_ideal else model
        bracket = mf.qfi_bracket(model, theta, n, output_only=True)
        assert bracket.bond
        assert 0 < bracket.lower <= bracket.upper <= 1.02 * bracket.lower


def test_near_a_dark_state_rare_events_count(monkeypatch):
    model = QUBIT.with_efficiency(0.5)
    at, near = (mf.qfi_bracket(model, theta, 8) for theta in (0, 1e-4))
    monkeypatch.setattr(search, "DENSE_WORK", 0)
    bracket = mf.qfi_bracket(model, 1e-4, 8)
    assert at.upper < 0.9 * bracket.lower
    assert bracket.lower <= near.upper
    assert near.lower <= bracket.upper


def test_a_chain_that_goes_dark_is_exact_at_any_length():
    model, theta = HARD["going dark"]
    bracket = mf.qfi_bracket(model, theta, 200)
    assert (bracket.bond, bracket.converged) == (0, True)


def memoryless(eta):
    """Each unit is (|0⟩ + exp(iθ)|1⟩)/√2, whose QFI after loss is η."""
    model = mf.Model.from_kraus(lambda t: np.array([1, np.exp(1j * t)])[:, None, None] / 2**0.5)
    return model.with_efficiency(eta)


def test_a_long_chain_neither_overflows_nor_loses_digits():
    bracket = mf.qfi_bracket(memoryless(0.3), 0.4, 1200, rtol=1e-4, progress=False)
    assert bracket.lower <= 0.3 * 1200 <= bracket.upper


def test_a_chain_that_is_not_ergodic():
    """The system is a coin, which sets the speed of every unit's phase to 1 or to 3."""

    def kraus(t):
        return np.array([np.eye(2), np.diag(np.exp([1j * t, 3j * t]))]) / 2**0.5

    model = mf.Model.from_kraus(kraus, initial=np.diag([0.25, 0.75])).with_efficiency(0.6)
    bracket = mf.qfi_bracket(model, 0.3, 40, rtol=1e-3)
    assert bracket.lower <= 40 * 0.6 * (0.25 + 0.75 * 9) <= bracket.upper
    with pytest.raises(ValueError, match="stationary"):
        mf.qfi_bracket(model, 0.3)


@pytest.mark.parametrize("output_only", [False, True])
@pytest.mark.parametrize("rank", [None, 2])
def test_an_ideal_model_gives_its_qfi(output_only, rank):
    model = random_model(2, 3, 5, rank=rank).with_efficiency(1)
    short, long = (mf.qfi_bracket(model, 0, n, output_only=output_only) for n in (4, 10**9))
    assert_brackets(short, *of_model(model, 0, 4, output_only))
    assert long.lower == long.upper == mf.qfi(model, 0, 10**9, output_only=output_only)
    with pytest.raises(MemoryError, match="the operator for n = 1,000,000,000"):
        _ = long.operator


def test_a_blind_detector_leaves_only_the_system():
    model = random_model(3, 2, 1).with_efficiency(0)
    assert_brackets(mf.qfi_bracket(model, 0, 5), *of_model(model, 0, 5, False))
    for bracket in (mf.qfi_bracket(model, 0, 300, output_only=True), mf.qfi_bracket(model, 0)):
        assert (bracket.lower, bracket.upper, bracket.converged) == (0, 0, True)


@pytest.mark.parametrize("drift", [0, 3])
def test_a_parameter_that_only_turns_the_phase(drift):
    K = random_tangent(2, 3, 0)[0]
    model = mf.Model.from_kraus(
        lambda t: np.exp(1j * drift * t) * K, derivative=lambda t: 1j * drift * K
    )
    bracket = mf.qfi_bracket(model.with_efficiency(0.5), 0, 30)
    assert (bracket.lower, bracket.upper, bracket.converged) == (0, 0, True)


def test_a_parameter_that_only_the_hidden_channel_sees():
    K = random_tangent(2, 3, 0)[0]
    model = mf.Model.from_kraus(lambda t: K[:2], unobserved=lambda t: np.exp(1j * t) * K[2:])
    bracket = mf.qfi_bracket(model, 0.1, 20)
    assert (bracket.lower, bracket.converged) == (0, True)
    assert 0 < bracket.upper < 1e-9 * mf.qfi_bound(model, 0.1, 20)


def test_no_steps():
    assert mf.qfi_bracket(atom(0.5), 2, 0).upper == 0
    with pytest.raises(ValueError, match="no operator"):
        _ = mf.qfi_bracket(atom(0.5), 2, 0, output_only=True).operator


@pytest.mark.parametrize(("scale", "drift"), [(1e9, 0), (1e-9, 0), (1, 1e7)])
def test_units_and_drift_do_not_matter(scale, drift, method):
    plain = random_model(2, 3, 2).with_efficiency(0.7)
    exact = assert_brackets(mf.qfi_bracket(plain, 0, 4), *of_model(plain, 0, 4, False))
    model = random_model(2, 3, 2, scale=scale, drift=drift).with_efficiency(0.7)
    bracket = mf.qfi_bracket(model, 0, 4)
    assert bracket.lower <= exact * scale**2 <= bracket.upper <= 1.02 * bracket.lower


def test_a_mixed_input():
    def unitary(t):
        rates, U = np.linalg.eigh(random_state(6, 3, rank=6))
        return (U * np.exp(9j * t * rates)) @ U.conj().T

    model = mf.Model.from_unitary(unitary, (3, 2), input_state=np.diag([0.8, 0.2]))
    assert_brackets(mf.qfi_bracket(model, 0.7, 4), *of_model(model, 0.7, 4, False))


def test_a_result_repeats_and_pickles():
    first, second = (mf.qfi_bracket(atom(0.5), 2, 20) for _ in range(2))
    assert first == second == pickle.loads(pickle.dumps(first))
    assert first.operator.L == 21


@pytest.mark.parametrize(("limit", "value"), [("max_bond", 2), ("budget", 0.1), ("budget", 1e-6)])
def test_a_bracket_that_stays_open_warns_and_holds(limit, value):
    closed = mf.qfi_bracket(atom(0.5), 2, 20)
    with pytest.warns(RuntimeWarning, match=f"{OPEN}.* Raise {limit}") as caught:
        bracket = mf.qfi_bracket(atom(0.5), 2, 20, rtol=1e-4, **{limit: value})
    assert caught[0].filename == __file__
    assert not bracket.converged
    assert "not converged" in repr(bracket)
    assert 0 <= bracket.lower <= closed.upper
    assert closed.lower <= bracket.upper <= mf.qfi_bound(atom(0.5), 2, 20)


@pytest.mark.parametrize("factor", [1.5, 1e200, np.nan])
def test_a_solver_that_goes_wrong_gives_no_false_bound(factor, variational, monkeypatch):
    honest = solver.Solver.operator
    monkeypatch.setattr(solver.Solver, "operator", lambda self: [factor * W for W in honest(self)])
    with pytest.warns(RuntimeWarning, match=OPEN):
        bracket = mf.qfi_bracket(QUBIT.with_efficiency(0.5), 0.2, 8, output_only=True)
    assert 0 <= bracket.lower < 42.522953812 < bracket.upper < 97


def test_a_solver_that_breaks_down_keeps_its_last_operator(monkeypatch):
    honest, calls = solver.Solver.sweep, iter(range(99))

    def sweep(self, bond):
        for site, _ in enumerate(honest(self, bond)):
            if site == 5 and next(calls) >= 2:
                raise np.linalg.LinAlgError
            yield

    closed = mf.qfi_bracket(atom(0.5), 2, 20, rtol=1e-3)
    monkeypatch.setattr(solver.Solver, "sweep", sweep)
    with pytest.warns(RuntimeWarning, match=OPEN):
        bracket = mf.qfi_bracket(atom(0.5), 2, 20, rtol=1e-6)
    assert 0.9 * closed.lower < bracket.lower <= closed.upper
    assert closed.lower <= bracket.upper < 1.1 * closed.upper


def test_the_rate_of_independent_units():
    bracket = mf.qfi_bracket(memoryless(0.3), 0.4)
    assert bracket.lower <= 0.3 <= bracket.upper <= 1.02 * bracket.lower
    assert (bracket.rigorous, bracket.per_step) == (False, True)
    assert "estimated" in repr(bracket)
    with pytest.raises(ValueError, match="no operator"):
        _ = bracket.operator


def test_the_rate_tends_to_that_of_the_ideal_model():
    model = random_model(2, 2, 3)
    rate, ideal = mf.qfi_rate(model, 0), mf.qfi_bracket(model, 0)
    assert (ideal.lower, ideal.upper, ideal.rigorous) == (rate, rate, True)
    bracket = mf.qfi_bracket(model.with_efficiency(1 - 1e-6), 0, rtol=0.002)
    assert 0.99 * rate < bracket.lower <= bracket.upper <= rate * (1 + 1e-12)


def test_the_rate_of_a_periodic_chain():
    """A clock of three levels emits the unit of `memoryless` at every third step."""

    def kraus(t):
        shift = np.roll(np.eye(3), 1, axis=0)
        return [shift * [0.5**0.5, 1, 1], shift * [np.exp(1j * t) * 0.5**0.5, 0, 0]]

    bracket = mf.qfi_bracket(mf.Model.from_kraus(kraus).with_efficiency(0.6), 0.2)
    assert bracket.lower == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"model": 3}, TypeError, "model must be a Model"),
        ({"theta": [1, 2]}, ValueError, "theta must be a single number"),
        ({"n": -1}, ValueError, "n must be at least 0"),
        ({"n": [1, 2]}, TypeError, "n must be a whole number"),
        ({"n": 10**7}, MemoryError, "n = 10,000,000 steps .* needs a budget of"),
        ({"output_only": "yes"}, TypeError, "output_only must be True or False"),
        ({"rtol": 0}, ValueError, "rtol must lie between 0 and 1"),
        ({"rtol": np.nan}, ValueError, "rtol must be finite"),
        ({"max_bond": 0}, ValueError, "max_bond must be at least 1"),
        ({"budget": -1}, ValueError, "budget must be positive"),
        ({"model": atom(0.5, 1e-5), "n": None}, MemoryError, "16 relaxation times"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        mf.qfi_bracket(**{"model": atom(0.5), "theta": 2, "n": 5} | arguments)


@pytest.mark.parametrize("n", [1000, None])
def test_a_large_system_is_refused(n):
    with pytest.raises(MemoryError, match="dimension 100 is too large"):
        mf.qfi_bracket(random_model(100, 2, 0).with_efficiency(0.5), 0, n)
