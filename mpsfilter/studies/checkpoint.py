"""Keep a study's finished trajectories on disk, so that it can resume."""

import time
from pathlib import Path
from typing import Self

import numpy as np

from mpsfilter._inputs import as_count
from mpsfilter._types import Array, FilePath
from mpsfilter._warnings import warn
from mpsfilter.files import archive
from mpsfilter.files.atomic import InUseError
from mpsfilter.files.checks import take
from mpsfilter.inference.mle import peak_type_for
from mpsfilter.inference.results import estimate_of
from mpsfilter.runtime.blas import serial_blas
from mpsfilter.runtime.limits import WIDTH
from mpsfilter.studies.fingerprint import machine, without_none
from mpsfilter.studies.trials import Trials


class Checkpoint:
    """The estimates of a study so far. With a path, they are saved now and then, and on leaving.

    An existing file is taken up if it belongs to the same study. Unless ``seeded``, its seed
    then replaces that of the trials.
    """

    def __init__(self, path: FilePath | None, trials: Trials, count: int, *, seeded: bool) -> None:
        self._path = path
        self.peaks, self.done = np.zeros(count, peak_type_for(trials.bounds)), np.zeros(count, bool)
        if path is None:
            return
        self._meta = {
            "theta": np.asarray(trials.theta).tolist(),
            "n": trials.n,
            "bounds": np.asarray(trials.bounds).tolist(),
            "trajectories": count,
            "strategy": trials.strategy(),
            "seed": trials.seed,
        }
        self._prints, self._machine = trials.prints(), machine()
        if Path(path).exists():
            made_here = self._resume(path, seeded, max(trials.noise, 1e-13))
            trials.seed = as_count(self._meta["seed"], "seed", minimum=0)
            if made_here and not trials.noise and not self._repeats(trials):
                raise _foreign(path, ["the estimates that its model and strategy give"])
        self._save_despite(InUseError)  # any other failure at the start means a bad path

    def _resume(self, path: FilePath, seeded: bool, tolerance: float) -> bool:
        """Take up the file, and say whether all its work was done on this machine."""
        with archive.opened(path, "checkpoint") as (meta, arrays):
            if not seeded:
                self._meta["seed"] = meta["seed"]
            others = [
                name for name, value in self._meta.items() if without_none(meta[name]) != value
            ]
            comparable = not {"theta", "bounds"} & set(others)
            pairs = [
                (arrays[name], x)
                for name, x in self._prints.items()
                if name == "model" or name in arrays
            ]
            same = all(a.shape == b.shape and np.allclose(a, b, 0, tolerance) for a, b in pairs)
            if comparable and not same:
                others.append("model")
            if not others:
                self.done = take(arrays, "done", bool, self.done.shape).copy()
                self.peaks = saved_peaks(arrays, self.peaks.dtype, len(self.done))
        if others:
            raise _foreign(path, others)
        if meta.get("machine") != self._machine:
            self._machine = 0
        return bool(self._machine)

    def _repeats(self, trials: Trials) -> bool:
        """Run some finished trajectories again, which shows what no fingerprint can."""
        edges = np.flatnonzero(np.diff(self.done, prepend=False, append=False))
        if not len(edges):
            return True
        rows = next(trials.chunks([range(edges[0], edges[1])[:WIDTH]], 1))
        with serial_blas():
            again = trials(rows)
        return np.allclose(again["log_likelihood"], self.peaks[rows]["log_likelihood"], 1e-9, 1e-6)

    def remaining(self) -> list[range]:
        """Return the runs of trajectories that are still to do."""
        edges = np.flatnonzero(np.diff(self.done, prepend=True, append=True))
        return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

    def add(self, chunk: range, part: Array) -> None:
        """Take in a finished chunk."""
        self.peaks[chunk], self.done[chunk] = part, True
        if self._path is not None and time.monotonic() > self._due:
            self._save_despite(OSError)

    def _save_despite(self, failure: type[OSError]) -> None:
        """Save if possible. The work in memory is worth more than its copy on the disk."""
        try:
            self._save()
        except failure as error:
            self._due = time.monotonic() + 30
            warn(f"the checkpoint is not up to date: {error}")

    def _save(self) -> None:
        if self._path is not None:
            began = time.monotonic()
            arrays = vars(estimate_of(self.peaks)) | {"done": self.done} | self._prints
            meta, number = self._meta | {"machine": self._machine}, self.peaks["theta"].ndim
            archive.write(self._path, "checkpoint", meta, arrays, number)  # a vector needs format 2
            # Save every second, or less often if that would take over 2% of the time.
            self._due = began + max(1.0, 50 * (time.monotonic() - began))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._save_despite(OSError)


def _foreign(path: FilePath, differences: list[str]) -> ValueError:
    return ValueError(
        f"checkpoint {path} belongs to a different study: it differs in "
        f"{', '.join(differences)}. Choose another path, or delete it to start again"
    )


def saved_peaks(arrays: dict[str, Array], kind: np.dtype, count: int | None = None) -> Array:
    """Return the estimates that a file holds, checked."""
    peaks = np.zeros(count or max(arrays["log_likelihood"].size, 1), kind)
    for name in kind.names or ():
        flags = kind[name] == np.bool_
        held = name == "observed_information" and np.isposinf(arrays.get(name, 0))
        finite = {name: np.where(held, 0.0, arrays[name])} if np.any(held) else arrays
        peaks[name] = take(finite, name, bool if flags else float, peaks[name].shape)
        peaks[name][held] = np.inf
    return peaks
