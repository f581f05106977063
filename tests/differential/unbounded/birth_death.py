"""Families of birth-death chains. Each shape states its load far out, and the level beyond which it has no surprise."""

import math

from ..oracle.birth_death import BirthDeath
from . import questions as ask
from .drawn import STABLE, TWO_FATES, UNSTABLE, Drawn, short

_ANY_CHAIN = (ask.passage_up, ask.transient, ask.cdf)


def _hill(choose):
    base = choose.one_of([10, 1, 2, 5, 20])
    top = choose.between(60, 800)
    half = short(top * choose.between(20, 55) / 100)
    power = choose.one_of([4, 2, 3, 6])
    return BirthDeath(f"{base} + {top} * n**{power} / ({half}**{power} + n**{power})", "1.0 * n", 0, base + top)


def _roots(choose):
    low = choose.between(2, 20)
    middle = low + choose.between(20, 150)
    return low, middle, middle + choose.between(30, 500)


def _schloegl(choose):
    """The drift is a cubic with three chosen roots."""
    low, middle, high = _roots(choose)
    pairs = low * middle + low * high + middle * high
    birth = f"{short(low * middle * high / pairs)} + {short((low + middle + high) / pairs)} * n * n"
    return BirthDeath(birth, f"n + n**3 / {pairs}", 0, 2 * high)


def _allee(choose):
    """The population shrinks below one size, and grows from there to another."""
    _, threshold, capacity = _roots(choose)
    weak = choose.one_of([0.3, 0.6, 0.9])
    crowding = (1 - weak) / (threshold * capacity)
    birth = f"n * ({weak} + {short(crowding * (threshold + capacity))} * n)"
    return BirthDeath(birth, f"n * (1 + {short(crowding)} * n * n)", 0, 2 * capacity)


def _bumps(choose):
    load = choose.one_of([0.8, 0.5, 0.7, 0.9])
    terms = [str(load)]
    centre = 0
    for _ in range(choose.between(1, 2)):
        centre += choose.between(60, 500)
        distance = f"((n - {centre}) / {centre // choose.between(3, 8)})**2"
        height = choose.one_of([1.0, 0.4, 2.0, 4.0])
        terms.append(choose.one_of([f"{height} * ev.exp(-{distance})", f"{height} / (1 + {distance})"]))
    return BirthDeath(" + ".join(terms), "1.0", load, 4 * centre)


def _band(choose):
    """The band is about as wide as it takes to win back the probability that was lost on the way there."""
    load = choose.one_of([0.5, 0.3, 0.8, 0.9])
    inside = choose.one_of([2.0, 1.25, 5.0])
    first = choose.one_of([100, 40, 300, 700, 2000]) + choose.below(30)
    width = first * math.log(1 / load) / math.log(inside) * choose.one_of([1.0, 0.5, 0.9, 1.1, 1.5])
    last = first + math.ceil(width)
    within = choose.one_of([f"(n >= {first}) & (n < {last})", f"abs(2 * n - {first + last}) < {last - first}"])
    if choose.percent(50):
        return BirthDeath(f"ev.where({within}, {inside}, {load})", "1.0", load, last)
    return BirthDeath(str(load), f"ev.where({within}, {short(load / inside)}, 1.0)", load, last)


def _trap(choose):
    """One far level is so slow to leave that it holds much of the probability."""
    load = choose.between(50, 90) / 100
    level = choose.between(40, 250)
    return BirthDeath(str(load), f"ev.where(n == {level}, {short(load**level)}, 1.0)", load, level)


