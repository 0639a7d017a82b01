"""Any MPS, with what its sites pass through, as a model that changes from step to step.

The bond is the system, and a site is a unit. What a channel or an unmeasured site takes away is a
hidden branch. Bonds and sites are padded with zeros to the largest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mpsfilter._foreign import Space
from mpsfilter._inputs import frozen
from mpsfilter._types import Array, Parameter
from mpsfilter.dynamics.domain import Domain
from mpsfilter.dynamics.joining import timed_by
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.parameters import Parameters
from mpsfilter.dynamics.parts import Joined
from mpsfilter.dynamics.schedule import Schedule, padded
from mpsfilter.kernels.batched.sites import Packed
from mpsfilter.measurement.gauge import least_revealing
from mpsfilter.measurement.strategies import Fixed, Lookahead, Strategy, in_order, require_suited
from mpsfilter.mps.bracket.sites import as_splits
from mpsfilter.mps.frame import markov_form
from mpsfilter.mps.packed import tensors_of
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.tangent import TangentMPS, frame_of
from mpsfilter.records.records import Records, assemble
from mpsfilter.records.stage import Stage
from mpsfilter.runtime.limits import require_memory

#: Smaller Schmidt values are rounding, to a derivative.
_NEGLIGIBLE = 1e-9

#: A filter is worked out without those below this, which keeps its bond small.
_ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class _Sites:
    """As much of a `Timetable` as steps need. It holds for one θ, which it calls 0."""

    jet: Array
    dt = period = cycle = None
    is_continuous = False

    @property
    def length(self) -> int:
        return int(self.jet.shape[1])

    @property
    def dims(self) -> tuple[int, int]:
        return self.jet.shape[4], self.jet.shape[3]

    @property
    def is_ideal(self) -> bool:
        return bool(self.jet.shape[2] == 1)

    def dims_at(self, theta: Parameter) -> tuple[int, int]:
        return self.dims

    def schedule(self, n: int) -> Schedule:
        return Schedule(np.arange(self.length), np.ones(self.length, int), False)

    def steps(self, theta: Parameter, n: int, slopes: bool) -> Array:
        return self.jet[: None if slopes else 1].copy()


def _model(table: Array) -> Model:
    return Model(_parts=timed_by(cast(Joined, _Sites(table)), Domain(None), Space()))


class Readout:
    """The sites that are measured, and their channels.

    Attributes:
        sites: Their numbers, in increasing order.
        dims: The dimension of each, after its channel.
        steps: The number of sites up to the last of them. The rest play no part.
        is_whole: Whether every site is measured, as it is.
        noise: The same, as the arguments of `TangentMPS.qfi_bracket`.
    """

    def __init__(self, dims: tuple[int, ...], keep: Any, channel: Any) -> None:
        marks, splits = as_splits(dims, keep, channel)
        self.sites, self.is_whole = np.flatnonzero(marks), all(marks) and channel is None
        self.dims = tuple(splits[j].shape[1] for j in self.sites)
        self.steps = int(self.sites[-1]) + 1
        self._splits, channels = splits[: self.steps], {j: splits[j] for j in self.sites.tolist()}
        self.noise: dict[str, Any] = {"keep": [*channels], "channel": channels}

    def __str__(self) -> str:
        noisy = sum(len(kraus) > 1 for kraus in self.noise["channel"].values())
        return f"{len(self.sites):,} sites, {noisy:,} of them through noise"

    def suited(self, strategy: Any, names: Parameters, shape: tuple[int, ...]) -> Strategy:
        """Return a strategy in the order of the parameters, or refuse one that does not fit."""
        bases: Array | None
        if isinstance(strategy, Fixed) and strategy.absorber_at is None:
            bases, name = strategy.basis, "basis"
        elif isinstance(strategy, Lookahead):
            bases, name = strategy.among, "among"
            if strategy.hold > 1 and len(set(self.dims)) > 1:
                raise ValueError("hold must be 1, since sites that differ cannot share a basis")
        else:
            raise TypeError(
                "strategy must be Fixed(basis), Lookahead(theta0) or None, for an MPS, "
                f"got {strategy!r}"
            )
        require_suited(strategy := in_order(strategy, names), shape, "strategy", "theta0")
        if bases is None:
            return strategy
        if (each := name == "basis" and bases.ndim == 3) and len(bases) != len(self.dims):
            raise ValueError(
                f"basis must be one matrix, or one for each of the {len(self.dims)} sites that "
                f"are measured, got {len(bases)}"
            )
        for j, (site, k) in enumerate(zip(self.sites, self.dims, strict=True)):
            own = bases[j] if each else bases
            if own.shape[-1] != max(self.dims) or (own != np.eye(own.shape[-1]))[..., k:].any():
                raise ValueError(
                    f"{name} does not fit site {site}, which is measured in dimension {k}. For "
                    "sites that differ, give Fixed a list with a basis for each"
                )
        return strategy

    def for_each_step(self, bases: Array) -> Array:
        """Give a basis to the sites that are not measured, too."""
        every = np.tile(np.eye(max(self.dims), dtype=complex), (self.steps, 1, 1))
        every[self.sites] = bases
        return every

    def _table(self, jets: Sequence[Array]) -> Array:
        """Return the branches of right-canonical tensors ``(jets, before, site, after)``."""
        m, k = np.max([kraus.shape[:2] for kraus in self._splits], axis=0).tolist()
        d = max(jet.shape[3] for jet in jets[: self.steps])
        shape = len(jets[0]), self.steps, m, k, d, d
        require_memory(100.0 * np.prod(shape, dtype=float), f"{self.steps:,} sites at bond {d}")
        table = np.zeros(shape, complex)
        for site, (jet, kraus) in enumerate(zip(jets, self._splits, strict=False)):
            K = np.einsum("hij,pajb->phiba", kraus, jet)
            table[:, site][tuple(map(slice, K.shape))] = K
        return table

    def model_at(self, state: Packed) -> Model:
        """Return the chain of a right-canonical state. It has no slopes."""
        return _model(self._table([tensor[None] for tensor in tensors_of(state)]))

    def model_of(self, state: TangentMPS) -> Model:
        """Return the chain of a state and its derivatives."""
        error = max(_NEGLIGIBLE, state.derivative_error or 0)
        return _model(self._table(markov_form(frame_of(state), error)))

    def model_for_filter(self, state: TangentMPS) -> Model:
        """Return a rough form of the same, in the gauge that suits `Lookahead`."""
        K, *slopes = self._table(markov_form(frame_of(state), _ROUGH))
        return _model(np.array([K, *(least_revealing(K, dK) for dK in slopes)]))

    def as_steps(self, records: MPSRecords) -> Records:
        """Return records of that chain. A site that is not measured always gives 0."""
        if records.outcomes.shape[1:] != (len(records.dims),):
            raise ValueError("records must have a column of outcomes for each array of vectors")
        shape = len(records), self.sites[len(records.dims) - 1] + 1
        outcomes, vectors = np.zeros(shape, np.int32), np.zeros((*shape, max(self.dims)), complex)
        outcomes[:, self.sites[: len(records.dims)]], vectors[:, :, 0] = records.outcomes, 1
        for site, own in zip(self.sites, records.vectors, strict=False):
            vectors[:, site] = padded(own, 1, max(self.dims))
        return cast(Records, assemble(outcomes, [Stage(int(shape[1]), vectors=frozen(vectors))]))

    def of_steps(self, records: Records) -> tuple[Array, Array]:
        """Go back. Return the outcomes, and the vectors with the sites side by side."""
        used = np.arange(max(self.dims)) < np.array(self.dims)[:, None]
        vectors = np.ascontiguousarray(records.vectors[:, self.sites][:, used])
        return records.outcomes[:, self.sites], vectors
