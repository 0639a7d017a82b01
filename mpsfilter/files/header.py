"""Find the header of a CSV file among titles and comments, and with it the separator."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpsfilter.files.cells import is_number, is_outcome, outcome, plain_title, shown
from mpsfilter.files.columns import Vocabulary
from mpsfilter.files.text import MAX_PREAMBLE

#: A space stands for any run of spaces and tabs.
_SEPARATORS = "\t;,| "

#: A line that begins with #, unless that is a spreadsheet's error value, such as #N/A.
COMMENT = re.compile(r'\s*"?#(?!N/A|NV\b|[A-Z/0]+[!?])')
_EMPTY = re.compile(r'[\s,;|"]*')
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[\s,;]*', re.IGNORECASE)
_WORD = re.compile(r"(?<![\d.])[^\W\d_]")  # a letter that is not an exponent's
_LONGEST_LINE = 100_000


class LineError(ValueError):
    """A fault in one line of a file, counted from 1."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass(frozen=True)
class Header:
    """How the rows of a file are laid out.

    Attributes:
        line: The number of the header's line, counted from 1. The rows come after it.
        separator: The character between cells.
        titles: The header's cells.
        vocabulary: What they may mean.
    """

    line: int
    separator: str
    titles: list[str]
    vocabulary: Vocabulary

    @cached_property
    def places(self) -> dict[str, int]:
        """The place in a row of each column that has a meaning."""
        names = map(self.vocabulary.name_of, self.titles)
        return {name: place for place, name in enumerate(names) if name}

    @cached_property
    def key(self) -> int | None:
        """The place of the first column that every row must fill."""
        return next((x for name, x in self.places.items() if self.vocabulary.is_key(name)), None)

    def title(self, name: str) -> str:
        """Return the title of a column as the file spells it."""
        return self.titles[self.places[name]]

    @property
    def has_index(self) -> bool:
        """Whether the first column has no title, which is how pandas and R write an index."""
        return not self.titles[0].strip()

    def key_in(self, line: str) -> str:
        """Return the cell that would be the outcome, time or signal, were this line a row."""
        cells, place = split(line, self.separator), self.key or 0
        return cells[place] if place < len(cells) else ""


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    line = " ".join(line.split()) if separator == " " else line
    return next(csv.reader([line[:_LONGEST_LINE]], delimiter=separator, skipinitialspace=True), [])


def find_header(lines: list[str], vocabulary: Vocabulary) -> Header:
    """Return the header, or one that stands in for it if the file is a bare column."""
    head = lines[: MAX_PREAMBLE + 1]
    candidates = possible_headers(lines, vocabulary)
    plain = [header for header in candidates if not COMMENT.match(lines[header.line - 1])]
    # A title may read "Outcomes", and numpy.savetxt writes its header as a comment. The true
    # header has data under it; of several comments, it is the last.
    for header in [*plain, *_last_above_data(candidates, lines)]:
        if is_outcome(header.key_in(_next_line(lines, header.line)[1])):
            return _checked(header, head)
    return _checked(plain[-1], head) if plain else _bare_column(lines, vocabulary)


def possible_headers(lines: list[str], vocabulary: Vocabulary) -> list[Header]:
    """Return the lines near the top that name the column which every row must fill."""
    return [
        header
        for place, line in enumerate(lines[: MAX_PREAMBLE + 1])
        if _WORD.search(line) and (header := _as_header(lines, place, vocabulary))
    ]


