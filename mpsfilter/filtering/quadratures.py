"""The instrument of homodyne and heterodyne detectors, whose events are bins of a current."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.model import Model, detection_of
from mpsfilter.filtering.coordinates import combined, sandwiches
from mpsfilter.filtering.expansions import (
    ACCURACY,
    DEGREE,
    RESOLVED,
    Bins,
    Fourier,
    Hermite,
    hermite_weights,
    likely_degree,
    noise_logs,
)
from mpsfilter.filtering.faults import Faults, each_detector, strengths
from mpsfilter.filtering.monitored import Monitored, acting, column_norm, flowed, lindblad_terms
from mpsfilter.filtering.series import Action, count_monomials, linear, monomials
from mpsfilter.kernels.products import NO_LOOKUPS, Program, tabulated
from mpsfilter.numerics.jets import Parts

#: States up to this length are tabulated, for one variable, two, and more.
TABULATED = 100, 49, 16

#: For one channel and for two: the spread of the signal, in units of the noise, that is strong.
_STRONG = 3.5, 2.5

GAIN, OFFSET, _ANGLE = "gain", "offset", "angle"


class Calibration(NamedTuple):
    """``x = scale · signal − shift`` is the mean of dY/dt, in units of its noise."""

    scale: Array
    shift: Array
    log: float  # of the product of the scales
    changes: list[tuple[int, bool, Array]]  # a channel, whether its gain changes, and how fast


class Expanded(NamedTuple):
    """What a small system needs for one θ."""

    calibration: Calibration
    expansion: Hermite | Fourier
    centres: Array  # (settings, variables)
    tables: dict[int, Array]  # by the number of terms
    jets: Parts  # in case a table is not worth making


class Actions(NamedTuple):
    """What a large one needs."""

    calibration: Calibration
    generator: Action
    couplings: list[list[Action]]  # for each setting and variable
    norms: tuple[float, float]  # of those two


class QuadratureInstrument(Monitored):
    """An event's code is a setting of the angles. Its value is the signal in each channel.

    A channel whose angle is NaN in the settings *turns*. All the angles then follow the signal.

    Args:
        model: A Lindblad model.
        dt: The width of a bin.
        jumps: The jump that each channel watches. Those that share one share its efficiency.
        angles: ``(settings, channels)``.
        length: The number of bins in a run.
    """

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
        self.faults = [*self.faults, _ANGLE, GAIN, *each_detector(OFFSET, len(jumps))]
        terms = count_monomials(variables, 14)
        self.pace = terms * (3e-9 + 2e-10 * self.size**2 if self.tabulated else 1e-6 * self.size)
        self.overhead = 1e-3 + (2e-10 * terms**2 * (self.size + 4) ** 3 if self.tabulated else 5e-3)

    def settings(self, theta: Parameter, faults: Faults, rate: float) -> Parts:
        count = len(self._jumps)
        gain, offset = (self.setting(each, theta, count) for each in self.detection[4:])
        offset = offset + gain * strengths(OFFSET, count, faults) / math.sqrt(self.dt)
        return gain * (1 + faults.get(GAIN, 0.0)), offset, np.array([faults.get(_ANGLE, 0.0)])

    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Parts:
        """Return 𝓛 dt, and 𝓒 √dt for each setting and variable, with the gain and the offset."""
        (gain, offset, turn), (left, right) = settings, lindblad_terms(H, L, rates)
        watched = self._jumps[self.channels]
        amplitudes = np.sqrt(self.dt * eta[watched] / np.bincount(self._jumps)[watched])
        factors = amplitudes * np.exp(-1j * self._phases) * (1 - 1j * turn)
        measured = [*(factors[:, :, None, None] * L[watched]).reshape(-1, *H.shape)]
        ones, first = [left[1]] * len(measured), len(left)
        sides = np.array(left + measured + ones), np.array(right + ones + measured)
        terms = sandwiches(*sides, not self.tabulated)
        generator = combined(self.dt * np.concatenate([[1, 1, 0], rates])[None], terms[:first])
        couplings = terms[first : first + len(ones)] + terms[first + len(ones) :]
        return generator, couplings.reshape(*factors.shape, *terms.shape[1:]), gain, offset

    def prepare(self, jets: Sequence[Parts]) -> Sequence[Any]:
        if self.tabulated:
            return [self._expanded(*each[1:]) for each in jets]
        return [self._actions(*self.sparse_jets(each)) for each in jets]

    def _calibration(self, gain: Array, offset: Array) -> Calibration:
        scale, changes = math.sqrt(self.dt) / gain[0], []
        for is_gain, slopes in enumerate([offset * scale, gain / gain[0]]):
            slopes[0] = 0
            changes += [(c, bool(is_gain), x) for c, x in enumerate(slopes.T) if x.any()]
        return Calibration(scale, scale * offset[0], float(np.log(np.abs(scale)).sum()), changes)

    def _expanded(self, generator: Array, couplings: Array, gain: Array, offset: Array) -> Expanded:
        jets, couplings = (generator, couplings, gain, offset), couplings.copy()
        centres = couplings[0].trace(axis1=2, axis2=3) / self.size
        couplings[0] -= centres[:, :, None, None] * np.eye(self.size)
        spreads = np.linalg.svd(couplings[0], compute_uv=False).max(axis=(0, 2))
        spread, count = float(np.linalg.norm(spreads)), len(spreads)
        expansion: Hermite | Fourier = Hermite(generator[:, 0], couplings, self.channels, spread)
        if not self._turning.any() and count <= len(_STRONG) and spread > _STRONG[count - 1]:
            if (spreads + 9).prod() > 2000:
                raise ValueError(
                    f"the model's signal is {spread:.3g} times the noise of a bin, which is too "
                    "strong to follow. Are dt and the model's rates in the same units?"
                )
            expansion = Fourier(generator[:, 0], couplings, spreads)
        return Expanded(self._calibration(gain, offset), expansion, centres, {}, jets)

    def _actions(self, generator: Array, couplings: Array, gain: Array, offset: Array) -> Actions:
        actions = [[*map(acting, setting)] for setting in np.moveaxis(couplings, 0, 2)]
        norms = column_norm(generator[0, 0]), max(sum(map(column_norm, x)) for x in couplings[0])
        return Actions(self._calibration(gain, offset), acting(generator[:, 0]), actions, norms)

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
        calibration, expansion, centres, tables, _ = ready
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

    def has_table(self, ready: Expanded | Actions) -> bool:
        return isinstance(ready, Expanded) and ready.expansion.is_worthwhile(self._length)

    def step(
        self, ready: Expanded | Actions, code: int, value: Array, state: Array
    ) -> tuple[Array, float]:
        """Apply the Hermite series to the state, centred on that state's own mean signal."""
        ready = self._actions(*ready.jets) if isinstance(ready, Expanded) else ready
        (_, factors), x = self.bins(ready.calibration, value[None], np.zeros(len(self.channels)))
        couplings = ready.couplings[code]
        if factors is not None:  # in one bin, a channel has one angle
            owns = (np.flatnonzero(self.channels == channel) for channel in range(x.shape[1]))
            couplings = [
                partial(_mixed, [(factors[0, v], couplings[v]) for v in own]) for own in owns
            ]
        images = np.array([action(state)[0] for action in couplings])
        centres = images @ self.trace
        bins, channels = Bins(x - centres, None), np.arange(len(centres))
        reach = float(np.ceil(np.linalg.norm(bins.x)).clip(2, 200))
        degree = likely_degree(float(np.linalg.norm(images - centres[:, None] * state[0])), reach)
        while degree <= DEGREE:
            if count_monomials(len(centres), degree) > min(30_000, 2e7 / state.size):
                raise ValueError(
                    f"{len(centres)} channels are too many for bins this wide: each would take a "
                    f"series of {count_monomials(len(centres), degree):,} terms"
                )
            series = _series(ready, couplings, state, centres, degree, reach)
            weights = hermite_weights(bins, channels, degree)[0]
            sizes = np.abs(series[0]).max(axis=0) * np.abs(weights)
            after, degrees = series @ weights, monomials(len(centres), degree).degrees
            if sizes[degrees >= degree - 1].sum() > max(100 * ACCURACY, 1e-16 * sizes.sum()):
                degree += degree // 2
                continue
            for c, is_gain, rate in ready.calibration.changes:
                lowered = hermite_weights(bins, channels, degree, c)
                change = series[0] @ _recalibrated(weights, lowered, x[:, c], is_gain)[0]
                after += rate[:, None] * change
            if after[0] @ self.trace > RESOLVED * sizes.sum():
                return after, noise_logs(bins.x)[0] + ready.calibration.log
            break
        return state.copy(), -math.inf

    def series_of(
        self, ready: Actions, code: int, state: Array, centres: Array, degree: int
    ) -> Array:
        """Return each ``A_m state``, ``(jets, D, terms)``, about these centres."""
        return _series(ready, ready.couplings[code], state, centres, degree, math.sqrt(degree))


def _recalibrated(weights: Array, lowered: Array, x: Array, is_gain: bool) -> Array:
    """Return the change of the weights with a channel's offset, or with the log of its gain."""
    return x[:, None] * lowered - weights if is_gain else lowered


def _series(
    ready: Actions, couplings: list[Action], state: Array, centres: Array, degree: int, reach: float
) -> Array:
    """Expand in ``j / reach``, so that each term is about as large as it will be in the sum."""
    terms = monomials(len(centres), degree)
    slopes = [partial(_centred, *pair, reach) for pair in zip(couplings, centres, strict=True)]
    action = linear(ready.generator, slopes, terms)
    series = np.zeros((*state.shape, len(terms.degrees)))
    norm = sum(ready.norms) + np.abs(centres).sum()
    series[:, :, 0], steps = state, math.ceil(norm / 6) or 1
    for _ in range(steps):
        series = flowed(action, series, 1 / steps, norm)
    return series / reach**terms.degrees


def _centred(action: Action, centre: float, factor: float, x: Array) -> Array:
    return factor * (action(x) - centre * x)


def _mixed(parts: list[tuple[float, Action]], x: Array) -> Array:
    return np.sum([factor * action(x) for factor, action in parts], axis=0)
