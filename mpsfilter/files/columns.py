"""The titles that give a column its meaning, in each kind of CSV file."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from mpsfilter.files.cells import plain_title
from mpsfilter.files.units import BRACKETED, IN_ANGLE, IN_TIME, IN_VOLTS, TIME_UNIT

_ID = r"(?: ?\(?(?:id|idx|index|no|nr|num|number|#)\.?\)?)?"
_TRAJECTORY = rf"traj(?:ectory|ectories)?{_ID}"
_RUN = rf"{_TRAJECTORY}|(?:runs?|shots?){_ID}"
_TIME = r"(?:(?:photon|click|arrival|detection) ?)*(?:times?|t|time ?(?:stamp|tag)s?)"
_ANGLE_UNIT = r"(?: ?[(\[/].*| ?°| (?:in )?(?:m?rad|deg)\w*)?"
_NUMBER = r" ?(?P<number>\d+)?"
_ANY_UNIT = rf"(?:{BRACKETED}| (?:in )?(?:[mμunp]?[va]|volts?))?"
_RUNS = r"traj|\b(?:runs?|shots?|trials?|rep(?:etition|eat)?s?)\b"
_SERIES = rf"^(?:segment|sweep|record|trace|frame|cycle|experiment|acquisition|dataset){_ID}$"
_PHASE = r"angle|phase|\bphi\b|[φϕ]"
_SETTING = rf"{IN_ANGLE}|^(?:lo|theta|θ|quadrature|basis|axis|setting)$|oscillator"
_PROBE = rf"{IN_VOLTS}|^(?:ampl(?:itude)?|values?|c|ch|channel) ?\d*$|^(?:channel|kanal) \w\b"
_SIGNALS = r"^(?:signal|current|voltage|quadrature|(?:ch|channel|[iq])\b)"
_PORTS = rf"^(?:apd|spad|spcm|snspd|pmt|port|input|pixel|arm|route|source|edge|type){_ID}$"
_QUALIFIERS = rf"{IN_TIME}|delay|(?:micro|nano|fine|\bd) ?time|{_PROBE}|weight|valid|marker"

#: The columns that tell rows apart, and so have no unit.
LABELS = ("run", "trajectory", "channel")


@dataclass(frozen=True)
class Vocabulary:
    """The columns of one kind of file.

    Attributes:
        key: What every row holds, and so what a column without a header is.
        patterns: The titles for each name. A group ``number`` is added to the name.
        keys: The names under which the key may come, if not its own alone.
        suspects: For a name, two patterns for titles that are not ignored in silence while it is
            missing, of which one is refused and one warned of, and what to do about them.
        advice: What to add when no column holds the key.
        chosen: For a name, the title or the place that the user gave for it.
        settled: The names whose values the user gave, and ``more`` if they chose the columns.
    """

    key: str
    patterns: Mapping[str, str]
    keys: Sequence[str] = ()
    suspects: Mapping[str, tuple[str, str, str]] = field(default_factory=dict)
    advice: str = ""
    chosen: Mapping[str, str | int] = field(default_factory=dict)
    settled: Collection[str] = ()

    def told(self, columns: Any, **values: Any) -> Self:
        """Return the vocabulary for a user's ``columns``, and values given in place of others."""
        settled = [name for name, value in values.items() if value is not None]
        if columns is None:
            return replace(self, settled=settled)
        settled.append("more")
        listed = np.atleast_1d(np.array(columns, object)).tolist()
        signals = self.key == "signal"
        names = [f"signal {x}" for x in range(len(listed))] if signals else ["time", "channel"]
        sound = all(isinstance(x, str) or str(x).isdecimal() for x in listed)
        if not (sound and 0 < len(set(listed)) == len(listed) <= len(names)):
            what = "the signals" if signals else "the times and of any channels"
            raise ValueError(
                f"columns must list the titles, or the places from 0, of {what}, got {columns!r}"
            )
        advice = f"The columns sought are {', '.join(map(repr, listed))}"
        chosen = dict(zip(names, listed, strict=False))
        return replace(self, chosen=chosen, settled=settled, advice=advice)

    def names_of(self, titles: Sequence[str]) -> list[str | None]:
        """Return the name of each column of a header, or ``None`` if it has no meaning."""
        names = [self.name_of(title) for title in titles]
        if self.chosen:
            names = [None if self.is_key(name) or name in self.chosen else name for name in names]
        for name, column in self.chosen.items():
            numbered = [int(column)] if str(column).isdecimal() else []
            for place in titled(column, titles) or [x for x in numbered if x < len(names)]:
                names[place] = name
        if self.key == "signal":
            self._name_by_units([plain_title(title) for title in titles], names)
        return names

    def _name_by_units(self, titles: list[str], names: list[str | None]) -> None:
        """Fill in what no title of a current names, as oscilloscopes leave that to the units."""

        def unnamed(pattern: str) -> list[int]:
            return [x for x, text in enumerate(titles) if not names[x] and re.search(pattern, text)]

        if "time" not in names and 0 in unnamed(IN_TIME):
            names[0] = "time"
        if not any(str(name).startswith("angle") for name in [*names, *self.settled]):
            for place in unnamed(rf"^lo\b(?: phase| angle| in)*\W*{IN_ANGLE}"):
                names[place] = "angle"
        if not (self.chosen or any(map(self.is_key, names))):
            alone = "time" in names and len(unnamed(".")) == 1
            for place in unnamed("." if alone else _PROBE):
                names[place] = f"signal {place}"

    def name_of(self, title: str) -> str | None:
        """Return the name of the column with this title, if it has a meaning."""
        text = plain_title(title)
        for name, pattern in self.patterns.items():
            if found := re.fullmatch(pattern, text):
                number = found.groupdict().get("number")
                return name if number is None else f"{name} {int(number)}"
        return None

    def is_key(self, name: str | None) -> bool:
        """Tell whether a column of this name holds the key."""
        return name is not None and name.split()[0] in (self.key, *self.keys)


