"""The instrument of homodyne and heterodyne detectors, whose events are bins of a current."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import detection_of, timetable_of
from mpsfilter.dynamics.detection import Detector
from mpsfilter.dynamics.model import Model
from mpsfilter.filtering.bins import REACH, ChangingFlow, Flow, SteadyFlow
from mpsfilter.filtering.expansions import (
    ACCURACY,
    DEGREE,
    RESOLVED,
    Bins,
    Fourier,
    Hermite,
    fourier_nodes,
)
from mpsfilter.filtering.faults import Faults, each_detector, strengths
from mpsfilter.filtering.instrument import Stretch
from mpsfilter.filtering.monitored import Monitored, followed, lindblad_sides, timeline_in
from mpsfilter.filtering.places import of_bins
from mpsfilter.filtering.series import count_monomials
from mpsfilter.filtering.slices import Slices
from mpsfilter.filtering.strips import highest_degree, length_of
from mpsfilter.kernels.large.following import TAIL
from mpsfilter.kernels.large.vectors import StripMaps
from mpsfilter.kernels.tabulated.products import NO_LOOKUPS, Program, tabulated
from mpsfilter.numerics.jets import Arrays

#: States up to this length are tabulated, for one variable, two, and more.
TABULATED = 100, 49, 16

#: For a model that changes in time, they are at most so long.
_CHANGING = 36

#: For one channel and for two: the spread of the signal, in units of the noise, that is strong.
_STRONG = 3.5, 2.5

#: The product of the channels' ranges that a Fourier integral may span.
_WIDEST = 2000

#: A step from one bin to the next, in units of the noise, that may be a glitch.
GLITCH = 10.0

GAIN, OFFSET, _ANGLE = "gain", "offset", "angle"


class Calibration(NamedTuple):
    """``x = scale · signal − shift`` is the mean of dY/dt, in units of its noise."""

    scale: Array
    shift: Array
    log: float  # of the product of the scales
    changes: list[tuple[int, bool, Array]]  # a channel, whether its gain changes, and how fast


class Expanded(NamedTuple):
    """What a table needs for one θ."""

    calibration: Calibration
    expansion: Hermite | Fourier
    centres: Array  # (settings, variables)
    tables: dict[int, Array]  # by the number of terms


class Flowing(NamedTuple):
    """What is needed to go without a table."""

    calibration: Calibration
    maps: StripMaps
    slices: Slices | None = None


class QuadratureInstrument(Monitored):
    """An event's code is a setting of the angles. Its value is the signal in each channel.

    A channel whose angle is NaN in the settings *turns*. All the angles then follow the signal.
    For a model that changes in time, the code is ``settings · bin + setting``, where only the
    first `cycle` bins differ.

    Args:
        model: A Lindblad model.
        dt: The width of a bin.
        jumps: The jump that each channel watches. Those that share one share its efficiency.
        angles: ``(settings, channels)``.
        length: The number of bins in a run.
    """

    accuracy = ACCURACY

    def __init__(
        self, model: Model, dt: float, jumps: Array, angles: Array, length: int = 0
    ) -> None:
        detection_of(model).require_only("currents", "gain", "offset")
        self.dt, self._jumps, self._length, turning = dt, jumps, length, np.isnan(angles[0])
        self.channels = np.repeat(np.arange(len(jumps)), 1 + turning)  # that of each variable
        self._second = np.diff(self.channels, prepend=-1) == 0
        self._turning = turning[self.channels]
        self._phases = np.where(self._turning, np.pi / 2 * self._second, angles[:, self.channels])
        variables = len(self.channels)
        super().__init__(model, False, TABULATED[min(variables, 3) - 1] if variables < 5 else 0)
        self.cycle, self._period = cycle_of_bins(model, dt, length), model.period
        if self.changes:  # its slices do not turn
            self.tabulated = bool(turning.any()) or (self.tabulated and self.size <= _CHANGING)
            self.marks = np.linspace(0, min(self._period or math.inf, length * dt), 17)
            self.cycle = self.cycle if self.tabulated else max(length, 1)
        self.faults = [*self.faults, _ANGLE, GAIN, *each_detector(OFFSET, len(jumps))]
        terms = count_monomials(variables, 14)
        self.pace = terms * (3e-9 + 2e-10 * self.size**2 if self.tabulated else 2e-8 * self.size)
        self.overhead = 1e-3 + (2e-10 * terms**2 * (self.size + 4) ** 3 if self.tabulated else 5e-3)
        self.overhead += 1e-7 * self.changes * self.tabulated * self.cycle * terms * self.size**3

    def settings(self, detector: Detector, faults: Faults, rate: float) -> Arrays:
        gain, offset = detector.amplifier(count := len(self._jumps))
        offset = offset + gain * strengths(OFFSET, count, faults) / math.sqrt(self.dt)
        return gain * (1 + faults.get(GAIN, 0.0)), offset, np.array([faults.get(_ANGLE, 0.0)])

    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Arrays:
        """Describe 𝓛 dt and then 𝓒 √dt for each setting and variable, after the gain and offset."""
        (gain, offset, turn), whole = settings, lindblad_sides(H, L, rates)
        watched = self._jumps[self.channels]
        amplitudes = np.sqrt(self.dt * eta[..., None, watched] / np.bincount(self._jumps)[watched])
        factors = amplitudes * phase_factors(self._phases) * (1 - 1j * turn)
        stack, couplings = H.shape[:-2], factors[..., None, None] * L[..., None, watched, :, :]
        lefts = np.zeros((*stack, 1 + self._phases.size, *whole.shape[-3:]), complex)
        lefts[..., 0, :, :, :] = self.dt * whole
        lefts[..., 1:, 0, :, :] = couplings.reshape(*stack, -1, self.d, self.d)
        if not self.tabulated:  # apart, so that the slopes of each are judged by its own size
            return gain, offset, *np.split(lefts, [1], axis=-4), self.maps(lefts, L)[1]
        return gain, offset, *np.split(self.maps(lefts, L)[0], [1], axis=-3)

    def prepare(self, jets: Sequence[Arrays]) -> Sequence[Any]:
        return [self._ready(*each[1:]) for each in jets]

    def _ready(self, *jets: Array) -> Expanded | Flowing:
        if self.tabulated:
            expansion = (table := self.expanded(*jets)).expansion
            if self.changes and isinstance(expansion, Hermite) and expansion.degree(REACH) is None:
                raise ValueError(
                    "the bins are too wide for so many channels and so strong a signal, in a "
                    "model that changes in time. Use narrower bins"
                )
            if self.changes or expansion.is_worthwhile(self._length, jets[2][0, 0]):
                return table
        gain, offset, generator, couplings, *rights = jets
        if self.changes:
            line, count = timeline_in(rights, self.dt), len(self._jumps)
            slices = Slices(line, (generator, couplings), rights[0], rights[1], count)
            return Flowing(self._calibration(gain, offset), slices.maps, slices)
        maps = self.operators((np.concatenate([generator, couplings], axis=1), *rights))
        return Flowing(self._calibration(gain, offset), maps)

    def _calibration(self, gain: Array, offset: Array) -> Calibration:
        scale, changes = math.sqrt(self.dt) / gain[0], []
        for is_gain, slopes in enumerate([offset * scale, gain / gain[0]]):
            slopes[0] = 0
            changes += [(c, bool(is_gain), x) for c, x in enumerate(slopes.T) if x.any()]
        return Calibration(scale, scale * offset[0], float(np.log(np.abs(scale)).sum()), changes)

    def expanded(
        self, gain: Array, offset: Array, generator: Array, couplings: Array, *changes: Array
    ) -> Expanded:
        """Return the expansion for these jets of matrices."""
        generator, shape = generator[..., 0, :, :], (*self._phases.shape, self.size, self.size)
        couplings = couplings.reshape(*couplings.shape[:-3], *shape).copy()
        centres = couplings[0].trace(axis1=-2, axis2=-1) / self.size
        flow: Flow = SteadyFlow(generator, couplings)
        if not changes:
            couplings[0] -= centres[:, :, None, None] * np.eye(self.size)
            samples = couplings[0]
        else:
            line = timeline_in(changes, self.dt)._replace(repeats=bool(self._period))
            lasting, (line, cells) = line.gates < 0, line.tiled(self.cycle)
            centres = (centres[lasting].min(axis=(0, 1)) + centres[lasting].max(axis=(0, 1))) / 2
            couplings[0] -= centres[:, :, None, None] * np.eye(self.size)
            maps = generator[:, cells], couplings[:, cells], changes[0]
            flow, centres = ChangingFlow(line, *maps, self.cycle), np.tile(centres, (self.cycle, 1))
            samples = couplings[0, lasting, ::3].reshape(-1, *shape[1:])
        spreads = np.linalg.svd(samples, compute_uv=False).max(axis=(0, 2))
        spread, count = float(np.linalg.norm(spreads)), len(spreads)
        expansion: Hermite | Fourier = Hermite(flow, self.channels, spread, self.accuracy)
        if not self._turning.any() and count <= len(_STRONG) and spread > _STRONG[count - 1]:
            if (spreads + TAIL).prod() > _WIDEST:
                raise ValueError(
                    f"the model's signal is {spread:.3g} times the noise of a bin, which is too "
                    "strong to follow. Are dt and the model's rates in the same units?"
                )
            expansion = Fourier(flow, spreads)
        return Expanded(self._calibration(gain, offset), expansion, centres, {})

    def bins(self, calibration: Calibration, values: Array, centres: Array) -> tuple[Bins, Array]:
        """Return the bins about the centres of the variables, and x as it is."""
        count = len(self._jumps)
        x = values[:, :count] * calibration.scale
        x -= calibration.shift
        if not self._turning.any():
            return Bins(x - centres, None), x
        angles = values[:, count + self.channels]
        factors = np.where(self._turning, np.where(self._second, np.sin(angles), np.cos(angles)), 1)
        means = np.add.reduceat(factors * centres, np.flatnonzero(~self._second), axis=1)
        return Bins(x - means, factors), x

    def program(self, ready: Expanded, codes: Array, values: Array) -> tuple[Array, Program]:
        calibration, expansion, centres, tables = ready
        bins, x = self.bins(calibration, values, centres[codes] if len(centres) > 1 else centres)
        weights, logs, floors, series = expansion.weights(bins, brief=not calibration.changes)
        if (terms := series or weights.shape[1]) not in tables:
            maps = expansion.maps[:, :, :terms]
            blocks = [
                maps,
                *(np.multiply.outer(rate, maps[0]) for _, _, rate in calibration.changes),
            ]
            tables[terms] = tabulated(np.moveaxis(np.concatenate(blocks, 2), 0, 2))
        more = [
            _recalibrated(weights, expansion.weights(bins, c).values, x[:, c], is_gain)
            for c, is_gain, _ in calibration.changes
        ]
        weights, table = np.hstack([weights, *more]) if more else weights, tables[terms]
        logs += calibration.log
        program = Program(NO_LOOKUPS, codes * table.shape[1], weights, logs, floors, (series, 1.0))
        return table.reshape(-1, *table.shape[2:]), program

    def has_table(self, ready: Expanded | Flowing) -> bool:
        return isinstance(ready, Expanded)

    def untabulated(self, ready: Flowing, stretch: Stretch, states: Array, path: Array) -> Array:
        (calibration, maps, slices), count = ready, len(self._jumps)
        degree = highest_degree(count, states.shape[1] * length_of(maps), DEGREE)
        variables, fields = np.r_[-1, self.channels], self._fields(ready, stretch)
        if slices is not None:
            variables = variables.repeat([slices.generators.size, *[len(slices.heights)] * count])
            bins, codes = np.divmod(stretch.codes, len(self._phases))
            fields |= slices.fields(of_bins(bins, (self._period or math.inf) / self.dt))
            stretch = stretch._replace(codes=codes)
        lengths = np.diff(stretch.offsets)
        sums, complete = followed(maps, variables, degree, fields, stretch, states, path)
        if not complete and degree < DEGREE:
            raise ValueError(
                f"{count} channels are too many for bins this wide: each would take a "
                f"series of over {count_monomials(count, degree):,} terms"
            )
        sums[:, 0] += lengths * calibration.log
        for _, is_gain, rate in calibration.changes:
            sums -= is_gain * np.outer(lengths, rate)
        return sums

    def _fields(self, ready: Flowing, stretch: Stretch) -> dict[str, Any]:
        (calibration, maps, slices), count, settings = ready, len(self._jumps), len(self._phases)
        (_, factors), x = self.bins(calibration, stretch.values, np.zeros((1, len(self.channels))))
        drifts = np.zeros((len(x) * bool(calibration.changes), maps.norms.shape[1], count))
        for c, is_gain, rate in calibration.changes:
            drifts[:, :, c] -= np.outer(x[:, c], rate) if is_gain else rate
        couplings = 1 + np.arange(self._phases.size).reshape(settings, -1)
        operators, norms = np.pad(couplings, [(0, 0), (1, 0)]), maps.norms[couplings, 0].max(axis=0)
        if slices is not None:
            others = slices.others.reshape(settings, count, -1)
            operators = np.hstack(
                [slices.generators.repeat(settings, 0), others.reshape(settings, -1)]
            )
            norms = (maps.norms[others, 0] @ slices.heights).max(axis=0)
        spreads = np.ceil(np.bincount(self.channels, norms))
        fields = {
            "operators": operators,
            "values": x,
            "factors": np.ones(x.shape) if factors is None else factors,
            "drifts": drifts,
            "fine": _before_glitches(x, stretch.offsets),
            "spreads": spreads,
        }
        if count <= len(_STRONG) and (spreads + TAIL).prod() <= _WIDEST:
            fields["nodes"], fields["shares"] = fourier_nodes(tuple(spreads + TAIL))
        return fields | {"tolerance": self.accuracy, "floor": RESOLVED}


def cycle_of_bins(model: Model, dt: float, length: int) -> int:
    """Return how many of a run's first bins differ in the model's operators."""
    if timetable_of(model) is None:
        return 1
    turns = np.arange(1, 1001) * (model.period or math.inf) / dt
    whole = turns[turns < length]
    whole = whole[np.abs(whole - np.rint(whole)) < 1e-13 * whole]
    return round(whole[0]) if len(whole) else max(length, 1)


def _before_glitches(x: Array, offsets: Array) -> Array:
    """Say which bins have a glitch later in their piece."""
    steps = np.abs(np.diff(x, axis=0, append=x[-1:])).max(axis=1) > GLITCH
    steps[offsets[1:] - 1] = False
    passed = np.append(0, steps.cumsum())
    return passed[:-1] < np.repeat(passed[offsets[1:]], np.diff(offsets))


def phase_factors(angles: Array) -> Array:
    """Return ``exp(−iφ)``. At right angles it has an exact zero, which products then skip."""
    parts = np.array([np.cos(angles), np.sin(angles)])
    parts[np.abs(parts) < 4e-16] = 0
    return parts[0] - 1j * parts[1]


def _recalibrated(weights: Array, lowered: Array, x: Array, is_gain: bool) -> Array:
    """Return the change of the weights with a channel's offset, or with the log of its gain."""
    return x[:, None] * lowered - weights if is_gain else lowered
