"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter._version import __version__

__all__ = ["__version__"]
