"""`Currents`, as a source."""

from collections import Counter
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from mpsfilter._display import show
from mpsfilter._types import Array, Parameter
from mpsfilter._warnings import warn
from mpsfilter.dynamics.access import detection_of
from mpsfilter.dynamics.model import Model, parts_of
from mpsfilter.filtering.faults import each_detector
from mpsfilter.filtering.quadratures import GLITCH, OFFSET, QuadratureInstrument
from mpsfilter.filtering.sharpness import Spans
from mpsfilter.filtering.tally import Evidence
from mpsfilter.filtering.walk import Events, Walk
from mpsfilter.records.currents import Currents, currents_from
from mpsfilter.runtime.parallel import SHARED

#: Up to this many settings of the angles get a table each.
_SETTINGS = 8

#: An error in the log-likelihood of a run above this is reported.
_ERROR = 1e-6


class CurrentSource(Walk):
    """The events of a run are its bins."""

    unit = "time"

    def __init__(self, model: Model, currents: Currents) -> None:
        parts_of(model).require_continuous("Currents")
        runs, channels, bins = currents.signal.shape
        super().__init__(model, currents, np.full(runs, bins))
        self._currents = currents
        jumps = watched_jumps(model, channels, currents.heterodyne, currents.angles)
        if not (gain := detection_of(model).gain).varies:
            self._check_noise(gain(0.0, channels))
        self._currents, jumps, self._blind = _sighted(model, currents, jumps)
        codes, values, angles = as_events(_demodulated(model, self._currents, jumps))
        self.instrument: QuadratureInstrument
        self.instrument = QuadratureInstrument(model, currents.dt, jumps, angles, bins)
        if self.instrument.changes:
            self.span, cycle = bins * currents.dt, np.arange(bins) % self.instrument.cycle
            codes = codes + np.tile(len(angles) * cycle, runs).astype(np.int32)
        self.events = Events(codes, values, bins * np.arange(runs + 1), np.arange(runs))

    def select(self, rows: Array) -> Self:
        return type(self)(self.model, self.records[rows])

    def lengths(self, rows: Array) -> Counter[float]:
        return Counter((self.sizes[rows] * self.records.dt).tolist())

    def spans(self, rows: Array) -> Spans:
        return Spans(super().spans(rows).counts, self.records.dt)

    def finish(self, states: Array, legs: Array) -> Array:
        logs = super().finish(states, legs)
        logs[:, 0] = self._blind[legs]
        return logs

    def times(self, marks: Array) -> Array:
        return super().times(marks) * self._currents.dt

    def impossibility(self, events: range) -> str:
        return f"bin {len(events) - 1} is too far from any signal that the model gives"

    def check(self, theta: Parameter) -> None:
        super().check(theta)
        if detection_of(self.model).gain.varies:
            self._check_noise(self._gain(theta))

    def _gain(self, theta: Parameter) -> Array:
        with SHARED:
            return self.at(theta).detector.amplifier(self._currents.signal.shape[1])[0]

    def _check_noise(self, gain: Array) -> None:
        """Compare the changes from bin to bin, which the signal itself barely adds to."""
        changes = np.diff(self._currents.signal[:1000, :, :1000])
        if (count := changes[:, 0].size) < 3:
            return
        sizes = np.quantile(np.abs(changes), 0.75, axis=(0, 2)) / 1.627  # 1 for unit noise
        ratios, slack = sizes * np.sqrt(self._currents.dt) / np.abs(gain), 1 + 30 / count
        for channel in np.flatnonzero((ratios < 0.6 / slack) | (ratios > 2.4 * slack))[:1]:
            warn(
                f"the noise in channel {channel} is {ratios[channel]:.2g} times what it should be, "
                "which is gain/√dt. Are the signal and dt in the model's units? For a signal in "
                "volts, use model.with_gain"
            )

    def careful(self, theta: Parameter, rows: Array, values: Array) -> Array:
        lost = rows[np.isneginf(values)]
        if len(lost) and self.inside(theta) is not None:
            warn(
                f"a bin of run {lost[0]} is so unlikely at θ = {show(theta)} that rounding hides "
                "its density, which is taken as 0. If that θ is plausible, look for a glitch, or "
                "use narrower bins if the signal can be far above the noise"
            )
        if (doubted := self._has_outliers(theta, rows, values)).any():
            errors = np.abs(self._rougher.values([theta], rows[doubted])[0] - values[doubted])
            if (errors > _ERROR + 1e-12 * np.abs(values[doubted])).any():
                warn(
                    f"a bin of run {rows[doubted][errors.argmax()]} is so unlikely at θ = "
                    f"{show(theta)} that rounding leaves its log-likelihood uncertain by about "
                    f"{errors.max():.1g}. If that θ is plausible, look for a glitch"
                )
        return values

    def _has_outliers(self, theta: Parameter, rows: Array, values: Array) -> Array:
        """Say which runs have a sudden step, or are six times the noise off in most bins."""
        bins, finite = self._currents.signal.shape[2], np.isfinite(values)
        if not finite.any():
            return finite
        noise = np.abs(self._gain(theta)) / np.sqrt(self._currents.dt)
        usual = self._blind[rows] - bins * np.log(np.sqrt(2 * np.pi * np.e) * noise).sum()
        sudden = (self._steps[rows] > GLITCH * noise).any(axis=1)
        return finite & (sudden | (values < usual - 18 * bins))

    @cached_property
    def _steps(self) -> Array:
        """The largest change from one bin to the next, ``(runs, channels)``."""
        return np.abs(np.diff(self._currents.signal)).max(axis=2, initial=0)

    @cached_property
    def _rougher(self) -> "CurrentSource":
        """The same source, with shorter series, and with every product rounded differently."""
        other, instrument = copy(self), copy(self.instrument)
        instrument.dt *= 1 + 2.0**-48
        instrument.accuracy *= 100
        other.instrument = instrument
        return other

    def evidence(self, theta: Parameter, axes: Array) -> Evidence:
        """The residual of a bin is the score of an offset in that bin alone: its innovation."""
        jets, (tally, bins), least = self.faulty_jets(theta, axes), self.tally(axes), np.inf
        ready, size = self.instrument.prepare([jets])[0], len(jets[0]) - 1
        channels = self._currents.signal.shape[1]
        offsets = np.r_[0, size + 1 - len(each_detector(OFFSET, channels)) : size + 1]
        alone = self.instrument.prepare([tuple(jet[offsets] for jet in jets)])[0]
        residuals = np.empty((len(offsets) - 1, len(self.events.codes)))
        for moment in self.moments(jets, ready):
            s, states = moment.logs[:, 1:], moment.before[:, offsets]
            tally.add(bins[:, moment.place], s, s, s[None])
            least = min(least, moment.logs[:, 0].min())
            states[:, 1:] = 0
            residuals[:, moment.place] = self.instead(alone, states, moment.codes, moment.values)[
                :, 1:
            ].T
        # A density this low has at most its own size times the range of the signal as its chance.
        ranges = np.ptp(self._currents.signal, axis=(0, 2)) + 20 / np.abs(ready.calibration.scale)
        surprise = np.exp(min(least + np.log(ranges).sum() + np.log(residuals.shape[1]), 0))
        return tally.evidence(residuals.ravel(), residuals.ravel() ** 2, surprise)


