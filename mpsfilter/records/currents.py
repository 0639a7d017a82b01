"""Homodyne and heterodyne currents, as their means over bins."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mpsfilter._display import Summarised
from mpsfilter._inputs import are_first, as_positive, as_rows, frozen
from mpsfilter._types import Array, FilePath, Numbers, Rows
from mpsfilter.files import archive
from mpsfilter.files.atomic import as_path
from mpsfilter.files.formats import format_of, refuse_options
from mpsfilter.records import archived, current_files, solvers
from mpsfilter.records.signals import as_signal


class Currents(Summarised):
    """Homodyne or heterodyne currents, in runs that each begin in the initial state.

    A channel's signal is the mean over a bin of dY/dt, where
    dY = √η ⟨exp(−iφ) L + exp(iφ) L†⟩ dt + dW, so its noise is 1/√dt. The gain and offset of a
    signal in volts belong to the model. Heterodyne detection gives two consecutive channels for
    each jump, at φ and φ + π/2, each with that same noise and half the efficiency.

    Args:
        signal: ``(bins,)``, ``(runs, bins)`` or ``(runs, channels, bins)``, with a channel for
            each jump that is watched. Heterodyne data are complex, I + iQ, or have the shape
            ``(runs, jumps, 2, bins)``.
        dt: The width of a bin, in the model's unit of time.
        angles: φ in radians: a number, one for each channel, one for each bin, or an array that
            broadcasts to ``(runs, channels, bins)``. For heterodyne data, that of each jump's I.

    Attributes:
        signal: ``(runs, channels, bins)``, read-only.
        dt: The width of a bin.
        angles: φ, with three axes, of length 1 where it does not change.
        heterodyne: Whether the channels are pairs of quadratures.
        seed: The seed that repeats a simulation, or ``None`` for measured data. A selection
            keeps it only if it is the first runs, in order.
        solver_start: The first time of the solver that `from_result` read, unless that was
            given as ``start``; otherwise 0.

    See also:
        `Currents.load` reads a file, and `Currents.from_result` what QuTiP or dynamiqs simulated.

    Examples:
        >>> mf.Currents([1.5, -2, 0.3, 2.2], dt=0.5, angles=-np.pi / 2).signal.shape
        (1, 1, 4)
        >>> mf.Currents([1.5 + 1j, 2j, 0.3], dt=0.5).signal
        array([[[1.5, 0. , 0.3],
                [1. , 2. , 0. ]]])
    """

    signal: Array
    dt: float
    angles: Array
    heterodyne: bool
    seed: int | None = None
    solver_start: float = 0.0

    def __init__(self, signal: Numbers, dt: float, *, angles: Numbers = 0) -> None:
        self.dt = as_positive(dt, "dt")
        values, phases, self.heterodyne = as_signal(signal, angles)
        self.signal, self.angles = frozen(values), frozen(phases)
        self.solver_start = 0.0

    @classmethod
    def from_result(
        cls,
        result: object,
        *,
        angles: Numbers = 0,
        batch: int | Sequence[int] | None = None,
        start: float | None = None,
    ) -> Self:
        """Take the currents from a diffusive solver of QuTiP or dynamiqs.

        These are ``smesolve`` and ``ssesolve``, with the option ``store_measurement``, and
        ``dsmesolve`` and ``dssesolve``. dynamiqs leaves out jumps with η = 0, which are the
        model's ``unobserved``. QuTiP's heterodyne signal is divided by √2, for unit noise. Its
        mean at the start or end of each bin is moved to the middle, if the record is long
        enough for that to matter.

        Args:
            result: What the solver returned.
            angles: φ, if the solver was given exp(−iφ) L for the model's jump L.
            batch: The index of one simulation, if dynamiqs ran a batch of them.
            start: As for `Clicks.from_result`.

        Raises:
            ValueError: If the result has no currents stored, or its bins are uneven.

        Examples:
            >>> import qutip
            >>> result = qutip.smesolve(qutip.sigmax(), qutip.fock_dm(2), np.linspace(0, 1, 11),
            ...     sc_ops=[qutip.destroy(2)], heterodyne=True, ntraj=3,
            ...     options={"store_measurement": "middle", "progress_bar": ""})
            >>> mf.Currents.from_result(result).signal.shape
            (3, 2, 10)
        """
        signal, dt, first = solvers.currents_in(result, batch)
        currents = cls(signal, dt, angles=angles)
        currents.solver_start = solvers.undeclared(first, start)
        return currents

    @classmethod
    def load(
        cls,
        path: FilePath,
        dt: float | None = None,
        *,
        angles: Numbers | None = None,
        columns: Sequence[int | str] | None = None,
        unit: str | None = None,
    ) -> Self:
        """Read a file that `save` wrote, an ``.npy`` array or CSV.

        Args:
            path: The file, whose format is told by its content.
            dt: The width of a bin in the model's unit, for a file without times.
            angles: As for the constructor, for a file without angles.
            columns: A CSV file's signals, by title or by place from 0, in the order of the jumps.
            unit: The model's unit of time, such as ``"us"``, for a file that names its own.
                By default, seconds. The signal is never converted.

        Raises:
            ValueError: With the place and the cause, for anything missing, damaged or ambiguous.

        See also:
            `Currents.from_csv` lists the columns of a CSV file.
        """
        if (form := format_of(name := as_path(path))) == "csv":
            return cls.from_csv(name, dt, angles=angles, columns=columns, unit=unit)
        if form == "ptu":
            raise ValueError(f"{name} holds clicks, not currents: use Clicks.load")
        refuse_options(name, "is not a CSV file", columns=columns, unit=unit)
        if form == "npy":
            return currents_from(*current_files.from_npy(name, dt, angles), cls=cls)
        with archive.opened(name, "currents", "holds damaged currents") as (meta, arrays):
            currents = currents_from(**archived.unpack_currents(meta, arrays), cls=cls)
            currents.solver_start = archived.solver_start_in(meta)
        refuse_options(name, "holds all that its currents need", dt=dt, angles=angles)
        return currents

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        dt: float | None = None,
        *,
        angles: Numbers | None = None,
        columns: Sequence[int | str] | None = None,
        unit: str | None = None,
    ) -> Self:
        """Read a CSV file with one row for each bin. The arguments are those of `load`.

        The file is a bare column of signals, or has a header that names these columns:

        - ``signal``, or ``signal 0``, ``signal 1``, …; for heterodyne data, ``I`` and ``Q``.
        - ``time``, optional, with any unit as in ``time (ns)``. Its even steps give dt.
        - ``angle``, or ``angle 0``, ``angle 1``, …, optional: φ in radians.
        - ``run``, optional: a label.

        Encoding, separator and decimal mark are detected, as by `Records.from_csv`.
        """
        parts = current_files.from_csv(as_path(path), dt, angles, columns, unit)
        return currents_from(*parts, cls=cls)

    def save(self, path: FilePath) -> None:
        """Write the currents, bit for bit, to an ``.npz`` file at exactly ``path``."""
        meta = {name: getattr(self, name) for name in ("dt", "heterodyne", "seed", "solver_start")}
        archive.write(path, "currents", meta, {"signal": self.signal, "angles": self.angles}, 2)

    def to_csv(self, path: FilePath) -> None:
        """Write a CSV file from which `from_csv` gives these currents again, but for the seed."""
        current_files.to_csv(self.signal, self.dt, self.angles, self.heterodyne, path)

    def __len__(self) -> int:
        return len(self.signal)

    def __getitem__(self, runs: Rows) -> Self:
        """Select runs by a number, a slice, a list of numbers or a mask."""
        rows = as_rows(runs, len(self))
        angles = self.angles if len(self.angles) == 1 else self.angles[rows]
        seed = self.seed if are_first(rows, len(self)) else None
        part = currents_from(self.signal[rows], self.dt, angles, self.heterodyne, seed, type(self))
        part.solver_start = self.solver_start
        return part

    def _summary(self) -> tuple[str, dict[str, str]]:
        runs, channels, bins = self.signal.shape
        rows = {
            "runs": f"{runs:,}",
            "bins": f"{bins:,}, of width {self.dt:.6g}",
            "channels": f"{channels}, {'heterodyne' if self.heterodyne else 'homodyne'}",
            "angles": ", ".join(f"{angle:.4g}" for angle in self.angles.flat[:8]),
        }
        if self.angles.size != self.angles.shape[1]:
            rows["angles"] = f"one for each {'bin' if self.angles.shape[2] > 1 else 'run'}"
        if self.seed is not None:
            rows["seed"] = str(self.seed)
        return "Currents", rows


def currents_from(
    signal: Array,
    dt: float,
    angles: Array,
    heterodyne: bool,
    seed: int | None = None,
    cls: Any = Currents,
) -> Any:
    """Make currents from their attributes, which are known to be sound."""
    currents = cls.__new__(cls)
    currents.signal = frozen(np.ascontiguousarray(signal).view())
    currents.angles = frozen(angles.view())
    currents.dt, currents.heterodyne, currents.seed = dt, heterodyne, seed
    currents.solver_start = 0.0
    return currents
