import struct
import sys
from pathlib import Path

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.files import archive
from mpsfilter.records.clicks import clicks_from, waits_of
from mpsfilter.records.reading import read_any

FIXTURES = Path(__file__).parent / "fixtures"
CLEAN = "run,time (ns),channel,duration (ns)\na,1.5,0,10\na,4,1,10\nb,,,20\nc,2.25,1,10\n"


def listed(arrays):
    return [array.tolist() for array in arrays]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return mf.Clicks.load(tmp_path / "data", **options)

    return read


FORMS = {
    "clean": CLEAN,
    "German": CLEAN.replace(",", ";").replace(".", ","),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "upper case": CLEAN.upper(),
    "titles": "Time:,12:00\nTime tags of run 5\n# time,channel\n" + CLEAN,
    "full-width signs": CLEAN.replace("(", "（").replace(")", "）").replace(",1,", ",１,"),
    "channels from savetxt": CLEAN.replace(",1,", f",{1:.18e},").replace(",0,", f",{0:.18e},"),
    "slashes": CLEAN.replace(" (ns)", "/ns").replace(",", ";"),
    "other words": CLEAN.replace("run,time (ns),channel", "Shot no,timestamp_ns,Detector ID"),
    "two units": CLEAN.replace("n (ns)", "n [ps]").replace("0\n", "0000\n"),
    "a row of units": CLEAN.replace(" (ns)", "").replace("\n", "\n,ns,-,[ns]\n", 1),
    "units twice": CLEAN.replace("\n", "\n#,ns,#,ns\n", 1),
    "units as a comment": "# " + CLEAN.replace(" (ns)", "").replace("\n", "\n# id,ns,,ns\n", 1),
    "harmless columns": CLEAN.replace("\n", ",4.2,ok\n").replace("4.2,ok", "cryostat (K),note", 1),
    "a setting with a unit": "# dead time (ns): 80, gate 5 us\n" + CLEAN,
    "interleaved": "t/ns,run,ch,duration/ns\n1.5,a,0,10\n,b,,20\n2.25,c,1,10\n4,a,1,10",
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    clicks = read(content, unit="ns")
    assert listed(clicks.times) == [[1.5, 4], [], [2.25]]
    assert listed(clicks.channels) == [[0, 1], [], [1]]
    assert clicks.durations.tolist() == [10, 20, 10]


@pytest.mark.parametrize(
    ("title", "seconds"),
    [("time", 1), ("Time (s)", 1), ("time [µs]", 1e-6), ("TIME [ΜS]", 1e-6), ("t/ms", 1e-3),
     ("time_us", 1e-6), ("time in picoseconds", 1e-12), ("time (4 ps)", 4e-12), ("t / ns", 1e-9),
     ("ticks (25 ns)", 25e-9), ("time (ticks of 1e-12)", 1e-12), ("# time (min)", 60),
     ("# photon arrival times [ns]", 1e-9), ("Time\n(4 ps)", 4e-12), ("Time unit,ms\ntime", 1e-3),
     ("# gate (ns): 80\n# laser on for 5 s\ntime", 1)],
)  # fmt: skip
def test_units_become_seconds(read, title, seconds):
    clicks = read(f"{title}\n3\n1000\n", duration=float(f"{1000 * seconds:.6g}"))
    np.testing.assert_allclose(clicks.times[0], [3 * seconds, 1000 * seconds], rtol=1e-15)
    assert waits_of(clicks).tails == 0


@pytest.mark.parametrize(
    ("title", "spelling", "options"),
    [("ticks\n", "{}", {"resolution": 1}), ("", "{}", {"resolution": 1}),
     ("time\n", "{}.0", {"resolution": 1}), ("time (ps)\n", "{}", {"unit": "ps"})],
)  # fmt: skip
def test_large_ticks_are_exact(read, title, spelling, options):
    rows = "\n".join(spelling.format(10**18 + tick) for tick in (1, 4, 5))
    assert waits_of(read(title + rows, start=10**18 - 1, **options)).waits.tolist() == [2, 3, 1]


def test_each_run_may_have_its_own_start(read):
    assert listed(read("run,time,start\n1,11,10\n2,23,20\n").times) == [[1], [3]]


def test_channels_are_chosen_and_numbered(read):
    clicks = read("time,channel\n1,A\n2,7\n3,B\n4,A\n", channels=["B", "A"])
    assert (listed(clicks.times), listed(clicks.channels)) == ([[1, 3, 4]], [[1, 0, 1]])
    with pytest.warns(UserWarning, match="no clicks in channel 2, only in 0, 1"):
        read(CLEAN, channels=[1, 2])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("1 7 10\n0 8 25\n1 9 25\n", [2, 0]),
        ("Tagger 2\nPoints,3\n1,7,10\n0,8,25\n1,9,25\n", ["2", "0"]),
        ("Port;n;Stamp\n1;7;10\n0;8;25\n1;9;25\n", ["stamp", "port"]),
        (",0,1\n0,1,10\n1,0,25\n2,1,25\n", [2, 1]),
        ("in,time,coarse\n1,7,10\n0,8,25\n1,9,25\n", [2, 0]),
    ],
)
def test_columns_are_chosen_by_place_or_title_and_may_hold_ties(read, content, columns):
    clicks = read(content, columns=columns, resolution=0.5)
    assert (listed(clicks.times), listed(clicks.channels)) == ([[5, 12.5, 12.5]], [[1, 0, 1]])


