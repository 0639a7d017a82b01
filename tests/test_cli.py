import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.cli import main

PAPER = mf.models.decay_qubit()
SMALL = "-n 60 --trajectories 40 --seed 3"
MINE = """
import sys
import warnings
import numpy as np
import mpsfilter as mf

print("chatter")

def coin(theta, scale=1):
    return [[[np.cos(scale * theta)]], [[np.sin(scale * theta)]]]

def with_default(theta=0.1):
    return coin(theta)

def factory(scale=1):
    return mf.Model.from_kraus(lambda theta: coin(theta, scale))

model = factory()
lossy = mf.models.decay_qubit().with_efficiency(0.8)
basis = [[0.6, 0.8], [0.8, -0.6]]
dephasing = lambda t: [np.cos(t) * np.eye(2), np.sin(t) * np.diag([1, -1])]
leaky = lambda theta: [0.9 * np.eye(2)]
broken = lambda: 1 / 0
quits = lambda: sys.exit(0)
nothing = lambda: None
needy = lambda theta, rate: None

def noisy():
    warnings.warn("two\\nlines")
    return model
"""


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "typo.py").write_text("x = 1\ndef (:\n")
    (tmp_path / "bare.csv").write_text("0\n" * 75 + "1\n" * 25)
    (tmp_path / "bad.csv").write_text("outcome,angle\n0,1\n7,1\n")
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return out, re.sub("(chatter|mpsfilter: compiling .*)\n", "", err)

    return run


@pytest.fixture
def data(run):
    return lambda line: json.loads(run(f"{line} --json")[0], parse_constant=pytest.fail)


def test_version_and_help(run):
    assert run("--version")[0] == f"mpsfilter {mf.__version__}\n"
    for command in ("study", "qfi", "simulate", "estimate"):
        assert command in run("")[0]
        assert "--json" in run(f"{command} --help")[0]


