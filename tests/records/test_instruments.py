"""Files as instruments and other programs write them."""

import bz2
import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

import mpsfilter as mf
from mpsfilter.records.reading import read_any

VOLTS = np.random.default_rng(2).normal(size=(2, 40)).round(3)
SECONDS = "{s:.6e},{a}"
SETTINGS = "Record Length,40\nVertical Units,V\nVertical Offset,0\nHorizontal Units,s\nSource,CH1\n"


def table(head, row):
    """Rows 4 ns apart, in which a and b are the signals."""
    rows = (
        row.format(i=i, ns=4 * i - 20, s=(4 * i - 20) * 1e-9, a=a, b=b)
        for i, (a, b) in enumerate(VOLTS.T)
    )
    return head + "\n".join(rows) + "\n"


def beside(settings, content):
    """Put settings into the three empty cells with which the first rows begin."""
    for line in settings.splitlines():
        content = ("\n" + content).replace("\n,,,", f"\n{line},,", 1)[1:]
    return content


@pytest.fixture
def read(tmp_path):
    def read(content, reader=mf.Currents.load, name="data", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(tmp_path / name, **options)

    return read


ONE = {
    "units": table("time,signal\ns,V\n", SECONDS),
    "units in brackets": table("time\tsignal\n[ns]\t[mV]\n", "{ns}\t{a}"),
    "units by savetxt": table("# time signal\n# (ns) (V)\n", "{ns} {a}"),
    "PicoScope": table("Time,Channel A\n(ns),(mV)\n\n", "{ns:.8f},{a}"),
    "PicoScope in German": table("Zeit;Kanal A\n(ns);(V)\n\n", "{ns:.2f};{a}").replace(".", ","),
    "Rigol": table("X,CH1,Start,Increment,\nSequence,Volt,-2.0e-08,4.000000e-09\n", "{i},{a},"),
    "Rigol with times": table("X,CH1,\nSecond,Volt,\n", SECONDS + ","),
    "Rigol with joined units": table("Time(s),CH1V\n", SECONDS),
    "Rigol with no times": table("CH1V,t0 = -2.0e-08,tInc = 4.0e-09,\n", "{a},,"),
    "Tektronix": table("Model,MSO54\n" + SETTINGS + "Label,\nTIME,CH1\n", SECONDS),
    "Tektronix with no header": beside(SETTINGS, table("", ",,," + SECONDS + ",")),
    "Keysight": table("x-axis,1\nsecond,Volt\n", "{s:+.5E},{a}"),
    "Keysight with no header": table(
        "Points:,40\nXInc:,4E-09\nXUnits:,second\nYUnits:,Volt\nYInc:,1E-3\nData:,\n", SECONDS
    ),
    "LeCroy": table(
        "LECROYHDO9404,30152,Waveform\nSegments,1,SegmentSize,40\n"
        "Segment,TrigTime,TimeSinceSegment1\n#1,28-Dec-2020 13:34:10,0\nTime,Ampl\n",
        SECONDS,
    ),
    "Siglent": table(SETTINGS + "Second,Value\n", SECONDS),
    "Siglent in volts": table("Sample Rate,2.5e8\nVertical Offset,0\nSecond,Volt\n", SECONDS),
    "Rohde & Schwarz": table("in s,C1 in V\n", SECONDS),
    "comments with %": table("% Moku:Lab\n% Time (s), Channel A (V)\n", "{s:.6e}, {a}"),
    "numpy.savetxt": table("", "{s:.18e} {a}"),
}
TWO = {
    "PicoScope": table("Time,Channel A,Channel B\n(ns),(V),(V)\n\n", "{ns},{a},{b}"),
    "Rigol": table("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,0,4e-09,\n", "{i},{a},{b},"),
    "Keysight": table("x-axis,1,2\nsecond,Volt,Volt\n", SECONDS + ",{b}"),
    "Siglent": table("Vertical Units,V,V\nSource,CH1,CH2\nSecond,Volt,Volt\n", SECONDS + ",{b}"),
    "LeCroy": table("Segments,1,SegmentSize,40\nTime,Ampl1,Ampl2\n", SECONDS + ",{b}"),
}


@pytest.mark.parametrize("reader", [mf.Currents.load, read_any])
@pytest.mark.parametrize(("files", "name"), [(x, name) for x in (ONE, TWO) for name in x])
def test_an_export_reads_as_it_is(read, files, name, reader):
    currents = read(files[name], reader)
    np.testing.assert_array_equal(currents.signal, [VOLTS[: 1 + (files is TWO)]])
    assert currents.dt == pytest.approx(4e-9, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("name", "column"),
    [("PicoScope", "Channel B"), ("PicoScope", "channel b (V)"), ("Rigol", "CH2"),
     ("Keysight", "2"), ("Siglent", "CH2"), *((name, 2) for name in TWO)],
)  # fmt: skip
def test_one_channel_is_chosen_by_title_or_place(read, name, column):
    np.testing.assert_array_equal(read(TWO[name], columns=[column]).signal, [VOLTS[1:]])


@pytest.mark.parametrize("name", ["PicoScope", "Rigol", "Tektronix", "Tektronix with no header"])
def test_a_stated_unit_is_converted(read, name):
    assert read(ONE[name], unit="ns").dt == pytest.approx(4, rel=1e-9)


def test_a_dt_that_differs_from_the_stated_step_is_mentioned(read):
    assert read(ONE["Rigol"], dt=4, unit="ns").dt == 4
    with pytest.warns(UserWarning, match="dt is 2e-09, but .* 4e-09 s"):
        read(ONE["Rigol"], dt=2e-9)


def test_units_under_unknown_titles_keep_the_runs(read):
    currents = read("Zeit,Spannung,run\nms,V,-\n0,1,0\n2,2,0\n0,3,1\n2,4,1\n")
    assert (currents.signal.tolist(), currents.dt) == ([[[1, 2]], [[3, 4]]], 2e-3)


def test_a_row_of_units_keeps_runs_and_angles(read):
    currents = read("run,time,signal,angle\n,us,V,deg\na,0,1,3\na,2,2,3\nb,0,3,6\nb,2,4,6\n")
    assert (currents.signal.tolist(), currents.dt) == ([[[1, 2]], [[3, 4]]], 2e-6)
    np.testing.assert_allclose(currents.angles.ravel(), [np.pi / 60, np.pi / 30])


def test_the_angle_of_a_local_oscillator_is_heeded_unless_angles_are_given(read):
    content = "time,signal,LO (deg)\n0,1,0\n1,2,90\n"
    assert read(content).angles.tolist() == [[[0, np.pi / 2]]]
    assert read(content, angles=1).angles == 1


def test_times_may_be_as_uneven_as_their_printed_digits(read):
    times, signal = 1.0000037 + np.arange(300) * 7.77e-5, np.resize(VOLTS, 300)
    rows = [f"{time:.5e},{value}" for time, value in zip(times, signal, strict=True)]
    assert read("\n".join(["Time,Ampl", *rows])).dt == pytest.approx(7.77e-5, rel=1e-3)
    with pytest.raises(ValueError, match=r"line 152: .*even steps"):
        read("\n".join(["Time,Ampl", *rows[:150], *rows[151:]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,signal,waveplate (deg)\n0,1,0\n1,2,9\n", "ignored.*local oscillator's angle"),
        ("time,signal,segment\n0,1,0\n1,2,1\n", "ignored.*labels the runs"),
        ("time,CH1,Math (V)\n0,1,0\n1,2,1\n", "ignored.*'Math \\(V\\)' is a signal"),
        ("time,I,Q\ns,mV,V\n0,1,0\n1,2,1\n", "differ in unit"),
    ],
)
def test_what_is_ignored_but_could_matter_is_mentioned(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,signal\n1/gamma,V\n0,1\n1,2\n", "the unit in .* is not one of"),
        ("Time,Channel A\n(ns)?,(V)\n0,1\n1,2\n", "the unit in .* is not one of"),
        ("time,signal\nNaN,NaN\n0,1\n1,2\n", "line 2: signal must be a finite number"),
        ("time (ns),signal\nus,V\n0,1\n1,2\n", "time \\(ns\\) \\(us\\)"),
        (table("", "{i},{a}"), "more than one bare signal.*columns="),
        (table("", SECONDS + ",{b}"), "more than one bare signal.*columns="),
        (table("Frequency (Hz),Ampl\n", SECONDS), "dt must be given"),
    ],
)
def test_what_cannot_be_told_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_clicks_with_their_heights_are_not_taken_for_a_current(read):
    with pytest.warns(UserWarning, match="'amplitude'"):
        assert read("time,amplitude\n0.1,3\n0.7,2\n0.8,3\n", read_any).counts == 3


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(member):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(member, "time\n1\n")

    return written(write)


FOREIGN = {
    "HDF5": b"\x89HDF\r\n\x1a\n" + bytes(99),
    "histogram": b"PQHISTO\0" + bytes(99),
    "before the .ptu": b"PicoHarp 300" + bytes(99),
    "binary waveform": b"#9000001350WAVEDESC" + bytes(99),
    "binary format other than": bytes([7, 0, 200, 1]) * 99,
    "MATLAB": written(lambda file: scipy.io.savemat(file, {"x": VOLTS})),
    "WAV": written(lambda file: scipy.io.wavfile.write(file, 8000, VOLTS[0])),
    "numpy.savez|format: use Records.load": written(lambda file: np.savez(file, x=VOLTS)),
    "pickle": pickle.dumps(VOLTS),
    "gzip": gzip.compress(b"time\n1\n"),
    "bzip2": bz2.compress(b"time\n1\n"),
    "zip file": zipped("tags.csv"),
    "workbook": zipped("[Content_Types].xml"),
}


@pytest.mark.parametrize("reader", [mf.Clicks.load, mf.Currents.load, mf.Records.from_csv])
@pytest.mark.parametrize("what", FOREIGN)
def test_another_format_is_named(read, what, reader):
    with pytest.raises(ValueError, match=what):
        read(FOREIGN[what], reader)
