"""The versions of numba that the kernels have been tried with."""

from collections.abc import Iterator
from contextlib import contextmanager

import numba

#: The first version that has been tried, and the first that has not.
_FIRST, _BEYOND = (0, 61), (0, 69)
_VERSION = tuple(int(part) for part in numba.__version__.split(".")[:2] if part.isdecimal())

#: Whether numba's private parts may be used. If not, it compiles and caches in its own way.
TRIED = _FIRST <= _VERSION < _BEYOND


@contextmanager
def blaming_numba(kind: type[Exception]) -> Iterator[None]:
    """Turn a failure under an untried numba into an error of this kind, with the remedy."""
    try:
        yield
    except Exception as error:
        if TRIED:
            error.add_note(f"mpsfilter was preparing its kernels with numba {numba.__version__}")
            raise
        raise kind(
            f"mpsfilter's kernels do not work with numba {numba.__version__}. "
            'Run: pip install "numba>={}.{},<{}.{}"'.format(*_FIRST, *_BEYOND)
        ) from error
