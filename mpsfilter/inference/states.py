"""The system's state along a record."""

import numpy as np

from mpsfilter._inputs import as_sweep
from mpsfilter._types import Array, Data, Reals, Theta
from mpsfilter.dynamics.access import as_theta
from mpsfilter.dynamics.model import Model
from mpsfilter.filtering.clicks import ClickSource
from mpsfilter.filtering.coordinates import hermitian
from mpsfilter.filtering.walk import Walk
from mpsfilter.inference.sources import source_of
from mpsfilter.numerics.linear import dagger, reduced
from mpsfilter.runtime.blas import serial_blas


def conditional_states(
    model: Model, records: Data, theta: Theta, *, times: Reals | None = None
) -> Array | list[Array]:
    """Return the system's density matrix along each run, given the record so far.

    Each run has its first state, and then one after each step, click or bin. A run of `Clicks` also
    has one at its end. Any absorber is traced out.

    Args:
        model: The system, with its detectors.
        records: `Records`, `Clicks` or `Currents`.
        theta: The parameters.
        times: For `Clicks`, give the states at these times instead.

    Returns:
        ``(runs, states, d, d)``. For `Clicks` without ``times``, and for runs of unequal length, a
        list with an array for each run.

    See also:
        `mf.plot.record` draws a record with these under it.

    Examples:
        >>> clicks = mf.Clicks([1.3, 2.9], duration=4)
        >>> states = mf.conditional_states(mf.models.driven_atom(), clicks, 2.0, times=[1.2, 1.3])
        >>> states[0, :, 1, 1].real.round(3)  # the click finds the atom excited, and empties it
        array([0.69, 0.  ])
    """
    theta = as_theta(model, theta)
    source, d = source_of(model, records, [theta]), model.dims[0]
    source.at(theta)
    assert isinstance(source, Walk)

    def of_system(states: Array) -> Array:
        if source.instrument.pure:
            kets = np.ascontiguousarray(states).view(complex).reshape(*states.shape[:-1], d, -1)
            return kets @ dagger(kets)
        return reduced(hermitian(states), d)

    with serial_blas():
        source.check(theta)
        if times is None:
            runs = [*map(of_system, source.states(theta))]
            regular = len(set(source.sizes)) == 1 and not isinstance(source, ClickSource)
            return np.array(runs) if regular else runs
        if not isinstance(source, ClickSource):
            raise ValueError(
                "times is for Clicks: other records have a state after each step or bin"
            )
        return of_system(source.states_at(theta, np.atleast_1d(as_sweep(times, "times"))))
