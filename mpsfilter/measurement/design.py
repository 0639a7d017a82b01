"""A stage as a strategy plans it, and as it is worked out for a model."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from mpsfilter._types import Array
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.measurement.gauge import ENDLESS
from mpsfilter.measurement.pickers import Passage, Picker
from mpsfilter.records.stage import Stage, settings_of


class Plan(NamedTuple):
    """The three choices that make a stage.

    Attributes:
        prepared: Whether system and absorber are first put in their stationary state.
        absorber_at: The θ₀ of the absorber that the units pass, or ``None``.
        picker: Makes what picks the bases, from the model, the passage, n and the ``options``.
    """

    prepared: bool
    absorber_at: float | None
    picker: Callable[..., Picker]
    options: tuple[Hashable, ...]


class Design:
    """A plan, worked out for a model. With ``padded``, an absorber has d levels whatever its rank.

    ``n`` is the length of the whole run, which counts only if the model changes in time.

    Attributes:
        prepared: The ``(d, r)`` state to prepare, or ``None``.
        passage: What the units pass through.
        picker: What picks the bases.
        theta0: What the picker, or else the absorber, is tuned to.
    """

    def __init__(self, model: Model, plan: Plan, padded: bool = False, n: int = ENDLESS) -> None:
        self.passage = Passage()
        if plan.absorber_at is not None:
            absorber = Absorber(model, plan.absorber_at)
            self.passage = Passage.through(absorber, model.dims[0] if padded else absorber.levels)
        self.prepared = self.passage.state if plan.prepared else None
        self.picker = plan.picker(model, self.passage, n, *plan.options)
        self.theta0 = plan.absorber_at if self.picker.theta0 is None else self.picker.theta0

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it holds, with the compressed operators that are made from it."""
        return 4000 + 8 * _nbytes((self.picker.rule, *self.passage[1:]))


def _nbytes(part: object) -> int:
    return sum(map(_nbytes, part)) if isinstance(part, tuple) else getattr(part, "nbytes", 0)


def stage_of(designs: Sequence[Design], index: Array, steps: int, vectors: Array) -> Stage:
    """Return what records keep of a stage in which trajectory t had ``designs[index[t]]``."""
    columns = zip(
        *((each.theta0, each.passage.unitary, each.prepared) for each in designs), strict=True
    )
    tables = (None if column[0] is None else np.array(column) for column in columns)
    basis = shared_basis(designs)
    return Stage(steps, basis, vectors if basis is None else None, *settings_of(index, *tables))


def shared_basis(designs: Sequence[Design]) -> Array | None:
    """Return the basis, if all the designs have one and the same."""
    first, *others = (design.picker.basis for design in designs)
    return first if all(np.array_equal(first, other) for other in others) else None  # type: ignore[arg-type]
