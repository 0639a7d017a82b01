import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mpsfilter

SCRIPT = """
import numpy as np
from mpsfilter.kernels.random import fill_keys
keys = np.zeros(3, np.uint64)
fill_keys(np.uint64(1), 0, keys)
print(len(set(keys)), len(fill_keys.stats.cache_hits))
"""


@pytest.fixture
def install(tmp_path):
    """A copy of the package, and a home that cannot be written to, even by root."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mpsfilter.__file__).parent, tmp_path / "mpsfilter", ignore=ignore)
    (tmp_path / "file").touch()
    return tmp_path


def run(install, script=SCRIPT):
    home = str(install / "file" / "home")
    env = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-W", "error", "-c", script]
    return subprocess.check_output(command, cwd=install, env=env, text=True).split()


def test_kernels_are_cached_until_any_of_their_files_changes(install):
    assert [run(install), run(install)] == [["3", "0"], ["3", "1"]]
    with (install / "mpsfilter/kernels/step.py").open("a") as file:
        file.write("\n")
    assert run(install) == ["3", "0"]


def test_an_install_with_nowhere_to_write_works(install):
    (install / "mpsfilter/kernels/__pycache__").touch()
    assert [run(install), run(install)] == [["3", "0"], ["3", "0"]]


def test_import_loads_nothing_heavy(install):
    loaded = run(install, "import sys, mpsfilter; print(*sys.modules)")
    assert "mpsfilter" in loaded
    assert not {"quimb", "matplotlib", "qutip", "dask", "scipy.linalg"} & set(loaded)
