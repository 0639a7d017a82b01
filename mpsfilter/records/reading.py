"""Open a file of any kind of record, as the command line does."""

import os
import re
from contextlib import suppress
from typing import Any

from mpsfilter._types import FilePath
from mpsfilter.files import archive, cells
from mpsfilter.files.atomic import as_path
from mpsfilter.files.columns import CLICKS, CURRENTS, OUTCOMES
from mpsfilter.files.formats import format_of, refuse_options
from mpsfilter.files.header import find_header, possible_headers
from mpsfilter.files.lines import LineError, even_rise
from mpsfilter.files.text import MAX_PREAMBLE, read_lines
from mpsfilter.files.units import STATED_STEP
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records

_OPTIONS = {
    "records": ("basis",),
    "currents": ("dt", "angles", "columns", "unit"),
    "clicks": ("channels", "duration", "resolution", "start", "unit", "columns"),
}


def read_any(path: FilePath, **options: Any) -> Records | Clicks | Currents:
    """Return what a file holds. The options are those of the three classes' readers.

    The file says which kind it is, or else the options do. One that has no effect is refused.
    """
    given = {option: x for option, x in options.items() if x is not None}
    name, basis = as_path(path), given.get("basis")
    form = format_of(name)
    kind = _kind(name, form, given)
    foreign = {option: x for option, x in given.items() if option not in _OPTIONS[kind]}
    refuse_options(name, f"holds {'outcomes' if kind == 'records' else kind}", **foreign)
    if kind != "records":
        return (Clicks if kind == "clicks" else Currents).load(name, **given)
    if form == "csv":
        return Records.from_csv(name, basis)
    if form == "npy" and basis is not None:
        return Records(archive.read_npy(name), basis)
    records = Records.load(name)
    if basis is not None:
        raise ValueError(f"{name} holds its own bases, so --basis must not be given")
    return records


def _kind(name: str, form: str, given: dict[str, Any]) -> str:
    if form == "npz":
        return kind if (kind := archive.kind_of(name)) in _OPTIONS else "records"
    if form == "ptu":
        return "clicks"
    lines = read_lines(name) if form == "csv" and os.path.isfile(name) else []
    vocabularies = {"records": OUTCOMES, "currents": CURRENTS, "clicks": CLICKS}
    told = [kind for kind, own in _OPTIONS.items() if given.keys() & set(own) - {"unit", "columns"}]
    # A title or a comment may hold any word, so the header nearest to the data decides.
    named = [(x.line, kind) for kind, v in vocabularies.items() for x in possible_headers(lines, v)]
    kind = max(named, key=lambda pair: pair[0])[1] if named and "columns" not in given else ""
    if kind in ("", "clicks") and told in ([], ["currents"]) and _is_sampled(lines):
        return "currents"
    if kind or told or "columns" in given:
        return kind or [*told, "currents"][0]
    found = [x for x in map(cells.number, lines[: 2 * MAX_PREAMBLE]) if x == x]
    times = len(set(found)) > 1 and found == sorted(found) and not set(found) <= set(range(10))
    return "clicks" if times or form == "npy" else "records"


def _is_sampled(lines: list[str]) -> bool:
    """Tell whether a signal stands beside times that rise evenly, or below a sample interval."""
    with suppress(LineError, KeyError):
        header = find_header(lines or [""], CURRENTS)
        if "time" not in header.places:
            return any(re.search(STATED_STEP, line.lower()) for line in lines[: header.line])
        return even_rise(lines, header.line, header.separator, header.places["time"]) > 0
    return False
