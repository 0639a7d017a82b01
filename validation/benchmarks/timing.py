"""Clocks, and the rows of the table."""

import json
import math
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    """One line of the table."""

    job: str
    ours: str
    peer: str
    result: str


def beside(job: str, ours: float, name: str, theirs: float, remark: str = "") -> Row:
    """Return the row that sets our time beside a peer's, which is 0 if that is not installed."""
    if not theirs:
        return Row(job, duration(ours), f"{name} is not installed", remark)
    ratio = f"{theirs / ours:,.1f}×" if theirs >= 0.95 * ours else f"{theirs / ours:.2g}×"
    result = f"{ratio}; {remark}" if remark else ratio
    return Row(job, duration(ours), f"{name}: {duration(theirs)}", result)


def race(*functions: Callable[[], object], rounds: int = 5, warm: bool = False) -> list[float]:
    """Return the shortest wall time of each function, leaving out a first call that may compile.

    They take turns, so that a machine whose speed drifts treats them alike. A quick function is
    repeated for a fifth of a second in each turn. Those that are ``warm`` have been called before.
    """
    times = [math.inf] * len(functions)
    for function in [] if warm else functions:
        function()
    for _ in range(rounds):
        for number, function in enumerate(functions):
            turn = end = time.perf_counter()
            while end - turn < 0.2:
                start = time.perf_counter()
                function()
                end = time.perf_counter()
                times[number] = min(times[number], end - start)
    return times


def duration(seconds: float) -> str:
    """Format a time with three digits."""
    for unit, size in [("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)]:
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def exponent(sizes: list[int], times: list[float]) -> float:
    """Return p in the best fit of time ∝ size^p."""
    return float(np.polyfit(np.log(sizes), np.log(times), 1)[0])


def tenfold(
    job: str, make: Callable[[int], Callable[[], object]], size: int, rounds: int = 4
) -> Row:
    """Return the time and memory of ``make(size)()``, and of the same at ten times the size.

    Memory is the most that the call holds at once, in Python objects and arrays. It is measured
    last, when nothing is left to compile. Only a single round could count that in the time.
    """
    calls = [make(size), make(10 * size)]
    times = race(*calls, rounds=rounds, warm=True)
    peaks = [_peak_memory(call) for call in calls]
    small, large = (f"{duration(t)}, {m / 1e6:.3g} MB" for t, m in zip(times, peaks, strict=True))
    result = f"time × {times[1] / times[0]:.1f}, memory × {peaks[1] / peaks[0]:.1f}"
    return Row(job.format(f"{10 * size:,}"), large, f"a tenth of it: {small}", result)


def _peak_memory(call: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


_CHILD = """
import json, sys, time
{setup}
start = time.perf_counter()
{job}
seconds = time.perf_counter() - start
# The kernel's own mark: unlike getrusage, it does not count the parent's memory.
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
megabytes = int(peak.split()[1]) * 1024 / 1e6
print(json.dumps({{"seconds": seconds, "MB": megabytes, "modules": [*sys.modules]}}))
"""


def in_new_process(job: str, setup: str = "import mpsfilter as mf", **environment: str) -> Any:
    """Run code in a new process, and return its time, peak memory (on Linux) and modules."""
    command = [sys.executable, "-W", "ignore", "-c", _CHILD.format(setup=setup, job=job)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])
