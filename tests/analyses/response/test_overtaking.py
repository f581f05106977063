"""Which queues `response` accepts, and its answers against a chain that keeps the customers in a list."""

import math

import numpy as np
import pytest
from helpers import kitting, shipped
from numpy.testing import assert_allclose

import evmarkov as ev

ROLES = {"arrival": "a", "departure": "s", "queue": "n"}


def system(top=6, arrivals=True, **tops):
    m = ev.Model("system")
    n = m.variable("n", 0, top)
    if arrivals:
        m.event("a", {n: n + 1}, n < top, 0.7)
    return m, n, *(m.variable(name, 0, high) for name, high in tops.items())


def tracked(rate=lambda busy: 1.0 * busy, top=8):
    m, n, busy = system(top, arrivals=False, busy=2)
    m.event("a", {n: n + 1, busy: ev.minimum(n + 1, 2)}, n < top, 1.5)
    m.event("s", {n: n - 1, busy: ev.minimum(n - 1, 2)}, n > 0, rate(busy))
    return m


def by_choice():
    m, n = system()
    share = ev.minimum(n, 2) / 2
    m.event("s", ev.choice([(share, {n: n - 1}), (1 - share, {})]), n > 0, 2)
    return m


def by_update():
    m, n = system()
    m.event("s", ev.choice([(0.5, {n: n - 1}), (0.5, {n: n - (n > 1)})]), n > 0, 2)
    return m


def by_free_places():
    m, n, free = system(arrivals=False, free=6)
    m.event("a", {n: n + 1, free: 5 - n}, n < 6, 1)
    m.event("s", {n: n - 1, free: 7 - n}, n > 0, 6 - ev.minimum(free, 5))
    return m


def unequal_servers():
    m, n, fast, slow = system(fast=1, slow=1)
    m.event("start_fast", {fast: 1}, (fast == 0) & (n > slow), 50)
    m.event("start_slow", {slow: 1}, (slow == 0) & (n > fast), 50)
    share = 3 * fast / ev.maximum(3 * fast + slow, 1)
    outcomes = [(share, {n: ev.maximum(n - 1, 0), fast: 0}), (1 - share, {n: ev.maximum(n - 1, 0), slow: 0})]
    m.event("s", ev.choice(outcomes), fast + slow > 0, 3 * fast + slow)
    return m


def a_common_exit():
    m, n, done = system(done=6)
    m.event("finish", {done: done + 1}, done < n, ev.minimum(n - done, 2))
    m.event("s", {n: n - 1, done: done - 1}, done > 0, 100)
    return m


def by_mode():
    m, n, busy, mode = system(arrivals=False, busy=2, mode=1)
    m.event("a", {n: n + 1, busy: ev.minimum(n + 1, 2)}, n < 6, 1.5)
    m.event("s", {n: n - 1, busy: ev.minimum(n - 1, 2)}, n > 0, ev.where(mode == 0, 2, busy))
    m.event("switch", {mode: 1 - mode}, True, 1)
    return m


def rework():
    m, n, faulty = system(faulty=6)
    m.event("s", {n: n - 1}, n > faulty, 2.4)
    m.event("spoil", {faulty: faulty + 1}, n > faulty, 0.6)
    m.event("mend", {faulty: faulty - 1}, faulty > 0, 0.5)
    return m


def a_short_cut():
    m, n, second = system(arrivals=False, second=6)
    m.event("a", ev.choice([(0.5, {n: n + 1}), (0.5, {n: n + 1, second: second + 1})]), n < 6, 1)
    m.event("pass", {second: second + 1}, n > second, 0.6)
    m.event("s", {n: n - 1, second: second - 1}, second > 0, 3)
    return m


def before_many_stages():
    m, n, done = system(4, done=4)
    m.event("finish", {done: done + 1}, n > done, 0.5 * ev.minimum(n - done, 3))
    m.event("s", {n: n - 1, done: done - 1}, done > 0, ev.service(ev.erlang(20, 0.2)))
    return m


