"""Event-based Markov models: write a table of events, and get fast answers with an honest error beside each."""

from evmarkov.analyses.stationary import solve
from evmarkov.compiler.chain import Chain
from evmarkov.compiler.driver import compile
from evmarkov.errors import AccuracyError, EvmarkovError, LimitError, ModelError, UsageError
from evmarkov.language.events import choice
from evmarkov.language.functions import all, any, exp, floor, log, lookup, maximum, minimum, sqrt, where
from evmarkov.language.loading import load
from evmarkov.language.measures import mean, std, throughput, variance
from evmarkov.language.model import Model
