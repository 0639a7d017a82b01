import dataclasses
import pickle

import numpy as np
import pytest

import mpsfilter as mf
from tests.plain import strategies

COUNTING = mf.Fixed(np.eye(2))


@pytest.mark.parametrize("strategy", strategies(3).values())
def test_strategies_are_immutable_values(strategy):
    twin = pickle.loads(pickle.dumps(strategy))
    assert (twin, hash(twin)) == (strategy, hash(strategy))
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(strategy, dataclasses.fields(strategy)[0].name, 1)


def test_strategies_are_equal_only_if_all_their_fields_are():
    def made():
        return [
            mf.Fixed(np.eye(2)),
            mf.Fixed(mf.bases.homodyne()),
            mf.Fixed(np.eye(2), absorber_at=0.2),
            mf.Lookahead(0.2),
            mf.Lookahead([0.2]),
            mf.Lookahead(0.2, among=[np.eye(2)]),
            mf.Lookahead([0.2, 1]),
            mf.Lookahead([0.2, 1], weights=[1, 0]),
            mf.Lookahead({"a": 0.2, "b": 1}),
            mf.Lookahead({"b": 0.2, "a": 1}),
            mf.Homodyne(0.2),
            mf.Homodyne([[0.2, 1]]),
            mf.Homodyne([[0.2], [1]]),
        ]

    np.testing.assert_array_equal([[a == b for a in made()] for b in made()], np.eye(13))
    assert len({*made(), *made()}) == 13


def test_a_basis_typed_to_eight_digits_is_made_exact():
    basis = mf.Fixed([[0.70710678, 0.70710678], [0.70710678, -0.70710678]]).basis
    np.testing.assert_allclose(basis, mf.bases.homodyne(), atol=1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Fixed([[1, 1], [0, 1]]), "basis is not orthonormal"),
        (lambda: mf.Fixed([1, 0]), "basis must be a square matrix"),
        (lambda: mf.Fixed([[np.nan, 0], [0, 1]]), "basis must be finite"),
        (lambda: mf.Adaptive(np.nan), "theta0 must be finite"),
        (lambda: mf.Adaptive(0.2, restart=0), "restart must be at least 1"),
        (lambda: mf.Adaptive(0.2, absorber="no"), "absorber must be True or False"),
        (lambda: mf.TwoStage(COUNTING, 1.0, (0, 1)), "fraction must lie"),
        (lambda: mf.TwoStage(COUNTING, 0.2, (1, 0)), "bounds are reversed"),
        (lambda: mf.TwoStage(np.eye(2), 0.2, (0, 1)), "first must be Fixed"),
        (lambda: mf.MultiStage(mf.Adaptive(0, measure_system=True), (0, 1)), "first cannot"),
        (lambda: mf.MultiStage(COUNTING, (0, np.inf)), "bounds must be finite"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