SEVERAL_SERVERS = {
    "rework": rework,
    "a short cut": a_short_cut,
    "before many stages": before_many_stages,
    "slowing each other": lambda: tracked(lambda busy: ev.where(busy == 2, 0.9, 1)),
    "a variable that tracks the queue": tracked,
    "unbounded": lambda: tracked(top=math.inf),
    "a traced function": lambda: tracked(lambda busy: lambda s: [0, 1, 2][s.busy]),
    "an untraced function": lambda: tracked(lambda busy: lambda s: math.hypot(s.busy, 0)),
    "a clock": lambda: tracked(lambda busy: ev.service(ev.erlang(2, 1 / ev.maximum(busy, 1)))),
    "the chances of a choice": by_choice,
    "an outcome that does nothing": by_update,
    "free places": by_free_places,
    "server variables": unequal_servers,
    "a common exit": a_common_exit,
    "one fast server or two slow ones": by_mode,
}


@pytest.mark.parametrize("kind", SEVERAL_SERVERS)
def test_several_servers_are_refused(kind):
    with pytest.raises(ev.ModelError, match=r"overtake.*in_order=True"):
        ev.response(SEVERAL_SERVERS[kind](), **ROLES)


def test_the_refusal_shows_two_states_and_yields_to_a_promise():
    with pytest.raises(ev.ModelError, match=r"\(n=2, busy=2\) than from \(n=1, busy=1\)"):
        ev.response(ev.compile(tracked()), given={"n": 0, "busy": 0}, **ROLES)
    assert_allclose(ev.response(tracked(), in_order=True, **ROLES).variance, 1.74968, rtol=1e-5, atol=0)


def modulated():
    m, n, mode = system(mode=2)
    m.event("s", {n: n - 1}, n > 0, 0.5 + mode)
    m.event("switch", {mode: (mode + 1) % 3}, True, 0.3)
    return m


def breakdowns():
    m, n, down = system(down=1)
    m.event("s", {n: n - 1}, (n > 0) & (down == 0), ev.service(ev.hyperexponential([0.3, 0.7], [0.5, 4])))
    m.event("fail", {down: 1}, (down == 0) & (n > 0), 0.1 * n)
    m.event("repair", {down: 0}, down == 1, 0.5)
    return m


def vacations():
    m, n, away = system(away=1)
    m.event("s", {n: n - 1, away: n == 1}, (n > 0) & (away == 0), 2)
    m.event("back", {away: 0}, (away == 1) & (n > 0), ev.service(ev.erlang(2, 1)))
    return m


def set_up_at_three():
    m, n, on = system(on=1)
    m.event("set_up", {on: 1}, (on == 0) & (n >= 3), 1)
    m.event("s", {n: n - 1, on: n > 1}, (n > 0) & (on == 1), ev.service(ev.hyperexponential([0.5, 0.5], [1, 3])))
    return m


def priorities():
    m, n, urgent, serving = system(4, arrivals=False, urgent=3, serving=2)
    m.event("a", {n: n + 1, serving: ev.where(serving == 0, 2, serving)}, n < 4, 0.3)
    m.event("a1", {urgent: urgent + 1, serving: ev.maximum(serving, 1)}, urgent < 3, 0.4)
    m.event("s1", {urgent: urgent - 1, serving: ev.where(urgent > 1, 1, 2 * (n > 0))}, serving == 1, 1)
    m.event("s", {n: n - 1, serving: ev.where(urgent > 0, 1, 2 * (n > 1))}, serving == 2, 0.8)
    return m


def batches():
    m, n = system(arrivals=False)
    m.event("a", ev.choice([(0.6, {n: ev.minimum(n + 2, 6)}), (0.4, {n: ev.minimum(n + 3, 6)})]), True, 0.4)
    m.event("s", {n: ev.maximum(n - 2, 0)}, n > 0, ev.service(ev.erlang(3, 1)))
    return m


