import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.information.step import check_step, check_step_seldom

THETA = np.array([2.0, 1.0, 0.6])


def atom(dt, initial):
    model = mf.models.driven_atom(("omega", "delta", "gamma"), dt=dt).with_initial(initial)
    return model.with_efficiency(lambda t: t[2], lambda t: t[2] ** 2).with_dark_counts(0.1)


@pytest.mark.parametrize("n", [None, 300])
@pytest.mark.parametrize("initial", [None, "stationary", lambda t: np.diag([t[2], 1 - t[2]])])
def test_only_a_coarse_step_warns_whatever_depends_on_theta(initial, n):
    check_step(atom(0.005, initial), THETA, n)
    with pytest.warns(mf.StepWarning, match="too coarse"):
        check_step(atom(0.8, initial), THETA, n)


def test_nearby_vectors_are_checked_once():
    model = atom(0.8, "stationary")
    with pytest.warns(mf.StepWarning):
        check_step_seldom(model, THETA, 300)
    check_step_seldom(model, THETA + 0.01, 300)
    with pytest.warns(mf.StepWarning):
        check_step_seldom(model, THETA + np.array([0, 2, 0]), 300)
