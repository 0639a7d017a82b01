"""Long runs, whose operators are grown from those of a short one."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps.bracket import growth
from tests.mps.bracket.mixed import assert_brackets, of_model, random_model

ATOM = mf.models.driven_atom("omega", dt=0.2).with_efficiency(0.5)


@pytest.fixture
def seed(monkeypatch):
    """Return a function that sets the length of the run to grow from. With 0, nothing is grown."""
    return lambda steps: monkeypatch.setattr(growth, "seed_steps", lambda K, n: steps)


@pytest.mark.filterwarnings("ignore:the bracket .* has not closed")
def test_grown_operators_prove_bounds_on_the_dense_qfi(variational, seed):
    model, brackets = random_model(3, 2, 4, hidden=1, rank=2).with_efficiency(0.7), []
    for steps in (2, 0):
        seed(steps)
        brackets.append(mf.qfi_bracket(model, 0, 10, output_only=True, max_bond=3))
    grown, swept = brackets
    assert_brackets(grown, *of_model(model, 0, 10, True))
    assert 0 < grown.lower != swept.lower
    assert swept.upper != grown.upper < mf.qfi_bound(model, 0, 10)


@pytest.mark.parametrize(
    ("model", "theta", "shortest", "n"),
    [(ATOM, 2.0, None, 196), (random_model(2, 3, 1).with_efficiency(0.8), 0.0, 17, 55)],
)
def test_both_sides_of_the_switch_agree_with_sweeps(model, theta, shortest, n, seed, monkeypatch):
    """Sweeps of qutrits are costly, so for them the switch is moved to a shorter run."""
    monkeypatch.setattr(growth, "_SHORTEST", shortest or growth._SHORTEST)
    options = {"rtol": 0.05, "progress": False}
    below, above = (mf.qfi_bracket(model, theta, steps, **options) for steps in (n - 1, n))
    seed(0)
    swept = mf.qfi_bracket(model, theta, n, **options)
    assert above.converged
    assert above.lower != swept.lower
    assert max(below.lower, above.lower, swept.lower) < min(above.upper, swept.upper)
    assert above.lower < below.upper * n / (n - 2)


def test_a_long_run_needs_no_larger_bond_and_little_budget():
    options = {"rtol": 0.05, "budget": 10, "progress": False}  # sweeps would need more than 11
    short, long = (mf.qfi_bracket(ATOM, 2.0, n, **options) for n in (200, 2000))
    assert (short.converged, long.converged, short.bond) == (True, True, long.bond)


def test_independent_units_against_a_closed_form():
    model = mf.Model.from_kraus(
        lambda t: np.array([0.6, 0.8 * np.exp(1j * t)])[:, None, None]
    ).with_efficiency(0.3)
    bracket = mf.qfi_bracket(model, 0.4, 500, rtol=1e-4, progress=False)
    assert bracket.lower <= 500 * 4 * 0.3 * 0.48**2 <= bracket.upper <= 1.0001 * bracket.lower


@pytest.mark.parametrize("fault", [lambda: np.linalg.inv([[0.0]]), lambda: np.exp(1e3)])
def test_a_growth_that_breaks_down_leaves_the_run_to_sweeps(fault, monkeypatch):
    met = []
    monkeypatch.setattr(growth, "solved", lambda *_: met.append(fault) or fault())
    assert mf.qfi_bracket(ATOM, 2.0, 200, rtol=0.05, progress=False).converged
    assert met


def test_a_long_periodic_chain_closes():
    def kraus(t):
        return np.array([[[0, 1], [0.6, 0]], [[0, 0], [0.8 * np.exp(1j * t), 0]]])

    model = mf.Model.from_kraus(kraus, initial=[1, 0]).with_efficiency(0.3)
    bracket = mf.qfi_bracket(model, 0.4, 200, output_only=True, progress=False)
    assert bracket.converged
    assert bracket.lower <= 100 * 4 * 0.3 * 0.48**2 <= bracket.upper


def test_a_long_chain_that_goes_dark_closes():
    def kraus(t):
        K = np.zeros((3, 2, 2, 2))
        K[0, :, 0, 0] = 0.9**0.5 * np.array([np.cos(t), np.sin(t)])
        K[1, 0, 1, 0], K[2, 0, 1, 1] = 0.1**0.5, 1
        return K

    short, long = (mf.qfi_bracket(mf.Model.from_kraus(kraus), 0.3, n) for n in (150, 300))
    assert (short.converged, long.converged) == (True, True)
    assert max(short.lower, long.lower) < min(short.upper, long.upper)
