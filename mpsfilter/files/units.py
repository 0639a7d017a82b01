"""Units, as the titles of columns and the notes above them give them."""

import re
from typing import NamedTuple

from mpsfilter.files.cells import folded, number, plain_title, shown

_SECOND = r"s(?:ec(?:ond)?s?)?"
_SECONDS = {
    _SECOND: 1.0,
    rf"(?:m|milli){_SECOND}": 1e-3,
    rf"(?:â?μ|u|mu|micro){_SECOND}": 1e-6,  # â is left by UTF-8 that was read as Windows-1252
    rf"(?:n|nano){_SECOND}": 1e-9,
    rf"(?:p|pico){_SECOND}": 1e-12,
    rf"(?:f|femto){_SECOND}": 1e-15,
    r"min(?:ute)?s?": 60.0,
    r"h(?:ours?)?": 3600.0,
}
_WORD = "|".join([*_SECONDS, "ticks?"])
_ANGLES = {"rad": r"rad(?:ians?|s)?", "deg": r"deg(?:rees?|s)?|°"}
_ANGLE = "|".join(["mrad", *_ANGLES.values()])
_VOLTS = r"(?:[kmμunp]|milli|micro)?(?:v|volts?|a|amps?|amperes?)"

#: Any unit, in brackets or after a slash. It never runs on into the next cell of a header.
BRACKETED = r" ?[(\[][^)\]]*[)\]]| ?/ ?[^\s,;|]+"

#: What may follow a name in a title: one of those, or a known unit of time.
TIME_UNIT = rf"(?:{BRACKETED}| (?:in )?(?:{_WORD}))?"

#: The ends of titles that have a unit of time, of angle, or of an electrical signal.
IN_TIME, IN_ANGLE, IN_VOLTS = (
    rf"(?<![^\W\d])(?:{unit})[)\]]?$" for unit in (_WORD, _ANGLE, _VOLTS)
)

#: How a note may speak of the unit of the times. A unit beside a number is that number's.
NOTED_UNIT = (
    rf"(?<!vertical )(?<!y )\bunits?\b|\bresolution\b|(?:[(\[/,:#]|\bin )\s*(?:{_WORD})\b(?!\W*\d)"
)

#: The settings in which instruments state that unit, and the width of a bin.
STATED_UNIT = rf"\b(?:horizontal|x|time)[ _]?units?\W+({_WORD})\b"
STATED_STEP = (
    rf"\b(?:increment|[xt] ?inc|(?:sampl\w+|time) (?:interval|period))\W+(?:({_WORD})\W+)?"
    rf"(?<![-.])(?=[0.,]*[1-9])(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) ?({_WORD})?(?:[)\t;,\"]| *$)"
)


class Unit(NamedTuple):
    """What a 1 in a column stands for.

    Attributes:
        size: Its length, or ``None`` if the title does not say.
        absolute: Whether that length is in seconds, and not in the model's own unit.
        ticks: Whether the column counts whole ticks.
    """

    size: float | None = None
    absolute: bool = False
    ticks: bool = False

    def scale(self, unit: str | None) -> float:
        """Return the factor that gives times in ``unit``, by default seconds or as they stand."""
        if unit is not None and not self.absolute:
            raise ValueError(
                f"unit={unit!r} asks for the times to be converted, but the file does not say "
                "what they are in: give a title such as 'time (ns)', or leave out unit"
            )
        return tidy((self.size or 1.0) / seconds_in(unit)) if self.absolute else self.size or 1.0


def tidy(value: float) -> float:
    """Remove the rounding error of a product or a ratio of short decimals."""
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= 4e-16 * abs(value) else value


def seconds_in(unit: str | None) -> float:
    """Return the length of the unit that a user asked for."""
    if unit is None:
        return 1.0
    if not isinstance(unit, str) or (size := _seconds(folded(unit).strip().lower())) is None:
        raise ValueError(f"unit must be one of 's', 'ms', 'us', 'ns', 'ps' or 'fs', got {unit!r}")
    return size


def unit_in(title: str) -> Unit:
    """Return the unit of ``time (ns)``, ``t/ms``, ``time_us``, ``ticks`` or ``time [4 ps]``."""
    text = folded(title).lower().strip("\"': \xa0")
    name, *rest = re.split(r"[(\[/]", text, maxsplit=1)
    words = re.split(r"[\s_,-]+", name.strip())
    ticks = any(word in ("tick", "ticks") for word in words)
    last = words[-1] if _seconds(words[-1]) else ""
    text = rest[0].strip(" ()[]_\xa0") if rest else last
    parts = re.fullmatch(r"(?:in )?(ticks?(?: of)?)?\s*([\d.,]+(?:e[-+]?\d+)?)?\s*(.*)", text)
    assert parts is not None
    factor, seconds = number(parts[2] or "1"), _seconds(parts[3])
    if not factor > 0 or (parts[3] and seconds is None):
        raise ValueError(
            f"the unit in {shown(title)} is not one of s, ms, us, ns, ps, fs or ticks. If it is "
            "the model's own unit, leave it out of the title"
        )
    size = factor * (seconds or 1.0) if parts[2] or seconds else None
    return Unit(size, seconds is not None, ticks or bool(parts[1]))


def angle_unit(title: str) -> str:
    """Return the unit in the title of an angle column: ``"rad"``, ``"deg"``, another or ``""``."""
    unit = re.sub(r"^(?:lo\b)? ?(?:angles?|phase)? ?\d*|\bin\b", "", plain_title(title))
    unit = unit.strip(" ()[]/")
    return next((name for name, pattern in _ANGLES.items() if re.fullmatch(pattern, unit)), unit)


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds only a unit, such as ``s``, ``(4 ps)``, ``[mV]`` or ``deg``."""
    unit = rf"(?:in |ticks of )?(?:\d[\d.,e+ ]*)?(?:{_WORD})|{_ANGLE}|{_VOLTS}|a\.? ?u\.?|arb.*"
    return bool(re.fullmatch(unit, plain_title(cell).strip("()[] ")))


def _seconds(word: str) -> float | None:
    return next((size for pattern, size in _SECONDS.items() if re.fullmatch(pattern, word)), None)