def _content(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, soon after the first ``start``, that are not empty or comments."""
    for place, line in enumerate(lines[start : start + MAX_PREAMBLE], start):
        if not (_EMPTY.fullmatch(line) or COMMENT.match(line) or _DECLARATION.fullmatch(line)):
            yield place + 1, line


def _next_line(lines: list[str], start: int) -> tuple[int, str]:
    return next(_content(lines, start), (len(lines) + 1, ""))


def _last_above_data(candidates: list[Header], lines: list[str]) -> list[Header]:
    """Return the candidates with no number in the lines above them, the last first."""
    numbers = (line for line, text in _content(lines, 0) if _first_is_number(text))
    end = next(numbers, MAX_PREAMBLE + 2)
    return [header for header in reversed(candidates) if header.line < end]


def _first_is_number(line: str) -> bool:
    return is_outcome(re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0].strip('"'))


def _as_header(lines: list[str], place: int, vocabulary: Vocabulary) -> Header | None:
    """Read a line as a header, if some separator gives it a cell that names the key."""
    line = re.sub(r"^\s*#+ *(?=[^\W\d])", "", lines[place])
    declared = _DECLARATION.fullmatch(lines[0])
    below = _next_line(lines, place + 1)[1]
    for separator in declared[1] if declared else _SEPARATORS:
        text = re.sub(r"\s+(?=[(\[])", "", line) if separator == " " else line
        header = Header(place + 1, separator, split(text, separator), vocabulary)
        if header.key is None:
            continue
        # Spaces also part the words of a sentence, so they need a row that agrees.
        agrees = len(split(below, " ")) == len(header.titles) and is_outcome(header.key_in(below))
        if separator != " " or agrees:
            return header
    return None


def _checked(header: Header, lines: list[str]) -> Header:
    """Refuse a header that is ambiguous, or that has rows of data above it."""
    names = [header.vocabulary.name_of(title) for title in header.titles]
    for name in header.places:
        if names.count(name) > 1:
            raise LineError(header.line, f"{names.count(name)} columns are named {name!r}")
    ignored = [title for title, name in zip(header.titles, names, strict=True) if name is None]
    for name, (pattern, meaning) in header.vocabulary.suspects.items():
        for title in ignored if name not in header.places else ():
            if found := re.search(pattern, plain_title(title)):
                raise LineError(
                    header.line,
                    f"if the column {shown(title)} {meaning}, name it {name!r}; "
                    f"if not, give it a name without {found[0]!r}",
                )
    for line, text in _content(lines[: header.line - 1], 0):
        cells = split(text, header.separator)
        numbers = all(
            place < len(cells) and is_outcome(cells[place])
            for name, place in header.places.items()
            if name not in ("trajectory", "run")
        )
        likely = header.vocabulary.key != "outcome" or outcome(header.key_in(text)) in (0, 1)
        if numbers and likely:
            raise LineError(
                line,
                f"{shown(text)} looks like data, but the header is on line {header.line}: "
                f"move it below the header, or begin it with # if it is a comment",
            )
    return header


def _is_title(lines: list[str], line: int, key: str) -> bool:
    """Tell whether a first ``0`` is pandas' name for a column, by how the rest are spelled."""
    below = [text.strip() for _, text in _content(lines, line)]
    floats = r"\d+\.0" if key == "outcome" else r"-?\d(\d*\.\d+|(\.\d+)?e[-+]\d+)"
    if len(below) > 1 and all(re.fullmatch(floats, text) for text in below):
        raise LineError(
            line,
            f"'0' is not spelled like the {key}s below it, so it may be the header that pandas "
            f"writes: if so, replace it by {key!r}, and if not, put that line above it",
        )
    return bool(below) and all(is_outcome(text) and not is_number(text) for text in below)


def _bare_column(lines: list[str], vocabulary: Vocabulary) -> Header:
    """Return the layout of a file without a header, which must be one column of numbers."""
    (line, text), key = _next_line(lines, 0), vocabulary.key
    if not text:
        return Header(0, ",", [key], vocabulary)
    separator = next((mark for mark in _SEPARATORS if mark in text), ",")
    first, *others = split(text, separator)
    if not first and others[:1] == ["0"] and not any(others[1:]):
        return Header(line, separator, ["", key], vocabulary)  # pandas' index and Series
    if text == "0" and _is_title(lines, line, key):
        return Header(line, separator, [key], vocabulary)
    if not is_outcome(first):
        one = "an outcome" if key == "outcome" else f"a {key}"
        raise LineError(
            line,
            f"no column is named {key!r}, and {shown(text)} is not {one}: name the column in a "
            f"header, or begin this line with # if it is a title above a bare column. "
            f"{vocabulary.advice}",
        )
    if any(cell.strip() for cell in others):
        raise LineError(
            line,
            f"{shown(text)} is more than one bare {key}: add a header that names the columns, "
            f"one of them {key!r}, and give each {key} its own row",
        )
    return Header(1 if _DECLARATION.fullmatch(lines[0]) else 0, separator, [key], vocabulary)
