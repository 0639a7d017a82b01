"""The versions of numba that the kernels are written for. They use private parts of it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numba

#: The first version that is supported, and the first that is not yet.
_FIRST, _BEYOND = (0, 61), (0, 69)
REQUIREMENT = "numba>={}.{},<{}.{}".format(*_FIRST, *_BEYOND)


@contextmanager
def blaming_numba(kind: type[Exception]) -> Iterator[None]:
    """Turn a failure under an unsupported numba into an error of this kind, with the remedy."""
    try:
        yield
    except Exception as error:
        version = tuple(int(part) for part in numba.__version__.split(".")[:2] if part.isdecimal())
        if _FIRST <= version < _BEYOND:
            error.add_note(f"mpsfilter was preparing its kernels with numba {numba.__version__}")
            raise
        raise kind(
            f"mpsfilter's kernels do not work with numba {numba.__version__}. "
            f'Run: pip install "{REQUIREMENT}"'
        ) from error