def test_a_header_alone_is_a_run_without_clicks(read):
    clicks = read("time (ms)\n", duration=2)
    assert (clicks.counts.tolist(), clicks.durations.tolist()) == ([0], [2])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {"duration": 1}, "is empty"),
        ("time\n", {}, "is empty"),
        ("run,time\n0,1\n1,5\n0,3\n1,4\n", {}, "line 5: click 1 of run 1 is out of order"),
        ("time\n1\n3\n", {"duration": 2}, "line 3: click 1 of run 0 .*past the duration"),
        ("time\n1\nnan\n", {}, "line 3: time must be a finite number"),
        ("time,channel\n1,0\n,0\n", {}, "line 3: the time is missing"),
        (CLEAN + "c,,1,10\n", {}, "line 6: the time is missing"),
        (CLEAN + "c,3,,10\n", {}, "line 6: the channel is missing"),
        (CLEAN + "c,3,x,10\n", {}, "line 6: the channel 'x' is not a number"),
        (CLEAN + "c,3,1,11\n", {}, "line 6: the duration must be the same throughout"),
        (CLEAN, {"duration": 1}, "duration must not be given"),
        (CLEAN, {"resolution": 1}, "resolution must not be given"),
        (CLEAN, {"channels": [5]}, "no clicks in channel 5"),
        (CLEAN, {"channels": [1, 1]}, "different channels"),
        (CLEAN, {"unit": "days"}, "unit must be one of"),
        (CLEAN.replace("n (ns)", "n"), {}, "line 1: give a unit to both"),
        ("time (1/gamma)\n1\n", {}, "line 1: the unit in .* is not one of"),
        ("time\n1\n", {"unit": "ns"}, "does not say what they are in"),
        ("ticks\n1\n", {}, "resolution.*must be given"),
        ("ticks\n1.5\n", {"resolution": 1}, "line 2: time must be whole ticks"),
        ("ticks\n1.23457E+17\n", {"resolution": 1}, "line 2: .*lost its last digits"),
        (f"time\n{10**18}\n", {}, "give resolution"),
        ('time\n"1,234"\n"2,500"\n', {}, "line 2: .*may separate thousands"),
        ("time;ch\n1.234;0\n2.500;0\n", {}, "line 2: .*may separate thousands"),
        ("0\n1.5\n2.5\n", {}, "line 1: .*header that pandas writes"),
        ("1.5,0\n2.5,1\n", {}, "more than one bare time"),
        ("1.5,0\n2.5,1\n", {"columns": [2]}, "no column has the place 2"),
        ("n/a,0\n2.5,1\n", {"columns": [0]}, "line 1: time must be a finite number"),
        (",1\n2.5,1\n", {"columns": [0]}, "line 1: the time is missing"),
        ("1.5,0\n2.5,1\n", {"columns": [0, 0]}, "columns must list"),
        ("1.5,0\n2.5,1\n", {"columns": [-1]}, "columns must list"),
        ("0,1\n1.5,0\n2.5,1\n", {"columns": [0]}, "header that pandas writes"),
        ("ticks (1 ns)\n7000\n", {"unit": "us", "duration": 5}, "5000, which is duration=5 in"),
        ("1.5\ntime\n2.5\n", {}, "line 1: '1.5' looks like data"),
        ("time\n1\ntime\n2\n", {}, "line 3: a second header"),
        ("time,run_name\n1,a\n", {}, "'run_name' labels the runs"),
        ("time,apd channel\n1,1\n", {}, "which detector clicked"),
        ("time,counts\n1,0\n2,3\n", {}, "counts in bins"),
        ("time,signal\n1,0.5\n", {}, "Currents.from_csv"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# Duration: 10\ntime\n1\n", "line 1: .*not heeded. Each run ends"),
        ("Run 5\n# unit: ns\ntime\n1\n", "line 2: .*not heeded. The times are taken"),
        ("# times in nanoseconds from the start\n1\n", "line 1: .*not heeded"),
        ("# tags [ps]\n1\n", "line 1: .*not heeded"),
        ("time,APD\n1,0\n", "ignored.*'APD' says which detector"),
        ("time,sweep\n1,0\n", "ignored.*'sweep' labels the runs"),
        ("time (ns),dtime (ps)\n1,0\n", "ignored.*'dtime \\(ps\\)' changes when"),
        ("time\n1700000000.123456789\n1700000000.123466799\n", "rounded to 2.4e-07"),
    ],
)
def test_what_is_passed_over_or_rounded_is_doubted(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def samples():
    rng = np.random.default_rng(3)
    times = [np.sort(rng.random(n)) / 3 for n in (0, 5, 0, 0, 2, 0)]
    channels = [rng.integers(3, size=len(run)) for run in times]
    yield mf.Clicks(times, channels=channels, duration=1 + rng.random(6), start=-0.1)
    yield mf.Clicks([10**18 + 1, 10**18 + 4], resolution=1 / 3, duration=10**18 + 5)
    yield mf.Clicks([], duration=2.5)
    yield mf.Clicks(times[1])


@pytest.mark.parametrize("clicks", list(samples()))
@pytest.mark.parametrize("write", ["save", "to_csv"])
def test_round_trips_keep_every_bit(tmp_path, clicks, write):
    getattr(clicks, write)(tmp_path / "out")
    again = read_any(tmp_path / "out")
    assert listed(waits_of(again)) == listed(waits_of(clicks))
    assert listed([*again.times, again.durations]) == listed([*clicks.times, clicks.durations])


def test_round_trips_of_simulated_clicks_and_of_a_unit(tmp_path, read):
    first = next(samples())
    for clicks in (clicks_from(waits_of(first), 2**100, first.durations), read(CLEAN)):
        clicks.save(tmp_path / "out.npz")
        clicks.to_csv(tmp_path / "out.csv")
        saved, written = read_any(tmp_path / "out.npz"), read_any(tmp_path / "out.csv")
        assert (listed(waits_of(saved)), saved.seed) == (listed(waits_of(clicks)), clicks.seed)
        for found, expected in zip(waits_of(written), waits_of(clicks), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_written_file_that_was_cut_is_refused(tmp_path, read):
    mf.Clicks([1, 2, 3], duration=4).to_csv(tmp_path / "out.csv")
    with pytest.raises(ValueError, match=r"line 3: .*cut short"):
        read("\n".join((tmp_path / "out.csv").read_text().splitlines()[:-1]))


def test_files_of_format_2_go_on_opening():
    clicks = mf.Clicks.load(FIXTURES / "clicks-format-2.npz")
    assert listed(waits_of(clicks)) == [[0.25, 2.5e17, 0.75], [0, 2, 1], [0, 3, 3], [1.25, 2]]
    clicks = mf.Clicks.load(FIXTURES / "simulated-clicks-format-2.npz")
    assert (listed(clicks.times), clicks.seed) == ([[], [0.5, 2]], 2**100)
    assert clicks.durations.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("name", "array", "value", "message"),
    [
        ("clicks", "counts", [1, 1], "add up to 3"),
        ("clicks", "times", [3, 2, 1], "out of order"),
        ("clicks", "channels", [0, -1, 0], "channel -1"),
        ("simulated-clicks", "waits", [0.5, -1.0], "negative"),
        ("simulated-clicks", "tails", [1.0, 1.0], "add up to durations"),
    ],
)
def test_a_damaged_archive_is_refused(tmp_path, name, array, value, message):
    meta, arrays = archive.read(FIXTURES / f"{name}-format-2.npz", "clicks")
    archive.write(tmp_path / "bad.npz", "clicks", meta, arrays | {array: value}, 2)
    with pytest.raises(ValueError, match=f"damaged clicks: .*{message}"):
        mf.Clicks.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("wrong", [mf.Records, mf.Clicks, mf.Currents])
@pytest.mark.parametrize("right", [mf.Records, mf.Clicks, mf.Currents])
def test_the_wrong_class_names_the_right_one(wrong, right):
    path = FIXTURES / f"{right.__name__.lower()}-format-2.npz"
    assert isinstance(read_any(path), right)
    if wrong is not right:
        with pytest.raises(ValueError, match=f"use {right.__name__}.load"):
            wrong.load(path)


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array([10**18 + 1, 10**18 + 3], ">u8"))
    assert waits_of(read_any(path, resolution=2)).waits[1] == 4
    np.save(path, np.array([(1.5, 3), (2, 1), (4, 2)], [("time", float), ("channel", int)]))
    assert listed(mf.Clicks.load(path, channels=[2, 3]).channels) == [[1, 0]]
    for array, message in [(np.ones((9, 2)), "clicks or runs"), (np.array([{}]), "pickled")]:
        np.save(path, array)
        with pytest.raises(ValueError, match=message):
            mf.Clicks.load(path)
    np.save(path, np.arange(5.0))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="declared shape"):
        mf.Clicks.load(path)


