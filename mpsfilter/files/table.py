"""Cut the rows of a CSV file into columns of text, losing no row and no line number."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from mpsfilter._warnings import warn
from mpsfilter.files.cells import is_number, is_outcome, shown
from mpsfilter.files.columns import Vocabulary
from mpsfilter.files.header import Header, find_header
from mpsfilter.files.lines import COMMENT, LineError
from mpsfilter.files.text import read_lines

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|count):?", re.I)


@dataclass(frozen=True)
class Table:
    """The columns that have a meaning, by name, and the line on which each row begins.

    ``notes`` is the lines that may hold settings: those above the rows, or beside the first ones.
    ``ended`` says whether the file's last line has an end, which one cut short seldom has.
    """

    columns: dict[str, list[str]]
    lines: Sequence[int]
    header: Header
    notes: Sequence[str]
    ended: bool

    def fault(self, row: int, cause: str) -> LineError:
        """Return the error for a fault in one row."""
        return LineError(self.lines[row], cause)

    def only(self, rows: Sequence[int]) -> "Table":
        """Return the table of some of the rows."""
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])


@contextmanager
def opened(name: str, vocabulary: Vocabulary) -> Iterator[Table]:
    """Give the table in a file, and add the file's name to the faults that are found in it."""
    lines = read_lines(name)
    try:
        yield _read_table(lines, header := find_header(lines, vocabulary))
    except LineError as error:
        raise ValueError(f"{name}, {error}") from None
    for doubt in header.suspects(refused=False):
        warn(f"{name}, line {header.line}: a column is ignored. But {doubt}")


def _read_table(lines: list[str], header: Header) -> Table:
    """Return the rows below the header, skipping only empty rows and comments."""
    places = header.places | ({"index": 0} if header.has_index else {})
    columns: dict[str, list[str]] = {name: [] for name in places}
    numbers = array("q")
    takers = [(columns[name].append, place) for name, place in places.items()]
    width = max(place + 1 for place, title in enumerate(header.titles) if title.strip())
    key = header.key or 0
    last: list[str] = []
    for line, cells in _rows(lines, header):
        if len(cells) != width or not cells[key].strip():
            # An empty row, unless it is how pandas writes a missing value in a lone column.
            if not "".join(cells).strip() and (width > 1 or lines[line - 1] != '""'):
                continue
            cells = _fitted(cells, width, header, line)
        for take, place in takers:
            take(cells[place])
        numbers.append(line)
        last = cells
    notes = lines[: (numbers[0] - 1 if numbers else header.line) + 20 * header.has_index]
    table = Table(columns, numbers, header, notes, not lines[-1].strip())
    for cell in last:
        # The same word in the first row shows that it is only a value of some other column.
        if _SUMMARY.fullmatch(cell.strip()) and cell not in lines[numbers[0] - 1]:
            raise table.fault(-1, f"a row marked {shown(cell)} is a summary, not data: remove it")
    return table


def _rows(lines: list[str], header: Header) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row, with the line on which it begins."""
    body = _without_comments(lines, header)
    if header.separator == " ":
        body = [" ".join(line.split()) for line in body]
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and _swallows_rows(body[done : reader.line_num], header):
                raise csv.Error
            yield header.line + done + 1, cells
            done = reader.line_num
    except csv.Error:
        raise LineError(
            header.line + done + 1, "a quotation mark is not closed, or a cell is far too long"
        ) from None


def _swallows_rows(lines: list[str], header: Header) -> bool:
    """Tell a stray quote, which joins several rows, from a quoted cell of several lines."""
    readings = ((line, line.replace('"', "")) for line in lines)
    return sum(any(is_outcome(header.key_in(text)) for text in both) for both in readings) > 1


def _without_comments(lines: list[str], header: Header) -> list[str]:
    """Return the lines below the header, with comments made empty."""
    body = lines[header.line :]
    marked = [place for place, line in enumerate(body) if "#" in line and COMMENT.match(line)]
    rows = []
    for place in marked:
        line = body[place]
        if re.match(r'\s*"?#\w', line) and is_outcome(header.key_in(line)):
            rows.append(place)  # its first cell may be a label such as #12
        else:
            body[place] = ""
    if rows and len(rows) < sum(1 for line in body if line.strip(" \t" + header.separator)):
        raise LineError(
            header.line + rows[0] + 1,
            f"{shown(body[rows[0]])} may be a row or a comment: "
            f"remove the #, or put a space after it to make a comment",
        )
    return body


def _fitted(cells: list[str], width: int, header: Header, line: int) -> list[str]:
    """Return a row at the header's width, unless its cells may be in the wrong columns."""
    extra = [cell for cell in cells[width:] if cell.strip()]
    remarks = len(cells) <= len(header.titles) and not any(map(is_number, extra))
    if (extra and not remarks) or (header.separator == " " and len(cells) != width):
        commas = header.separator == "," and len(cells) > width
        raise LineError(
            line,
            f"expected {width} cell{'s' * (width > 1)}, got {len(cells)}"
            + (". Decimal commas need quotes, or semicolons between cells" if commas else ""),
        )
    return cells + [""] * (width - len(cells))
