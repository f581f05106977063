"""The verdicts on the states beyond a cut, against what theory says of each model."""

import far_models as models
import numpy as np
import pytest
from differential.choices import Chooser
from differential.unbounded import networks
from differential.unbounded.drawn import STABLE
from far_models import INF, activation, apart, boxed, line, near_start, plane, priority, shortest_queue, tandem
from scipy.optimize import brentq

import evmarkov as ev
from evmarkov.analyses.shared.unbounded.far_field.verdicts import escape, instability, inward


def erlang(stages, mean):
    return ev.service(ev.erlang(stages, mean=mean))


def slow_band(n, first, last=INF):
    return ev.where((n >= first) & (n < last), 0.5, 2.0)


def sharing(x, y):
    arrivals = [({x: x + 1}, True, 0.3), ({y: y + 1}, True, 0.4)]
    return [*arrivals, ({x: x - 1}, x > 0, x / (x + y)), ({y: y - 1}, y > 0, y / (x + y))]


def catastrophes(x, y):
    return [({x: x + 1}, True, 2.0), ({x: x - 1, y: y + 1}, x > 0, 1.0), ({x: 0, y: 0}, True, 0.3)]


def untraced(x, y):
    service = ({x: x - 1, y: y + 1}, x > 0, lambda x: 2.0 + 0 * len(range(x)))
    return [({x: x + 1}, True, 1.0), service, ({y: y - 1}, y > 0, 2.0)]


def batches(x, y):
    return [({x: x + 1}, True, 1.0), ({x: x - 1, y: y + 1}, x > 0, 2.0), ({y: ev.maximum(y - 4, 0)}, y > 0, 1.0)]


def enzyme():
    """Five molecules turn over at the rate 1 each, and substrate comes at the rate 2."""
    m = ev.Model("enzyme")
    free = m.variable("free", 0, 5, initial=5)
    bound = m.variable("bound", 0, INF)
    s = m.variable("s", 0, INF)
    m.event("supply", {s: s + 1}, True, 2.0)
    m.event("bind", {s: s - 1, free: free - 1, bound: bound + 1}, (s > 0) & (free > 0), 0.1 * s * free)
    m.event("release", {bound: bound - 1, free: free + 1}, bound > 0, 1.0 * bound)
    return m


def lost_calls(x, y):
    return [({x: x + 1}, x < 3, 1.0), ({y: y + 1}, x == 3, 1.0), ({x: x - 1}, x > 0, 2.0)]


def may_close(x, y):
    """Overloaded, but once both queues are at 7 nothing happens any more."""
    running = (x != 7) | (y != 7)
    return [({x: x + 1}, running, 2.0), ({x: x - 1, y: y + 1}, running & (x > 0), 1.0)]


# Each has a model, and the tops of a cut that holds its modes.
PROVEN = {
    "tandem": (lambda: line(1.2, [2, 1.6, 1.4]), (30, 50, 70)),
    "feedback": (lambda: line(1, [2, 1.6, 1.4], 0.1), (15, 25, 35)),
    "infinite servers": (lambda: line(3, [1, 2], 0.3, [INF, INF]), 40),
    "mixed servers": (lambda: line(1, [1, 2, 0.7], 0.2, [INF, 1, 3]), 20),
    "shortest queue": (lambda: shortest_queue(3, 0.7), 20),
    "priority": (lambda: priority(0.25), (15, 40)),
    "clocks": (lambda: tandem(erlang(3, 0.5), erlang(2, 0.7)), 20),
    "slots": (lambda: tandem(0.5, 0.6, 0.3, time="discrete"), 30),
    "batches": (lambda: plane(batches), 30),
    "impatient parts": (lambda: models.kitting(0.1), 60),
    "both modes of a gene": (lambda: apart(activation, lambda n: 1.0 * n), (750, 30)),
    "a band in the cut": (lambda: tandem(second=lambda x, y: slow_band(y, 60, 130)), (40, 180)),
    "dying out": (lambda: models.branching(1.5), 30),
}
PLAUSIBLE = {
    "processor sharing": (lambda: plane(sharing), 70),
    "catastrophes": (lambda: plane(catastrophes), 100),
    "untraced": (lambda: plane(untraced), 40),
    "enzyme": (enzyme, 60),
    "slow at even levels": (lambda: tandem(lambda x, y: ev.where(x % 2 == 0, 0.8, 4.0)), 40),
    "rates that overflow": (lambda: tandem(lambda x, y: 2 * ev.exp(x), lambda x, y: 2**y), 20),
    "nearly critical": (lambda: line(1 - 1e-9, [2, 1]), 40),
    "drift 1 and rates n ** 2": (lambda: apart(lambda n: n * n + 1.0, lambda n: 1.0 * n * n), 60),
    "critical branching": (lambda: models.branching(2.0), 30),
    "one walk is ruined": (lambda: models.ruins(2.0, 0.5, together=True), 30),
}

