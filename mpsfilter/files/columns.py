"""The titles that give a column its meaning, in each kind of CSV file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mpsfilter.files.cells import plain_title
from mpsfilter.files.units import BRACKETED, TIME_UNIT

_ID = r"(?: ?\(?(?:id|idx|index|no|nr|num|number|#)\.?\)?)?"
_TRAJECTORY = rf"traj(?:ectory|ectories)?{_ID}"
_RUN = rf"{_TRAJECTORY}|(?:runs?|shots?){_ID}"
_TIME = r"(?:(?:click|arrival|detection) ?)?(?:times?|t|time ?(?:stamp|tag)s?)"
_ANGLE_UNIT = r"(?: ?[(\[/].*| ?°| (?:in )?(?:m?rad|deg)\w*)?"
_NUMBER = r" ?(?P<number>\d+)?"
_ANY_UNIT = rf"(?:{BRACKETED}| (?:in )?(?:[mμunp]?[va]|volts?))?"
_RUNS = r"traj|\b(?:runs?|shots?|trials?|rep(?:etition|eat)?s?)\b"


@dataclass(frozen=True)
class Vocabulary:
    """The columns of one kind of file.

    Attributes:
        key: What every row holds, and so what a column without a header is.
        patterns: The titles for each name. A group ``number`` is added to the name.
        keys: The names under which the key may come, if not its own alone.
        suspects: For a name, titles that must not be ignored while no column has that name,
            and what such a column may do.
        advice: What to add when no column holds the key.
    """

    key: str
    patterns: Mapping[str, str]
    keys: Sequence[str] = ()
    suspects: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    advice: str = ""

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


OUTCOMES = Vocabulary(
    "outcome",
    {
        "outcome": r"outcomes?(?: ?[(\[][^)\]]*[)\]])?",
        "angle": rf"angles?{_ANGLE_UNIT}",
        "trajectory": _TRAJECTORY,
        "trajectory_length": r"trajectory length",
    },
    suspects={"trajectory": ("traj", "labels the trajectories")},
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
        "clicks_in_run": r"clicks in run",
        "signal": rf"(?:signal|current|voltage|i|q){_NUMBER}{_ANY_UNIT}(?<!^i)",
        "outcome": r"outcomes?",
        "counts": rf"(?:counts?|count ?rate|intensity|photons|clicks)(?:{BRACKETED})?",
    },
    suspects={
        "run": (_RUNS, "labels the runs"),
        "channel": (r"\bchan(?!g)|\bdetector|\bch ?\d", "says which detector clicked"),
        "duration": (r"duration|\b(?:end|stop)\b", "says how long a run lasted"),
    },
    advice="For voltages use Currents.from_csv",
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
        "run": (_RUNS, "labels the runs"),
        "angle": (r"angle|phase|\bphi\b|[φϕ]", "holds the local oscillator's angle"),
        "time": (r"^time", "holds the times of the bins"),
    },
    advice="Or choose the signals by their titles, with columns=. For click times use "
    "Clicks.from_csv",
)


def with_signals(titles: Sequence[str]) -> Vocabulary:
    """Return the vocabulary of currents in which just these titles are signals, in this order."""
    chosen = {f"signal {place}": re.escape(plain_title(x)) for place, x in enumerate(titles)}
    others = {name: x for name, x in CURRENTS.patterns.items() if not CURRENTS.is_key(name)}
    advice = f"The columns sought are {', '.join(map(repr, titles))}"
    return replace(CURRENTS, patterns=chosen | others, advice=advice)
