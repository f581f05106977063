"""The public names of the package. `evmarkov` loads each from its module here when it is first asked for."""

import evmarkov.solvers as solvers  # not `from evmarkov import`, which would ask for this file
from evmarkov.analyses.export.analysis import export
from evmarkov.analyses.inspection.analysis import inspect
from evmarkov.analyses.inspection.result import Inspection
from evmarkov.analyses.passage.analysis import passage
from evmarkov.analyses.passage.result import Passage
from evmarkov.analyses.response.analysis import response
from evmarkov.analyses.series.analysis import series
from evmarkov.analyses.series.result import Series
from evmarkov.analyses.shared.chain import Chain, compile
from evmarkov.analyses.shared.results import Curve, Result
from evmarkov.analyses.shared.saved import Saved, load_result
from evmarkov.analyses.simulation.analysis import simulate
from evmarkov.analyses.simulation.result import Simulation
from evmarkov.analyses.stationary.analysis import solve
from evmarkov.analyses.stationary.result import Stationary
from evmarkov.analyses.sweep.analysis import sweep
from evmarkov.analyses.sweep.result import Sweep
from evmarkov.analyses.transient.analysis import transient
from evmarkov.errors import AccuracyError, EvmarkovError, LimitError, ModelError, UsageError
from evmarkov.formats.model_files import load
from evmarkov.language.clocks import arrivals, service
from evmarkov.language.distributions import (
    erlang,
    hyperexponential,
    markov_arrivals,
    mmpp,
    phase_type,
    slots,
    two_moment,
)
from evmarkov.language.events import choice
from evmarkov.language.functions import all, any, exp, floor, log, lookup, maximum, minimum, sqrt, where
from evmarkov.language.measures import mean, std, throughput, variance
from evmarkov.language.model import Model
from evmarkov.output.estimates import Estimate, Point
from evmarkov.runtime.resources import resources

__all__ = [
    "AccuracyError",
    "Chain",
    "Curve",
    "Estimate",
    "EvmarkovError",
    "Inspection",
    "LimitError",
    "Model",
    "ModelError",
    "Passage",
    "Point",
    "Result",
    "Saved",
    "Series",
    "Simulation",
    "Stationary",
    "Sweep",
    "UsageError",
    "all",
    "any",
    "arrivals",
    "choice",
    "compile",
    "erlang",
    "exp",
    "export",
    "floor",
    "hyperexponential",
    "inspect",
    "load",
    "load_result",
    "log",
    "lookup",
    "markov_arrivals",
    "maximum",
    "mean",
    "minimum",
    "mmpp",
    "passage",
    "phase_type",
    "resources",
    "response",
    "series",
    "service",
    "simulate",
    "slots",
    "solve",
    "solvers",
    "sqrt",
    "std",
    "sweep",
    "throughput",
    "transient",
    "two_moment",
    "variance",
    "where",
]
