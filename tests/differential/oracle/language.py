"""What `ev` means in a model's plain twin: it records the declarations, and spells clocks out as numbers."""

import functools
import math
from types import SimpleNamespace
from typing import NamedTuple

from . import jets


class Process(NamedTuple):
    """`moves` are (phase, rate, next phase, whether the event occurs). With no next phase, a fresh time begins."""

    first: list
    moves: list


class Clock(NamedTuple):
    process: Process | dict  # in discrete time, the probability of each length
    mode: str


class Event(NamedTuple):
    name: str
    update: object
    condition: object
    rate: object


class Model:
    def __init__(self, values, name, time="continuous"):
        self.discrete = time == "discrete"
        self.ranges = {}
        self.initial = {}
        self.values = dict(values)
        self.events = []
        self.measures = {}

    def variable(self, name, low, high, initial):
        self.ranges[name] = (low, high)
        self.initial[name] = initial

    def parameter(self, name, value):
        return self.values.setdefault(name, value)

    def event(self, *parts):
        self.events.append(Event(*parts))

    def measure(self, name, definition):
        self.measures[name] = definition


def erlang(stages, mean):
    moves = [(k, stages / mean, k + 1, False) for k in range(stages - 1)]
    return Process([1], [*moves, (stages - 1, stages / mean, None, True)])


def hyperexponential(probabilities, rates):
    return Process(probabilities, [(k, rate, None, True) for k, rate in enumerate(rates)])


def phase_type(alpha, generator):
    endings = [(k, -sum(row), None, True) for k, row in enumerate(generator)]
    return Process(alpha, _off_diagonal(generator) + endings)


def two_moment(mean, scv):
    """The fits in Tijms, A First Course in Stochastic Models, appendix B."""
    if scv > 1:
        share = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        return hyperexponential([share, 1 - share], [2 * share / mean, 2 * (1 - share) / mean])
    stages = math.ceil(1 / scv)
    short = (stages * scv - math.sqrt(stages * (1 + scv) - stages**2 * scv)) / (1 + scv)
    # The shorter time skips the first stage.
    return Process([1 - short, short], erlang(stages, stages * mean / (stages - short)).moves)


def markov_arrivals(quiet, firing):
    arrivals = [(i, rate, j, True) for i, row in enumerate(firing) for j, rate in enumerate(row)]
    return Process([1], _off_diagonal(quiet) + arrivals)


def mmpp(rates, generator):
    return Process([1], _off_diagonal(generator) + [(k, rate, k, True) for k, rate in enumerate(rates)])


def _off_diagonal(matrix):
    return [(i, rate, j, False) for i, row in enumerate(matrix) for j, rate in enumerate(row) if i != j]


@functools.lru_cache(maxsize=16)
def _compiled(twin):
    return compile(twin, "<twin>", "exec")


def load(twin, values):
    """The model of a twin's text, with these values of its parameters in place of its own."""
    language = SimpleNamespace(
        Model=functools.partial(Model, values),
        choice=list,
        slots=dict,
        service=lambda process, interrupted="restart": Clock(process, interrupted),
        arrivals=lambda process: Clock(process, "always"),
        **{f.__name__: f for f in (erlang, hyperexponential, phase_type, two_moment, markov_arrivals, mmpp)},
    )
    names = {"ev": language, "math": jets.MATH}
    exec(_compiled(twin), names)
    return names["model"]


def function(text):
    """The function of the state that a plain text stands for."""
    return eval(text, {"math": jets.MATH})
