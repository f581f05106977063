"""Questions about the long run."""

import collections

from ..formulas import LARGEST_PARAMETER
from ..oracle.answers import Oracle
from ..verdicts import Answer, Case
from .settings import definition, random_start, require, some_formula, some_parameter

# These would take minutes to give up on a stiff chain.
_LIMITED = {"power": "Power", "jacobi": "Jacobi", "gauss-seidel": "GaussSeidel"}


def solve(drawn, oracle, choose):
    return Case("ev.solve(model)", Oracle.measures)


def by_solver(name, drawn, oracle, choose):
    require(drawn.bounded or name not in _LIMITED)
    solver = f"ev.solvers.{_LIMITED[name]}(max_sweeps=2000)" if name in _LIMITED else repr(name)
    return Case(f"ev.solve(model, solver={solver})", Oracle.measures)


def prove(drawn, oracle, choose):
    require(drawn.bounded)
    # A loose tolerance leaves a poor vector, for which the proof must hold too.
    tolerance = choose.one_of(["", ", rtol=1e-4, atol=1e-4"])
    return Case(f"ev.solve(model, prove=True{tolerance})", Oracle.measures)


def from_initial(drawn, oracle, choose):
    initial = random_start(drawn, choose)
    return Case(f"ev.solve(model, initial={initial})", lambda oracle: oracle.but(initial=initial).measures())


def with_parameters(drawn, oracle, choose):
    require(drawn.bounded)
    name = some_parameter(drawn, choose)
    value = choose.between(0, 2 * LARGEST_PARAMETER) / 2
    return Case(
        f"ev.solve(ev.compile(model).with_parameters({name}={value}))",
        lambda oracle: oracle.but(values={name: value}).measures(),
    )


def later_mean(drawn, oracle, choose):
    written, function = some_formula(drawn, choose, choose.one_of("WRT"))
    return Case(
        f"ev.solve(model).mean({written})",
        lambda oracle: oracle.measures(definitions={"mean": lambda ev: ev.mean(function)}),
        lambda value: {"mean": Answer(value)},
    )


def distribution(drawn, oracle, choose):
    """By state, and by value of one variable. Nothing may be left over for states that the oracle does not reach."""
    name = choose.one_of(list(drawn.ranges))
    column = list(drawn.ranges).index(name)
    low = drawn.ranges[name][0]

    def expect(oracle):
        found = collections.defaultdict(int)
        for number, p in oracle.chain.limit.items():
            values = oracle.chain.states[number][0]
            found[name, values[column]] += p
            if drawn.bounded:
                found[values] += p
        return found | {"total": 1}

    def read(result):
        found = {(name, low + k): p for k, p in enumerate(result.marginal(name))}
        total = sum(found.values())
        if drawn.bounded:
            found |= dict(zip(map(tuple, result.states.tolist()), result.distribution))
            total = result.distribution.sum()
        return {key: Answer(found.get(key, 0.0)) for key in expect(oracle)} | {"total": Answer(total)}

    return Case("ev.solve(model)", expect, read)


def seen_by(drawn, oracle, choose):
    require(drawn.events and not drawn.discrete)
    event = choose.one_of(drawn.events)

    def expect(oracle):
        seen = oracle.measures(oracle.weighted(oracle.frequency(event)))
        return {name: seen[name] for name in drawn.measures if "throughput" not in definition(drawn, name)}

    return Case(f"ev.solve(model).seen_by({event!r})", expect)


def embed(drawn, oracle, choose):
    require(drawn.bounded)
    written, condition = some_formula(drawn, choose, "T")
    return Case(
        f"ev.solve(ev.compile(model).embed({written}))",
        lambda oracle: oracle.measures(oracle.weighted_in_each_class([*map(int, oracle.column(condition))])),
    )


def jump_chain(drawn, oracle, choose):
    require(drawn.bounded and not drawn.clocked)  # what counts as a jump depends on how phases are kept

    def expect(oracle):
        exits = [sum(row.values()) or 1 for row in oracle.chain.rates]
        return oracle.measures(oracle.weighted_in_each_class(exits))

    return Case("ev.solve(ev.compile(model).jump_chain())", expect)
