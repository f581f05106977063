"""What is asked of an unbounded model. A question takes the drawn model and a chooser, and gives a `Case`."""

import math

import numpy as np

from ..questions.settings import at_points
from ..verdicts import Case

_LEAST = 1e-280  # a smaller probability has too few digits in a double to divide by, or to meet atol=0


def _with(measures):
    pairs = ", ".join(f"{name!r}: {formula}" for name, formula in measures.items())
    return f"model.with_measures({{{pairs}}})"


def _solve(measures, expect, atol=None):
    if atol is None:
        return Case(f"ev.solve({_with(measures)})", expect)
    return Case(f"ev.solve({_with(measures)}, atol={atol})", expect, atol=atol)


def _time(drawn, choose):
    return choose.one_of([5, 1, 40] if drawn.discrete else [1.0, 0.1, 0.5, 3.0])


def _total(drawn):
    return " + ".join(name for name, high in drawn.lattice.highs.items() if high == math.inf)


def long_run(drawn, choose):
    means = {"mean": "n", "empty": "n == 0"}
    served = f"ev.where(n > 0, {drawn.oracle.death}, 0)"
    return _solve(
        {**means, "variance": "ev.variance(n)", "served": "ev.throughput('serve')"},
        lambda chain: chain.long_run({**means, "served": served}) | {"variance": chain.variance()},
    )


def closed_form(drawn, choose):
    formula = choose.one_of(list(drawn.facts))
    return _solve({"f": formula}, lambda chain: {"f": drawn.facts[formula]})


def extinction(drawn, choose):
    measures = {"extinct": "n == 0", "mean": "n"}
    if drawn.oracle.load == 1:  # the mean at the time t need not tend to that of the limit
        return _solve({"extinct": "n == 0"}, lambda chain: {"extinct": 1.0})
    return _solve(measures, lambda chain: {"extinct": chain.extinction(), "mean": math.inf if chain.load > 1 else 0.0})


def fast_measure(drawn, choose):
    """A power, an exponential on either side of the radius of convergence, or what no tail here can hold."""
    load = drawn.oracle.load
    share = choose.one_of([0.9, 0.7, 0.97, 1.02, 1.3])
    base = round(share / load if load else 2 * share, 4)
    formula, finite = choose.one_of(
        [
            (f"(1.0 * n)**{choose.between(2, 12)}", True),
            (f"{base}**n", base * load < 1),
            (f"{base}**n", base * load < 1),
            (f"ev.exp(n * n / {choose.one_of([1000, 100, 10**5])})", False),
        ]
    )
    if not finite:
        return _solve({"f": formula}, lambda chain: {"f": math.inf})
    return _solve({"f": formula}, lambda chain: chain.long_run({"f": formula}, beyond=4 * chain.far))


def far_measure(drawn, choose):
    level = choose.one_of([300, 40, 100, 1000])
    where = choose.one_of([f"n >= {level}", f"n % {level} == {level - 1}", f"n == {level}"])
    parts = {"chance": where, "part": f"n * ({where})"}
    if drawn.oracle.long_run(parts, beyond=level)["chance"] < _LEAST:
        return _solve({"chance": where}, lambda chain: chain.long_run({"chance": where}, beyond=level), 1e-300)

    def expect(chain):
        found = chain.long_run(parts, beyond=level)
        return {"chance": found["chance"], "given": found["part"] / found["chance"]}

    measures = {"chance": where, "given": f"ev.mean({parts['part']}) / ev.mean({where})"}
    return _solve(measures, expect, choose.one_of([1e-300, 0]))


def truncated_long_run(drawn, choose):
    measures = {"mean": "n", "empty": "n == 0", "square": "n * n"}
    return _solve(measures, lambda lattice: lattice.long_run(measures))


def product_form(drawn, choose):
    def expect(network):
        total = network.total()
        n = np.arange(len(total))
        means = [marginal @ n for marginal in network.marginals()]
        return {
            "total": sum(means),
            "variance": total @ (n - sum(means)) ** 2,
            "empty": total[0],
            "product": means[0] * means[1],
            "leaving": network.flows()[-1] * (1 - sum(network.routing[-1])),
        }

    measures = {"total": _total(drawn), "variance": f"ev.variance({_total(drawn)})", "empty": f"{_total(drawn)} == 0"}
    if choose.percent(50):  # these tell the stations apart, and so forbid lumping
        measures |= {"product": "x * y", "leaving": f"ev.throughput('leave_{drawn.oracle.names[-1]}')"}
    return _solve(
        measures, lambda network: {name: value for name, value in expect(network).items() if name in measures}
    )


def network_tail(drawn, choose):
    level = choose.one_of([25, 10, 60] if len(drawn.oracle.names) == 2 else [15, 8])
    measures = {"over": f"{_total(drawn)} >= {level}"}
    return _solve(measures, lambda network: {"over": network.total()[level:].sum()}, 1e-300)


def passage_down(drawn, choose):
    return Case("ev.passage(model, until=n == 0)", lambda chain: chain.time_down_to_0())


def passage_up(drawn, choose):
    level = drawn.oracle.start + choose.one_of([10, 3, 40, 150, 600])
    return Case(f"ev.passage(model, until=n >= {level})", lambda chain: chain.time_up_to(level))


def emptying(drawn, choose):
    return Case("ev.passage(model, until=n == 0)", lambda lattice: lattice.passage("n == 0"))


def transient(drawn, choose):
    time = _time(drawn, choose)
    total = _total(drawn)
    measures = {"mean": total, "empty": f"{total} == 0", "cube": f"({total})**3"}
    return Case(f"ev.transient({_with(measures)}, [{time}]).points[0]", lambda oracle: oracle.at_time(time, measures))


def cdf(drawn, choose):
    time = _time(drawn, choose)
    start = sum(drawn.lattice.start.values())
    target = f"{_total(drawn)} >= {start + choose.between(1, 8)}"
    if start and choose.percent(60):
        target = f"{_total(drawn)} == 0"
    call = f"ev.passage(model, until={target}, times=[{time}]).points[0]"
    return Case(call, lambda oracle: oracle.at_time(time, {"cdf": target}, stop=target))


def response(drawn, choose):
    time = choose.one_of([2.0, 0.5, 10.0])
    call = f"ev.response(model, arrival='arrive', departure='serve', queue='n', times=[{time}])"
    return Case(call, lambda chain: chain.response(time), lambda result: {**result.measures, **at_points(result)})