def titled(column: str | int, titles: Sequence[str]) -> list[int]:
    """Return the places of the columns that have this title, or else this title and a unit."""
    text = re.escape(plain_title(column)) if isinstance(column, str) else "(?!)"
    for pattern in (text, f"{text}(?:{BRACKETED})"):
        if found := [x for x, y in enumerate(titles) if re.fullmatch(pattern, plain_title(y))]:
            break
    return found


_RUN_SUSPECTS = _RUNS, _SERIES, "labels the runs, name it 'run'"

OUTCOMES = Vocabulary(
    "outcome",
    {
        "outcome": r"outcomes?(?: ?[(\[][^)\]]*[)\]])?",
        "angle": rf"angles?{_ANGLE_UNIT}",
        "trajectory": _TRAJECTORY,
        "trajectory_length": r"trajectory length",
    },
    suspects={
        "trajectory": ("traj", f"{_RUNS}|{_SERIES}", "labels the trajectories, name it so"),
        "angle": ("", f"{_PHASE}|{_SETTING}", "says which basis was measured, name it 'angle'"),
    },
    advice="For click times use Clicks.from_csv, and for voltages Currents.from_csv",
)

CLICKS = Vocabulary(
    "time",
    {
        "time": rf"(?:{_TIME}|ticks?){TIME_UNIT}",
        "channel": rf"(?:channels?|chan|ch|detectors?|det){_ID}",
        "run": _RUN,
        "duration": rf"(?:run )?durations?{TIME_UNIT}",
        "start": rf"(?:run )?start(?: ?time)?{TIME_UNIT}",
        "sync_period": rf"sync ?period{TIME_UNIT}",
        "clicks_in_run": r"clicks in run",
        "signal": rf"(?:signal|current|voltage|i|q){_NUMBER}{_ANY_UNIT}(?<!^i)",
        "outcome": r"outcomes?",
        "counts": rf"(?:counts?|count ?rate|intensity|photons|clicks)(?:{BRACKETED})?",
    },
    suspects={
        "run": _RUN_SUSPECTS,
        "channel": (
            r"\bchan(?!g)|\bdetector|\bch ?\d",
            _PORTS,
            "says which detector clicked, name it 'channel'",
        ),
        "duration": (
            r"duration|\b(?:end|stop)\b",
            "^exposure",
            "ends the runs, name it 'duration'",
        ),
        "more": ("", _QUALIFIERS, "changes when a click came or whether it counts, apply it first"),
    },
    advice="Or choose the times with columns=. For voltages use Currents.from_csv",
)

CURRENTS = Vocabulary(
    "signal",
    {
        "time": _TIME + TIME_UNIT,
        "run": _RUN,
        "signal": rf"(?:signals?|(?:photo)?currents?|voltages?|volts?|v|(?:ch|channel)(?= ?\d))"
        rf"{_NUMBER}{_ANY_UNIT}",
        "I": rf"i{_NUMBER}{_ANY_UNIT}",
        "Q": rf"q{_NUMBER}{_ANY_UNIT}",
        "angle": rf"angles?{_NUMBER}{_ANGLE_UNIT}",
        "channel": rf"(?:channels?|chan|ch|detector){_ID}",
    },
    keys=("I", "Q"),
    suspects={
        "run": _RUN_SUSPECTS,
        "angle": (_PHASE, _SETTING, "holds the local oscillator's angle, name it 'angle'"),
        "time": ("^time", "", "holds the times of the bins, name it 'time'"),
        "more": (_SIGNALS, _PROBE, "is a signal, number it as 'signal 1' or use columns="),
    },
    advice="Or choose the signals with columns=. For click times use Clicks.from_csv",
)
