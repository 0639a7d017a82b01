from pathlib import Path

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.files import archive
from mpsfilter.records.reading import read_any

FIXTURE = Path(__file__).parent / "fixtures" / "currents-format-2.npz"
SIGNAL = np.random.default_rng(1).normal(size=(3, 2, 50))
CLEAN = "time (µs),signal 1,signal 2\n5,0.5,1\n5.25,-1.5,2\n5.5,3,-4\n"


@pytest.fixture
def read(tmp_path):
    def read(content, reader=mf.Currents.load, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / "data", **options)

    return read


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN, {}),
        (CLEAN, {"dt": 2.5e-7}),
        (CLEAN.encode("cp1252"), {}),
        ("Scope 3\n\n" + CLEAN.replace(",", ";").replace(".", ","), {}),
        (CLEAN.replace("signal 1,signal 2", "CH1 (V),CH2 (V)"), {}),
        (CLEAN.replace("signal 1,signal 2", "left,right"), {"columns": ["left", "Right"]}),
        ("signal_10,signal_9\n1,0.5\n2,-1.5\n-4,3\n", {"dt": 2.5e-7}),
        ("# t/us v0 v1\n0 0.5 1\n0.25 -1.5 2\n0.5 3 -4\n", {}),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content, options):
    currents = read(content, **options)
    assert currents.signal.tolist() == [[[0.5, -1.5, 3], [1, 2, -4]]]
    assert (currents.dt, currents.heterodyne, currents.angles.any()) == (2.5e-7, False, False)


def test_another_unit_leaves_the_signal_alone(read):
    currents = read(CLEAN, unit="ns", columns=["signal 2"], angles=0.5)
    assert (currents.dt, currents.signal.tolist(), currents.angles) == (250, [[[1, 2, -4]]], 0.5)


def test_quadratures_runs_and_angles(read):
    currents = read("Q,run,I,angle (deg)\n1,a,2,0\n3,b,4,90\n5,a,6,0\n7,b,8,90\n", dt=1)
    assert currents.heterodyne
    assert currents.signal.tolist() == [[[2, 6], [1, 5]], [[4, 8], [3, 7]]]
    assert (currents.angles / np.pi).tolist() == [[[0], [0.5]], [[0.5], [1]]]


def test_times_printed_with_few_digits_are_even(read):
    rows = "".join(f"{step / 3:.3f},1\n" for step in range(1000))
    assert read("t,signal\n" + rows).dt == pytest.approx(1 / 3, 1e-5)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("signal\n", {"dt": 1}, "is empty"),
        ("1.5\n-2\n", {}, "dt must be given"),
        (CLEAN + "6,1,1\n", {}, "line 5: .*even steps, but '6' follows '5.5'"),
        (CLEAN + "5,1,1\n", {}, "line 5: .*even steps"),
        ("t,signal\n2,1\n1,1\n0,1\n", {}, "must rise"),
        ("run,t,signal\n0,0,1\n0,1,1\n1,0,1\n1,2,1\n", {}, "even steps"),
        (CLEAN, {"dt": 0.25}, "dt is 0.25, but .* 2.5e-07"),
        (CLEAN + "5.75,1\n", {}, "line 5: the signal 2 is missing"),
        (CLEAN + "5.75,NaN,1\n", {}, "line 5: signal 1 must be a finite number"),
        (CLEAN, {"columns": ["signal 1", "x"]}, "no column has the title 'x'"),
        ("run,signal\n0,1\n0,1\n1,1\n1,1\n2,1\n", {"dt": 1}, "line 6: .*same length.*Likelihood"),
        ("signal,angle\n1,0\n", {"dt": 1, "angles": 1}, "angles must not be given"),
        ("signal,LO phase\n1,0\n", {"dt": 1}, "name it 'angle'"),
        ("v0,v1,angle 1\n1,1,1\n", {"dt": 1}, "one for each"),
        ("v0,v1,angle 1,angle 2\n1,1,1,1\n", {"dt": 1}, "one for each"),
        ("signal 1,signal B\n1,1\n", {"dt": 1}, "'signal B'.*columns="),
        ("channel,signal\n0,1\n1,1\n", {"dt": 1}, "interleave"),
        ("I0,Q1\n1,1\n", {"dt": 1}, "pairs of I and Q"),
        ("i,signal\n1,1\n", {"dt": 1}, "pairs of I and Q"),
        ("current,voltage\n1,1\n", {"dt": 1}, "2 columns"),
        ("time,channel\n1,1\n", {}, "Clicks.from_csv"),
        ("\n".join(map(str, range(1, 30))), {"dt": 1}, "may be times"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("signal", "angles"),
    [(SIGNAL[0, 0], 0), (SIGNAL, 20 * SIGNAL), (SIGNAL, [0, 7]), (SIGNAL[:, 0] + 1j, 0),
     (SIGNAL + 1j * SIGNAL[::-1], SIGNAL[0])],
)  # fmt: skip
@pytest.mark.parametrize("write", ["save", "to_csv"])
def test_round_trips_keep_every_bit(tmp_path, signal, angles, write):
    currents = mf.Currents(signal, np.pi / 7, angles=angles)
    getattr(currents, write)(tmp_path / "out")
    np.testing.assert_equal(vars(read_any(tmp_path / "out")), vars(currents) | {"seed": None})


