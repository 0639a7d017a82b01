"""What the lines of a CSV file are, whatever its columns mean: comments, text or numbers."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpsfilter.files.cells import is_number, number
from mpsfilter.files.text import MAX_PREAMBLE

#: A space stands for any run of spaces and tabs.
SEPARATORS = "\t;,| "

#: A line that begins with #, unless that is a spreadsheet's error value, such as #N/A.
COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?])')
DECLARATION = re.compile(r'"?sep=([^\w"])"?[\s,;]*', re.IGNORECASE)
EMPTY = re.compile(r'[\s,;|"]*')
_LONGEST_LINE = 100_000


class LineError(ValueError):
    """A fault in one line of a file, counted from 1."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Block(NamedTuple):
    """The rows of numbers that a file ends with: their first line, and the places they fill."""

    line: int
    separator: str
    places: list[int]


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    line = " ".join(line.split()) if separator == " " else line
    return next(csv.reader([line[:_LONGEST_LINE]], delimiter=separator, skipinitialspace=True), [])


def split_titles(line: str, separator: str) -> list[str]:
    """Return the cells of a line of titles or units, which may be written as a comment."""
    line = re.sub(r"^\s*[#%]+ *(?=[^\W\d]|[(\[])", "", line)
    if separator == " ":  # a unit belongs to the title before it
        line = re.sub(r"(?<=\w)\s+(?=[(\[])", "", line)
    return split(line, separator)


def content(lines: list[str], start: int, most: int = MAX_PREAMBLE) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, soon after the first ``start``, that are not empty or comments."""
    for place, line in enumerate(lines[start : start + most], start):
        if not (EMPTY.fullmatch(line) or COMMENT.match(line) or DECLARATION.fullmatch(line)):
            yield place + 1, line


def next_line(lines: list[str], start: int) -> tuple[int, str]:
    """Return the first of those."""
    return next(content(lines, start), (len(lines) + 1, ""))


def separator_in(line: str) -> str:
    """Return the separator of a row of numbers."""
    return next((mark for mark in SEPARATORS if mark in line.strip()), ",")


def find_block(lines: list[str]) -> Block | None:
    """Return where the rows begin that are laid out like one far below any titles."""
    rows = list(content(lines, 0, 2 * MAX_PREAMBLE))
    for _, sample in rows[:-4:-1]:  # the very last may be a remark
        separator = separator_in(sample)
        if places := [x for x, cell in enumerate(split(sample, separator)) if is_number(cell)]:
            table = [split(text, separator) for _, text in rows]
            wide = [x for x, cells in enumerate(table) if len(cells) > places[-1]]
            start = next(x for x in wide if is_number(table[x][places[0]]))
            while start - 1 in wide and _is_spoilt(table[start - 1], table[start], places):
                start -= 1
            return Block(rows[start][0], separator, places)
    return None


def _is_spoilt(cells: list[str], below: list[str], places: list[int]) -> bool:
    """Tell a row whose first number is faulty from a setting, a title or pandas' header."""
    first = cells[places[0]].strip().lower()
    missing = re.fullmatch(r"[-+]?(?:nan|inf(?:inity)?|n/?a|null|none)", first)
    worded = re.fullmatch(r"\D{4,}", first) or (not first and below[0] == "0")
    return bool(missing) or (not worded and any(is_number(cells[x]) for x in places))


def even_rise(lines: list[str], start: int, separator: str, place: int) -> float:
    """Return the step by which a column rises in its first rows, or 0 if that is not even."""
    rows = [split(text, separator) for _, text in content(lines, start, 12)]
    steps = np.diff([number("".join(cells[place : place + 1])) for cells in rows])
    return float(steps[0]) if len(steps) > 1 and np.ptp(steps) < 0.3 * steps[0] else 0.0
