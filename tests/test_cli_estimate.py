"""``mpsfilter estimate`` on every kind of file, against closed forms and the library."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mpsfilter as mf
from mpsfilter.cli import main
from tests.threads import one_thread  # noqa: F401

LAB = """
import numpy as np
import mpsfilter as mf

lamp = mf.Model.from_lindblad([[0]], lambda t: [[[np.sqrt(t)]]], domain=(0, np.inf))
lamps = mf.Model.from_lindblad([[0]], lambda t: np.sqrt(t)[:, None, None], domain=[(0, 99)] * 2)
field = mf.Model.from_lindblad([[0]], lambda t: [[[t]]])
amplified = field.with_gain(1, offset=3)
coin = lambda t: [[[np.cos(t)]], [[np.sin(t)]]]

def scaled(scale=1):
    return lamp
"""
TIMES = np.sort(np.random.default_rng(0).choice(10_000, 60, replace=False))  # ns
SIGNAL = np.random.default_rng(0).normal(1, 2, 200)  # for dt = 1/4


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "lab.py").write_text(LAB)
    (tmp_path / "ragged.csv").write_text("trajectory,outcome\na,0\nb,0\nb,1\nb,0\nc,1\nc,0\n")
    np.savetxt("ns.csv", TIMES, "%d", header="time (ns)", comments="")
    np.savetxt("two.csv", np.c_[TIMES, 4 + np.arange(60) % 3 // 2], "%d,%d", header="t,channel")
    np.savetxt("signal.csv", SIGNAL, header="signal", comments="")
    np.save("ticks.npy", TIMES + 10**18 + 1)
    np.save("volts.npy", 5 * SIGNAL + 3)
    mf.Clicks(TIMES / 1000, duration=10).save("clicks.npz")
    mf.Currents(SIGNAL, 0.25).save("currents.npz")


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return out, re.sub("mpsfilter: compiling .*\n", "", err)

    return run


@pytest.fixture
def data(run):
    return lambda line: json.loads(run(f"estimate {line} --json")[0], parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("words", "rate"),
    [
        ("clicks.npz", 6),
        ("ns.csv --unit us --duration 12", 5),
        (f"ticks.npy --resolution 1e-3 --start {10**18 + 1}", 60_000 / TIMES[-1]),
        ("clicks.npz --dark-counts 1 --efficiency 0.5", 10),
        ("clicks.npz --dead-time 0.0005", 60 / (10 - 60 * 0.0005)),
    ],
)
def test_a_rate_from_clicks(data, words, rate):
    found = data(f"{words} lab.py:lamp --bounds 1 20")
    assert (found["theta"], found["n"]) == (pytest.approx([rate], rel=1e-7), None)


@pytest.mark.parametrize(
    ("words", "factor"),
    [
        ("currents.npz lab.py:field", 1),
        ("signal.csv lab.py:field --dt 0.25 --angles -1", np.cos(1)),
        ("volts.npy lab.py:field --dt 0.25 --gain 5 --offset 3", 1),
        ("volts.npy lab.py:amplified --dt 0.25 --gain 5", 1),
    ],
)
def test_an_amplitude_from_currents(data, words, factor):
    found = data(f"{words} --bounds -3 3 --pool")
    assert found["theta"] == pytest.approx([SIGNAL.mean() / 2 / factor], rel=1e-6)
    assert found["stderr"] == pytest.approx([1 / (2 * factor * 50**0.5)], rel=1e-4)


def test_runs_of_unequal_length(run, data):
    line = "ragged.csv lab.py:coin --basis counting --bounds 0 1.5"
    assert np.sin(data(line)["theta"]) ** 2 == pytest.approx([0, 1 / 3, 1 / 2], abs=1e-6)
    assert np.sin(data(f"{line} --pool")["theta"]) ** 2 == pytest.approx([1 / 3])
    assert "3 trajectories of 1 to 3 steps" in run(f"estimate {line}")[0]


def test_several_named_parameters_with_a_posterior(run, data, tmp_path):
    line = "two.csv lab.py:lamps --channels 5,4 --resolution 1e-3 --duration 10000 --unknown a,b"
    line += " --bounds 0.1 6 --bounds 0.5 10"
    found = data(f"{line} --posterior --plot fit.png")
    assert (found["names"], found["theta"]) == (["a", "b"], pytest.approx([2, 4], rel=1e-6))
    assert np.array(found["covariance"]) == pytest.approx(np.diag([0.2, 0.4]), abs=1e-4)
    exact = np.transpose(stats.gamma([21, 41], scale=0.1).interval(0.95))
    assert np.array(found["posterior"]["interval"]) == pytest.approx(exact, rel=1e-3)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    text = run(f"estimate {line.replace('0.5 10', '0.5 3')}")[0]
    assert "2.00 ± 0.45" in text
    assert "b is on a bound" in text


def test_files_of_different_kinds_are_pooled_and_may_disagree(run, data):
    line = "clicks.npz currents.npz lab.py:field --bounds 0.1 4"
    found, mean = data(f"{line} --plot fit.png"), SIGNAL.mean()
    # The log-likelihood is 60 log θ² − 10 θ² − 25 (2θ − mean)².
    root = max(np.roots([-220, 100 * mean, 120]))
    assert (found["theta"], found["trajectories"]) == (pytest.approx([root], rel=1e-6), 2)
    assert found["p_value"] < 1e-6 > found["checks"]["agreement of the pooled parts"]
    assert "the model does not fit" in run(f"estimate {line}")[0]


@pytest.mark.parametrize(
    ("flags", "model", "bounds"),
    [
        (
            "--unknown gamma,omega --efficiency 0.5",
            mf.models.driven_atom(("gamma", "omega")).with_efficiency(0.5),
            [(0.5, 2), (1, 3)],
        ),
        (
            "--unknown efficiency,omega",
            mf.Model.from_lindblad(
                lambda t: [[0, t[1] / 2], [t[1] / 2, 0]], [np.eye(2, k=1)]
            ).with_efficiency(lambda t: t[0]),
            [(0.2, 0.8), (1, 3)],
        ),
        (
            "--unknown efficiency",
            mf.Model.from_lindblad([[0, 1], [1, 0]], [np.eye(2, k=1)]).with_efficiency(
                lambda t: t[0]
            ),
            [(0.2, 0.8)],
        ),
    ],
)
def test_the_atom_from_simulation_to_fit(run, data, flags, model, bounds):
    run(
        "simulate driven_atom --theta 2 --efficiency .5 --strategy counting -n 2e4 "
        "--seed 1 -o a.csv"
    )
    atom = mf.models.driven_atom().with_efficiency(0.5)
    clicks = mf.simulate(atom, 2, mf.Counting(), 20_000, seed=1)
    ranges = " ".join(f"--bounds {low} {high}" for low, high in bounds)
    found, fit = (
        data(f"a.csv driven_atom {flags} {ranges}"),
        mf.Likelihood(model, clicks).fit(bounds),
    )
    assert found["theta"] == pytest.approx(fit.theta, rel=1e-5)
    assert found["p_value"] == pytest.approx(fit.p_value, rel=1e-2)


def test_simulate_takes_the_angle_and_the_gain(run):
    run("simulate driven_atom --theta 2 --strategy homodyne --angles 1 --gain 3 --seed 1 -o a.npz")
    expected = mf.simulate(mf.models.driven_atom(), 2, mf.Homodyne(1), 400, seed=1)
    assert mf.Currents.load("a.npz").signal == pytest.approx(3 * expected.signal)


def test_without_names_the_last_bounds_count(run):
    out, err = run("estimate clicks.npz lab.py:lamp --bounds 0 1 --bounds 1 9")
    assert "bounds (1, 9)" in out
    assert "only the last --bounds" in err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("clicks.npz ./clicks.npz lab.py:lamp --bounds 1 9", 1, "count twice"),
        ("clicks.npz lab.py:lamp ns.csv", 2, "one may follow the files"),
        ("clicks.npz atom --bounds 1 9", 1, "the model must be one of"),
        ("clicks.npz absent.csv", 1, "absent.csv: No such file"),
        ("clicks.npz driven_atom --unknown omega,delta --bounds 1 9", 1, "once for each"),
        ("clicks.npz driven_atom --unknown omega,omega", 2, "different names"),
        ("clicks.npz driven_atom --unknown rabi --bounds 1 9", 1, "unknown must be"),
        ("clicks.npz driven_atom --unknown omega --arg omega=1", 1, "must not be given a value"),
        ("clicks.npz driven_atom --unknown omega --arg unknown=delta", 1, "not both"),
        ("clicks.npz --unknown lam --bounds 0 1", 1, "only unknown of decay_qubit is theta"),
        ("clicks.npz lab.py:scaled --unknown scale --bounds 1 9", 1, "scale is an argument"),
        ("clicks.npz lab.py:lamp --bounds 1 9 --dt 1", 1, "holds clicks"),
        ("clicks.npz lab.py:lamp --bounds 1 9 --dead-time 1 --pool", 1, "clicks.npz: click 1"),
        ("clicks.npz lab.py:lamp --bounds 1 9 --plot a.doc", 1, "--plot must end in"),
        ("clicks.npz", 1, "from_lindblad"),
        ("signal.csv lab.py:field --bounds 0 1", 1, "dt must be given"),
    ],
)
def test_a_mistake_gets_one_line(run, line, status, message):
    out, err = run(f"estimate {line}", status)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_files_share_some_parameters_and_others_are_held(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    atom = mf.models.driven_atom(("omega", "gamma"), dt=1).with_efficiency(0.6)
    sets = [mf.simulate(atom, [w, 1], mf.Counting(), 1000, seed=w) for w in (2, 3)]
    for name, clicks in zip("ab", sets, strict=True):
        clicks.save(f"{name}.npz")
    like = sum(mf.Likelihood(atom.rename(omega=f"omega_{j + 1}"), x) for j, x in enumerate(sets))
    Path("own.py").write_text(
        "import mpsfilter as mf\n"
        "model = mf.Model.from_lindblad(lambda omega: [[0, omega / 2], [omega / 2, 0]],\n"
        "    lambda gamma: [[[0, gamma**0.5], [0, 0]]], parameters=('omega', 'gamma'))\n"
    )
    both = "--separate omega --fix efficiency=0.6 --bounds 1 4 --bounds 0.5 2"
    for line, held in [
        (f"driven_atom --unknown omega,gamma {both}", {}),
        (f"own.py {both}", {}),
        (f"own.py {both} --fix omega_2=3", {"omega_2": 3}),
        (
            "own.py --separate omega --efficiency 0.6 --unknown omega,gamma --fix gamma=1 "
            "--bounds 1 4",
            {"gamma": 1},
        ),
    ]:
        assert main(f"estimate a.npz b.npz {line} --json".split()) == 0
        found = json.loads(capsys.readouterr().out)
        fit = like.fit({"omega_1": (1, 4), "omega_2": (1, 4), "gamma": (0.5, 2)} | held)
        assert found["names"] == ["omega_1", "omega_2", "gamma"]
        assert found["theta"] == pytest.approx(fit.theta[[0, 2, 1]], abs=1e-6)

    line = "a.npz own.py --fix gamma=1 --bounds 1 4 --efficiency 0.2"
    assert main(f"estimate {line}".split()) == 0
    assert "the model does not fit" in capsys.readouterr().out  # one run is checked too
    for line, message in [
        ("--fix rate=1 --bounds 1 4", "its parameters are omega, gamma"),
        ("--separate rate --bounds 1 4 --bounds 1 2", "the unknowns are omega, gamma"),
        (f"{both} --fix omega_3=1", "--fix names omega_3"),
    ]:
        assert main(f"estimate a.npz b.npz own.py {line}".split()) == 1
        assert message in capsys.readouterr().err
    Path("more.py").write_text(
        "import mpsfilter as mf\n"
        "named = mf.models.driven_atom().with_efficiency('eta')\n"
        "bare = mf.Model.from_lindblad(lambda t: [[0, t], [t, 0]], [[[0, 1], [0, 0]]])\n"
    )
    for line, message in [
        ("named --efficiency 0.6 --bounds 1 4 --bounds 0 1", "use --fix eta="),
        ("bare --unknown w --separate w --bounds 1 4", "--separate needs"),
    ]:
        assert main(f"estimate a.npz b.npz more.py:{line}".split()) == 1
        assert message in capsys.readouterr().err
