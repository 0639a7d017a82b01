"""What the text in one cell of a CSV file means."""

import math
import re
import unicodedata

_TRUTHS = {"false": 0.0, "true": 1.0}


def number(cell: str) -> float:
    """Return the finite number in a cell, with a decimal point or comma, or else NaN."""
    try:
        value = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) and "_" not in cell else math.nan


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a finite number."""
    return not math.isnan(number(cell))


def outcome(cell: str) -> float:
    """Return the number in a cell, which may be spelled ``True`` or ``False``, or else NaN."""
    truth = _TRUTHS.get(cell.strip().lower())
    return number(cell) if truth is None else truth


def is_outcome(cell: str) -> bool:
    """Tell whether a cell holds a finite number, ``True`` or ``False``."""
    return not math.isnan(outcome(cell))


def label(cell: str) -> str:
    """Return the label of a trajectory, the same for ``1``, ``01`` and ``1.0``."""
    text = folded(cell).strip()
    whole = re.fullmatch(r"\+?0*(\d+)(?:[.,]00?)?", text)
    if not whole and re.fullmatch(r"\d(?:\.\d+)?[eE]\+0\d", text) and float(text).is_integer():
        return str(int(float(text)))  # as numpy.savetxt writes it
    return whole[1] if whole else text


def folded(text: str) -> str:
    """Return text with one form for each sign, such as ``(`` for its full-width twin."""
    return unicodedata.normalize("NFKC", text)


def shown(text: str) -> str:
    """Quote text for a message, shortened if it is long."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def plain_title(cell: str) -> str:
    """Return a title in lower case, with single spaces between its words."""
    return " ".join(folded(cell).lower().replace("_", " ").replace("-", " ").split()).strip("\"': ")
