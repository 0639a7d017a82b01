"""`Records` of measured units, as a source."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.model import Model, has_hidden_noise
from mpsfilter.filtering.compatibility import check_fit, warn_if_foreign
from mpsfilter.filtering.coordinates import as_vector, coordinates
from mpsfilter.filtering.source import Evidence
from mpsfilter.filtering.units import UnitInstrument
from mpsfilter.filtering.walk import Events, Moment, Walk
from mpsfilter.information.step import check_step_seldom
from mpsfilter.kernels.batched.step import IMPOSSIBLE
from mpsfilter.numerics.linear import outer
from mpsfilter.records.records import Records, groups_of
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


class StepSource(Walk):
    """The stages of all the runs as one list of events, with room for the largest absorber.

    ``branches`` stands in for the model's own, in work whose results belong to single runs.
    """

    def __init__(
        self,
        model: Model,
        records: Records,
        checking: bool = False,
        branches: Callable[[Any], Array] | None = None,
    ) -> None:
        self._model, self._records, groups = model, records, groups_of(records)
        for _, group in groups:
            check_fit(model, group)
        (d, self._k), stages = model.dims, [s for _, group in groups for s in group.stages]
        self._levels = absorber_levels(stages)
        bases = {None if stage.basis is None else stage.basis.tobytes() for stage in stages}
        # Whether a later stage has one basis can depend on the other runs. A run's bits must not.
        shared = len(bases) == 1 and (branches is None or len(stages) == 1)
        self._basis = stages[0].basis if shared else None
        sizes = np.zeros(len(records), int)
        for rows, group in groups:
            sizes[rows] = group.n
        self._absorbers, self._states = _Shelf(), _Shelf()
        self._finals = np.zeros((len(records), 0), complex)
        events = self._flattened(np.append(0, sizes.cumsum()), d)
        absorbers = np.array(self._absorbers.items or [np.eye(self._k)])
        longest = int(sizes.max(initial=0))
        instrument = UnitInstrument(model, absorbers, self._basis, longest, checking, branches)
        super().__init__(instrument, events, sizes)
        vectors = [as_vector(ket, self.instrument.pure) for ket in self._states.items]
        self._prepared_states = np.array(vectors)

    def _flattened(self, offsets: Array, d: int) -> Events:
        k, shared, stages = self._k, self._basis is not None, []
        prepared = dict.fromkeys(offsets[:-1].tolist(), -1)  # where legs begin: their state, or −1
        for rows, group in groups_of(self._records):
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
                if not self._finals.size:
                    self._finals = np.zeros((len(self._finals), d * self._levels), complex)
                self._finals[rows] = self._widened(group.final_vectors.reshape(len(rows), d, -1))
        firsts, *columns = zip(*stages, strict=True)
        self._outcomes, codes, vectors = (_laid_out(firsts, parts) for parts in columns)
        starts, self._first_states = np.array(sorted(prepared.items()), int).reshape(-1, 2).T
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

    def starts(self, jet: Array, legs: Array) -> Array:
        states = super().starts(jet, legs)
        if len(self._prepared_states):
            anew = self._first_states[legs] >= 0
            states[anew] = 0
            states[anew, 0] = self._prepared_states[self._first_states[legs][anew]]
        return states

    def finish(self, states: Array, legs: Array) -> Array:
        logs = super().finish(states, legs)
        if not self._finals.size:
            return logs
        vectors, last = self._finals[self.events.runs[legs]], np.diff(self.events.runs, append=-1)
        measured = (last[legs] != 0) & vectors.any(axis=1)
        vectors, states = vectors[measured], states[measured]
        if self.instrument.pure:
            amplitudes = (states.view(complex) * vectors.conj()[:, None]).sum(axis=2)
            p = (amplitudes * amplitudes[:, :1].conj()).real
            p[:, 1:] *= 2
        else:
            p = (states * coordinates(outer(vectors, vectors))[:, None]).sum(axis=2)
        possible = p[:, 0] > IMPOSSIBLE
        p[:, 1:] /= np.where(possible, p[:, 0], np.inf)[:, None]
        p[:, 0] = np.log(p[:, 0], out=np.full(len(p), -np.inf), where=possible)
        logs[measured] = p
        return logs

    def check(self, theta: Parameter) -> None:
        warn_if_foreign(self._model, self._records)
        if self._model.dt is not None and len(self):
            check_step_seldom(self._model, theta, int(self.sizes.max()))

    def evidence(self, theta: Parameter) -> Evidence:
        """The residual of a step is its outcome, less the mean that the model predicted."""
        walk = StepSource(self._model, self._records, checking=True)
        jets = walk.jets(theta, faulty=True)
        ready, size = walk.instrument.prepare([jets])[0], len(jets[0]) - 1
        score, (seen, expected), least = np.zeros(size), np.zeros((2, size, size)), 0.0
        residuals, variances = np.zeros((2, len(self._outcomes)))
        for moment in walk.moments(jets, ready):
            s, outcomes = moment.logs[:, 1:], self._outcomes[moment.place]
            score = score + s.sum(0)
            seen = seen + s.T @ s
            least = min(least, moment.logs[:, 0].min())
            if not (others := self._others(moment, outcomes)):
                expected += s.T @ s
                continue
            logs = np.array(
                [moment.logs, *(walk.instead(ready, moment.before, *x) for x in others)]
            )
            p, labels = np.exp(logs[:, :, 0]), (outcomes + np.arange(self._k)[:, None]) % self._k
            weighted = (np.sqrt(p)[:, :, None] * logs[:, :, 1:]).reshape(-1, size)
            expected += weighted.T @ weighted
            score -= np.sqrt(p).ravel() @ weighted  # 0, unless a fault allows what is impossible
            deviations = labels - (p * labels).sum(axis=0)
            residuals[moment.place] = deviations[0]
            variances[moment.place] = (p * deviations**2).sum(axis=0)
        surprise = len(residuals) * self._k * np.exp(least)
        return Evidence(
            walk.instrument.faults,
            score,
            seen,
            expected,
            residuals,
            variances,
            surprise,
            noisy=has_hidden_noise(self._model),
        )

    def _others(self, moment: Moment, outcomes: Array) -> list[tuple[Array, Array]]:
        """Return the events of the next outcomes in turn, if the records tell the whole basis."""
        if self._basis is not None:
            shifts = range(1, self._k)
            return [
                (moment.codes - outcomes + (outcomes + j) % self._k, moment.values) for j in shifts
            ]
        return [(moment.codes, moment.values[:, ::-1].conj() * [1, -1])] if self._k == 2 else []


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