def between_two_queues():
    m, n, before, after = system(3, arrivals=False, before=2, after=2)
    m.event("enter", {before: before + 1}, before < 2, 1)
    m.event("a", {before: before - 1, n: n + 1}, (before > 0) & (n < 3), before)
    m.event("s", {n: n - 1, after: after + 1}, (n > 0) & (after < 2), 1.5)
    m.event("leave", {after: after - 1}, after > 0, 0.6 * after)
    return m


def a_shared_store():
    m, n, other = system(5, arrivals=False, other=5)
    m.event("a", {n: n + 1}, (n + other < 5) & (n < 4), 1)
    m.event("b", {other: other + 1}, (n + other < 5) & (other < 4), 1.2)
    m.event("s", {n: n - 1, other: other - 1}, (n > 0) & (other > 0), 2)
    return m


def shifted(low):
    m = ev.Model("shifted")
    n = m.variable("n", low, low + 4, low)
    m.event("a", {n: n + 1}, n < low + 4, 1)
    m.event("s", {n: n - 1}, n > low, 1.3)
    return m


def switched_off():
    """A second server and impatience, which the parameters turn off."""
    m, n = system()
    m.event("s", {n: n - 1}, n > 0, ev.minimum(n, m.parameter("servers", 1)))
    m.event("quit", {n: n - 1}, n > 1, m.parameter("theta", 0) * n)
    m.event("other", {n: n + 1}, (n < 6) & (m.parameter("open", 1) > 0), 0.2)
    return m


def set_up_and_breakdowns():
    m, n, mode = system(mode=2)
    m.event("set up", {mode: 1}, (mode == 0) & (n >= 3), 5)
    m.event("fail", {mode: 2}, mode == 1, 0.1)
    m.event("repair", {mode: 1}, mode == 2, 0.5)
    m.event("s", {n: n - 1, mode: ev.where(n > 1, 1, 0)}, (mode == 1) & (n > 0), 2)
    return m


def a_branch_for_the_last_customer():
    m, n, away = system(away=1)
    m.event("s", lambda s: {"n": 0, "away": 1} if s.n == 1 else {"n": s.n - 1}, (n > 0) & (away == 0), 2)
    m.event("return", {away: 0}, away == 1, 1)
    return m


def stages_in_one_event():
    m, n, stage = system(stage=1)
    m.event("s", {n: n - stage, stage: 1 - stage}, n > 0, 4)
    return m


ONE_SERVER = {
    "a branch for the last customer": a_branch_for_the_last_customer,
    "stages in one event": stages_in_one_event,
    "set-up and breakdowns": set_up_and_breakdowns,
    "an environment": modulated,
    "breakdowns": breakdowns,
    "vacations": vacations,
    "set-up": set_up_at_three,
    "priorities": priorities,
    "batches": batches,
    "blocking": between_two_queues,
    "a shared store": a_shared_store,
    "a lower bound of 2": lambda: shifted(2),
    "a lower bound of -2": lambda: shifted(-2),
    "parameters at 0": switched_off,
    "a single server that tracks": lambda: tracked(lambda busy: 2.0 * (busy > 0)),
}


def listed_customers(model, given):
    """The mean and variance of the stay, from a dense chain whose state has a list with the tagged customer marked."""
    chain = ev.compile(model)
    states, generator = chain.states.tolist(), chain.generator().toarray()
    place = chain.variables.index("n")
    levels = [state[place] - model["n"].low for state in states]
    size = len(states)
    pi = np.linalg.lstsq(np.vstack([generator.T, np.ones(size)]), np.eye(size + 1)[-1], rcond=None)[0]
    start = {}
    for i, j in zip(*np.nonzero(generator > 0)):
        if all(states[i][chain.variables.index(name)] == value for name, value in given.items()):
            for position in range(levels[i], levels[j]):
                key = j, tuple(k == position for k in range(levels[j]))
                start[key] = start.get(key, 0) + pi[i] * generator[i, j]
    tagged, moves = list(start), []
    for number, (i, line) in enumerate(tagged):
        for j in np.flatnonzero(generator[i] > 0):
            change = levels[j] - levels[i]
            after = j, line[-change:] if change < 0 else line + (False,) * change
            if any(after[1]):
                tagged += [after] * (after not in tagged)
                moves.append((number, tagged.index(after), generator[i, j]))
    inner = np.diag([-generator[i, i] for i, _ in tagged])
    for number, target, rate in moves:
        inner[number, target] -= rate
    weights = np.array([start.get(key, 0) for key in tagged]) / sum(start.values())
    first = np.linalg.solve(inner, np.ones(len(tagged)))
    return weights @ first, 2 * weights @ np.linalg.solve(inner, first) - (weights @ first) ** 2


