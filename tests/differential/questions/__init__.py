"""The table of questions.

A question takes a drawn model, its oracle and a chooser. It gives a `Case`, or raises `NoOpinion` if it does not apply.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from . import curves, long_run, matrices, sampling, storm, times

# The paths that make a difference to each kind of question, with the weight of each in a campaign.
_FINDING = {"numpy": 4, "generated search": 2, "tape search": 2, "unlumped": 6}
_STORING = {"box": 8, "sparse kernels": 2}
_ANY = _FINDING | _STORING
_ITERATING = {"numpy": 4} | _STORING
_SOLVING = _ANY | {"without elimination": 4}
_WINDOWS = {"window": 6, "window with a core": 6}
_FOLLOWING = _ANY | _WINDOWS | {"fixed sets": 6}
_WALKING = {"tape loop": 6, "generated loop": 2, "interpreted loop": 1}


class Question(NamedTuple):
    ask: Callable
    paths: dict[str, int]
    weight: int  # how often a campaign picks it; dear ones less


def _solver(name, weight):
    return Question(functools.partial(long_run.by_solver, name), _ITERATING, weight)


QUESTIONS = {
    "solve": Question(long_run.solve, _SOLVING | {"numpy": 0, "frontal elimination": 2}, 24),
    "solve, gth": _solver("gth", 1),
    "solve, direct": _solver("direct", 2),
    "solve, power": _solver("power", 1),
    "solve, jacobi": _solver("jacobi", 1),
    "solve, gauss-seidel": _solver("gauss-seidel", 2),
    "solve, gmres": _solver("gmres", 2),
    "solve, bicgstab": _solver("bicgstab", 2),
    "solve, multilevel": _solver("multilevel", 1),
    "solve, initial": Question(long_run.from_initial, _ANY, 4),
    "prove": Question(long_run.prove, _SOLVING, 10),
    "sensitivity": Question(curves.sensitivity, _SOLVING, 8),
    "result.mean": Question(long_run.later_mean, _ANY, 4),
    "marginal and distribution": Question(long_run.distribution, _ANY, 4),
    "seen_by": Question(long_run.seen_by, _ANY, 4),
    "generator": Question(matrices.generator, _ANY, 4),
    "multiply and relax": Question(matrices.products, _ITERATING, 4),
    "with_parameters": Question(long_run.with_parameters, _ANY, 8),
    "embed": Question(long_run.embed, _ANY, 3),
    "jump_chain": Question(long_run.jump_chain, _ANY, 2),
    "sweep": Question(curves.sweep, _ANY, 6),
    "series, coefficients": Question(curves.coefficients, _ANY, 4),
    "series, values": Question(curves.values, _ANY | {"series unchecked": 12}, 4),
    "transient": Question(times.transient, _FOLLOWING, 6),
    "transient, cumulative": Question(times.cumulative, _FOLLOWING, 3),
    "passage, until": Question(times.until, _SOLVING | _WINDOWS, 6),
    "passage, event": Question(times.counted, _SOLVING | _WINDOWS, 4),
    "passage, quantile": Question(times.quantile, {"numpy": 6} | _WINDOWS, 1),
    "response": Question(times.response, _SOLVING | _WINDOWS, 40),
    "simulate": Question(sampling.simulate, _WALKING, 10),
    "inspect": Question(matrices.inspect, _ANY, 2),
    "export, mtx and npz": Question(matrices.export, _ANY, 2),
    "export, prism": Question(storm.prism, {"numpy": 1}, 3),
}
