"""How jobs grow, and what the first call costs."""

import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial

import mpsfilter as mf
from validation.benchmarks.systems import DRIVE, kerr_cavity
from validation.benchmarks.timing import Row, duration, in_new_process, tenfold

_SETUP = "import mpsfilter as mf; model = mf.models.decay_qubit()"
_STUDY = (
    "mf.study(model, 0.2, mf.Adaptive(0.2), {}, bounds=(0, 0.5), trajectories={}, progress=False)"
)
_MODEL, _FILTER = mf.models.decay_qubit(), mf.Adaptive(0.2)


def _study(n: int, count: int) -> Callable[[], object]:
    options = {"bounds": (0, 0.5), "trajectories": count, "seed": 1, "progress": False}
    return partial(mf.study, _MODEL, 0.2, _FILTER, n, **options)


def _cfi(count: int) -> Callable[[], object]:
    return partial(mf.cfi, _MODEL, 0.21, _FILTER, 200, trajectories=count, seed=1, progress=False)


def _simulation(n: int) -> Callable[[], object]:
    return partial(mf.simulate, _MODEL, 0.2, _FILTER, n, trajectories=128, seed=1)


def _one_record(function: Callable[..., object], at: object, n: int) -> Callable[[], object]:
    return partial(function, _MODEL, mf.simulate(_MODEL, 0.2, _FILTER, n, seed=1), at)


def _cavity_record(n: int) -> Callable[[], object]:
    model = kerr_cavity(32).with_efficiency(0.5)
    records = mf.simulate(model, DRIVE, mf.Fixed(mf.bases.homodyne()), n, seed=1)
    return partial(mf.log_likelihood, model, records, DRIVE)


def trajectories() -> Iterator[Row]:
    yield tenfold("`study`, {} trajectories × 200", partial(_study, 200), 2500)
    yield tenfold("`cfi`, {} trajectories × 200", _cfi, 10_000)


def length() -> Iterator[Row]:
    yield tenfold("`study`, 128 × {} steps", partial(_study, count=128), 1000)
    yield tenfold("`simulate`, 128 × {} steps", _simulation, 10_000)
    for function, at in [(mf.log_likelihood, 0.2), (mf.mle, (0.1, 0.3))]:
        job = f"`{function.__name__}`, one record of {{}} steps, with an absorber"
        yield tenfold(job, partial(_one_record, function, at), 100_000)
    yield tenfold("`log_likelihood`, lossy cavity, d = 32, {} steps", _cavity_record, 1000)


def interrupt() -> Iterator[Row]:
    # A job that a shell put in the background would pass on its deafness to Ctrl-C.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    short, long = _STUDY.format(10, 10), _STUDY.format(10**6, 1000)
    code = f"{listen}; {_SETUP}; {short}; print(flush=True); {long}"
    with subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdout.readline()
        time.sleep(3)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.wait()
        seconds = time.perf_counter() - start
    job = "from Ctrl-C to the exit of a `study` with n = 10⁶"
    yield Row(job, duration(seconds), "", "")


def compiling() -> Iterator[Row]:
    jobs = {
        "`mpsfilter study`": "from mpsfilter.cli import main; assert main(['study']) == 0",
        "`MeasurementFilter`": f"{_SETUP}; mf.MeasurementFilter(model, 0)",
    }
    for name, job in jobs.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_new_process(job, "", NUMBA_CACHE_DIR=cache) for _ in range(2))
        peer = f"from the disk cache: {duration(warm['seconds'])}"
        yield Row(f"the first {name}, with imports", duration(cold["seconds"]), peer, "")
