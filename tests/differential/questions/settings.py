"""What several questions take: starts, parameters, conditions and files."""

import contextlib
import tempfile
from pathlib import Path

from ..oracle import language
from ..oracle.chains import NoOpinion


def require(condition):
    if not condition:
        raise NoOpinion


def random_start(drawn, choose):
    """A list of (probability, state), in which a state may leave some variables as declared."""
    starts = []
    for share in choose.one_of([(1.0,), (0.5, 0.5), (0.3, 0.7), (0.2, 0.5, 0.3)]):
        starts.append(
            (share, {name: choose.between(*ends) for name, ends in drawn.ranges.items() if choose.percent(70)})
        )
    return starts


def optional_start(drawn, choose):
    """A random start or None, and the argument that says so."""
    if not choose.percent(35):
        return None, ""
    initial = random_start(drawn, choose.part("start"))
    return initial, f", initial={initial}"


def some_parameter(drawn, choose):
    used = [name for name in drawn.values if drawn.twin.count(f"s.{name}") or drawn.clocked]
    require(used)
    return choose.one_of(used)


def some_formula(drawn, choose, kind):
    """Its text for evmarkov, and its function for the oracle."""
    text = drawn.parts.formula(choose.part("formula"), kind)
    return text.written, language.function(text.plain)


def definition(drawn, measure):
    """The line of the twin that declares a measure."""
    return next(line for line in drawn.twin.splitlines() if line.startswith(f'm.measure("{measure}"'))


@contextlib.contextmanager
def scratch_file():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "model"


def at_points(result):
    return {(k, name): answer for k, point in enumerate(result.points) for name, answer in point.measures.items()}
