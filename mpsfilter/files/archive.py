"""The one ``.npz`` format of records, studies and checkpoints."""

import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mpsfilter._types import Array, FilePath
from mpsfilter._version import __version__
from mpsfilter.files.atomic import as_path, replacing
from mpsfilter.files.formats import format_in
from mpsfilter.runtime.limits import require_memory

#: The newest format that this version reads.
FORMAT = 2

_HEADER = "header"
#: What messages call each kind of file, and the class that loads it.
_KINDS = {
    "records": ("records", "Records"),
    "study": ("a study", "Study"),
    "checkpoint": ("a checkpoint", None),
    "mps records": ("records of an MPS", "MPSRecords"),
    "clicks": ("clicks", "Clicks"),
    "currents": ("currents", "Currents"),
}

#: Deflate, which `numpy.savez_compressed` uses, cannot shrink data by more than this factor.
_BEST_COMPRESSION = 1032

#: All that `zipfile` and NumPy raise for bytes that make no sense.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write(
    path: FilePath, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Any], number: int = 1
) -> None:
    """Write a file atomically, at exactly ``path``.

    Args:
        path: Where to write. An existing file is replaced only once the new one is complete.
        kind: What the file holds, such as ``"records"`` or ``"study"``.
        meta: Anything that JSON can hold. The library's version is stored beside it.
        arrays: Arrays of numbers or text, by name.
        number: The oldest format that holds all this, so that older versions read what they can.
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}, got {kind!r}")
    if _HEADER in arrays:
        raise ValueError(f"the array name {_HEADER!r} is reserved")
    header = {
        "library": "mpsfilter",
        "version": __version__,
        "format": number,
        "kind": kind,
        "arrays": list(arrays),
        "meta": dict(meta),
    }
    members = {_HEADER: json.dumps(header, default=_plain), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: FilePath, kind: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the ``meta`` and ``arrays`` that `write` was given, with lists for tuples.

    Raises:
        ValueError: If the file is damaged, foreign, newer or of another kind.
    """
    name = as_path(path)
    with open(name, "rb") as file:
        if format_in(start := file.read(4096), name) != "npz" and len(start) >= 4:
            raise ValueError(
                f"{name} is not an mpsfilter file: it is not in the .npz format"
                + (". For a CSV file, use Records.from_csv" if kind == "records" else "")
            )
        with _reading(name):
            archive = zipfile.ZipFile(file)
            size = sum(member.file_size for member in archive.infolist())
            if size > _BEST_COMPRESSION * os.fstat(file.fileno()).st_size:
                raise ValueError(f"it declares {size:,} bytes, more than it can hold")
        require_memory(size, name)
        header = _header(archive, name, kind)
        with _reading(name):
            return header["meta"], {key: _array(archive, key) for key in header["arrays"]}


def kind_of(name: str) -> str:
    """Return what an archive holds, without reading its arrays."""
    with open(name, "rb") as file:
        with _reading(name):
            archive = zipfile.ZipFile(file)
        return str(_header(archive, name, None)["kind"])


def read_npy(name: str) -> Array:
    """Return the one array of a file that `numpy.save` wrote."""
    with open(name, "rb") as file:
        require_memory(size := os.fstat(file.fileno()).st_size, name)
        try:
            return _sized_array(file, size, "the array")
        except _DAMAGE as error:
            raise ValueError(f"{name} cannot be read as an .npy file: {error}") from None


@contextmanager
def opened(
    path: FilePath, kind: str, fault: str = "is damaged"
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Give what `read` returns, and blame the file for whatever goes wrong in using it."""
    contents = read(path, kind)
    try:
        yield contents
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{as_path(path)} {fault}: {cause}") from None


def _header(archive: zipfile.ZipFile, name: str, kind: str | None) -> dict[str, Any]:
    """Return the header of a file that this version can read as ``kind``, if one is given."""
    header = None
    if f"{_HEADER}.npy" in archive.namelist():
        with _reading(name):
            text = str(_array(archive, _HEADER))
            header = json.loads(text) if text.startswith("{") else None
    if header is None or header.get("library") != "mpsfilter":
        raise ValueError(
            f"{name} is not an mpsfilter file: it has no mpsfilter header. If numpy.savez wrote "
            "it, give the arrays from numpy.load to Clicks, Currents or Records"
        )
    number = header.get("format")
    if isinstance(number, int) and number > FORMAT:
        raise ValueError(
            f"{name} has format {number}, from the newer mpsfilter {header.get('version')}, "
            f"and version {__version__} reads up to format {FORMAT}: upgrade mpsfilter"
        )
    fields = {"kind": str, "arrays": list, "meta": dict}
    if number not in range(1, FORMAT + 1) or not all(
        isinstance(header.get(key), fields[key]) for key in fields
    ):
        raise ValueError(f"{name} is damaged: its header is incomplete")
    if kind is not None and header["kind"] != kind:
        found, reader = _KINDS.get(header["kind"], (repr(header["kind"]), None))
        advice = f": use {reader}.load" if reader else ""
        raise ValueError(f"{name} holds {found}, not {_KINDS[kind][0]}{advice}")
    return header


def _array(archive: zipfile.ZipFile, key: str) -> Array:
    if f"{key}.npy" not in archive.namelist():
        raise ValueError(f"the array {key!r} is missing")
    info = archive.getinfo(f"{key}.npy")
    with archive.open(info) as member:
        return _sized_array(member, info.file_size, f"the array {key!r}")


def _sized_array(file: IO[bytes], size: int, what: str) -> Array:
    """Read one array, once its declared shape is known to match the bytes that are there."""
    short = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError(f"{what} holds pickled objects, which are never loaded")
    if math.prod(shape) * dtype.itemsize != size - file.tell():
        raise ValueError(f"{what} does not have its declared shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)  # reaching the end tests a zip's checksum


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Report whatever goes wrong in decoding as damage to the file."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from None


def _plain(value: Any) -> Any:
    """Turn NumPy numbers into ones that JSON can hold."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"meta must hold only what JSON can, got {type(value).__name__}")
