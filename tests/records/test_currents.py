import numpy as np
import pandas as pd
import pytest

import mpsfilter as mf

SIGNAL = np.random.default_rng(1).normal(size=(3, 2, 5))


@pytest.mark.parametrize(
    ("signal", "angles", "shape"),
    [
        (SIGNAL[0, 0], 0.3, (1, 1, 1)),
        (SIGNAL[0, 0], SIGNAL[0, 1], (1, 1, 5)),
        (SIGNAL[:, 0], SIGNAL[:, 1], (3, 1, 5)),
        (SIGNAL[:, 0], SIGNAL[:, 1, :1], (3, 1, 1)),
        (SIGNAL, [0.1, 0.2], (1, 2, 1)),
        (SIGNAL, SIGNAL[0, 0], (1, 1, 5)),
        (SIGNAL, SIGNAL[0], (1, 2, 5)),
        (SIGNAL, SIGNAL, (3, 2, 5)),
    ],
)
def test_angles_find_their_axis(signal, angles, shape):
    currents = mf.Currents(signal, 0.1, angles=angles)
    np.testing.assert_array_equal(currents.angles, np.reshape(angles, shape), strict=True)
    np.testing.assert_array_equal(currents.signal.squeeze(), signal)
    assert not currents.heterodyne
    assert not currents.signal.flags.writeable
    assert not np.shares_memory(currents.signal, SIGNAL)


def test_constant_angles_are_kept_compact():
    assert mf.Currents(SIGNAL, 0.1, angles=np.ones(SIGNAL.shape)).angles.shape == (1, 1, 1)


@pytest.mark.parametrize("signal", [SIGNAL + 2j * SIGNAL, np.stack([SIGNAL, 2 * SIGNAL], axis=2)])
def test_heterodyne_data_become_pairs_of_channels(signal):
    currents = mf.Currents(signal, 0.1, angles=[0.1, 0.2])
    assert currents.heterodyne
    np.testing.assert_array_equal(currents.signal[:, ::2], SIGNAL)
    np.testing.assert_array_equal(currents.signal[:, 1::2], 2 * SIGNAL)
    assert currents.angles.ravel().tolist() == [0.1, 0.1 + np.pi / 2, 0.2, 0.2 + np.pi / 2]
    assert "4, heterodyne" in repr(currents)


def test_selection_takes_the_angles_along():
    part = mf.Currents(SIGNAL, 0.1, angles=SIGNAL / 2)[[2, 0]]
    assert (len(part), part.dt) == (2, 0.1)
    np.testing.assert_array_equal([part.signal, 2 * part.angles], [SIGNAL[[2, 0]]] * 2)


@pytest.mark.parametrize(
    ("signal", "dt", "angles", "message"),
    [
        (
            np.where(SIGNAL[2, 1, 3] == SIGNAL, np.nan, 0),
            1,
            0,
            "bin 3 of run 2 is NaN in channel 1",
        ),
        ([[1, 2], [3]], 1, 0, "run 1 has 1 entries.*list of them to Likelihood"),
        ([], 1, 0, "not be empty"),
        (np.ones((2, 2, 3, 4)), 1, 0, "shape"),
        ([True, False], 1, 0, "must be numbers"),
        (pd.DataFrame({"t": [0, 1], "v": [2, 3]}), 1, 0, "is a table"),
        (SIGNAL, 0, 0, "dt must be positive"),
        (SIGNAL, [0, 1], 0, "dt must be a single number"),
        (SIGNAL, 1, [1, 2, 3], "angles must be a number, one for each"),
        (SIGNAL, 1, np.nan, "angles must be finite"),
        (SIGNAL[..., :2], 1, [0, 1], "2 channels or for each of the 2 bins"),
    ],
)
def test_bad_input_is_named(signal, dt, angles, message):
    with pytest.raises(ValueError, match=message):
        mf.Currents(signal, dt, angles=angles)


@pytest.mark.parametrize(
    ("signal", "angles", "message"),
    [
        (np.ones((4, 1)), 0, "4 runs of one bin"),
        (np.ones((3, 3)), [0, 1, 2], "as many bins"),
        (SIGNAL[:2], SIGNAL[0], "as many channels"),
        (SIGNAL, 90, "degrees"),
    ],
)
def test_what_can_be_read_in_two_ways_is_doubted(signal, angles, message):
    with pytest.warns(UserWarning, match=message):
        mf.Currents(signal, 1, angles=angles)