def watched_jumps(model: Model, channels: int, heterodyne: bool, angles: Array) -> Array:
    """Return the jump that each channel watches."""
    jumps, efficiency = np.arange(model.dims[1] - 1), detection_of(model).efficiency
    if efficiency.has_entries and channels not in (len(jumps) * (1 + heterodyne), 2 * len(jumps)):
        jumps = np.flatnonzero(efficiency(0.0, len(jumps)))  # solvers drop the blind ones
    if channels == len(jumps) and not heterodyne:
        return jumps
    if channels == 2 * len(jumps):
        if angles.shape[1] > 1 or heterodyne:
            return np.repeat(jumps, 2)
        raise ValueError(
            "the signal has two channels for each observed jump, but one angle. For heterodyne "
            "data give angles=(φ, φ + π/2), or a complex signal"
        )
    raise ValueError(
        f"the signal has {channels} real channels{', as I and Q' * heterodyne}, but the model has "
        f"{len(jumps)} observed jumps. Homodyne detection gives one channel for each, and "
        "heterodyne two. Give the model any others as unobserved"
    )


def _sighted(model: Model, currents: Currents, jumps: Array) -> tuple[Currents, Array, Array]:
    """Set aside channels that are pure noise, and return each run's log-density in them too."""
    detection = detection_of(model)
    efficiency, gain, offset = detection.efficiency, detection.gain, detection.offset
    if not efficiency.has_entries or any(x.varies or x.has_entries for x in (gain, offset)):
        return currents, jumps, np.zeros(len(currents))
    signal, dt, angles = currents.signal, currents.dt, currents.angles
    if (seen := efficiency(0.0, model.dims[1] - 1)[jumps] > 0).all() or not seen.any():
        return currents, jumps, np.zeros(len(currents))
    noise = np.abs(gain(0.0, 1)) / np.sqrt(dt)
    logs = (
        -0.5 * ((signal[:, ~seen] - offset(0.0, 1)) / noise) ** 2 - np.log(2 * np.pi * noise**2) / 2
    )
    angles = angles[:, seen] if angles.shape[1] > 1 else angles
    kept = currents_from(signal[:, seen], dt, angles, currents.heterodyne)
    return kept, jumps[seen], logs.sum(axis=(1, 2))