def ptu(records, mode=2, **more):
    """The bytes of a HydraHarp file."""
    tags = {
        "Measurement_Mode": mode,
        "TTResultFormat_TTTRRecType": 0x01010004 + (mode << 8),
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records),
        "MeasDesc_GlobalResolution": 1e-12,
        "MeasDesc_AcquisitionTime": 2,
        **more,
        "Header_End": 0,
    }
    codes = {int: (0x10000008, "q"), float: (0x20000008, "d")}
    parts = [
        struct.pack(f"<32siI{codes[type(x)][1]}", name.encode(), -1, codes[type(x)][0], x)
        for name, x in tags.items()
    ]
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(parts) + np.array(records, "<u4").tobytes()


SPECIAL, OVERFLOW = 1 << 31, 127 << 25
T2 = [5, SPECIAL | 7, 1 << 25 | 6, SPECIAL | 2 << 25 | 8, OVERFLOW | 3, 9]


def test_t2_without_its_sync_pulses_and_markers(read):
    clicks = read(ptu(T2), unit="ps")
    assert (listed(clicks.times), listed(clicks.channels)) == ([[5, 6, 3 * 2**25 + 9]], [[0, 1, 0]])
    assert clicks.durations == 2e9
    clicks = read(ptu(T2, TTResult_StopAfter=1), channels=["sync", 1])
    assert (listed(clicks.times), listed(clicks.channels)) == ([[6e-12, 7e-12]], [[1, 0]])
    assert clicks.durations == 1e-3
    assert waits_of(read(ptu(T2, TTResult_StopReason=1))).tails == 0


