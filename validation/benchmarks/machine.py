"""The limits of this machine, in arithmetic and in traffic to memory."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from mpsfilter.runtime.limits import as_threads
from validation.benchmarks.timing import Row, race


def _on_every_core(job: Callable[[int], object]) -> float:
    """Return the shortest time in which all the cores do a job each, given their number."""
    cores = as_threads(None)
    with ThreadPoolExecutor(cores) as pool, threadpool_limits(1):
        return race(lambda: list(pool.map(job, range(cores))))[0]


@cache
def peak_flops() -> float:
    """Return the real operations a second of large complex matrix products, on all cores."""
    cores, d = as_threads(None), 768
    matrix, out = np.full((d, d), 1 + 1j), np.empty((cores, d, d), complex)
    return 8 * d**3 * cores / _on_every_core(lambda i: np.matmul(matrix, matrix, out=out[i]))


@cache
def peak_bandwidth() -> float:
    """Return the bytes read and written a second in copying 512 MB, on all cores."""
    cores = as_threads(None)
    source, target = np.ones((2, cores, 2**26 // cores))
    return 2 * source.nbytes / _on_every_core(lambda i: np.copyto(target[i], source[i]))


def share_of_peak(flops: float, cores: int | None = None) -> str:
    """Say how much of the limit of some cores, by default all, so many flops a second are."""
    return f"{flops / peak_flops() * as_threads(None) / as_threads(cores):.0%} of peak flops"


def _blas() -> str:
    """Name the BLAS libraries that are loaded, each with the kernel that it chose."""
    names = {
        f"{library['internal_api']} {library['version']}, {library.get('architecture', 'its own')}"
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return "; ".join(f"{name} kernel" for name in sorted(names))


def limits() -> Iterator[Row]:
    flops, bandwidth = f"{peak_flops() / 1e9:.0f} Gflop/s", f"{peak_bandwidth() / 1e9:.0f} GB/s"
    yield Row("the machine's limit: complex matrix products", "", _blas(), flops)
    yield Row("the machine's limit: bytes read and written in a copy", "", "NumPy", bandwidth)
