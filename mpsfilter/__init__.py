"""Estimate a parameter of an open quantum system from its output."""

from mpsfilter import bases, models, plot
from mpsfilter._version import __version__
from mpsfilter._warnings import StepWarning
from mpsfilter.dynamics.absorber import Absorber
from mpsfilter.dynamics.model import Model
from mpsfilter.dynamics.stationary import stationary_state
from mpsfilter.experiments.laboratory import Experiment
from mpsfilter.experiments.simulation import simulate
from mpsfilter.inference.likelihood import Likelihood
from mpsfilter.inference.mle import log_likelihood, mle
from mpsfilter.inference.results import Estimate, Value
from mpsfilter.inference.states import conditional_states
from mpsfilter.information.matrix import qfi_matrix
from mpsfilter.information.qfi import qfi, qfi_bound, qfi_rate
from mpsfilter.measurement.continuous import Counting, Heterodyne, Homodyne
from mpsfilter.measurement.filter import MeasurementFilter
from mpsfilter.measurement.staged import MultiStage, TwoStage
from mpsfilter.measurement.strategies import Adaptive, Fixed, Lookahead
from mpsfilter.mps.bracket.models import qfi_bracket
from mpsfilter.mps.records import MPSRecords
from mpsfilter.mps.spins.chain import SpinChain
from mpsfilter.mps.tangent import TangentMPS, output_mps
from mpsfilter.mps.zzj import ZZJ
from mpsfilter.records.clicks import Clicks
from mpsfilter.records.currents import Currents
from mpsfilter.records.records import Records
from mpsfilter.studies.best_basis import best_fixed_basis
from mpsfilter.studies.fisher import cfi
from mpsfilter.studies.mps_experiment import MPSExperiment
from mpsfilter.studies.study import Study, study

__all__ = [
    "ZZJ",
    "Absorber",
    "Adaptive",
    "Clicks",
    "Counting",
    "Currents",
    "Estimate",
    "Experiment",
    "Fixed",
    "Heterodyne",
    "Homodyne",
    "Likelihood",
    "Lookahead",
    "MPSExperiment",
    "MPSRecords",
    "MeasurementFilter",
    "Model",
    "MultiStage",
    "Records",
    "SpinChain",
    "StepWarning",
    "Study",
    "TangentMPS",
    "TwoStage",
    "Value",
    "__version__",
    "bases",
    "best_fixed_basis",
    "cfi",
    "conditional_states",
    "log_likelihood",
    "mle",
    "models",
    "output_mps",
    "plot",
    "qfi",
    "qfi_bound",
    "qfi_bracket",
    "qfi_matrix",
    "qfi_rate",
    "simulate",
    "stationary_state",
    "study",
]
