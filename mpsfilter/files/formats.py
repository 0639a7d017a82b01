"""Tell a file's format by how it begins, whatever it is called."""

import os
from typing import Any

from mpsfilter.files.archive import SIGNATURE

_SIGNATURES = {SIGNATURE: "npz", b"\x93NUMPY": "npy", b"PQTTTR": "ptu"}


def format_of(name: str) -> str:
    """Return ``"npz"``, ``"npy"``, ``"ptu"`` or ``"csv"``. If in doubt, go by the suffix."""
    if not os.path.isfile(name):  # a pipe can be read only once
        return "csv"
    with open(name, "rb") as file:
        start = file.read(8)
    suffix = os.path.splitext(name)[1].lower()[1:]
    unmarked = suffix if suffix in _SIGNATURES.values() else "csv"
    return next((x for mark, x in _SIGNATURES.items() if start.startswith(mark)), unmarked)


def refuse_options(name: str, reason: str, **options: Any) -> None:
    """Refuse the options that were given, since they would have no effect on this file."""
    if given := [option for option, value in options.items() if value is not None]:
        raise ValueError(f"{name} {reason}, so {' and '.join(given)} must not be given")
