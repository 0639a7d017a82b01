import errno
import gc
import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import mpsfilter
from mpsfilter.kernels.compiler import versions
from mpsfilter.kernels.compiler.compile import inlined, kernel
from mpsfilter.kernels.simd.storage import flat
from mpsfilter.runtime import progress
from mpsfilter.runtime.stopping import obeying

SCRIPT = """
import numpy as np
from mpsfilter.kernels.random import fill_keys
keys = np.zeros(3, np.uint64)
fill_keys(np.uint64(1), 0, keys)
print(len(set(keys)), len(fill_keys.stats.cache_hits))
"""


ours = pytest.mark.skipif(not versions.TRIED, reason="an untried numba does this in its own way")


@pytest.fixture
def install(tmp_path):
    """A copy of the package, and a home that cannot be written to, even by root."""
    ignore = shutil.ignore_patterns("*.nbi", "*.nbc")  # Python's own cache may come along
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
    with (install / "mpsfilter/kernels/batched/step.py").open("a") as file:
        file.write("\n")
    assert run(install) == ["3", "0"]


JOBS = """
import mpsfilter as mf
from mpsfilter.runtime.progress import announcing
with announcing(lambda: print("compiling")):
    for model in (mf.models.random(2, 3), mf.models.random(2, 3).with_efficiency(0.5)):
        mf.mle(model, mf.simulate(model, 0.2, mf.Adaptive(0.2), 20, seed=1), (0, 1))
    mf.MeasurementFilter(model, 0.2).update(0)
print("done")
"""


def test_kernels_that_are_made_at_run_time_are_cached_too():
    """numba keys a closure on its contents, which must be the same in every process."""
    exec(JOBS, {})
    assert subprocess.check_output([sys.executable, "-c", JOBS], text=True).split() == ["done"]


def test_an_install_with_nowhere_to_write_works(install):
    shutil.rmtree(cache := install / "mpsfilter/kernels/__pycache__", ignore_errors=True)
    cache.touch()
    assert [run(install), run(install)] == [["3", "0"], ["3", "0"]]


def test_import_loads_nothing_heavy(install):
    loaded = run(install, "import sys, mpsfilter; print(*sys.modules)")
    assert "mpsfilter" in loaded
    assert not {"quimb", "matplotlib", "qutip", "dask", "scipy.linalg", "psutil", "tqdm"} & set(
        loaded
    )


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Return a function that makes a tiny kernel, which like a new process knows only the disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "tiny.py"
    source.write_text(
        "from mpsfilter.kernels.compiler.compile import kernel\ntwice = kernel(lambda x: 2 * x)"
    )
    monkeypatch.setitem(sys.modules, "tiny", type(sys)("tiny"))
    return lambda: runpy.run_path(source, run_name="tiny")["twice"]


def hits(twice, x=21):
    assert twice(x) == 2 * x
    return len(twice.stats.cache_hits)


@ours
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 2] + bytes(64) + data[len(data) // 2 + 64 :],
    ],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_cache_is_mended(suffix, damage, fresh, tmp_path):
    assert hits(fresh()) == 0
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [hits(fresh()), hits(fresh())] == [0, 1]