@pytest.mark.parametrize("found", [None, 2])
@pytest.mark.parametrize("kind", ONE_SERVER)
def test_one_server_against_a_list_of_customers(kind, found):
    model = ONE_SERVER[kind]()
    given = {} if found is None else {"n": model["n"].low + found}
    stay = ev.response(model, given=given, **ROLES)
    assert_allclose([stay.mean, stay.variance], listed_customers(model, given), rtol=1e-9, atol=0)


def test_parts_that_wait_for_each_other_and_stages_in_a_line():
    part = {"arrival": "arrive1", "departure": "assemble", "queue": "x1"}
    for model, roles, mean in (
        (kitting(K=3, C=3, lam=[1, 2, 3]), part, "mean1"),
        (shipped("bursty_kitting", K=3, C=3), part, "mean1"),
        (shipped("bin_repair"), {"arrival": "replenish1", "departure": "repair", "queue": "x1"}, "mean1"),
    ):
        solved = ev.solve(model)
        little = solved[mean] / solved.mean(ev.throughput(roles["departure"]))
        assert_allclose(ev.response(model, **roles).mean, little, rtol=1e-9, atol=0)
    m, n, second = system(second=6)
    m.event("pass", {second: second + 1}, second < n, 2)
    m.event("s", {n: n - 1, second: second - 1}, second > 0, 3)
    stay = ev.response(m, **ROLES)
    assert_allclose([stay.mean, stay.variance], listed_customers(m, {}), rtol=1e-9, atol=0)


def test_negative_values_that_never_occur_are_no_customers():
    m = ev.Model("a generous range")
    n = m.variable("n", -3, 4, 0)
    m.event("a", {n: n + 1}, n < 4, 1)
    m.event("s", {n: n - 1}, n > 0, 1.3)
    assert_allclose(ev.response(m, **ROLES).mean, listed_customers(shifted(0), {})[0], rtol=1e-9, atol=0)


def test_an_arrival_that_can_lower_the_queue_is_refused():
    m, n = system(arrivals=False)
    m.event("a", {n: ev.where(n < 6, n + 1, 3)}, True, 1)
    m.event("s", {n: n - 1}, n > 0, 1)
    with pytest.raises(ev.ModelError, match="'a' also drains n"):
        ev.response(m, **ROLES)


@pytest.mark.parametrize("room", [1, 3])
def test_a_departure_that_lets_a_held_customer_in_is_refused(room):
    m, n, held = system(room, arrivals=False, held=1)
    m.event("a", {n: ev.minimum(n + 1, room), held: n == room}, held == 0, 1)
    m.event("s", {n: n - 1 + held, held: 0}, n > 0, 1)
    with pytest.raises(ev.ModelError, match="changes held but not n"):
        ev.response(m, in_order=True, **ROLES)


def test_arrivals_that_go_straight_to_a_server_get_a_note():
    m, n, busy = system(arrivals=False, busy=1)
    m.event("a", {n: n + busy, busy: 1}, n < 6, 1)
    m.event("s", {n: ev.maximum(n - 1, 0), busy: n > 0}, busy == 1, 2)
    idle = 1 / sum(0.5**k for k in range(7))  # of the arrivals that find room
    assert f"{100 * idle:.3g} % of the firings of 'a'" in ev.response(m, **ROLES).notes[0]