def _periodic(choose, loads=(0.8, 0.5, 0.95)):
    period = choose.one_of([2, 3, 7, 50, 200])
    fast = choose.between(1, max(1, period // 2))
    high = choose.one_of([2.0, 1.5, 3.0])
    low = short((choose.one_of(loads) ** period / high**fast) ** (1 / (period - fast)))
    load = high ** (fast / period) * low ** (1 - fast / period)
    return BirthDeath(f"ev.where(n % {period} >= {period - fast}, {high}, {low})", "1.0", load, 2 * period)


def _heavy_traffic(choose):
    load = choose.one_of([0.95, 0.98, 0.99, 0.995, 0.999])
    c = choose.between(1, 4)
    birth, death = choose.one_of(
        [
            (f"{load}", f"1 + {c} / (n + 1)"),
            (f"{load}", f"n / (n + {c})"),
            (f"{load}", f"ev.minimum(n, {10 * c}) / {10 * c}"),
            (f"{load}", f"1 + {c} / ev.sqrt(n + 1)"),
            (f"{load} + {c} / (n + 1)", "1.0"),
            (f"{load} * n + {c}", "1.0 * n"),
            (f"{load} * (1 - ev.exp(-(n + 1) / {5 * c}))", "1.0"),
        ]
    )
    return BirthDeath(birth, death, load, int(2 * c / (1 - load)))


def _light_traffic(choose):
    load = choose.between(20, 90) / 100
    c = choose.between(2, 12)
    return choose.one_of(
        [
            BirthDeath(f"{load}", "1.0", load),
            BirthDeath(f"{short(load * c)}", f"1.0 * ev.minimum(n, {c})", load, c),
            BirthDeath(f"{load} * n + {c}", "1.0 * n", load, 20 * c),
            BirthDeath(f"{load} + {c} / (n + 1)", "1.0", load, 20 * c),
            BirthDeath(f"{c} / (n + 1)", "1.0", 0, c),
            BirthDeath(f"{c}.0", f"ev.minimum(n, {c}) + 0.25 * ev.where(n > {c}, n - {c}, 0)", 0, c),
            BirthDeath(f"{c}.0", "1.0 * n", 0, c),
        ]
    )


def _overloaded(choose):
    load = choose.one_of([1.0, 1.01, *(choose.between(102, 250) / 100 for _ in range(3))])
    c = choose.between(1, 8)
    return choose.one_of(
        [
            BirthDeath(f"{load}", "1.0", load),
            BirthDeath(f"{short(load * c)}", f"1.0 * ev.minimum(n, {c})", load, c),
            BirthDeath(f"{load} * (n + 1)", "1.0 * n", load),
            BirthDeath(f"{short(load + 0.05)}", f"1 + {c} / (n + 1)", load + 0.05, 40 * c),
        ]
    )


def _overloaded_far_out(choose):
    near = choose.between(40, 95) / 100
    level = choose.one_of([60, 25, 200, 1000, 10**5, 10**9])
    load = choose.one_of([1.5, 1.0, 1.05])
    return choose.one_of(
        [
            BirthDeath(f"ev.where(n >= {level}, {load}, {near})", "1.0", load, level),
            BirthDeath(f"{near} + n / {level}", "1.0", math.inf, level),
            BirthDeath(f"{near}", f"1 / (1 + n / {level})", math.inf, level),
            BirthDeath(f"{near} + n * n / ({level}.0**2 + n * n)", "1.0", near + 1, 2 * level),
        ]
    )


def _in_slots(chain):
    """The odds of each event are its rate, so the load stays as it is."""
    birth, death = (f"({rate}) / (1 + ({rate}))" for rate in (chain.birth, chain.death))
    return chain.but(birth=birth, death=death, discrete=True)


def _drawn(choose, chain, questions=None):
    chain = chain.but(start=choose.one_of([1, 2, 5, 30]))
    if chain.load >= 1:
        return Drawn(chain, UNSTABLE, (ask.long_run, ask.passage_down, *_ANY_CHAIN))
    questions = questions or (ask.fast_measure, ask.far_measure, ask.passage_down, *_ANY_CHAIN)
    return Drawn(chain, STABLE, (ask.long_run, *questions))


def multimodal(choose):
    return _drawn(choose, choose.one_of([_hill, _schloegl, _bumps])(choose))


def banded(choose):
    return _drawn(choose, choose.one_of([_band, _band, _periodic, _trap])(choose))


def nearly_critical(choose):
    return _drawn(choose, _heavy_traffic(choose), (ask.passage_down, ask.far_measure, *_ANY_CHAIN))


def power_tail(choose):
    """Successive weights have the ratio (n + a) / (n + a + c), so they fall as n**-c and Gauss's sum applies."""
    c = choose.one_of([8, 12, 6, 20, 5, 4, 2.5, 1.5, 1, 0.5, 0, -0.5])
    shift = choose.between(1, 3)
    chain = BirthDeath("1.0", f"1 + {c} / (n + {shift})", 1, start=choose.between(1, 5))
    if c <= 1:
        return Drawn(chain, UNSTABLE, (ask.long_run, ask.passage_down, *_ANY_CHAIN))
    a = shift + 1
    facts = {"n == 0": (c - 1) / (a + c - 1), "n": a / (c - 2) if c > 2 else math.inf}
    return Drawn(chain, STABLE, (ask.closed_form, *_ANY_CHAIN), facts)


def escaping(choose):
    if choose.percent(15):
        return _drawn(choose, _periodic(choose, loads=(1.05, 1.3)))
    return _drawn(choose, choose.one_of([_overloaded, _overloaded_far_out])(choose))


def absorbing(choose):
    chain = choose.one_of([_overloaded, _overloaded, _overloaded_far_out, _allee, _band, _light_traffic])(choose)
    chain = chain.but(absorbing=True, start=choose.one_of([1, 2, 5, 30]))
    fate = TWO_FATES if chain.load > 1 else STABLE
    return Drawn(chain, fate, (ask.extinction, ask.passage_down, ask.passage_down, ask.transient, ask.cdf))


def slotted(choose):
    chain = choose.one_of([_band, _bumps, _periodic, _light_traffic, _overloaded_far_out])(choose)
    return _drawn(choose, _in_slots(chain))


def far_measures(choose):
    return _drawn(choose, _light_traffic(choose), (ask.fast_measure, ask.far_measure))


def plain_queue(choose):
    """One server of a constant speed. The arrivals may depend on the queue."""
    service = choose.one_of([1.0, 0.5, 4.0])
    load = choose.between(20, 97) / 100
    level = choose.between(2, 40)
    shape = choose.one_of([f"{load}", f"ev.where(n < {level}, 1.25, {load})", f"({load} + 1 / (n + 1))"])
    return _drawn(choose, BirthDeath(f"{service} * {shape}", f"{service}", load, 100), (ask.response,))
