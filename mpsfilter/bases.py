"""Named bases in which to measure a unit. A basis is a unitary whose columns are its vectors."""

from mpsfilter.measurement.bases import counting, homodyne

__all__ = ["counting", "homodyne"]
