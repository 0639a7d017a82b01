"""Long runs, whose operators are grown from those of a short one."""

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.mps.bracket import growth, models, search, solver
from tests.mps.bracket.mixed import assert_brackets, of_model, random_model

ATOM = mf.models.driven_atom("omega", dt=0.2).with_efficiency(0.5)


@pytest.fixture
def grown(monkeypatch):
    """List what each growth gave."""
    found, grow = [], search._grown
    monkeypatch.setattr(search, "_grown", lambda *x: found.append(grow(*x)) or found[-1])
    return found


@pytest.mark.filterwarnings("ignore:the bracket .* has not closed")
def test_grown_operators_prove_bounds_on_the_dense_qfi(variational, grown, monkeypatch):
    monkeypatch.setattr(models, "_SHORTEST", 2)
    monkeypatch.setattr(models, "_settling", lambda K: (1, 2))
    monkeypatch.setattr(search, "_better", lambda grown, swept: grown)
    model = random_model(3, 2, 4, hidden=1, rank=2).with_efficiency(0.7)
    bracket = mf.qfi_bracket(model, 0, 10, output_only=True, max_bond=12)
    assert_brackets(bracket, *of_model(model, 0, 10, True))
    assert grown[0].lower > 0
    assert grown[0].upper < 1


@pytest.mark.parametrize("model", [ATOM, random_model(2, 3, 1).with_efficiency(0.8)])
def test_both_sides_of_the_switch_agree_with_sweeps(model, grown, monkeypatch):
    theta, options = 2.0 * (model is ATOM), {"rtol": 0.05, "progress": False}
    below = mf.qfi_bracket(model, theta, 195, **options)
    assert not grown
    above = mf.qfi_bracket(model, theta, 196, **options)
    assert grown[0].upper <= 1.05 * grown[0].lower
    monkeypatch.setattr(models, "_LARGEST", 0)
    swept = mf.qfi_bracket(model, theta, 196, **options)
    assert len(grown) == 1
    assert max(below.lower, above.lower, swept.lower) < min(above.upper, swept.upper)
    assert above.lower < below.upper * 196 / 194


def test_the_bond_does_not_grow_and_each_new_site_is_solved_once(monkeypatch):
    counts, solve = [], solver.solved

    def counted(*given):
        counts[-1] += 1
        return solve(*given)

    for module in (solver, growth):
        monkeypatch.setattr(module, "solved", counted)
    brackets = []
    for n in (200, 2000):
        counts.append(0)
        brackets.append(mf.qfi_bracket(ATOM, 2.0, n, rtol=0.05, progress=False))
    assert all(bracket.converged for bracket in brackets)
    assert brackets[0].bond == brackets[1].bond
    assert counts[1] - counts[0] == 2 * 1800  # one for each bound


def test_independent_units_against_a_closed_form(grown):
    model = mf.Model.from_kraus(
        lambda t: np.array([0.6, 0.8 * np.exp(1j * t)])[:, None, None]
    ).with_efficiency(0.3)
    bracket = mf.qfi_bracket(model, 0.4, 500, rtol=1e-4, progress=False)
    assert grown[0].lower > 0
    assert bracket.lower <= 500 * 4 * 0.3 * 0.48**2 <= bracket.upper <= 1.0001 * bracket.lower


@pytest.mark.parametrize("fault", [lambda: np.linalg.inv([[0.0]]), lambda: np.exp(1e3)])
def test_a_growth_that_breaks_down_leaves_the_run_to_sweeps(fault, grown, monkeypatch):
    monkeypatch.setattr(growth, "solved", lambda *_: fault())
    assert mf.qfi_bracket(ATOM, 2.0, 200, rtol=0.05, progress=False).converged
    assert grown == [None]


def test_a_periodic_chain_is_not_grown(grown):
    def kraus(t):
        return np.array([[[0, 1], [0.6, 0]], [[0, 0], [0.8 * np.exp(1j * t), 0]]])

    model = mf.Model.from_kraus(kraus, initial=[1, 0]).with_efficiency(0.3)
    bracket = mf.qfi_bracket(model, 0.4, 200, output_only=True, progress=False)
    assert not grown
    assert bracket.lower <= 100 * 4 * 0.3 * 0.48**2 <= bracket.upper


def test_a_chain_that_goes_dark_is_not_grown(grown):
    def kraus(t):
        K = np.zeros((3, 2, 2, 2))
        K[0, :, 0, 0] = 0.9**0.5 * np.array([np.cos(t), np.sin(t)])
        K[1, 0, 1, 0], K[2, 0, 1, 1] = 0.1**0.5, 1
        return K

    short, long = (mf.qfi_bracket(mf.Model.from_kraus(kraus), 0.3, n) for n in (150, 300))
    assert not grown
    assert max(short.lower, long.lower) < min(short.upper, long.upper)
