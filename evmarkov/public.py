"""The public names of the package. `evmarkov` hands them on when the first is asked for."""

import evmarkov.solvers as solvers  # not `from evmarkov import`, which would ask for this file
from evmarkov.analyses.inspection import Inspection, inspect
from evmarkov.analyses.passage import Passage, passage
from evmarkov.analyses.response import response
from evmarkov.analyses.results import Curve, Estimate, Point, Result
from evmarkov.analyses.series import Series, series
from evmarkov.analyses.simulation import Simulation, simulate
from evmarkov.analyses.stationary import Stationary, solve
from evmarkov.analyses.sweep import Sweep, sweep
from evmarkov.analyses.transient import transient
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.driver import compile
from evmarkov.compiler.resources import resources
from evmarkov.errors import AccuracyError, EvmarkovError, LimitError, ModelError, UsageError
from evmarkov.language.clocks import (
    arrivals,
    erlang,
    hyperexponential,
    markov_arrivals,
    mmpp,
    phase_type,
    service,
    slots,
    two_moment,
)
from evmarkov.language.events import choice
from evmarkov.language.functions import all, any, exp, floor, log, lookup, maximum, minimum, sqrt, where
from evmarkov.language.loading import load
from evmarkov.language.measures import mean, std, throughput, variance
from evmarkov.language.model import Model
from evmarkov.output.exports import export
from evmarkov.output.files import Saved, load_result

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
