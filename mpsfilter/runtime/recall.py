"""Remember the last results of a costly function of arrays."""

import hashlib
import pickle
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

from mpsfilter.runtime.blas import serial_blas

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def remembered(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a pure function's last four results, by the values of its arguments.

    Callers share a result, and must not change it. It is found with BLAS on one thread, so its bits
    do not depend on who asked first.
    """

    @lru_cache(maxsize=4)
    def place(digest: bytes) -> list[Any]:
        return []

    @wraps(function)
    def recall(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        found = place(hashlib.sha256(pickle.dumps((arguments, keywords))).digest())
        if not found:
            with serial_blas():
                found.append(function(*arguments, **keywords))
        return found[0]

    return recall
