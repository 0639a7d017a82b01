"""The stages of all the runs of `Records`, as one list of events."""

from collections.abc import Sequence

import numpy as np

from mpsfilter._types import Array
from mpsfilter.filtering.walk import Events
from mpsfilter.records.records import Group, Records, groups_of
from mpsfilter.records.stage import OUTCOME, Settings, absorber_levels, by_stage


class _Shelf:
    """Numbers the distinct arrays that it is given."""

    def __init__(self) -> None:
        self.items: list[Array] = []
        self._numbers: dict[bytes, int] = {}

    def number(self, item: Array) -> int:
        if (number := self._numbers.setdefault(item.tobytes(), len(self.items))) == len(self.items):
            self.items.append(item)
        return number


class Stages:
    """Records laid end to end, with room for the largest absorber.

    Attributes:
        events: The units.
        outcomes: That of each.
        basis: The one that all share, or None.
        absorbers: The distinct ones.
        kets: The distinct prepared states.
        first_states: For each leg, the number of its ket, or −1 for the model's start.
        finals: The vector in which each run's system was found, or zeros.
    """

    def __init__(self, records: Records, dims: tuple[int, int], alone: bool) -> None:
        (d, self._k), groups = dims, groups_of(records)
        stages = [stage for _, group in groups for stage in group.stages]
        self._levels = absorber_levels(stages)
        bases = {None if stage.basis is None else stage.basis.tobytes() for stage in stages}
        # Whether a later stage has one basis can depend on the other runs. Those of a run that
        # counts alone must not affect its bits.
        shared = len(bases) == 1 and (not alone or len(stages) == 1)
        self.basis = stages[0].basis if shared else None
        self._absorbers, self._states = _Shelf(), _Shelf()
        self.finals = np.zeros((len(records), 0), complex)
        self.events = self._flattened(groups, np.append(0, records.lengths.cumsum()), d)
        self.absorbers = np.array(self._absorbers.items or [np.eye(self._k)])
        self.kets = self._states.items

    def _flattened(self, groups: Sequence[Group], offsets: Array, d: int) -> Events:
        k, shared, stages = self._k, self.basis is not None, []
        prepared = dict.fromkeys(offsets[:-1].tolist(), -1)  # where legs begin: their state, or −1
        for rows, group in groups:
            first = offsets[rows]
            for stage, outcomes in by_stage(group.outcomes, group.stages):
                absorbers = self._shelved(stage.absorber, len(rows))[:, None]
                codes = outcomes if shared else np.broadcast_to(OUTCOME(0), outcomes.shape)
                if absorbers.any():
                    codes = codes + absorbers * (k if shared else 1)
                vectors = (
                    np.empty((*codes.shape, 0), complex) if shared else stage.measured(outcomes)
                )
                stages.append((first, outcomes, codes, vectors))
                if stage.prepared:
                    used, index = np.unique(stage.prepared.index, return_inverse=True)
                    kets = self._widened(stage.prepared.values[used])
                    numbers = np.array([*map(self._states.number, kets)], int)[index]
                    prepared.update(zip(first.tolist(), numbers.tolist(), strict=True))
                first = first + stage.steps
            if group.final_vectors is not None:
                if not self.finals.size:
                    self.finals = np.zeros((len(self.finals), d * self._levels), complex)
                self.finals[rows] = self._widened(group.final_vectors.reshape(len(rows), d, -1))
        firsts, *columns = zip(*stages, strict=True)
        self.outcomes, codes, vectors = (_laid_out(firsts, parts) for parts in columns)
        starts, self.first_states = np.array(sorted(prepared.items()), int).reshape(-1, 2).T
        runs = np.asarray(offsets.searchsorted(starts, "right")) - 1
        return Events(codes, vectors, np.append(starts, offsets[-1]), runs)

    def _shelved(self, absorber: Settings | None, count: int) -> Array:
        """Return the number of each trajectory's absorber, with idle levels added."""
        one = np.eye(self._levels * self._k, dtype=complex)
        if absorber is None:
            return np.full(count, self._absorbers.number(one), OUTCOME)
        used, index = np.unique(absorber.index, return_inverse=True)
        unitaries, size = np.tile(one, (len(used), 1, 1)), absorber.values.shape[-1]
        unitaries[:, :size, :size] = absorber.values[used]
        return np.array([*map(self._absorbers.number, unitaries)], OUTCOME)[index]

    def _widened(self, kets: Array) -> Array:
        count, d, levels = kets.shape
        padded = np.pad(kets, [(0, 0), (0, 0), (0, self._levels - levels)])
        return padded.reshape(count, d * self._levels)


def _laid_out(firsts: Sequence[Array], parts: Sequence[Array]) -> Array:
    """Join arrays ``(runs, steps, …)`` whose runs begin at these places. One is not copied."""
    shape = sum(part.shape[0] * part.shape[1] for part in parts), *parts[0].shape[2:]
    if len(parts) == 1:
        return parts[0].reshape(shape)
    whole = np.empty(shape, parts[0].dtype)
    for first, part in zip(firsts, parts, strict=True):
        steps = part.shape[1]
        places = (
            np.s_[first[0] : first[0] + steps]
            if len(first) == 1
            else first[:, None] + np.arange(steps)
        )
        whole[places] = part
    return whole
