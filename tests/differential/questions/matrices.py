"""Questions about the generator itself: as a matrix, as an operator, and as a file.

The oracle keeps the phases of clocks in another way, so matrices are compared for models without clocks.
"""

import io

import numpy as np
import scipy.io
import scipy.sparse

from ..verdicts import Answer, Case
from .settings import require, scratch_file

_RATE_ROUNDING = 1e-13  # rates are sums of a few products, each of which may be regrouped


def rates_by_state(oracle):
    """The entries off the diagonal, and the sum of each row's, by the values of the variables."""
    states = [values for values, _ in oracle.chain.states]
    found = {}
    for source, row in zip(states, oracle.chain.rates):
        found |= {(source, states[target]): rate for target, rate in row.items()}
        found[source, source] = -sum(row.values())
    return found


def _entries(matrix, states):
    states = [tuple(state) for state in states.tolist()]
    found = {(state, state): Answer(0.0) for state in states}
    for (i, j), rate in scipy.sparse.dok_array(matrix).items():
        found[states[i], states[j]] = Answer(rate)
    return found


def _matrix_case(drawn, call, read):
    require(drawn.bounded and not drawn.clocked)
    return Case(call, rates_by_state, read, rtol=_RATE_ROUNDING, atol=0)


def generator(drawn, oracle, choose):
    return _matrix_case(drawn, "ev.compile(model)", lambda chain: _entries(chain.generator(), chain.states))


def export(drawn, oracle, choose):
    form = choose.one_of(["mtx", "npz"])

    def read(content):
        if form == "npz":
            return _entries(scipy.sparse.load_npz(io.BytesIO(content)), np.load(io.BytesIO(content))["states"])
        listing = [line[1:] for line in content.decode().splitlines() if line.startswith("%")][2:]
        return _entries(scipy.io.mmread(io.BytesIO(content), spmatrix=False), np.loadtxt(listing, int, ndmin=2))

    return _matrix_case(drawn, exporting(form), lambda write: read(_written(write)))


def exporting(form):
    return f"lambda path: ev.export(model, path, format={form!r})"


def _written(write):
    with scratch_file() as path:
        write(path)
        return path.read_bytes()


def products(drawn, oracle, choose):
    """x Q and Q x, and that a sweep leaves x as it is where x solves the equations."""
    require(drawn.bounded and not drawn.clocked)
    reached = {values for values, _ in oracle.chain.states}

    def entry(state):
        return 1 + sum((k + 1) * value * value for k, value in enumerate(state)) % 7 if state in reached else 0

    def expect(oracle):
        found = {(side, state): 0 for state in reached for side in ("left", "right")}
        for (source, target), rate in rates_by_state(oracle).items():
            found["left", target] += entry(source) * rate
            found["right", source] += rate * entry(target)
        return found | {"change": 0}

    def read(chain):
        states = [tuple(state) for state in chain.states.tolist()]
        x = np.array([entry(state) for state in states], float)
        found = {}
        change = 0.0
        for side in ("left", "right"):
            product = chain.multiply(x, side=side)
            found |= {(side, state): Answer(value) for state, value in zip(states, product)}
            # A sweep divides by the exit rates, so stiff ones magnify rounding, and one of 0 clears its entry.
            if -chain.diagonal().max() > fastest / 10 > 0 and len(states) == len(reached):
                relaxed = x.copy()
                chain.relax(relaxed, -product, side=side)
                change = max(change, abs(relaxed - x).max() * fastest / 1e4)
        return found | {"change": Answer(change)}

    fastest = float(max(sum(row.values()) for row in oracle.chain.rates))
    return Case("ev.compile(model)", expect, read, rtol=0, atol=100 * _RATE_ROUNDING * fastest)


def inspect(drawn, oracle, choose):
    return Case("repr(ev.inspect(model))", lambda oracle: {}, lambda text: {})
