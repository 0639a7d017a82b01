"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter import models
from mpsfilter._version import __version__
from mpsfilter.dynamics.model import Model
from mpsfilter.records.records import Records

__all__ = ["Model", "Records", "__version__", "models"]
