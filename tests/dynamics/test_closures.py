"""Models that are made in a loop."""

import numpy as np
import pytest

import mpsfilter as mf

LOWER = np.eye(2, k=1)
X, SCALES = LOWER + LOWER.T, (1.0, 2.0, 3.0)
LATE = "reads scale, which has changed"


def drive(model):
    return model.lindblad(1.0)[0][0, 1].real


def test_functions_that_share_a_loop_variable_get_a_warning():
    models = [mf.Model.from_lindblad(lambda t: scale * t * X, [LOWER]) for scale in SCALES]  # noqa: B023
    with pytest.warns(UserWarning, match=LATE):
        assert drive(models[0]) == 3
    assert drive(models[2]) == 3
    atom = mf.models.driven_atom()
    lossy = [atom.with_efficiency(lambda t: 1 / scale) for scale in SCALES]  # noqa: B023
    with pytest.warns(UserWarning, match=LATE):
        mf.Likelihood(lossy[1], mf.Clicks([1.0]))(2.0)


def test_a_loop_at_the_top_of_a_notebook():
    names = {"mf": mf, "X": X, "models": []}
    exec("for scale in 1, 2: models.append(mf.Model.from_lindblad(lambda t: scale * X, []))", names)
    with pytest.warns(UserWarning, match=LATE):
        drive(names["models"][0])


def test_sound_loops_get_none():
    def make(scale):
        return mf.Model.from_lindblad(lambda t: scale * t * X, [LOWER])

    bound = [mf.Model.from_lindblad(lambda t, scale=x: scale * t * X, [LOWER]) for x in SCALES]
    for models in (bound, [*map(make, SCALES)]):
        assert tuple(map(drive, models)) == SCALES
    for scale in SCALES:
        model = mf.Model.from_lindblad(lambda t: scale * t * X, [LOWER])  # noqa: B023
        assert drive(model) == scale
    scale = 7  # a constant that is changed on purpose
    assert drive(model) == 7
