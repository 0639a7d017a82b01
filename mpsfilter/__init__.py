"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter import models
from mpsfilter._version import __version__
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import stationary_state
from mpsfilter.information.matrix import qfi_matrix
from mpsfilter.information.qfi import qfi, qfi_bound, qfi_rate
from mpsfilter.mps.tangent import TangentMPS, output_mps
from mpsfilter.mps.zzj import ZZJ
from mpsfilter.records.records import Records

__all__ = [
    "ZZJ",
    "Absorber",
    "Model",
    "Records",
    "TangentMPS",
    "__version__",
    "models",
    "output_mps",
    "qfi",
    "qfi_bound",
    "qfi_matrix",
    "qfi_rate",
    "stationary_state",
]
