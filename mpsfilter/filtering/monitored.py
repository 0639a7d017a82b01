"""What the instruments of clicks and of currents share: the Lindblad equation, and its flow."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.access import timetable_of
from mpsfilter.dynamics.detection import Detector
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.schedule import Timeline
from mpsfilter.dynamics.transfer import overlap
from mpsfilter.dynamics.values import Dynamics
from mpsfilter.filtering.coordinates import as_vector, on_kets, sandwiches
from mpsfilter.filtering.faults import (
    DEPHASING,
    EFFICIENCY,
    FIELDS,
    NOISES,
    START,
    TIMINGS,
    Faults,
    brightening,
    each_detector,
    faulty_start,
    strengths,
    system_faults,
)
from mpsfilter.filtering.instrument import Instrument, Stretch
from mpsfilter.filtering.strips import as_laid_out, from_matrix, from_sides, laid_out, workspace
from mpsfilter.kernels.compiler.compile import given
from mpsfilter.kernels.large.flows import Combination
from mpsfilter.kernels.large.following import Readings, follow
from mpsfilter.kernels.large.vectors import StripMaps
from mpsfilter.numerics.jets import Arrays
from mpsfilter.numerics.linear import largest
from mpsfilter.runtime.limits import require_memory
from mpsfilter.runtime.stopping import raise_if_stopped


class Monitored(Instrument):
    """The instrument of a system that is watched all the time.

    A `tabulated` one is described by the matrices of its maps, and any other by the operators on
    the two sides of ρ. Either can also move its states by `large.flows`, with no table.

    If the model changes in time, each map has first axes for the points of its cells. The maps of
    its gates and the `timeline_in` follow.

    Attributes:
        count: The number of observed jumps.
        changes: Whether the model does so.
        marks: If so, the ends of stretches of the run or the period, with about equal light.
    """

    marks = np.zeros(0)

    def __init__(self, model: Model, pure: bool, largest_table: int) -> None:
        self.pure, self.count = pure, model.dims[1] - 1
        self.d = d = model.dims[0]
        self.size = 2 * d if pure else d * d
        self.changes = timetable_of(model) is not None
        self.tabulated = self.size <= largest_table
        self.faults = [] if pure else each_detector(EFFICIENCY, self.count)
        if not pure and d > 1:
            self.faults += [*NOISES, *FIELDS, START] if self.size <= 64 else [DEPHASING]
        self.faults += TIMINGS * (self.changes and not pure)

    @abstractmethod
    def settings(self, detector: Detector, faults: Faults, rate: float) -> Arrays:
        """Return what else the detectors bring, given the typical rate of the jumps."""

    @abstractmethod
    def matrices(self, H: Array, L: Array, rates: Array, eta: Array, *settings: Array) -> Arrays:
        """Describe the maps. Jump j has the weight ``rates[j]``; the first are observed."""

    def describe(self, dynamics: Dynamics, faults: Faults) -> Arrays:
        (H, L, *gates), eta = dynamics.operators, dynamics.detector.eta
        rates, rate, timeline = np.ones(L.shape[-3]), 0.0, dynamics.timeline
        if self.changes and self.tabulated:
            request = f"a record in continuous time, for a changing model of dimension {self.d},"
            size = 100.0 * H[..., 0, 0].size * (2 + self.count) * self.size**2
            require_memory(size, request, "Keep fewer levels, or use the model's steps.")
        if faults and timeline is not None:
            edges, (timeline, pieces) = timeline.edges, timeline.cut(self.marks)
            H, L = (pieces.sampled(edges, x[None])[0].swapaxes(0, 1) for x in (H, L))
            shares = (pieces.spans + 0.5) / (pieces.spans[-1] + 1)
            eta = eta * (1 + 1e-2 * brightening(shares, faults))[:, None, None]
        if faults:
            rate, (field, noise, more) = largest(L) ** 2, system_faults(self.d, faults)
            noise = np.broadcast_to(noise, (*H.shape[:-2], *noise.shape))
            H, L = H + rate * field, np.concatenate([L, noise], axis=-3)
            rates = np.append(rates, rate * more)
            eta = eta * (1 + 1e-2 * strengths(EFFICIENCY, self.count, faults))
        start = as_vector(faulty_start(dynamics.start, faults), self.pure)
        settings = self.settings(dynamics.detector, faults, rate)
        described = start, *self.matrices(H, L, rates, eta, *settings)
        if timeline is None:
            return described
        (K,), (edges, numbers, *_) = gates, timeline
        maps = on_kets(K[:, 0]) if self.pure else sandwiches(K / 2, K) if self.tabulated else K
        return *described, maps, np.diff(edges), numbers + 0.0

    def maps(self, lefts: Array, L: Array) -> Arrays:
        """Describe the maps ``ρ → lefts[0] ρ + Σ lefts[1 + k] ρ L_k† + h.c.``, for a stack."""
        one = np.broadcast_to(np.eye(self.d), (*L.shape[:-3], 1, self.d, self.d))
        rights = np.concatenate([one, L], axis=-3)
        if self.tabulated:
            return (sandwiches(lefts, rights[..., None, :, :, :]),)
        return lefts, rights

    def operators(self, jets: Arrays) -> StripMaps:
        """Lay out the jets of such a description."""
        if self.tabulated:
            maps = [[*map(from_matrix, jet)] for jet in jets[0].swapaxes(0, 1)]
        else:
            maps = [from_sides(jet, jets[1]) for jet in jets[0].swapaxes(0, 1)]
        return laid_out(maps, self.size, self.pure)


def lindblad_sides(H: Array, L: Array, rates: Array) -> Array:
    """Return the left sides of 𝓛, as `Monitored.maps` takes them."""
    halves = rates[:, None, None] / 2 * L
    return np.concatenate([(-1j * H - overlap(L, halves))[..., None, :, :], halves], axis=-3)


def timeline_in(jets: Sequence[Array], unit: float = 1.0) -> Timeline:
    """Return the timeline that the last two jets of a description hold, in some unit of time."""
    widths, numbers = jets[-2][0], np.rint(jets[-1][0]).astype(int)
    edges = np.append(0, widths.cumsum(dtype=np.longdouble)) / unit
    return Timeline(edges.astype(float), numbers, numbers)


def followed(
    maps: StripMaps, variables: Array, degree: int, fields: dict[str, Any], stretch: Stretch,
    states: Array, path: Array,
) -> tuple[Array, bool]:  # fmt: skip
    """Do what `Instrument.advance` does with no table, and say if every series had room.

    The first three arguments are for `workspace`, and the ``fields`` for `Readings`.
    """
    maps, generator, room = workspace(maps, variables, degree)
    channels = len(generator.ratios)
    cycle = np.tile([[0], [1]], channels), np.tile([1, 0], (channels, 1))
    circle = Combination(*generator[:3], np.zeros((channels, 2)), *map(given, cycle))
    fields = {name: x if np.isscalar(x) else given(x) for name, x in fields.items()}
    codes, hermites = given(np.asarray(stretch.codes, np.int32)), np.zeros(generator.ratios.shape)
    events = Readings(circle, np.zeros(channels), hermites, codes, **fields)
    used, owners = np.unique(stretch.owners, return_inverse=True)
    vectors, pieces = as_laid_out(maps, states[used]), map(given, (owners, stretch.offsets))
    sums, kept = np.zeros((len(owners), states.shape[1])), np.empty((len(path), *vectors.shape[1:]))
    complete = follow(maps, generator, room, events, *pieces, vectors, kept, sums)
    raise_if_stopped()
    states[used] = vectors[..., maps.places]
    if len(path):
        path[:] = kept[..., maps.places]
    return sums, complete