@ours
def test_a_full_disk_costs_only_the_cache(fresh, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert [hits(fresh()), hits(fresh())] == [0, 0]
    assert [hits(fresh()), hits(fresh())] == [0, 1]


@ours
def test_code_that_a_race_left_under_the_wrong_number_is_not_loaded(fresh, tmp_path):
    assert [hits(fresh(), 21), hits(fresh(), 0.25)] == [0, 0]
    whole, real = sorted(tmp_path.rglob("*.nbc"))
    real.write_bytes(whole.read_bytes())
    assert [hits(fresh(), 0.25), hits(fresh(), 0.25)] == [0, 1]


@ours
def test_two_kinds_of_cpu_share_no_file(fresh, tmp_path, monkeypatch):
    codegen = fresh().targetctx.codegen()
    triple, _, features = codegen.magic_tuple()
    for expected in (0, 1):
        for name in ("older", "newer"):
            monkeypatch.setattr(codegen, "magic_tuple", lambda name=name: (triple, name, features))
            assert hits(fresh()) == expected
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


class AtEachPass(event.Listener):
    def __init__(self, action):
        self.action = action

    def on_start(self, _):
        self.action()

    def on_end(self, _):
        pass


def test_a_compilation_is_announced_and_can_be_stopped_and_repeated(fresh):
    twice, flag, seen = fresh(), np.zeros(1, np.uint8), []
    stopping = AtEachPass(lambda: (flag.fill(1), seen.append("a pass")))
    listening = event.install_listener("numba:run_pass", stopping)
    announcing = progress.announcing(lambda: seen.append("compiling"))
    with listening, announcing, pytest.raises(CancelledError), obeying(flag):
        twice(21)
    assert seen == ["compiling", "a pass"]
    assert gc.isenabled()
    assert twice(21) == 42


def test_loading_from_the_disk_is_not_announced(fresh):
    said = []
    for run in ("cold", "warm"):
        with progress.announcing(lambda run=run: said.append(run)):
            hits(fresh(), 21), hits(fresh(), 0.25)
    assert said == ["cold"]


def test_a_users_own_code_is_compiled_as_ever(fresh):
    hits(fresh())
    count = numba.njit(lambda step: sum([1 for _ in range(0, 3, step)]))
    assert count(2) == 2
    assert count.overloads[(numba.int64,)].library.codegen is count.targetctx.codegen()


@ours
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_process_forked_during_a_compilation_can_compile(fresh):
    twice, began = fresh(), threading.Event()
    slowly = AtEachPass(lambda: (began.set(), threading.Event().wait(0.005)))
    child = multiprocessing.get_context("fork").Process(target=twice, args=(0.5,), daemon=True)
    with event.install_listener("numba:run_pass", slowly), ThreadPoolExecutor(1) as pool:
        pool.submit(twice, 21)
        assert began.wait(60)
        child.start()
    child.join(60)
    assert child.exitcode == 0


def last_words(script, **variables):
    command, env = [sys.executable, "-c", script], os.environ | variables
    folder = Path(mpsfilter.__file__).parents[1]
    done = subprocess.run(command, cwd=folder, env=env, text=True, capture_output=True)
    return done.stdout, done.stderr.splitlines()[-1]


def test_without_the_compiler_the_qfi_works_and_a_simulation_says_why_not():
    script = (
        "import mpsfilter as mf; model = mf.models.decay_qubit(); print(mf.qfi(model, 0.2, 5) > 0);"
        "mf.simulate(model, 0.2, mf.Adaptive(0.2), 5)"
    )
    printed, error = last_words(script, NUMBA_DISABLE_JIT="1")
    assert printed == "True\n"
    assert error.startswith("RuntimeError: NUMBA_DISABLE_JIT is set")


def test_a_numba_that_lacks_a_part_is_named_on_import():
    script = "import numba; numba.__version__ = '0.99.0'; del numba.extending.lower_cast\n"
    error = last_words(script + "import mpsfilter")[1]
    assert error.startswith("ImportError: mpsfilter's kernels do not work with numba 0.99.0")
    assert error.endswith('Run: pip install "numba>=0.61,<0.69"')


def test_a_numba_that_cannot_compile_is_named(fresh, monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.99.0rc1")
    monkeypatch.setattr(versions, "TRIED", False)
    assert fresh()(21) == 42
    with pytest.raises(RuntimeError, match=r"do not work with numba 0\.99\.0rc1\. Run: pip"):
        fresh()(None)


UNTRIED = """
import sys, numba
numba.__version__ = "0.99.0rc1"
for private in ("cache", "pipeline"):  # as if what these take from numba were gone
    sys.modules[f"mpsfilter.kernels.compiler.{private}"] = None
import mpsfilter as mf
from mpsfilter.runtime.progress import announcing
model = mf.models.random(2, 3)
with announcing(lambda: print("compiling")):
    records = mf.simulate(model, 0.2, mf.Fixed(mf.bases.homodyne(k=3)), 30, seed=1)
print(*records.outcomes[0])
"""


def test_an_untried_numba_compiles_and_caches_in_its_own_way(tmp_path):
    command, env = [sys.executable, "-c", UNTRIED], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (subprocess.check_output(command, env=env, text=True).split() for _ in range(2))
    model, strategy = mpsfilter.models.random(2, 3), mpsfilter.Fixed(mpsfilter.bases.homodyne(k=3))
    expected = mpsfilter.simulate(model, 0.2, strategy, 30, seed=1).outcomes[0]
    assert cold == ["compiling", *warm]
    assert warm == [str(outcome) for outcome in expected]


@inlined
def times(x, factor):
    return x * factor


@inlined
def pick(pair, place):
    return pair[numba.literally(place)]


def with_constants(x, array):
    def twice(y):
        return 2 * y

    return times(x, 2) + times(x, 5), pick((x, 1j), 1), twice(x), flat(array)[-2]


def test_constants_share_a_helper_unless_it_needs_them(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(with_constants)(0.5, np.arange(24).reshape(2, 3, 4)) == (3.5, 1j, 1, 22)
    assert len(times.signatures) == 1 or not versions.TRIED
