"""The command line, for models that change in time."""

import json
import runpy
import sys

import numpy as np
import pytest

import mpsfilter as mf
from mpsfilter.cli import main
from tests.records.test_clocks import PERIOD, STEP, t3

LAB = """
import mpsfilter as mf
from tests.pulses import atom_for
from tests.records.test_clocks import excited

once = atom_for("omega")
train = atom_for("omega", dt=0.2, period=6)
sequence = mf.Model.sequence([[1, 0], (once, 120), (atom_for("omega", dt=0.1), 60)])
discrete = mf.Model.sequence([(mf.models.decay_qubit(), 5), [[0, 1], [1, 0]]])
resets = mf.Model.sequence([[1, 0], (mf.models.driven_atom(dt=0.25), 8)], repeat=True)
gated = mf.Model.sequence([discrete], repeat=True)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "lab.py").write_text(LAB)

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else json.loads(out) | {"warnings": err}

    return run


def test_a_pulse_has_a_qfi_and_only_a_train_has_a_rate(run):
    found = run("qfi lab.py:once --theta 3 -n 240")
    assert found["continuous_qfi"] == pytest.approx(2.103417906)
    assert (found["qfi_rate"], found["warnings"]) == (None, "")
    assert run("qfi lab.py:train --theta 3")["continuous_rate"] == pytest.approx(0.32986474)
    found = run("qfi lab.py:once --theta 3 -n 80 --efficiency 0.5")
    assert 0 < found["qfi_bracket"][0] < found["qfi_bound"]
    assert (found["qfi_rate_bracket"], found["warnings"]) == (None, "")


def test_a_sequence_runs_to_its_end(run):
    assert run("qfi lab.py:sequence --theta 3")["n"] == 181
    found = run("qfi lab.py:discrete")
    assert (found["n"], found["continuous_qfi"]) == (6, None)
    assert "ends after 181" in run("qfi lab.py:sequence -n 200", 1)
    assert "differ in dt" in run("simulate lab.py:sequence --strategy homodyne -o a.npz", 1)


@pytest.mark.parametrize("strategy", ["counting", "homodyne --angles 1.57"])
def test_simulated_runs_are_estimated(run, strategy):
    run(f"simulate lab.py:resets --theta 3 --strategy {strategy} -n 1800 --seed 1 -o a.npz")
    found = run("estimate a.npz lab.py:resets --bounds 2.3 3.7")
    assert abs(found["theta"][0] - 3) < 4 * found["stderr"][0] < 0.9


def test_the_default_study_does_without_an_absorber(run):
    found = run("study lab.py:gated -n 60 --trajectories 4 --seed 1 --bounds 0.1 0.3")
    assert [each["strategy"] for each in found["results"]] == ["fixed", "adaptive", "two-stage"]
    model, strategy = runpy.run_path("lab.py")["gated"], mf.Adaptive(0.2, absorber=False)
    study = mf.study(model, 0.2, strategy, 60, bounds=(0.1, 0.3), trajectories=4, seed=1)
    assert found["results"][1]["mse"] == study.mse


def test_a_t3_file_gives_the_model_its_period(run, tmp_path):
    delays = np.random.default_rng(1).exponential(1e-9 / STEP, 100).astype(int) + 1
    t3(tmp_path, np.arange(1, 101) * 10**7, delays)
    line = "estimate a.ptu lab.py:excited --unit ns --bounds 0.5 2"
    found = run(f"{line} --arg period=sync")
    assert found["arguments"]["period"] == pytest.approx(PERIOD * 1e9, rel=1e-15)
    assert found["theta"][0] == pytest.approx(1e-9 / (STEP * delays.mean()), rel=1e-3)
    assert "drift apart" in run(f"{line} --arg period=13.13656")["warnings"]
    assert "give --arg period=" in run(line, 1)
    (tmp_path / "a.csv").write_text("time\n1\n")
    assert "has no sync" in run("estimate a.csv lab.py:excited --arg period=sync", 1)
