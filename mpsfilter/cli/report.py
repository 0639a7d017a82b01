"""The result of a command, as text for people and as JSON for programs."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from mpsfilter._display import printable


@dataclass(frozen=True)
class Report:
    """What a command found: ``text`` to read, and the same as ``data``."""

    text: str
    data: dict[str, Any]

    def json(self) -> str:
        """Return strict JSON, in which a number that is not finite is null."""
        return json.dumps(_strict(self.data), indent=2, allow_nan=False, default=repr)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Align rows of cells in columns."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def counted(count: int, noun: str) -> str:
    """Return a number of things, such as "1 step" or "2,000 trajectories"."""
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{count:,} {noun if count == 1 else plural}"


def emit(text: str, stream: TextIO) -> None:
    """Print text, spelling out its symbols if the stream's encoding lacks any."""
    print(printable(text, stream), file=stream, flush=True)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
