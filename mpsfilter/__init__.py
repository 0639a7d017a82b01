"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter import models
from mpsfilter._version import __version__
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import stationary_state
from mpsfilter.information.matrix import qfi_matrix
from mpsfilter.information.qfi import qfi, qfi_bound, qfi_rate
from mpsfilter.records.records import Records

__all__ = [
    "Absorber",
    "Model",
    "Records",
    "__version__",
    "models",
    "qfi",
    "qfi_bound",
    "qfi_matrix",
    "qfi_rate",
    "stationary_state",
]
