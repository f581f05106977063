"""Event-based Markov models: write a table of events, and get fast answers with an honest error beside each."""

from evmarkov import solvers
from evmarkov.analyses.inspection import inspect
from evmarkov.analyses.passage import passage
from evmarkov.analyses.response import response
from evmarkov.analyses.series import series
from evmarkov.analyses.simulation import simulate
from evmarkov.analyses.stationary import solve
from evmarkov.analyses.sweep import sweep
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
from evmarkov.output.files import load_result

__all__ = [
    "AccuracyError",
    "Chain",
    "EvmarkovError",
    "LimitError",
    "Model",
    "ModelError",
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