def test_as_a_module_without_matplotlib_or_unicode():
    command = [sys.executable, "-X", "importtime", "-m", "mpsfilter", "qfi", "-n", "100"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert "theta = 0.2" in done.stdout
    assert "1328.912966" in done.stdout
    assert "matplotlib" not in done.stderr


def test_a_pipe_is_told_of_compiling_once_and_not_of_loading(tmp_path):
    line = "-m mpsfilter simulate driven_atom --strategy counting -n 5 --trajectories 2 --json -o"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name, expected in [("cold.npz", ["compiling"]), ("warm.npz", [])]:
        command = [sys.executable, *line.split(), name]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
        assert [said.split()[1] for said in done.stderr.splitlines()] == expected
        assert json.loads(done.stdout)["trajectories"] == 2


def test_qfi_of_the_papers_model(data):
    found = data("qfi --n 1e2")
    expected = [1328.912965820, 1315.736228080, 13.401482289]
    assert [found[key] for key in ("qfi", "output_qfi", "qfi_rate")] == pytest.approx(expected)


def test_built_in_models_take_arguments(data):
    found = data("qfi --arg d=3 random --arg seed=4 --theta -1e-3 -n 7")
    assert found["qfi"] == mf.qfi(mf.models.random(d=3, seed=4), -1e-3, 7)
    found = data("qfi --model driven_atom --arg unknown=delta --theta 1")
    assert found["continuous_rate"] == pytest.approx(0.43696, abs=1e-5)


@pytest.mark.parametrize("name", ["", ":model", ":coin", ":factory", ":with_default"])
def test_a_model_from_a_file(data, name):
    assert data(f"qfi mine.py{name} -n 10")["qfi"] == pytest.approx(40)


@pytest.mark.parametrize("name", ["coin", "factory"])
def test_functions_from_a_file_take_arguments(data, name):
    assert data(f"qfi mine.py:{name} --arg scale=3 -n 10")["qfi"] == pytest.approx(360)


def test_a_bound_is_never_called_the_qfi(run, data):
    for line in (
        "qfi mine.py:lossy -n 60 --budget 0",
        f"study mine.py:lossy --strategy fixed {SMALL}",
    ):
        found = data(line)
        assert found["qfi"] is None
        assert found["qfi_bound"] == pytest.approx(mf.qfi(PAPER, 0.2, 60))
        assert "upper bound on the QFI" in run(line)[0]


def test_warnings_take_one_line(run):
    assert run("qfi mine.py:noisy")[1] == "mpsfilter: warning: two lines\n"
    out, err = run("qfi mine.py:dephasing -n 5")
    assert "QFI of system and output   20" in out
    assert err.startswith("mpsfilter: warning: no rate is given")
    assert err.count("\n") == 1


def test_study_agrees_with_the_library(run, data):
    fixed = mf.Fixed(mf.bases.homodyne())
    strategies = [fixed, mf.Adaptive(0.2), mf.TwoStage(fixed, 0.25, (0.1, 0.3))]
    found, text = data(f"study {SMALL} --threads 1"), run(f"study {SMALL}")[0]
    assert found["qfi"] == pytest.approx(mf.qfi(PAPER, 0.2, 60))
    for result, strategy in zip(found["results"], strategies, strict=True):
        study = mf.study(PAPER, 0.2, strategy, 60, bounds=(0.1, 0.3), trajectories=40, seed=3)
        assert (result["mse"], result["efficiency"]) == (study.mse, study.efficiency)
        assert f"\n{result['strategy']} (" in text
    assert text.count("±") == 9


def test_study_warns_only_when_the_bounds_cut_the_error_off(run):
    line = "study --strategy fixed --trajectories 40 --seed 3"
    assert run(line)[1] == ""
    assert "of the estimates of fixed are on a bound" in run(f"{line} --bounds 0.19 0.21")[1]


def test_study_saves_a_plot(run, tmp_path):
    run(f"study {SMALL} --strategy fixed --plot study.png")
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("file", "flags", "strategy"),
    [
        ("a.csv", "--basis homodyne:1.5", mf.Fixed(mf.bases.homodyne(1.5))),
        ("a.npz", "--basis mine.py", mf.Fixed([[0.6, 0.8], [0.8, -0.6]])),
        (
            "a.npz",
            "--strategy adaptive --theta0 0.25 --measure-system",
            mf.Adaptive(0.25, measure_system=True),
        ),
        (
            "a.npz",
            "--strategy multi-stage --basis counting --no-absorber --bounds 0.05 0.4",
            mf.MultiStage(mf.Fixed(np.eye(2)), (0.05, 0.4), absorber=False),
        ),
    ],
)
def test_simulate_then_estimate(run, data, file, flags, strategy):
    run(f"simulate -o {file} -n 150 --trajectories 40 --seed 3 {flags}")
    records = mf.simulate(PAPER, 0.2, strategy, 150, trajectories=40, seed=3)
    expected = mf.mle(PAPER, records, (0.1, 0.3))
    found = data(f"estimate {file} --bounds 0.1 0.3")
    np.testing.assert_allclose(found["theta"], expected.theta, atol=1e-7)
    assert found["on_bound"] == expected.on_bound.tolist()
    assert "30 more" in run(f"estimate {file}")[0]


def test_the_seed_that_is_reported_repeats_the_run(data, tmp_path):
    seed = data("simulate -o a.csv")["seed"]
    data(f"simulate -o b.csv --seed {seed}")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_estimate_from_a_bare_column(run, data):
    line = "estimate bare.csv mine.py --basis counting --bounds"
    found = data(f"{line} 0.1 1")
    assert found["theta"] == pytest.approx([np.pi / 6])  # sin² θ = 1/4
    assert found["stderr"] == pytest.approx([0.05], rel=1e-4)
    assert "0.524 ± 0.050" in run(f"{line} 0.1 1")[0]
    assert "on_bound (1 of 1)" in run(f"{line} 0.1 0.3")[0]
    assert "rival (1 of 1)" in run(f"{line} -1 1")[0]


