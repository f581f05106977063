"""Questions about time: transient measures, passage times and response times."""

import math

from ..verdicts import Answer, Case
from .settings import at_points, optional_start, require, some_formula


def _time(drawn, choose):
    if drawn.discrete:
        return choose.one_of([1, 0, 2, 7, 60])
    if drawn.bounded and (drawn.parts.decades or drawn.shape == "split"):
        return 10.0 ** choose.between(-4, 12)
    return choose.one_of([1.0, 0.0, 0.01, 0.3, 4.0, 50.0])


def transient(drawn, oracle, choose):
    time = _time(drawn, choose)
    initial, argument = optional_start(drawn, choose)

    def expect(oracle):
        started = oracle.but(initial=initial)
        return started.measures(started.chain.evolve(time)[0])

    return Case(f"ev.transient(model, [{time}]{argument}).points[0]", expect)


def cumulative(drawn, oracle, choose):
    """Of a mean and a throughput, since not every measure has an integral."""
    require(drawn.events)
    time = _time(drawn, choose)
    written, function = some_formula(drawn, choose, choose.one_of("WRT"))
    event = choose.one_of(drawn.events)
    definitions = {"mean": lambda ev: ev.mean(function), "flow": lambda ev: ev.throughput(event)}
    model = f"model.with_measures({{'mean': {written}, 'flow': ev.throughput({event!r})}})"
    return Case(
        f"ev.transient({model}, [{time}], cumulative=True).points[0]",
        lambda oracle: oracle.measures(oracle.chain.evolve(time)[1], definitions=definitions),
    )


def _passage(drawn, choose, call, ending):
    """The moments, and for some the distribution at one time. `ending` gives the oracle's chain."""
    if not choose.percent(50):
        return Case(f"{call})", lambda oracle: ending(oracle).moments())
    time = _time(drawn, choose)

    def expect(oracle):
        chain = ending(oracle)
        return chain.moments() | dict(zip([(0, "cdf"), (0, "pdf")], chain.cdf_and_pdf(time)))

    return Case(f"{call}, times=[{time}])", expect, lambda result: {**result.measures, **at_points(result)})


def until(drawn, oracle, choose):
    written, condition = some_formula(drawn, choose, "T")
    initial, argument = optional_start(drawn, choose)
    if not initial and all(oracle.column(condition)[state] for state in oracle.chain.start):
        # A time of 0 shows little, so wait for the opposite.
        held = condition
        written = f"lambda s: not ({written})(s)" if written.startswith("lambda") else f"~{written}"

        def condition(state):
            return not held(state)

    call = f"ev.passage(model, until={written}{argument}"
    return _passage(drawn, choose, call, lambda oracle: oracle.but(initial=initial).until(condition))


def counted(drawn, oracle, choose):
    require(drawn.events)
    event = choose.one_of(drawn.events)
    count = choose.between(1, 3)
    initial, argument = optional_start(drawn, choose)
    call = f"ev.passage(model, event={event!r}, count={count}{argument}"
    return _passage(drawn, choose, call, lambda oracle: oracle.but(initial=initial).counting(event, count))


def quantile(drawn, oracle, choose):
    """At the level that the oracle finds for a given time."""
    require(drawn.events)
    event = choose.one_of(drawn.events)
    mean = oracle.counting(event, 1).moments()["mean"]
    time = float(mean) if math.isfinite(mean) else 1.0
    if drawn.discrete:
        time = min(math.ceil(time), 60)  # the oracle takes each slot in turn
    cdf, pdf = oracle.counting(event, 1).cdf_and_pdf(time)
    require(float(pdf) * time > 1e-3)  # where the cdf is flat, a level does not determine a time
    level = float(cdf - pdf / 2 if drawn.discrete else cdf)

    def expect(oracle):
        if drawn.discrete:
            return {"quantile": time}
        cdf, pdf = oracle.counting(event, 1).cdf_and_pdf(time)
        return {"quantile": time + (level - float(cdf)) / float(pdf)}

    call = f"ev.passage(model, event={event!r}).quantile({level!r})"
    return Case(call, expect, lambda value: {"quantile": Answer(value)})


def response(drawn, oracle, choose):
    require(drawn.servers)
    in_order = choose.percent(50)
    servers = 1 if in_order else drawn.servers
    call = f"ev.response(model, arrival='arrive', departure='depart', queue='n', in_order={in_order}"
    return _passage(drawn, choose, call, lambda oracle: oracle.tagged("arrive", "n", servers))
