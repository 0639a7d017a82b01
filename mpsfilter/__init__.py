"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter._version import __version__
from mpsfilter.records.records import Records

__all__ = ["Records", "__version__"]
