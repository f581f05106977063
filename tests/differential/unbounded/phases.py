"""Families with one unbounded variable that are no birth-death chains."""

import math

from ..oracle.lattice import Event, Lattice
from . import questions as ask
from .drawn import STABLE, UNSTABLE, Drawn, short

_UP = {"n": "n + 1"}
_DOWN = {"n": "n - 1"}


def _drawn(choose, events, *, stable, phases=1, far=0):
    highs = {"n": math.inf, "k": phases - 1} if phases > 1 else {"n": math.inf}
    lattice = Lattice(highs, {"n": choose.one_of([1, 3, 10])}, tuple(events), far)
    if stable:
        return Drawn(lattice, STABLE, (ask.truncated_long_run, ask.emptying, ask.transient, ask.cdf))
    return Drawn(lattice, UNSTABLE, (ask.truncated_long_run, ask.transient, ask.cdf))


def _load(choose):
    if choose.percent(25):
        return choose.between(105, 160) / 100
    return choose.between(30, 80) / 100


def _service(choose):
    """A rate that tends to 1."""
    c = choose.between(2, 5)
    return choose.one_of([f"n / (n + {c})", "1.0", f"1 + {c} / (n + 1)", f"ev.minimum(n, {c}) / {c}"])


def environment(choose):
    """Arrivals come in one phase of a cycle. There the drift may be outwards, though it is inwards on average."""
    phases = choose.between(2, 3)
    load = _load(choose)
    arrival = f"{short(load * phases)} * (k == 0)"
    far = 0
    if choose.percent(30):
        first = choose.between(60, 120)
        far = 2 * first
        arrival += f" * ev.where((n >= {first}) & (n < {far}), 4, 1)"
    events = [
        Event("arrive", _UP, "True", arrival),
        Event("serve", _DOWN, "n > 0", _service(choose)),
        Event("switch", {"k": f"(k + 1) % {phases}"}, "True", choose.one_of(["1.0", "0.3", "5.0"])),
    ]
    return _drawn(choose, events, stable=load < 1, phases=phases, far=far)


def retrials(choose):
    """k servers are busy, and each of the n in the orbit tries again by itself."""
    servers = choose.between(1, 3)
    load = _load(choose)
    arrival = str(short(load * servers))
    events = [
        Event("enter", {"k": "k + 1"}, f"k < {servers}", arrival),
        Event("arrive", _UP, f"k == {servers}", arrival),
        Event("retry", {**_DOWN, "k": "k + 1"}, f"(n > 0) & (k < {servers})", f"{choose.one_of([1.0, 0.2, 4.0])} * n"),
        Event("serve", {"k": "k - 1"}, "k > 0", "1.0 * k"),
    ]
    return _drawn(choose, events, stable=load < 1, phases=servers + 1)


def batches(choose):
    load = _load(choose)
    size = choose.between(2, 5)
    taken = choose.between(1, 3)
    events = [
        Event("arrive", _UP, "True", str(short(load * taken / 2))),
        Event("batch", {"n": f"n + {size}"}, "True", str(short(load * taken / 2 / size))),
        Event("serve", {"n": f"n - ev.minimum(n, {taken})"}, "n > 0", _service(choose)),
    ]
    return _drawn(choose, events, stable=load < 1)


def catastrophes(choose):
    """However high the load, a collapse at a steady rate makes the queue stable."""
    left = choose.one_of(["0", "n // 2", "ev.minimum(n - 1, 3)"])
    events = [
        Event("arrive", _UP, "True", str(choose.between(8, 25) / 10)),
        Event("serve", _DOWN, "n > 0", _service(choose)),
        Event("collapse", {"n": left}, "n > 0", choose.one_of(["0.5", "0.25", "1.0"])),
    ]
    return _drawn(choose, events, stable=True)