# The drifts are those of the work that a station has yet to do: its flow less its capacity.
UNSTABLE = {
    "downstream": (lambda: line(1.5, [2, 1.6, 1.4]), "n1 + n2 + n3 rises on average at the rate 0.1 or more in every"),
    "feedback": (lambda: line(1, [2, 1.1, 1.4], 0.2), "n1 + n2 + 0.2 n3 rises on average at the rate 0.12 or more"),
    "load 1": (lambda: line(1.26, [2, 1.6, 1.4], 0.1), "n1 + n2 + n3 can always rise"),
    "after infinite servers": (lambda: line(1, [1, 1.1, 0.7], 0.2, [INF, 1, 3]), "n1 + n2 + 0.2 n3 rises"),
    "50 servers": (lambda: line(50, [0.9, 100], 0.2, [50, 1]), "n1 rises on average at the rate 5 "),
    "shortest queue": (lambda: shortest_queue(3, 1.1), "q1 + q2 + q3 rises on average at the rate 0.3 "),
    "priority": (lambda: priority(0.4), "0.5 a + b rises on average at the rate 0.05 "),
    "priority at load 1": (lambda: priority(0.35), "0.5 a + b can always rise"),
    "kitting": (models.kitting, "x - y can always rise"),
    "clocks": (lambda: tandem(erlang(3, 0.5), erlang(2, 1.1)), "x + y (plus a bounded term) rises"),
    "slots": (lambda: tandem(0.5, 0.3, 0.3, time="discrete"), "x + y can always rise"),
    "counter": (lambda: plane(lost_calls), "y can always rise"),
    "far out": (lambda: tandem(lambda x, y: slow_band(x, 60)), "at the rate 0.5 or more wherever it is large"),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_model_is_shown_to_be(name):
    build, reason = UNSTABLE[name]
    assert reason in instability(*near_start(build(), 1))


@pytest.mark.parametrize("name", ["downstream", "load 1", "priority at load 1", "kitting", "far out"])
def test_an_unstable_model_is_not_drawn_back(name):
    assert not inward(*boxed(UNSTABLE[name][0](), 10)).proven


@pytest.mark.parametrize("name", [*PROVEN, *PLAUSIBLE])
def test_a_stable_model_raises_no_alarm(name):
    build, tops = (PROVEN | PLAUSIBLE)[name]
    table, states, probabilities, inside = boxed(build(), tops)
    assert instability(table, states) is None
    assert escape(table, states) is None
    assert inward(table, states, probabilities, inside) == (name in PROVEN, True, {}, None)


@pytest.mark.parametrize(
    "model", [models.branching(4.0), models.ruins(2.0, 3.0), models.epidemic(2.0), plane(may_close)]
)
def test_a_model_that_can_be_absorbed_is_not_called_unstable(model):
    assert instability(*near_start(model, 1)) is None


def test_a_thin_cut_along_the_diagonal_is_enough():
    table, _ = near_start(shortest_queue(3, 0.9), 1)

    def inside(rows):
        return (rows.sum(axis=1) < 150) & (np.ptp(rows, axis=1) < 8)

    states = models.reached(table, INF, inside)
    assert inward(table, states, 0.9 ** states.sum(axis=1), inside).proven


@pytest.mark.long
@pytest.mark.parametrize("seed", range(150))
def test_a_drawn_network_gets_the_verdict_of_its_product_form(seed):
    family = (networks.routed, networks.symmetric, networks.slow_far_out)[seed % 3]
    drawn = family(Chooser.seeded(seed))
    names = {}
    exec(drawn.source, names)
    table, states, probabilities, inside = boxed(names["model"], 24)  # every band starts above this
    verdict = inward(table, states, probabilities, inside)
    is_banded = family is networks.slow_far_out
    assert verdict.plausible == (drawn.fate == STABLE)
    if drawn.fate == STABLE:
        assert instability(table, states) is None
        assert escape(table, states) is None
        assert bool(verdict.cover) == is_banded
    elif not is_banded:
        assert instability(table, states) is not None


UPPER_MODE = brentq(lambda n: activation(n) - n, 300, 600)


@pytest.mark.parametrize(
    ("build", "tops", "mode"),
    [
        (lambda: apart(activation, lambda n: 1.0 * n), 45, (UPPER_MODE, 0)),
        (lambda: models.protein(activation), (15, 55), (UPPER_MODE / 10, UPPER_MODE)),
        (lambda: models.toggle(200.0), (310, 20), (0, 199)),
        (lambda: tandem(lambda x, y: slow_band(x, 60, 130)), 40, (130, 0)),
        (lambda: tandem(second=lambda x, y: slow_band(y, 1000, 2100)), 40, (0, 2100)),
    ],
)
def test_a_far_mode_is_covered(build, tops, mode):
    table, *cut = boxed(build(), tops)
    verdict = inward(table, *cut)
    assert (verdict.proven, verdict.plausible) == (False, True)
    for variable, level in zip(table.variables, mode):
        assert level <= verdict.cover[variable] <= 1.3 * level + 50


@pytest.mark.parametrize("service", [lambda x, y: slow_band(y, 600), lambda x, y: 3 / (1 + y / 300)])
def test_a_far_escape_is_doubted(service):
    verdict = inward(*boxed(tandem(second=service), 40))
    assert not verdict.proven and not verdict.plausible
    assert "the mean drift of y is upwards" in verdict.doubt


# For the branching process, the chances a and b of dying out from one x and one y solve 2 a = b + 1 and
# 5 b = 4 a b + 1. A walk with the rate r upwards is ruined from n with the chance r ** -n.
@pytest.mark.parametrize(
    ("model", "chance"),
    [
        (models.branching(4.0), lambda x, y: 0.75**x * 0.5**y),
        (models.ruins(2.0, 3.0), lambda x, y: 2.0**-x * 3.0**-y),
        (models.ruins(2.0, 0.5), lambda x, y: 2.0**-x),
        (models.ruins(2.0, 3.0, together=True), lambda x, y: 2.0**-x + 3.0**-y - 2.0**-x * 3.0**-y),
        (models.epidemic(2.0), lambda x, y: 2.0**-x),
    ],
)
def test_the_chance_of_coming_back_is_bounded_and_fades(model, chance):
    table, states = near_start(model)
    found = escape(table, states)
    assert np.all(found.return_chance(states) >= chance(*states.T) * (1 - 1e-12))
    assert found.return_chance(np.array([[60, 60]]))[0] <= chance(60, 60) ** 0.7
    assert "x" in found.description


def test_limits_along_an_escape():
    table, states = near_start(models.branching(4.0))
    x, y = table.variables
    functions = [x, y, -x - y, x * x + 1, x + y == 0, ev.minimum(x + 2 * y, 5), x - y, x % 2]
    assert list(map(escape(table, states).limit, functions)) == [INF, INF, -INF, INF, 0, 5, None, None]


def test_a_limit_that_depends_on_which_walk_escapes_is_unknown():
    table, states = near_start(models.ruins(2.0, 3.0))
    x, y = table.variables
    assert list(map(escape(table, states).limit, [x == 0, (x == 0) & (y == 0), y])) == [None, 0, INF]


def test_a_walk_that_is_ruined_has_no_infinite_mean():
    table, states = near_start(models.ruins(2.0, 0.5))
    assert list(map(escape(table, states).limit, table.variables)) == [INF, None]
