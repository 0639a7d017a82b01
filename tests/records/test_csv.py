import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.files import text as limits
from mpsfilter.files import writing
from mpsfilter.records.records import assemble
from mpsfilter.records.stage import Stage, settings_of

CLEAN = "trajectory,outcome,angle\n0,0,0.5\n0,1,-1.25\n1,1,3\n1,0,0.125\n"
OUTCOMES = [[0, 1], [1, 0]]
ANGLES = np.array([[0.5, -1.25], [3, 0.125]])
HEADER, *ROWS = CLEAN.splitlines()
BODY = CLEAN.removeprefix(HEADER + "\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def equatorial(angles):
    phase = np.exp(1j * np.asarray(angles))
    ones = np.ones_like(phase)
    return np.stack([np.stack([ones, ones], -1), np.stack([phase, -phase], -1)], -2) / np.sqrt(2)


def each_row(template, header=HEADER):
    return "\n".join([header, *(template.format(*row.split(",")) for row in ROWS)])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mf.Records.from_csv(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": each_row("{},{},{},5\xa0µs – é", HEADER + ",Größe").encode("cp1252"),
    "another code page": ("測定\n" + CLEAN).encode("shift-jis"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons with decimal commas": GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": each_row("  {}   {}  {} ", "trajectory  outcome  angle (rad)"),
    "Excel's sep line": "sep=;\n" + GERMAN,
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "mixed line ends": CLEAN.replace("\n", "\r", 1).replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "header case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "non-breaking spaces": CLEAN.replace(",", "\xa0,"),
    "column order": each_row("{2},{0},{1}", "Angle,Trajectory,Outcome"),
    "plurals and units": "Trajectory ID,Outcomes (0/1),angle [rad]\n" + BODY,
    "extra columns": each_row("9:00,{},x,{},{},", "time,trajectory,who,outcome,angle,note"),
    "short rows without the extra cells": HEADER + ",note\n" + BODY,
    "a row of units": HEADER + "\n,,rad\n" + BODY,
    "pandas' index": each_row("7,{},{},{}", "," + HEADER),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "a remark in an unnamed column": HEADER + ",,\n" + BODY.replace("\n", ",,laser on\n", 1),
    "a title": "Run 5; outcome and angle, by step\nDate:,2024-01-02\n\n" + CLEAN,
    "a title like a header": "Outcomes,,\n,,\n" + CLEAN,
    "a title with a quote": '"5 inch lens\n' + CLEAN,
    "comments above": "# outcome, angle\n# 1,0,0\n" + CLEAN,
    "comments between": CLEAN.replace("\n1,1", '\n# relocked, "again\n# 1,0,0\n1,1') + "#end",
    "numpy.savetxt": each_row("{}.000e+00 {}.000e+00 {}", "# trajectory outcome angle"),
    "empty rows": "\n" + CLEAN.replace("\n", '\n\n,,\n \t\n"",""\n'),
    "1.0 for 1": each_row("{}.0,{}.0,{}"),
    "1,0 for 1": GERMAN.replace(";1;", ";1,0;"),
    "labels spelled two ways": CLEAN.replace("\n1,1", "\n1.0,1"),
    "quoted cells": each_row('"{}", "{}" ,"{}"', '"trajectory","outcome","angle"'),
    "quoted decimal commas": '"' + GERMAN.rstrip().replace(";", '","').replace("\n", '"\n"') + '"',
    "a note of two lines": each_row('{},{},{},"a, ""b""\nc"', HEADER + ",note"),
    "a note of two lines, first": each_row('"a\nb",{},{},{}', "note," + HEADER),
    "a true minus sign": CLEAN.replace("-", "−"),
    "names for labels": CLEAN.replace("\n0,", "\nrun z,").replace("\n1,", "\nrun a,"),
    "labels with #": each_row("#{},{},{}"),
    "a column named #": each_row("5,{},{},{}", "#," + HEADER),
    "interleaved": "\n".join([HEADER, ROWS[0], ROWS[2], ROWS[1], ROWS[3]]),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    records = read(content)
    assert records.outcomes.tolist() == OUTCOMES
    expected = mf.Records(OUTCOMES, equatorial(ANGLES)).vectors
    np.testing.assert_allclose(records.vectors, expected, rtol=0, atol=1e-15)


def test_outcome_zero_is_the_plus(read):
    records = read(f"outcome,angle\n0,{np.pi / 2}\n1,{np.pi / 2}\n")
    np.testing.assert_allclose(records.vectors[0] * np.sqrt(2), [[1, 1j], [1, -1j]], atol=1e-15)


@pytest.mark.parametrize(
    "content",
    [
        "0\n2\n1",
        "\ufeff0.0\r\n\r\n2.0\r\n 1e0 \r\n",
        '"0"\n"2"\n"1"\n',
        "sep=;\n\n0\n2\n1\n",
        "0;;\n2;;\n;;\n1;;\n",
        "# outcome of run 5\n0\n# pause\n2\n1\n",
        "# Outcome\n0\n2\n1\n",
        "Run 5\nOutcome\n0,0\n2,0\n1,0\n",
        "time,outcome\n0.1,0\n0.2,2\n0.3,1\n",
    ],
)
def test_outcomes_alone_take_the_callers_basis(read, content):
    records = read(content, basis=np.eye(3))
    assert records.outcomes.tolist() == [[0, 2, 1]]
    np.testing.assert_array_equal(records.stages[0].basis, np.eye(3))


@pytest.mark.parametrize("title", ["run", "shot no", "phase", "basis", "waveplate (deg)"])
def test_an_ignored_column_that_could_matter_is_mentioned(read, title):
    with pytest.warns(UserWarning, match="line 1: a column is ignored"):
        read(f"outcome,{title}\n0,0\n1,1\n", basis=np.eye(2))


def test_the_caller_may_give_a_basis_for_each_step(read):
    records = read("0\n1\n", basis=equatorial(ANGLES[0]))
    np.testing.assert_allclose(records.vectors, read(CLEAN).vectors[:1], atol=1e-15)


@pytest.mark.parametrize(
    ("title", "value", "radians"),
    [("angle (deg)", 90, np.pi / 2), ("Angle [°]", 90, np.pi / 2), ("angle_rad", 90, 90),
     ("angle", 7.5, 7.5), ("angle", 1000.5, 1000.5), ("angle\n,deg", 3, np.pi / 60)],
)  # fmt: skip
def test_units_of_angles(read, title, value, radians):
    records = read(f"outcome,{title}\n0,{value}\n")
    np.testing.assert_allclose(records.vectors[0, 0], equatorial(radians)[:, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("# nothing\n\n", "is empty"),
        (HEADER, "is empty"),
        ("result,angle\n0,1\n", "line 1: no column is named 'outcome'"),
        ("outcome,phase\n0,1\n", "line 1: no column is named 'angle'.*phase.*basis="),
        ("0\n1\n", "basis="),
        ("outcome,angle,Outcome\n0,1,0\n", "line 1: 2 columns are named 'outcome'"),
        ("outcome,angle,traj_name\n0,1,a\n", "line 1: .*'traj_name' labels the trajectories"),
        ("outcome,angle (mrad)\n0,1\n", "line 1: the unit .* 'mrad'"),
        ("outcome,angle\n0,0\n1,90\n", "line 3: .*'90' looks like degrees"),
        ("outcome,angle\n0,1.5\n1,123.4\n", "line 3: .*looks like degrees"),
        ("outcome;angle\n0;0,5\n1;1.571\n", "line 3: .*may separate thousands"),
        ("outcome,angle\n0,0,5\n", "line 2: expected 2 cells, got 3. Decimal commas"),
        ("outcome,angle,\n0,0,5\n", "line 2: expected 2 cells, got 3"),
        ("n outcome angle\n1 0 1\n1 1\n", "line 3: expected 3 cells, got 2"),
        ("outcome,angle\n0,1\n1;2\n", "line 3: outcome must be .* '1;2'"),
        ("0,0,1\n" + CLEAN, "line 1: '0,0,1' looks like data"),
        (CLEAN + "\n1,,1\n", "line 7: the outcome is missing"),
        (CLEAN + "1,1\n", "line 6: the angle is missing"),
        (CLEAN + ",1,1\n", "line 6: the trajectory is missing"),
        (CLEAN + "1,2,1\n", "line 6: outcome must be a whole number from 0 to 1, got '2'"),
        (CLEAN + "1,-1,1\n", "line 6: outcome must be"),
        (CLEAN + "1,0.5,1\n", "line 6: outcome must be"),
        (CLEAN + "1,1,nan\n", "line 6: angle must be a finite number"),
        (CLEAN + "1,1,1e999\n", "line 6: angle must be a finite number"),
        (CLEAN + "1,1,1_0\n", "line 6: angle must be a finite number"),
        (CLEAN + "1,1,pi/2\n", "line 6: angle must be .* 'pi/2'"),
        (CLEAN + CLEAN, "line 6: a second header"),
        (CLEAN + "#1,1,1\n", "line 6: .*may be a row or a comment"),
        ("n,outcome,angle\n1,0,1\n2,1,1\nTotal,1,2\n", "line 4: .*'Total' is a summary"),
        ('outcome,angle,note\n0,1,"\n1,1,"\n0,1,\n', "line 2: a quotation mark is not closed"),
        ('note,outcome,angle\n",0,1\n",1,1\n', "line 2: a quotation mark is not closed"),
        ('outcome,angle,note\n0,1,"a\nb"\n3,1,\n', "line 4: outcome must be"),
        (CLEAN + "\0\0\0", "line 6: a zero byte"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (b"PK\x03\x04...", "Records.load"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,5\n", "line 1: '0,5' is more than one bare outcome"),
        ("1,0\n0,0\n", "line 1: '1,0' is more than one bare outcome"),
        ("0 1 1 0\n", "line 1: .*more than one bare outcome"),
        ("0\n1,0\n", "line 2: expected 1 cell, got 2"),
        ("outcome\n0,5\n", "line 2: outcome must be .* '0,5'"),
        ("My run\n0\n1\n", "line 1: .*'My run' is not an outcome.*#"),
        ("0\n#N/A\n1\n", "line 2: outcome must be .* '#N/A'"),
        ('outcome\n0\n""\n1\n', "line 3: the outcome is missing"),
        ('""\n0\n1\n', "line 1: the outcome is missing"),
        ("0\n1\n1\n2\n", "line 4: outcome must be"),
        (CLEAN, "line 1: .*basis must not be given too"),
    ],
)
def test_faults_when_a_basis_is_given(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, basis=np.eye(2))


def test_a_file_past_either_limit_is_refused(tmp_path, read):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match=r"too large.*250 MB"):
        mf.Records.from_csv(tmp_path / "large.csv")
    with pytest.raises(ValueError, match=r"too large.*5,000,000 rows"):
        read("0\n" * 5_100_000, basis=np.eye(2))


@pytest.mark.parametrize("shape", [(), (40,), (3, 40)])
def test_round_trip_keeps_each_vector_but_for_its_phase(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(writing, "_ROWS_AT_ONCE", 7)
    rng = np.random.default_rng(1)
    phases = np.exp(6j * rng.random((*shape, 1, 2)))
    bases = equatorial(rng.uniform(-20, 20, shape)) * phases
    records = mf.Records(rng.integers(2, size=(3, 40)), bases)
    records.to_csv(tmp_path / "out.csv")
    again = mf.Records.from_csv(tmp_path / "out.csv")
    np.testing.assert_array_equal(again.outcomes, records.outcomes, strict=True)
    u, v = records.vectors, again.vectors
    projectors = [w[..., None] * w[..., None, :].conj() for w in (u, v)]
    np.testing.assert_allclose(*projectors, rtol=0, atol=1e-14)


def test_any_other_fixed_basis_is_written_as_outcomes_that_need_it(tmp_path):
    mf.Records([0, 2, 1], np.eye(3)).to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "outcome\n0\n2\n1\n"
    with pytest.raises(ValueError, match="basis="):
        mf.Records.from_csv(tmp_path / "out.csv")


def refused_records():
    outcomes, plus = np.zeros((1, 2), np.int32), equatorial(0.0)
    rotation = settings_of(np.zeros(1, int), np.zeros(1), np.eye(2)[None], np.eye(2)[None, :, :1])
    final = {"final_outcomes": np.zeros(1, int), "final_vectors": np.eye(2)[:1]}
    yield "prepared", assemble(outcomes, [Stage(2, plus, None, *rotation)])
    yield "final measurement", assemble(outcomes, [Stage(2, plus)], **final)
    yield "changing bases", mf.Records(outcomes, [plus, np.eye(2)])
    yield "changing bases", assemble(outcomes, [Stage(1, plus), Stage(1, np.eye(2))])
    yield "0 rows", mf.Records(outcomes, plus)[:0]


@pytest.mark.parametrize(("message", "records"), list(refused_records()))
def test_what_a_csv_cannot_hold_is_refused_and_the_old_file_kept(tmp_path, message, records):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(ValueError, match=f"cannot hold.*{message}.*npz"):
        records.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "old"