def test_json_stays_strict_when_an_error_is_infinite(data):
    found = data("estimate bare.csv mine.py:coin --arg scale=0 --basis homodyne --bounds 0 1")
    assert (found["flat"], found["stderr"]) == ([True], [None])


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit", 2, "invalid choice"),
        ("study --traj 5", 2, "unrecognized"),
        ("qfi -n 2.5", 2, "whole number"),
        ("qfi --theta nan", 2, "finite"),
        ("qfi --arg d", 2, "NAME=VALUE"),
        ("qfi random --model random", 2, "two models"),
        ("study --bounds 0.3 0.1", 2, "reversed"),
        ("simulate", 2, "--output"),
        ("qfi --theta 2", 1, "outside the model's domain"),
        ("qfi qubit", 1, "one of atom_maser"),
        ("qfi random --arg dim=3", 1, "it takes d, k, seed"),
        ("qfi absent.py:model", 1, "no such file"),
        ("qfi typo.py", 1, "line 2"),
        ("qfi mine.py:absent", 1, "does not define 'absent'; it has: coin"),
        ("qfi mine.py:basis", 1, "must be a Model or a function"),
        ("qfi mine.py --arg scale=2", 1, "takes no --arg"),
        ("qfi mine.py:leaky", 1, "not trace-preserving"),
        ("qfi mine.py:broken", 1, "mine.py, line 23: ZeroDivisionError"),
        ("qfi mine.py:quits", 1, "SystemExit"),
        ("qfi mine.py:nothing", 1, "must return a Model"),
        ("qfi mine.py:needy", 1, "--arg rate=VALUE"),
        ("study --basis heterodyne", 1, "--basis must be"),
        ("study --theta 0.9", 1, "give --bounds"),
        ("study --plot a.doc", 1, "--plot must end in"),
        ("study --plot absent/a.png", 1, "No such folder"),
        ("simulate -o a.txt", 1, "must end in .npz or .csv"),
        ("simulate -o absent/a.npz", 1, "absent/a.npz: No such folder"),
        ("simulate -o a.csv --strategy adaptive", 1, "cannot hold an absorber"),
        ("simulate -o a.csv -n 1e7", 1, "cannot hold 10,000,000 rows"),
        ("simulate -o a.npz --theta0 0", 1, "--theta0 needs --strategy adaptive"),
        ("estimate absent.csv", 1, "absent.csv: No such file"),
        ("estimate bad.csv", 1, "bad.csv, line 3"),
        ("estimate bare.csv", 1, "--basis"),
        ("estimate bare.csv random", 1, "give --bounds"),
        ("estimate cut.npz", 1, "truncated"),
    ],
)
def test_a_mistake_gets_one_line_before_any_long_work(run, monkeypatch, line, status, message):
    for name in ("study", "simulate", "mle"):
        monkeypatch.setattr(mf, name, lambda *_, **__: pytest.fail("the work was begun"))
    out, err = run(line, status)
    assert out == ""
    assert err.startswith("mpsfilter: error: ")
    assert err.count("\n") == 1
    assert message in err


def test_records_of_another_model_are_refused(run):
    run("simulate -o a.npz")
    err = run("estimate a.npz random --arg k=3 --bounds 0 1", status=1)[1]
    assert "dimension" in err


def test_ctrl_c(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(mf, "study", interrupt)
    assert run("study", status=130) == ("", "mpsfilter: interrupted\n")


def test_qfi_brackets_an_imperfect_model(run, data):
    found = data("qfi --efficiency 0.5 -n 8")
    assert found["output_qfi_bracket"] == pytest.approx([42.522953812] * 2)
    assert found["qfi_bracket"] == pytest.approx([53.012322115] * 2)
    assert found["qfi_rate_bracket"] == pytest.approx([0.453 * 13.4015] * 2, rel=0.02)
    assert data("qfi -n 8")["qfi_bracket"] is None


def test_lookahead_agrees_with_the_library(run, data):
    lossy, among = PAPER.with_efficiency(0.8), [np.eye(2), mf.bases.local_oscillator(0.3j)]
    flags = "--efficiency 0.8 --among counting --among oscillator:0.3j -n 30 --seed 1"
    data(f"simulate --strategy lookahead --theta0 0.21 {flags} -o out.npz")
    expected = mf.simulate(lossy, 0.2, mf.Lookahead(0.21, among=among), 30, seed=1)
    np.testing.assert_array_equal(mf.Records.load("out.npz").vectors, expected.vectors)

    found = data(f"study --strategy two-stage --then lookahead {flags} --trajectories 9 --bracket")
    first = mf.Fixed(mf.bases.homodyne())
    staged = mf.TwoStage(first, 0.25, (0.1, 0.3), lambda x: mf.Lookahead(x, among=among))
    result = mf.study(
        lossy, 0.2, staged, 30, bounds=(0.1, 0.3), trajectories=9, seed=1, bracket=True
    )
    assert found["results"][0]["efficiency"] == pytest.approx(result.efficiency)
    assert found["bracket"] == pytest.approx(result.bracket)
