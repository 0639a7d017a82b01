"""The times at which detectors clicked."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import are_first, as_rows, frozen
from mpsfilter._types import Array, FilePath, Numbers, Reals, Rows
from mpsfilter.files import archive
from mpsfilter.files.atomic import as_path
from mpsfilter.files.formats import format_of, refuse_options
from mpsfilter.records import archived, click_files, solvers
from mpsfilter.records.ragged import places_of, runs_of
from mpsfilter.records.tags import Tags, Waits, as_tags, waits_between


class Clicks(Summarised):
    """The times at which detectors clicked, in runs that each begin in the initial state.

    Args:
        times: Times in order, in the model's unit: one array, or a list with one for each run.
            A run may have no clicks, and two clicks may have the same time.
        channels: For each click, the number of its detector, which is that of the model's jump.
            By default 0.
        duration: How long the detectors watched: one time, or one for each run. Without it, a
            run ends at its last click.
        resolution: The length of a time tagger's tick. With it, ``times``, ``duration`` and
            ``start`` are whole ticks, and are subtracted before any rounding.
        start: The clock's reading as a run began: one time, or one for each run.

    Attributes:
        seed: The seed that repeats a simulation, or ``None`` for measured data. A selection
            keeps it only if it is the first runs, in order.

    See also:
        `Clicks.load` reads a file, and `Clicks.from_result` what QuTiP or dynamiqs simulated.

    Examples:
        >>> clicks = mf.Clicks([[1.3, 2.9, 7.0], []], duration=10)
        >>> clicks.counts
        array([3, 0])
        >>> mf.Clicks([10**18 + 2, 10**18 + 6], resolution=0.25, start=10**18).times
        (array([0.5, 1.5]),)
    """

    seed: int | None = None
    _waits: Waits
    _tags: Tags | None = None  # a simulation draws the waits themselves
    _durations: Array

    def __init__(
        self,
        times: Numbers,
        *,
        channels: Numbers | None = None,
        duration: Reals | None = None,
        resolution: float | None = None,
        start: Reals = 0,
    ) -> None:
        vars(self).update(vars(self._of(as_tags(times, channels, duration, resolution, start))))

    @classmethod
    def _of(cls, tags: Tags, seed: int | None = None) -> Self:
        durations = tags.durations * (tags.resolution or 1.0)
        clicks = clicks_from(waits_between(tags), seed, durations, cls)
        clicks._tags = tags
        return clicks

    @classmethod
    def from_result(cls, result: object, *, batch: int | Sequence[int] | None = None) -> Self:
        """Take the clicks from QuTiP's ``mcsolve``, or dynamiqs' ``jssesolve`` or ``jsmesolve``.

        Each trajectory is a run, from the solver's first time to its last. Channels are numbered
        as the solver's jumps are. dynamiqs leaves out those with η = 0, which are the model's
        ``unobserved``. After a mixed initial state, QuTiP's runs come sorted by their pure state,
        so only all of them together are a fair sample.

        Args:
            result: What the solver returned.
            batch: The index of one simulation, if dynamiqs ran a batch of them.

        Raises:
            ValueError: If the result has no clicks stored, was cut short at ``nmaxclick``, or
                lacks its runs without clicks because of improved or smart sampling.

        Examples:
            >>> import qutip
            >>> result = qutip.mcsolve(qutip.sigmax(), qutip.basis(2), [5, 15], [qutip.destroy(2)],
            ...                        ntraj=2, options={"progress_bar": ""})
            >>> mf.Clicks.from_result(result).durations
            array([10., 10.])
        """
        return cls._of(solvers.clicks_in(result, batch))

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        channels: Sequence[int | str] | None = None,
        duration: Reals | None = None,
        resolution: float | None = None,
        start: Reals | None = None,
        unit: str | None = None,
        columns: Sequence[int | str] | None = None,
    ) -> Self:
        """Read a file that `save` wrote, a PicoQuant ``.ptu`` file, an ``.npy`` array or CSV.

        Args:
            path: The file, whose format is told by its content.
            channels: The file's channels to keep, in the order of the model's jumps. They become
                0, 1, …. By default all are kept, with their own numbers.
            duration: How long each run lasted, in the model's unit, or in ticks if
                ``resolution`` is given. A ``.ptu`` file knows its own, and is cut to this one.
            resolution: The length of a tick, for a file of whole ticks that does not give it.
            start: The clock's reading as each run began, in the same unit as ``duration``.
            unit: The model's unit of time, such as ``"us"``, for a file that names its own.
                By default, seconds.
            columns: The column of a CSV file that holds the times, and then any that holds the
                channels, by title or by place from 0.

        Raises:
            ValueError: With the place and the cause, for anything missing, damaged or ambiguous.
            ImportError: For a ``.ptu`` file, unless ``mpsfilter[ptu]`` is installed.

        See also:
            `Clicks.from_csv` lists the columns of a CSV file.
        """
        name = as_path(path)
        options = click_files.Options(channels, duration, resolution, start, unit, columns)
        if (form := format_of(name)) != "npz":
            return cls._of(click_files.READERS[form](name, options))
        with archive.opened(name, "clicks", "holds damaged clicks") as (meta, arrays):
            held, durations, seed = archived.unpack_clicks(meta, arrays)
        refuse_options(name, "holds all that its clicks need", **vars(options))
        if isinstance(held, Tags):
            return cls._of(held, seed)
        return clicks_from(held, seed, durations, cls)

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        *,
        channels: Sequence[int | str] | None = None,
        duration: Reals | None = None,
        resolution: float | None = None,
        start: Reals | None = None,
        unit: str | None = None,
        columns: Sequence[int | str] | None = None,
    ) -> Self:
        """Read a CSV file with one row for each click. The arguments are those of `load`.

        The file is a bare column of times, or has a header that names these columns:

        - ``time``, with any unit as in ``time (ns)``, or ``ticks``.
        - ``channel``, optional: the detector.
        - ``run``, optional: a label. A run with no clicks is one row with an empty time.
        - ``duration`` and ``start``, optional: the same throughout a run.

        Encoding, separator and decimal mark are detected, as by `Records.from_csv`.
        """
        options = click_files.Options(channels, duration, resolution, start, unit, columns)
        return cls._of(click_files.from_csv(as_path(path), options))

    def save(self, path: FilePath) -> None:
        """Write the clicks, bit for bit, to an ``.npz`` file at exactly ``path``."""
        packed = archived.pack_clicks(self._tags or self._waits, self.durations, self.seed)
        archive.write(path, "clicks", *packed, 2)

    def to_csv(self, path: FilePath) -> None:
        """Write a CSV file from which `from_csv` gives these clicks again, but for the seed."""
        click_files.to_csv(self._tagged(), path)

    @cached_property
    def times(self) -> tuple[Array, ...]:
        """For each run, the times of its clicks since its start, in the model's unit."""
        times, _, offsets, _, resolution = self._tagged()
        return runs_of(frozen(times * resolution if resolution else times), offsets)

    @cached_property
    def channels(self) -> tuple[Array, ...]:
        """For each run, the detector of each click."""
        return runs_of(self._waits.channels, self._waits.offsets)

    @property
    def durations(self) -> Array:
        """``(runs,)``: how long each run lasted, in the model's unit."""
        return self._durations

    @property
    def counts(self) -> Array:
        """``(runs,)``: the number of clicks in each run."""
        return np.diff(self._waits.offsets)

    def _tagged(self) -> Tags:
        if self._tags is not None:
            return self._tags
        waits, channels, offsets, _ = self._waits
        times = np.concatenate([np.empty(0), *(run.cumsum() for run in runs_of(waits, offsets))])
        np.minimum(times, np.repeat(self._durations, self.counts), out=times)  # against rounding
        return Tags(times, channels, offsets, self._durations)

    def __len__(self) -> int:
        return len(self._waits.tails)

    def __getitem__(self, runs: Rows) -> Self:
        """Select runs by a number, a slice, a list of numbers or a mask."""
        rows = as_rows(runs, len(self))
        seed = self.seed if are_first(rows, len(self)) else None
        rows = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        places, offsets = places_of(rows, self._waits.offsets)
        channels = self._waits.channels[places]
        waits = Waits(self._waits.waits[places], channels, offsets, self._waits.tails[rows])
        clicks = clicks_from(waits, seed, self._durations[rows], type(self))
        if (tags := self._tags) is not None:
            times, durations = tags.times[places], tags.durations[rows]
            clicks._tags = Tags(times, channels, offsets, durations, tags.resolution)
        return clicks

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("times", "channels")}

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"runs": f"{len(self):,}", "clicks": f"{len(self._waits.waits):,}"}
        totals = np.bincount(self._waits.channels)
        if len(totals) > 1:
            shares = [f"{totals[c]:,} in channel {c}" for c in np.flatnonzero(totals)]
            rows["clicks"] = "\n".join(shares if len(shares) <= 8 else [*shares[:7], "…"])
        if len(self):
            low, high = f"{self.durations.min():.6g}", f"{self.durations.max():.6g}"
            rows["duration"] = low if low == high else f"from {low} to {high}"
            rows["duration"] += "" if self._waits.tails.any() else ", to the last click"
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "Clicks", rows


def tick_of(clicks: Clicks) -> float | None:
    """Return the length of a tick, if the times are whole ticks."""
    if (tags := clicks._tags) is None or tags.resolution is None:
        return None
    return tags.resolution if tags.times.dtype.kind in "iu" or not (tags.times % 1).any() else None


def tags_of(clicks: Clicks) -> Tags | None:
    """Return the times as they were measured, or None for a simulation."""
    return clicks._tags


def waits_of(clicks: Clicks) -> Waits:
    """Return the arrays that the clicks hold, which are read-only."""
    return clicks._waits


def clicks_from(waits: Waits, seed: int | None, durations: Reals, cls: Any = Clicks) -> Any:
    """Make clicks from waits that are known to be sound. ``durations`` spares their rounded sum."""
    clicks = cls.__new__(cls)
    clicks._waits, clicks.seed = Waits(*(frozen(part.view()) for part in waits)), seed
    clicks._durations = np.broadcast_to(np.asarray(durations, float), len(waits.tails))
    return clicks
