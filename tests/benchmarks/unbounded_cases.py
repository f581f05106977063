"""Commands on the models of `unbounded_models.py`, with their right answers. Tests and benchmarks share them."""

import json
import math
import shlex
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

MODEL_FILE = Path(__file__).with_name("unbounded_models.py")
NO_ANSWER = 3  # the exit status

_RTOL = 1e-9  # the default of every command
_LEVELS = 2000  # the gene and the population have less than 1e-200 of their weight beyond


class Case(NamedTuple):
    command: str  # without the model file
    right: dict  # by the name of a measure, or by the index of a point and the name
    known_to: float = 4e-16  # the relative error of the right answers
    atol: float = 1e-12
    may_refuse: bool = False
    slow: bool = False

    @property
    def arguments(self):
        analysis, *flags = shlex.split(self.command)
        return [analysis, str(MODEL_FILE), *flags, "--json"]

    def faults(self, status, out, err):
        """What is wrong with a run of the command."""
        if status == NO_ANSWER and self.may_refuse and "unstable" not in err:
            return []
        if status != 0:
            return [f"exit status {status}: {err.strip()}"]
        document = json.loads(out)
        found = dict(document.get("measures", {}))
        for index, point in enumerate(document.get("points", [])):
            found |= {(index, name): estimate for name, estimate in point["measures"].items()}
        return [
            f"{name} is {found.get(name)}, but should be {float(right)!r}"
            for name, right in self.right.items()
            if name not in found or not self._agrees(found[name], float(right))
        ]

    def _agrees(self, estimate, right):
        if math.isinf(right):
            return estimate.get("status") == "infinite"
        if estimate["value"] is None:
            return False
        covered = abs(estimate["value"] - right) <= estimate["error"] + self.known_to * abs(right)
        return covered and estimate["error"] <= self.atol + _RTOL * abs(estimate["value"])


def _weights(birth, death, first):
    """The product formula, from the level `first` on."""
    weights = {first: Decimal(1)}
    for n in range(first, _LEVELS):
        weights[n + 1] = weights[n] * birth(Decimal(n)) / death(Decimal(n + 1))
    return weights


def _gene_mean(base):
    weights = _weights(lambda n: base + 500 * n**4 / (150**4 + n**4), lambda n: n, 0)
    return sum(n * weight for n, weight in weights.items()) / sum(weights.values())


def _allee_lifetime():
    """From 1, it is the sum of the weights over the rate of death at 1."""

    def death(n):
        return n * (1 + Decimal.from_float(0.7) * n * n / 36000)

    weights = _weights(lambda n: n * (Decimal.from_float(0.3) + Decimal.from_float(0.7) * n / 60), death, 1)
    return sum(weights.values()) / death(1)


def _two_crowded_queues():
    """Given their total, each split between the two is as likely as any other."""
    load = Decimal.from_float(0.2)
    totals = {total: (total + 1) * (1 - load) ** 2 * load**total for total in range(80, 200)}
    over = sum(totals.values())
    return {"over": over, "given": sum(total * chance for total, chance in totals.items()) / over / 2}


def _jackson_time(arrival, feedback=0.0):
    flow = Fraction(arrival) / (1 - Fraction(feedback))
    return sum(flow / (Fraction(service) - flow) for service in (2.0, 1.6, 1.4)) / Fraction(arrival)


def _line(stations, load):
    each = Fraction(load) / (1 - Fraction(load))
    right = {"total": stations * each, "last": each, "empty": (1 - Fraction(load)) ** stations}
    return Case(f"solve --set name=line --set stations={stations} --set lam={load}", right, slow=True)


def _single_server_response():
    """It is exponential."""
    rate = 1 - Fraction(0.99)
    return {"mean": 1 / rate, "variance": 1 / rate**2, (0, "cdf"): -math.expm1(-100 * rate)}


def _routine_response():
    """The first two moments of the wait of the lower class in an M/G/1 queue without preemption, plus the service."""
    urgent, routine = Fraction(0.3), Fraction(0.25)
    first, second, third = (math.factorial(k) * (urgent + routine * 2**k) for k in (1, 2, 3))
    free, idle = 1 - urgent, 1 - first
    wait = second / (2 * free * idle)
    square = third / (3 * free**2 * idle) + 2 * wait**2 + second * urgent / (free**3 * idle)
    return {"mean": wait + 2, "variance": square - wait**2 + 4}


_CRITICAL_CDF = {(0, "cdf"): 1 / 2, (1, "cdf"): 5 / 6}  # t / (1 + t)

CASES = {
    "a growing population": Case("solve --set name=branching", {"extinct": 0.5, "mean": math.inf}),
    "a critical population": Case(
        "passage --set name=branching --set lam=1 --until 'n == 0' --times 1,5", {**_CRITICAL_CDF, "mean": math.inf}
    ),
    "a gene with a far mode": Case("solve --set name=gene", {"mean": _gene_mean(10)}),
    "a gene with two likely modes": Case("solve --set name=gene --set base=2", {"mean": _gene_mean(2)}),
    # Each of the 500 rates on the way to the far mode is rounded a few times.
    "the Allee effect": Case("passage --set name=allee --until 'n == 0'", {"mean": _allee_lifetime()}, known_to=1e-14),
    "a far tail of two queues": Case("solve --set name=two_queues --atol 1e-300", _two_crowded_queues(), atol=1e-300),
    "a measure without a mean": Case(
        "solve --set lam=0.5 --measure 'f=exp(n*n/1000)'", {"f": math.inf}, may_refuse=True
    ),
    "every thousandth level": Case(
        "solve --set lam=0.5 --measure 'f=n%1000==999' --atol 0", {"f": Fraction(1, 2**1000 - 1)}, atol=0
    ),
    "a loaded Jackson network": Case("solve --set name=jackson --set lam=1.2", {"T": _jackson_time(1.2)}, slow=True),
    "a Jackson network with feedback": Case(
        "solve --set name=jackson --set feedback=0.1", {"T": _jackson_time(1.0, 0.1)}, known_to=2e-15, slow=True
    ),
    # It has no closed form, and is known to six decimals.
    "the shortest of four queues": Case("solve --set name=shortest_queue", {"T": 3.240838}, known_to=1.6e-7, slow=True),
    "the response of a long queue": Case(
        "response --arrival arrive --departure serve --queue n --times 100", _single_server_response()
    ),
    "the response of a low priority": Case(
        "response --set name=priority --arrival routine_in --departure routine_out --queue routine",
        _routine_response(),
        slow=True,
    ),
    # By plain uniformization on all the states with at most 340 ill. Less than 1e-14 ever lies on that edge.
    "an epidemic": Case(
        "transient --set name=epidemic --times 40",
        {(0, "S"): 217.2852760538522, (0, "I"): 17.877815699283435},
        known_to=1e-12,
        slow=True,
    ),
    "three queues at the load 0.8": _line(3, 0.8),
    "five queues at the load 0.3": _line(5, 0.3),
}