def test_t3_adds_the_delay_to_the_sync_pulse(read):
    period, step = 1 / 76.1234e6, 4e-12
    records = [900 << 10 | 3, 1 << 25 | 20 << 10 | 3, OVERFLOW | 100, 7 << 10 | 1]
    clicks = read(ptu(records, 3, MeasDesc_GlobalResolution=period, MeasDesc_Resolution=step))
    expected = np.array([3, 3, 102_401]) * period + np.array([20, 900, 7]) * step
    np.testing.assert_allclose(clicks.times[0], expected, rtol=0, atol=step / 1000)
    assert listed(clicks.channels) == [[1, 0, 0]]


def t2(ticks):
    """The records of clicks in channel 0, with one record for each stretch of overflows."""
    turns = np.diff(np.array(ticks) >> 25, prepend=0)
    pairs = ([OVERFLOW | n] * bool(n) + [x % 2**25] for n, x in zip(turns, ticks, strict=True))
    return [int(record) for pair in pairs for record in pair]


@pytest.mark.parametrize("kind", [0x01010204, 0x00010205, 0x00010206, 0x00010207])
def test_t2_keeps_long_gaps_and_ties(read, kind):
    ticks = [3, 129 * 2**25 + 1, 129 * 2**25 + 1, 10**14 + 7]
    clicks = read(ptu(t2(ticks), TTResultFormat_TTTRRecType=kind), unit="ps")
    assert listed(clicks.times) == [ticks]


