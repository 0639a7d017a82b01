"""The lines of a text file, in whatever encoding and with whatever line ends it was saved."""

import codecs
import os

from mpsfilter.files.formats import format_in

#: The largest CSV file that is read. It is held in memory whole, at several times its size.
MAX_BYTES = 250_000_000
MAX_ROWS = 5_000_000

#: How many lines may come before the header.
MAX_PREAMBLE = 1_000

_ADVICE = "Keep so much data in an .npz file, which the method save writes"

# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(name: str) -> list[str]:
    """Return the lines of a file, without their ends."""
    with open(name, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = file.read(MAX_BYTES + 1 if size <= MAX_BYTES else 4096)  # a pipe has no size
    if (form := format_in(data[:4096], name)) is not None:
        raise ValueError(
            f"{name} is not a CSV file but a file in the .{form} format: use Records.load, "
            "Clicks.load or Currents.load"
        )
    if max(size, len(data)) > MAX_BYTES:
        raise ValueError(
            f"{name} is too large: the limit for a CSV file is {MAX_BYTES / 1e6:g} MB. {_ADVICE}"
        )
    text = _decode(data, name).lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{name}, line {line}: a zero byte, so the file is damaged, or is in a binary format "
            "other than .npz, .npy and PicoQuant's .ptu. If so, export it as CSV"
        )
    if text.count("\n") > MAX_ROWS + MAX_PREAMBLE:
        raise ValueError(
            f"{name} is too large: the limit for a CSV file is {MAX_ROWS:,} rows. {_ADVICE}"
        )
    return text.split("\n")


def _decode(data: bytes, name: str) -> str:
    encoding = _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{name} is damaged or is not text: {error}") from None
    # Names and numbers are ASCII, so they are read correctly even if the code page is another.
    return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="backslashreplace")


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, and unmarked UTF-16 by its zero bytes."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 > 10 * low.count(0):
            return encoding
    return None
