"""Pictures of information, measurements, records and estimates.

Each function draws on ``ax``, or on a new figure, and returns the Axes: pass that to the next call
to overlay. A picture of several panels takes and returns an array of Axes. ``label`` names what is
drawn in the legend, and other keywords, such as ``color``, go to matplotlib.
"""

from mpsfilter.plot.against_n import efficiency, estimates, information, precision
from mpsfilter.plot.misfit import residuals
from mpsfilter.plot.parameters import history, likelihood, posterior
from mpsfilter.plot.pulses import folded, pulse
from mpsfilter.plot.timeline import angles, record, settings

__all__ = [
    "angles",
    "efficiency",
    "estimates",
    "folded",
    "history",
    "information",
    "likelihood",
    "posterior",
    "precision",
    "pulse",
    "record",
    "residuals",
    "settings",
]