@pytest.mark.parametrize("pulse", range(5))
def test_t3_may_end_with_its_last_click(read, pulse):
    period = 1 / 80_001_700
    tags = {"MeasDesc_GlobalResolution": period, "MeasDesc_Resolution": 4e-12}
    clicks = read(ptu([OVERFLOW | 1000] * 20_000 + [77 << 10 | pulse], 3, **tags))
    assert clicks.durations == clicks.times[0]
    assert clicks.durations == pytest.approx((20_480_000_000 + pulse) * period + 308e-12, 1e-14)


EACH_MS = t2(range(10**9, 201 * 10**9, 10**9))


def test_a_ptu_file_is_cut_to_a_start_and_a_duration_in_the_users_unit(read):
    content = ptu(EACH_MS, MeasDesc_AcquisitionTime=201)
    clicks = read(content, unit="ms", start=10.5, duration=3)
    assert (listed(clicks.times), clicks.durations) == ([pytest.approx([0.5, 1.5, 2.5])], 3)
    assert read(content, start=0.1).durations == pytest.approx(0.101)
    with pytest.raises(ValueError, match=r"ends at 201 ms, but start and duration reach 500"):
        read(content, unit="ms", duration=500)


def test_the_records_of_a_ptu_file_outweigh_its_header(read):
    stopped = ptu(EACH_MS, MeasDesc_AcquisitionTime=5000)
    with pytest.warns(UserWarning, match="stopped early.*give duration"):
        assert read(stopped).durations == pytest.approx(0.2)
    assert read(stopped, duration=5).durations == 5
    dark = ptu([*EACH_MS, OVERFLOW | 143_051], MeasDesc_AcquisitionTime=5000)
    assert read(dark).durations == pytest.approx(5)
    with pytest.warns(UserWarning, match="holds 400 records.*declares 10"):
        assert read(ptu(EACH_MS, TTResult_NumberOfRecords=10)).counts == 200
    assert read(ptu(EACH_MS, TTResult_NumberOfRecords=0)).counts == 200
    cut = ptu(EACH_MS, MeasDesc_AcquisitionTime=200)[:-801]
    assert read(cut, duration=0.05).counts == 50
    with pytest.raises(ValueError, match=r"ends at 0\.099"):
        read(cut, duration=0.2)


def test_faults_of_a_ptu_file(read, monkeypatch):
    with pytest.raises(ValueError, match="cut short, at 5 of its 6 records"):
        read(ptu(T2)[:-4])
    for size in (8, 20, 100):
        with pytest.raises(ValueError, match=r"cannot be read as a \.ptu file"):
            read(ptu(T2)[:size])
    with pytest.warns(UserWarning, match="stopped early"):
        read(ptu(range(200), MeasDesc_AcquisitionTime=1000))
    monkeypatch.setitem(sys.modules, "ptufile", None)
    with pytest.raises(ImportError, match=r"pip install 'mpsfilter\[ptu\]'"):
        read(ptu(T2))


@pytest.mark.parametrize("write", ["save", "to_csv"])
def test_the_reference_likelihood_from_a_file_with_units(tmp_path, read, write):
    getattr(read("time (ns)\n1300\n2900\n7000\n", unit="us", duration=10), write)(tmp_path / "out")
    model = mf.Model.from_lindblad(lambda x: [[0, x / 2], [x / 2, 0]], [np.eye(2, k=1)])
    likelihood = mf.Likelihood(model.with_efficiency(0.5), mf.Clicks.load(tmp_path / "out"))
    assert likelihood(2) == pytest.approx(-5.709736181, abs=1e-8)
