"""`Records` of measured units, as a source. It takes them by a table, by tiles or in lanes."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.access import order_of
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.values import Dynamics, Tangent, stacked
from mpsfilter.filtering.compatibility import check_fit, warn_if_foreign
from mpsfilter.filtering.coordinates import as_vector, coordinates
from mpsfilter.filtering.costs import Costs
from mpsfilter.filtering.lanes import batches, propagate, qfi_left
from mpsfilter.filtering.source import Kept, Scores, Source
from mpsfilter.filtering.stages import Stages
from mpsfilter.filtering.stand_in import stand_in_for
from mpsfilter.filtering.tally import Evidence
from mpsfilter.filtering.units import UnitInstrument
from mpsfilter.filtering.walk import Events, Moment, Walk
from mpsfilter.information.step import check_step_seldom
from mpsfilter.kernels.batched.propagation import NARROW
from mpsfilter.kernels.batched.step import IMPOSSIBLE
from mpsfilter.numerics.box import Box
from mpsfilter.numerics.linear import outer
from mpsfilter.records.records import Records, groups_of
from mpsfilter.runtime.parallel import split


class StepSource(Walk):
    """The events of a run are its units. They are laid out only if a walk is asked for.

    Args:
        model: The system.
        records: The records.
        checking: Whether faults are to be tried.
        alone: Whether the runs are `alike`, and each counts by itself and not in a sum.
    """

    continuous, patience = False, 20.0

    def __init__(
        self, model: Model, records: Records, checking: bool = False, alone: bool = False
    ) -> None:
        super().__init__(model, records, records.lengths)
        for _, group in (groups := groups_of(records)):
            check_fit(model, group)
        self.span = int(self.sizes.max(initial=0))
        self._order = order_of(model, self.span)
        self._checking, self._alone, self._k = checking, alone, model.dims[1]
        self._sizes = sizes = Costs.of(model, groups[0].records)
        crowded = len(groups) == 1 and sizes.suits_lanes_together(len(records))
        self._in_lanes = sizes.suits_lanes() if alone else crowded
        self.width = NARROW if alone and sizes.suits_narrow_lanes() else 1
        self.cuts = 3 if self.width > 1 else 4 if self._in_lanes else 2  # a round fills lanes

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self.records, self.model.dims, self._alone)

    @cached_property
    def events(self) -> Events:  # type: ignore[override]
        events, order = self._stages.events, self._order
        if not order.any():
            return events
        firsts = np.repeat(self.sizes.cumsum() - self.sizes, self.sizes)
        letters = np.int32(self._k if self._stages.basis is not None else 1)
        segments = order[(np.arange(len(firsts)) - firsts) % len(order)]
        return events._replace(codes=events.codes + letters * segments)

    @cached_property
    def instrument(self) -> UnitInstrument:  # type: ignore[override]
        stages, longest = self._stages, int(self.sizes.max(initial=0))
        return UnitInstrument(self.model, stages.absorbers, stages.basis, longest, self._checking)

    @cached_property
    def _kets(self) -> Array:
        return np.array([as_vector(ket, self.instrument.pure) for ket in self._stages.kets])

    @property
    def costs(self) -> tuple[float, float]:
        return (1e-4, self._sizes.in_lanes()) if self._in_lanes else (3e-4, self._sizes.walked())

    def select(self, rows: Array) -> Self:
        whole = len(rows) and rows[-1] - rows[0] == len(rows) - 1  # a slice makes no copy
        records = self.records[rows[0] : rows[-1] + 1] if whole else self.records[rows]
        return type(self)(self.model, records, alone=True)

    def alike(self) -> Iterator[tuple[Array, Source]]:
        """Walked runs share what is worked out for each θ, if they met the same absorbers."""
        for rows, group in groups_of(self.records):
            source = StepSource(self.model, group, alone=True)
            met = [stage.absorber.index for stage in group.stages if stage.absorber]
            if source._in_lanes or not met:
                yield rows, source
                continue
            kinds = np.unique(met, axis=1, return_inverse=True)[1].ravel()
            for own in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
                yield rows[own], source.select(own)

    def chunks(self, threads: int) -> Iterable[range]:
        rows = range(len(self))
        if self._in_lanes:
            return split(rows, self.records.n, self._k, threads)
        return (rows[j : j + 1] for j in rows)

    def lengths(self, rows: Array) -> Counter[float]:
        counts: Counter[float] = Counter()
        for own, group in groups_of(self.records):
            legs, times = [0], int(np.isin(own, rows).sum())
            for stage in group.stages:
                legs += [0] if stage.prepared and legs[-1] else []
                legs[-1] += stage.steps
            counts.update({steps: times * count for steps, count in Counter(legs).items()})
        return counts

    def budgets(self) -> None:
        """With values this cheap, the search of a run goes as far as the ruler says."""

    def peaks(self, line: Box, kept: Kept, threads: int, first: int) -> Array:
        stand_in_for(self.model, line, False, self.span, kept).require_smooth()
        return super().peaks(line, kept, threads, first)

    def values(self, thetas: Sequence[Parameter], rows: Array) -> Array:
        if not self._in_lanes:
            return super().values(thetas, rows)
        values = np.full((len(thetas), len(rows)), -np.inf)
        length = int(np.clip(2**21 // (self._k * self._sizes.segments * self._sizes.d**2), 1, 1024))
        for first in range(0, len(thetas), length):
            found = {j: self.inside(thetas[j]) for j in range(len(thetas))[first : first + length]}
            if inside := [j for j, dynamics in found.items() if dynamics]:
                values[inside] = self._crossed(stacked([found[j] for j in inside]), rows)
        return values

    def _crossed(self, table: Dynamics, rows: Array) -> Array:
        """Return the values of some runs under every entry of a table."""
        values = np.empty((len(rows), count := len(table.operators[0])))
        for chunk in split(range(len(rows)), self.records.n, self._k, 1):
            own = np.repeat(rows[chunk], count)
            logs = self._in_pairs(own, lambda x: (table, np.r_[x] % count))
            values[chunk] = logs.reshape(-1, count)
        return values.T

    def pairs(self, rows: Array, thetas: Array) -> Array:
        if (stand_in := self.stand_in) is None or not (self._in_lanes or self.width > 1):
            return super().pairs(rows, thetas)

        def entries(some: slice) -> tuple[Dynamics, Array]:
            distinct, which = np.unique(thetas[some], return_inverse=True)
            return stand_in.table(distinct), which

        return self._in_pairs(rows, entries)

    def _in_pairs(self, rows: Array, entries: Callable[[slice], tuple[Dynamics, Array]]) -> Array:
        """Return the values of increasing ``rows``, given a table and its index for each batch."""
        values, records = np.empty(len(rows)), self.records[rows[0] : rows[-1] + 1]
        for some in batches(self._sizes, records, len(rows)):
            found = propagate(records, *entries(some), rows[some] - rows[0])
            values[some] = found.log_likelihood
        return values

    def scores(self, tangent: Tangent, with_system: bool = False) -> Scores:
        """Lanes carry one slope, of the operators alone."""
        if np.ndim(tangent.theta) or tangent.value.varying:
            return super().scores(tangent, with_system)
        found, table = np.zeros((3, len(self))), stacked([tangent.value])
        for rows, group in groups_of(self.records):
            sizes, slopes = Costs.of(self.model, group), tangent.slopes.operators[0]
            for own in (np.arange(len(rows))[x] for x in batches(sizes, group, len(rows))):
                if sizes.is_large():
                    walked = Walk.scores(self.select(rows[own]), tangent, with_system)
                    found[:, rows[own]] = [each.ravel() for each in walked]
                    continue
                lanes = propagate(group, table, 0 * own, own, slopes=slopes)
                found[:2, rows[own]] = lanes.information, lanes.score
                if with_system and group.final_outcomes is None:
                    found[2, rows[own]] = qfi_left(lanes.states)
        return Scores(found[0, :, None, None], found[1, :, None], found[2, :, None, None])

    def starts(self, jet: Array, legs: Array) -> Array:
        states = super().starts(jet, legs)
        if len(self._kets):
            anew = self._stages.first_states[legs] >= 0
            states[anew] = 0
            states[anew, 0] = self._kets[self._stages.first_states[legs][anew]]
        return states

    def finish(self, states: Array, legs: Array) -> Array:
        logs = super().finish(states, legs)
        if not self._stages.finals.size:
            return logs
        vectors = self._stages.finals[self.events.runs[legs]]
        last = np.diff(self.events.runs, append=-1)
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
        super().check(theta)
        if np.ndim(theta) == 0:  # an absorber's θ₀ says nothing of further parameters
            warn_if_foreign(self.model, self.records)
        if len(self):
            check_step_seldom(self.model, theta, int(self.sizes.max()))

    def evidence(self, theta: Parameter, axes: Array, only: str = "") -> Evidence:
        """The residual of a step is its outcome, less the mean that the model predicted.

        The faults may be ``only`` those whose names begin so, and which need no table.
        """
        walk = StepSource(self.model, self.records, checking=not only or self._sizes.pure)
        walk.instrument.faults = [x for x in walk.instrument.faults if x.startswith(only)]
        jets, (tally, bins), least = walk.faulty_jets(theta, axes), walk.tally(axes), 0.0
        ready, all_outcomes = walk.instrument.prepare([jets])[0], walk._stages.outcomes
        residuals, variances = np.zeros((2, len(all_outcomes)))
        for moment in walk.moments(jets, ready):
            s, outcomes = moment.logs[:, 1:], all_outcomes[moment.place]
            least = min(least, moment.logs[:, 0].min())
            if not (others := walk._others(moment, outcomes)):
                tally.add(bins[:, moment.place], s, s, s[None])
                continue
            logs = np.array(
                [moment.logs, *(walk.instead(ready, moment.before, *x) for x in others)]
            )
            p, labels = np.exp(logs[:, :, 0]), (outcomes + np.arange(self._k)[:, None]) % self._k
            possible = np.sqrt(p)[:, :, None] * logs[:, :, 1:]
            mean = np.einsum("we,wed->ed", np.sqrt(p), possible)  # 0, but for impossible outcomes
            tally.add(bins[:, moment.place], s - mean, s, possible)
            deviations = labels - (p * labels).sum(axis=0)
            residuals[moment.place] = deviations[0]
            variances[moment.place] = (p * deviations**2).sum(axis=0)
        return tally.evidence(residuals, variances, len(residuals) * self._k * np.exp(least))

    def _others(self, moment: Moment, outcomes: Array) -> list[tuple[Array, Array]]:
        """Return the events of the next outcomes in turn, if the records tell the whole basis."""
        if self._stages.basis is not None:
            shifts = range(1, self._k)
            return [
                (moment.codes - outcomes + (outcomes + j) % self._k, moment.values) for j in shifts
            ]
        return [(moment.codes, moment.values[:, ::-1].conj() * [1, -1])] if self._k == 2 else []
