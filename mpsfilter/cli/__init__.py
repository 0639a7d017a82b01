"""The ``mpsfilter`` command. Its flags are public; of its code, only `main` is."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from mpsfilter.cli.parser import parse
from mpsfilter.cli.report import emit
from mpsfilter.runtime.progress import announcing

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Only the result goes to standard output."""
    try:
        options = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr), announcing(_compiling):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            report = options.run(options)
        emit(report.json() if options.json else report.text, sys.stdout)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python must not flush to it again on leaving.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        _say(f"error: {_cause(error)}")
        return 1
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _compiling() -> None:
    _say("compiling for this machine, which takes some seconds; later runs use the cache")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    _say(f"warning: {message}")


def _say(message: str) -> None:
    emit(f"mpsfilter: {' '.join(message.split())}", sys.stderr)