def test_a_file_of_format_2_goes_on_opening():
    currents = mf.Currents.load(FIXTURE)
    assert currents.signal.tolist() == [[[1.5, -2, 0.25], [1, 0, -3]]]
    assert currents.angles.tolist() == [[[0.5], [0.5 + np.pi / 2]]]
    assert (currents.dt, currents.heterodyne, currents.seed) == (0.1, True, 7)


@pytest.mark.parametrize(
    ("array", "value"), [("angles", np.ones((1, 1, 2))), ("signal", np.full((1, 2, 3), np.nan))]
)
def test_a_damaged_archive_is_refused(tmp_path, array, value):
    meta, arrays = archive.read(FIXTURE, "currents")
    archive.write(tmp_path / "bad.npz", "currents", meta, arrays | {array: value}, 2)
    with pytest.raises(ValueError, match=f"damaged currents: {array}"):
        mf.Currents.load(tmp_path / "bad.npz")


def test_npy(tmp_path):
    np.save(path := tmp_path / "a.npy", np.asfortranarray(SIGNAL))
    np.testing.assert_array_equal(read_any(path, dt=0.1).signal, SIGNAL)
    with pytest.raises(ValueError, match="dt, the width of a bin, must be given"):
        mf.Currents.load(path)
    np.save(path, np.column_stack([np.arange(50), SIGNAL[0, 0]]))
    with pytest.raises(ValueError, match="may be times"):
        mf.Currents.load(path, 1)


@pytest.mark.parametrize(
    ("content", "options", "kind"),
    [
        ("time,outcome,angle,voltage\n1,0,0,1\n", {}, mf.Records),
        ("0\n0\n1\n", {"basis": np.eye(2)}, mf.Records),
        ("Outcomes\n" + CLEAN, {}, mf.Currents),
        ("1\n-2\n", {"dt": 1}, mf.Currents),
        ("t,x\n0,1\n1,0\n", {"columns": ["x"]}, mf.Currents),
        ("Signal\ntime,channel\n1,0\n", {}, mf.Clicks),
        ("1.5\n2.5\n", {}, mf.Clicks),
        ("1\n2\n", {"duration": 3}, mf.Clicks),
    ],
)
def test_any_file_is_told_by_its_header_or_the_options(read, content, options, kind):
    assert type(read(content, read_any, **options)) is kind


def test_no_option_is_ignored_and_no_kind_is_guessed(read):
    with pytest.raises(ValueError, match="holds currents, so duration must not be given"):
        read(CLEAN, read_any, duration=1)
    with pytest.raises(ValueError, match=r"basis .* must be given"):
        read("0\n0\n1\n", read_any)
    with pytest.raises(ValueError, match="dt must not be given"):
        read_any(FIXTURE, dt=1)
