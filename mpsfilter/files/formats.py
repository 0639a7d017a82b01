"""Tell a file's format by how it begins, whatever it is called."""

import os
import re
from typing import Any

_OWN = {"npz": b"PK\x03\x04", "npy": b"\x93NUMPY", "ptu": b"PQTTTR"}
_FOREIGN = {
    rb"\x89HDF": "an HDF5 file, such as Photon-HDF5, which h5py reads",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file, which scipy.io.loadmat or h5py reads",
    rb"PQHISTO": "a PicoQuant histogram, which lacks the times of clicks that a .ptu file has",
    rb"(?:Pico|Hydra|Time)Harp[ \w]*\0": "a PicoQuant file from before the .ptu format",
    rb"TDSm": "a TDMS file, which npTDMS reads",
    rb"(?:PAR1|ARROW1)[\0\x15]": "a Parquet or Feather file, which pandas reads",
    rb"RIFF....WAVE": "a WAV file, which scipy.io.wavfile reads",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format": "an SQLite database",
    rb".{0,21}WAVEDESC|..:WFM#|:WFMP|(?:AG|RG)\d\d.{0,3}\0": "an oscilloscope's binary waveform",
    rb"\xd0\xcf\x11\xe0|PK.{28}(?:\[Content_Types]|_rels/|docProps/|xl/|mimetype)": "a workbook",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd|7z\xbc\xaf": "compressed (gzip, bzip2, xz, zstd, 7z)",
    rb"PK\x03\x04.{26}[ -~]*?\.(?:csv|txt|dat|ptu)(?![ -~]*?\.npy)": "compressed, as a zip file",
}


def format_of(name: str) -> str:
    """Return ``"npz"``, ``"npy"``, ``"ptu"`` or ``"csv"``. If in doubt, go by the suffix."""
    if not os.path.isfile(name):  # a pipe can be read only once
        return "csv"
    suffix = os.path.splitext(name)[1].lower()[1:]
    with open(name, "rb") as file:
        return format_in(file.read(4096), name) or (suffix if suffix in _OWN else "csv")


def format_in(start: bytes, name: str) -> str | None:
    """Return the binary format that begins so, or refuse one that is known but is not read."""
    for mark, what in _FOREIGN.items():
        if re.match(mark, start, re.DOTALL):
            raise ValueError(
                f"{name} is {what}. mpsfilter reads only CSV, .npy, .ptu and its own .npz: "
                "convert or unpack the file, or give its arrays to Clicks, Currents or Records"
            )
    return next((form for form, mark in _OWN.items() if start.startswith(mark)), None)


def refuse_options(name: str, reason: str, **options: Any) -> None:
    """Refuse the options that were given, since they would have no effect on this file."""
    if given := [option for option, value in options.items() if value is not None]:
        raise ValueError(f"{name} {reason}, so {' and '.join(given)} must not be given")
