"""Find the header of a CSV file among titles and comments, and with it the separator."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

from mpsfilter.files.cells import is_number, is_outcome, outcome, plain_title, shown
from mpsfilter.files.columns import LABELS, Vocabulary, titled
from mpsfilter.files.lines import (
    COMMENT,
    DECLARATION,
    EMPTY,
    SEPARATORS,
    Block,
    LineError,
    content,
    even_rise,
    find_block,
    next_line,
    separator_in,
    split,
    split_titles,
)
from mpsfilter.files.text import MAX_PREAMBLE
from mpsfilter.files.units import is_unit

_WORD = re.compile(r"(?<![\d.])[^\W\d_]")  # a letter that is not an exponent's


@dataclass(frozen=True)
class Header:
    """How the rows of a file are laid out.

    Attributes:
        line: The number of the header's last line, counted from 1. The rows come after it.
        separator: The character between cells.
        titles: The header's cells, each with any unit that a row of units gives it.
        vocabulary: What they may mean.
    """

    line: int
    separator: str
    titles: list[str]
    vocabulary: Vocabulary

    @cached_property
    def names(self) -> list[str | None]:
        """The name of each column that has a meaning."""
        return self.vocabulary.names_of(self.titles)

    @cached_property
    def places(self) -> dict[str, int]:
        """The place in a row of each of those."""
        return {name: place for place, name in enumerate(self.names) if name}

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

    def suspects(self, *, refused: bool) -> Iterator[str]:
        """Describe the ignored columns that could change what the others mean."""
        known = {name.split()[0] for name in [*self.places, *self.vocabulary.settled]}
        for name, (*patterns, remedy) in self.vocabulary.suspects.items():
            pattern = "" if name in known else patterns[not refused]
            for title, own in zip(self.titles, self.names, strict=True):
                if pattern and not own and (found := re.search(pattern, plain_title(title))):
                    yield (
                        f"if the column {shown(title)} {remedy}; "
                        f"if not, give it a name without {found[0].strip(')]')!r}"
                    )


def find_header(lines: list[str], vocabulary: Vocabulary) -> Header:
    """Return the header, or one that stands in for it if the file has none."""
    block = find_block(lines)
    candidates = [x for x in possible_headers(lines, vocabulary) if not _is_note(x, lines, block)]
    plain = [header for header in candidates if not COMMENT.match(lines[header.line - 1])]
    # A title may read "Outcomes", and numpy.savetxt writes its header as a comment. The true
    # header has data under it; of several comments, it is the last.
    for header in [*plain, *_last_above_data(candidates, lines)]:
        if is_outcome(header.key_in(next_line(lines, header.line)[1])):
            return _checked(header, lines)
    unnamed = block and _above(block, lines, vocabulary)
    return _checked(plain[-1] if plain else unnamed or _bare_column(lines, vocabulary), lines)


def possible_headers(lines: list[str], vocabulary: Vocabulary) -> list[Header]:
    """Return the lines near the top that name the column which every row must fill."""
    return [
        header
        for place, line in enumerate(lines[: MAX_PREAMBLE + 1])
        if _WORD.search(line) and (header := _as_header(lines, place, vocabulary))
    ]


def _last_above_data(candidates: list[Header], lines: list[str]) -> list[Header]:
    """Return the candidates with no number in the lines above them, the last first."""
    firsts = ((line, re.split(r"[\s,;|]", text.strip())[0]) for line, text in content(lines, 0))
    end = next((line for line, cell in firsts if is_outcome(cell.strip('"'))), MAX_PREAMBLE + 2)
    return sorted((x for x in candidates if x.line < end), key=lambda header: -header.line)


def _as_header(lines: list[str], place: int, vocabulary: Vocabulary) -> Header | None:
    """Read a line as a header, if some separator gives it a cell that names the key."""
    declared = DECLARATION.fullmatch(lines[0])
    sought = [column for column in vocabulary.chosen.values() if not str(column).isdecimal()]
    for separator in declared[1] if declared else SEPARATORS:
        titles = split_titles(lines[place], separator)
        named = any(vocabulary.is_key(vocabulary.name_of(title)) for title in titles)
        if not (named or any(titled(column, titles) for column in sought)):
            continue
        header = _with_units(Header(place + 1, separator, titles, vocabulary), lines)
        # Spaces also part the words of a sentence, so they need a row that agrees.
        below = next_line(lines, header.line)[1]
        agrees = len(split(below, " ")) == len(titles) and is_outcome(header.key_in(below))
        if separator != " " or agrees:
            return header
    return None


def _with_units(header: Header, lines: list[str]) -> Header:
    """Join the next line to the titles if it is a row of units, as in ``time (ns)``."""
    below = enumerate(lines[header.line : header.line + 3], header.line + 1)
    line, text = next((pair for pair in below if not EMPTY.fullmatch(pair[1])), (0, ""))
    units, name_of = split_titles(text, header.separator), header.vocabulary.name_of
    own = [x for x, name in zip(units, header.names, strict=False) if name not in (None, *LABELS)]
    if (
        not any(map(is_unit, units if any(own) or header.key is None else own))
        or any(map(is_outcome, own))
        or any(name_of(unit) and not is_unit(unit) and unit in own for unit in units)
        or (header.separator == " " and len(units) != len(header.titles))
    ):
        return header
    titles = []
    for title, cell in zip_longest(header.titles, units[: len(header.titles)], fillvalue=""):
        unit = re.sub(r"[][()]", "", cell).strip()
        told = name_of(title) in LABELS or re.search(rf"[\W_]{re.escape(unit)}\W*$", title)
        wanted = is_unit(unit) or not name_of(title) or name_of(f"{title} ({unit})")
        titles.append(f"{title} ({unit})" if unit.strip("-–#") and wanted and not told else title)
    return replace(header, line=line, titles=titles)


def _is_note(header: Header, lines: list[str], block: Block | None) -> bool:
    """Tell whether a signal is named only by units, or by a setting such as ``Source,CH1``."""
    vocabulary, titles = header.vocabulary, header.titles
    if not block or vocabulary.key != "signal":
        return False
    first, *others = map(vocabulary.name_of, titles)
    setting = not first and all(vocabulary.is_key(name) for name in others if name)
    apart = next_line(lines, header.line)[0] != block.line
    named = [title for title in titles if vocabulary.name_of(title)]
    units = len(titles) > 1 and len(named) > 0 and all(map(is_unit, named))
    return (setting and apart) or units


def _above(block: Block, lines: list[str], vocabulary: Vocabulary) -> Header | None:
    """Read a table whose key has no known title, by what stands above it or by its numbers."""
    start, separator, places = block.line - 1, block.separator, block.places
    headers = []
    for place in [x for x in range(start) if not EMPTY.fullmatch(lines[x])][-2:]:
        titles = split_titles(lines[place], separator)
        header = _with_units(Header(place + 1, separator, titles, vocabulary), lines)
        filled = [x for x, title in enumerate(header.titles) if title.strip() or x == 0]
        fits = set(places) <= set(filled) and filled[-1] < len(split(lines[start], separator))
        adjacent = all(map(EMPTY.fullmatch, lines[header.line : start]))
        if fits and adjacent and not any(map(is_number, header.titles)):
            headers.append(header)
    headers.sort(key=lambda header: -len(header.places))  # a row of units may stand alone
    titles = [f"column {x}" * (x in places) for x in range(places[-1] + 1)]
    if len(places) > 1:
        _refuse_pandas_titles(lines, block.line, separator, vocabulary.key)
        if vocabulary.key == "signal" and even_rise(lines, start, separator, places[0]) % 1:
            titles[places[0]] = "time"  # whole numbers may only count the rows
    if not any(header.places for header in headers):
        headers.append(Header(start, separator, titles, vocabulary))
    return next(
        (x for x in headers if x.key is not None), headers[0] if vocabulary.chosen else None
    )


def _checked(header: Header, lines: list[str]) -> Header:
    """Refuse a header that is ambiguous or lacks a chosen column, or has rows of data above it."""
    for name, column in header.vocabulary.chosen.items():
        if name not in header.places:
            what = "title" if isinstance(column, str) else "place"
            raise LineError(max(header.line, 1), f"no column has the {what} {column!r}")
    for name in header.places:
        if (count := header.names.count(name)) > 1:
            raise LineError(header.line, f"{count} columns are named {name!r}")
    for doubt in header.suspects(refused=True):
        raise LineError(header.line, doubt)
    for line, text in content(lines[: max(header.line - 1, 0)], 0):
        cells = split(text, header.separator)
        numbers = all(
            place < len(cells) and is_outcome(cells[place])
            for name, place in header.places.items()
            if name not in ("trajectory", "run")
        )
        likely = header.vocabulary.key != "outcome" or outcome(header.key_in(text)) in (0, 1)
        setting = header.vocabulary.key == "signal" and not header.names[0]  # as "Points,1000"
        if numbers and likely and not (setting and _WORD.search(cells[0])):
            raise LineError(
                line,
                f"{shown(text)} looks like data, but the header is on line {header.line}: "
                f"move it below the header, or begin it with # if it is a comment",
            )
    return header


def _refuse_pandas_titles(lines: list[str], line: int, separator: str, key: str) -> None:
    """Refuse a first row ``0,1,…`` that may be pandas' titles, by how the rest are spelled."""
    first, *below = (split(text.strip(), separator) for _, text in content(lines, line - 1))
    floats = r"\d+\.0" if key == "outcome" else r"-?\d(\d*\.\d+|(\.\d+)?e[-+]\d+)"
    counted = len(below) > 1 and first == [*map(str, range(len(first)))]
    if counted and all(re.fullmatch(floats, cells[0]) for cells in below):
        raise LineError(
            line,
            f"'0' is not spelled like the {key}s below it, so it may be the header that pandas "
            f"writes: if so, replace it by {key!r}, and if not, put that line above it",
        )


def _bare_column(lines: list[str], vocabulary: Vocabulary) -> Header:
    """Return the layout of a file without a header, which must be one column of numbers."""
    (line, text), key = next_line(lines, 0), vocabulary.key
    if not text:
        return Header(0, ",", [key], vocabulary)
    first, *others = split(text, separator := separator_in(text))
    if not first and others[:1] == ["0"] and not any(others[1:]):
        return Header(line, separator, ["", key], vocabulary)  # pandas' index and Series
    if text == "0":
        _refuse_pandas_titles(lines, line, separator, key)
        below = [text for _, text in content(lines, line)]
        if below and all(is_outcome(text) and not is_number(text) for text in below):
            return Header(line, separator, [key], vocabulary)  # its title above True and False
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
            f"one of them {key!r}, and give each {key} its own row. {vocabulary.advice}",
        )
    return Header(1 if DECLARATION.fullmatch(lines[0]) else 0, separator, [key], vocabulary)
