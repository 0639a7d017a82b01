"""The scores of records, of which a sampled Fisher information is made."""

from mpsfilter._types import Parameter
from mpsfilter.filtering.source import Scores, Source
from mpsfilter.filtering.walk import Walk
from mpsfilter.runtime.blas import serial_blas


def scores_of(source: Source, theta: Parameter, with_system: bool = False) -> Scores:
    """Return the `Scores` of each run. For a single parameter, p is 1."""
    assert isinstance(source, Walk)
    with serial_blas():
        return source.scores(theta, with_system)