def _demodulated(model: Model, currents: Currents, jumps: Array) -> Currents:
    """Turn heterodyne data whose angle changes back to the angle 0. The noise does not notice."""
    gain, offset = detection_of(model).gain, detection_of(model).offset
    angles, (runs, channels, bins) = currents.angles, currents.signal.shape
    if gain.varies or offset.varies or np.bincount(jumps).max() < 2 or angles.shape[::2] == (1, 1):
        return currents
    if not np.allclose(np.exp(1j * (angles[:, 1::2] - angles[:, ::2])), 1j, 0, 1e-9):
        return currents
    scale, shift = gain(0.0, channels)[:, None], offset(0.0, channels)[:, None]
    x = (currents.signal - shift) / scale
    z = (x[:, ::2] + 1j * x[:, 1::2]) * np.exp(1j * angles[:, ::2])
    signal = np.stack([z.real, z.imag], axis=2).reshape(runs, channels, bins) * scale + shift
    return currents_from(signal, currents.dt, np.resize([0, np.pi / 2], (1, channels, 1)), True)


def as_events(currents: Currents) -> tuple[Array, Array, Array]:
    """Return the code and the value of each bin, and the settings of the angles."""
    (runs, channels, bins), own = currents.signal.shape, currents.angles
    values = currents.signal.swapaxes(1, 2).reshape(-1, channels)
    angles = np.broadcast_to(own, (len(own), channels, own.shape[2])).swapaxes(1, 2)
    settings, codes = np.unique(angles.reshape(-1, channels), axis=0, return_inverse=True)
    if not len(settings):
        settings = np.zeros((1, channels))
    if len(settings) <= _SETTINGS:
        codes = np.broadcast_to(codes.astype(np.int32).reshape(angles.shape[:2]), (runs, bins))
        return codes.ravel(), values, settings
    every = np.broadcast_to(angles, (runs, bins, channels)).reshape(-1, channels)
    settings = np.where(np.ptp(settings, axis=0) > 0, np.nan, settings[:1])
    return np.zeros(len(values), np.int32), np.hstack([values, every]), settings
