"""Programs that were written against a release keep working."""

import ast
import json
import runpy
from pathlib import Path

import pytest

from tests.releases.interface import interface

HERE = Path(__file__).parent
RELEASES = sorted(path.stem for path in HERE.glob("*.json"))
#: Programs use the attributes of these, and never their names.
RESULTS = {
    *("QFIMatrix", "QFIBracket", "BestBasis", "RoughEstimate"),
    *("Fit", "Posterior", "Marginal", "History"),
}


def released(version):
    return json.loads((HERE / f"{version}.json").read_text(encoding="utf-8"))


def split(parameters):
    """Return the parameters that can be given by position, and the others."""
    star = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:star], parameters[star + 1 :]


def kept(old, new):
    return new == old or new.startswith(f"{old}=")  # a required one may gain a default


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.mark.parametrize("version", RELEASES)
def test_every_name_parameter_and_flag_is_still_there(version, now):
    for name, old in released(version).items():
        assert name in now
        if name[0] == "$":
            assert set(old) <= set(now[name]), name
        elif old is not None:
            places, keywords = split([p for p in old if p != "**style"])
            assert all(map(kept, places, split(now[name])[0])), name
            assert all(any(kept(p, q) for q in now[name]) for p in places + keywords), name
            assert all("=" in q or q[0] == "*" or q in old for q in now[name]), name


@pytest.mark.parametrize("version", RELEASES)
def test_a_program_that_uses_all_of_a_release_runs(version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = HERE / f"program_{version.replace('.', '_')}.py"
    commands = [line.split(" ") for line in runpy.run_path(str(program))["COMMANDS"]]

    nodes = list(ast.walk(ast.parse(program.read_text(encoding="utf-8"))))
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    given = {(getattr(c.func, "attr", None), word.arg) for c in calls for word in c.keywords}
    for name, parameters in released(version).items():
        if name[0] == "$":
            words = {word for line in commands if line[0] == name[2:] for word in line}
            assert set(parameters) <= words, name
        elif name not in RESULTS:
            last = name.rpartition(".")[2]
            assert last in names, name
            wanted = {(last, p.partition("=")[0]) for p in parameters or () if p[0] != "*"}
            assert not wanted - given, name
