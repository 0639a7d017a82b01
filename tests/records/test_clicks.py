import pickle

import numpy as np
import pandas as pd
import pytest

import mpsfilter as mf
from mpsfilter.records.clicks import clicks_from, waits_of

TIMES, CHANNELS = [[1.0, 2.5, 2.5], [], [4.0]], [[0, 2, 1], [], [1]]


def listed(arrays):
    return [array.tolist() for array in arrays]


def test_waits_and_tails_of_ragged_runs():
    clicks = mf.Clicks(TIMES, channels=CHANNELS, duration=[5, 6, 4])
    assert listed(waits_of(clicks)) == [[1, 1.5, 0, 4], [0, 2, 1, 1], [0, 3, 3, 4], [2.5, 6, 0]]
    assert [str(part.dtype) for part in waits_of(clicks)] == [
        "float64",
        "int16",
        "int64",
        "float64",
    ]
    assert (listed(clicks.times), listed(clicks.channels)) == (TIMES, CHANNELS)
    assert (len(clicks), clicks.counts.tolist(), clicks.seed) == (3, [3, 0, 1], None)
    assert "2 in channel 1" in repr(clicks)


def test_without_a_duration_a_run_ends_at_its_last_click():
    clicks = mf.Clicks(TIMES, start=[1, 0, -2])
    assert clicks.durations.tolist() == [1.5, 0, 6]
    assert not waits_of(clicks).tails.any()


@pytest.mark.parametrize(
    ("times", "counts"),
    [([], [0]), ([[], []], [0, 0]), (np.arange(6).reshape(2, 3), [3, 3]), (range(3), [3]),
     (pd.Series([1.0, 2]), [2]), ((pd.Series([1.0, 2]), (3,)), [2, 1]),
     (np.array([np.ones(1), np.ones(2)], object), [1, 2])],
)  # fmt: skip
def test_forms_of_times(times, counts):
    assert mf.Clicks(times, duration=9).counts.tolist() == counts


@pytest.mark.parametrize("kind", [list, np.int64, np.uint64])
def test_ticks_are_subtracted_exactly(kind):
    ticks = [10**18 + 1, 10**18 + 4, 10**18 + 5]
    runs = [ticks if kind is list else np.array(ticks, kind), [], [7]]
    waits = waits_of(mf.Clicks(runs, resolution=0.5, duration=10**18 + 9))
    assert waits.waits.tolist() == [5e17, 1.5, 0.5, 3.5]
    assert waits.tails[0] == 2


def test_a_click_at_the_end_survives_the_rounding_of_the_start():
    assert waits_of(mf.Clicks([0.1 + 0.2], start=0.1, duration=0.2)).tails.tolist() == [0]


def test_the_input_is_copied_and_the_attributes_are_read_only():
    times = np.array([1.0, 2.0])
    clicks = mf.Clicks(times)
    times[0] = 0
    assert clicks.times[0][0] == 1
    held = [clicks.times[0], clicks.channels[0], clicks.durations, *waits_of(clicks)]
    assert not any(array.flags.writeable for array in held)


@pytest.mark.parametrize("rows", [[2, 0, 0, 1], slice(1, 3), slice(None, None, -1), [0, 1], []])
@pytest.mark.parametrize("simulated", [False, True])
def test_selection(rows, simulated):
    clicks = mf.Clicks(TIMES, channels=CHANNELS, duration=[5, 6, 4])
    clicks = clicks_from(waits_of(clicks), 3, clicks.durations) if simulated else clicks
    part, numbers = pickle.loads(pickle.dumps(clicks[rows])), np.arange(3)[rows]
    assert listed(part.times) == [TIMES[run] for run in numbers]
    assert listed(part.channels) == [CHANNELS[run] for run in numbers]
    assert waits_of(part).tails.tolist() == [[2.5, 6, 0][run] for run in numbers]
    assert part.durations.tolist() == [[5, 6, 4][run] for run in numbers]
    assert part.seed == (3 if simulated and rows == [0, 1] else None)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([[1], [], [1, 3, 2]], {}, "click 2 of run 2 is out of order: 2.0 comes after 3.0"),
        ([[1], [], [-1, 3]], {}, "click 0 of run 2 .*negative"),
        ([1, 2], {"start": 1.5}, "click 0 of run 0 .*before the start at 1.5"),
        ([[1], [1, 6, 7]], {"duration": 5}, "click 1 of run 1 is at 6.0, past the duration"),
        ([[1], [1, np.nan]], {}, "click 1 of run 1 is NaN"),
        ([1, np.inf], {}, "click 1 of run 0 is infinite"),
        ([[1], [2]], {"duration": [3, np.nan]}, "duration of run 1 is NaN"),
        ([], {"duration": -1}, "duration must not be negative"),
        ([[1], [2]], {"duration": [3, 3, 3]}, "one for each of the 2 runs"),
        ([1, 2], {"channels": [0]}, "run 0 has 2 times and 1 channels"),
        ([[1], [2]], {"channels": [0, 1]}, "an array for each of the 2 runs"),
        ([[1], [2]], {"channels": [[0], [-1]]}, "click 0 of run 1 has the channel -1"),
        ([1, 2], {"channels": [0, 0.5]}, "click 1 of run 0 has the channel 0.5"),
        ([1], {"channels": [65536]}, "channel 65536"),
        ([1, 2.5], {"resolution": 1}, "click 1 of run 0 is 2.5, .*whole ticks"),
        ([1e18], {"resolution": 1}, "too large to be exact"),
        ([2**63 + 1], {"resolution": 1}, "beyond"),
        ([10**18], {}, "give resolution="),
        ([10], {"resolution": 1e-9, "duration": 1}, "duration is in ticks too"),
        ([1], {"resolution": 0}, "resolution must be positive"),
        (3.0, {}, "flat array"),
        ([[1], 2], {}, "run 1 of times must be a flat array"),
        ([1, [2]], {}, "mix numbers and lists"),
        ([True, False], {}, "real numbers"),
        ("clicks.csv", {}, "real numbers"),
        (np.array([1], "m8[ns]"), {}, "Divide a duration"),
        (pd.DataFrame({"time": [1], "channel": [2]}), {}, "is a table"),
    ],
)
def test_bad_input_is_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        mf.Clicks(times, **options)


def test_single_precision_is_doubted_where_it_blurs_the_waits():
    mf.Clicks(np.arange(100, dtype=np.float32))
    with pytest.warns(UserWarning, match="rounded to 0.062"):
        mf.Clicks(np.arange(100, dtype=np.float32) + 10**6)


def test_a_column_is_doubted():
    with pytest.warns(UserWarning, match="3 runs of one click"):
        mf.Clicks(np.ones((3, 1)))


@pytest.mark.parametrize("data", [[1.3, 2.9], [[0.5], [0.1, 2]], [1j, 2], [10, 25], [[1], []]])
def test_times_and_voltages_are_sent_away_from_records(data):
    with pytest.raises(ValueError, match=r"Clicks\(times\).*Currents\(signal, dt\)"):
        mf.Records(data, np.eye(2))
