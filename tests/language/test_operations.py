"""Every row of the table of operations, by every way to evaluate it, against Python itself and to the last bit."""

import itertools
import math
import operator

import numpy as np
import pytest

import evmarkov as ev
from evmarkov.compiler.algebra import bind, range_within, simplify
from evmarkov.compiler.kernels import tape_kernels
from evmarkov.compiler.kernels.cache import Kernel
from evmarkov.compiler.kernels.emitter import Emitter, indented
from evmarkov.compiler.kernels.tape import Tape, tape_kernel
from evmarkov.language.evaluation import evaluate, undefined
from evmarkov.language.expressions import substitute, walk
from evmarkov.language.model import scope_of
from evmarkov.language.operations import OPERATIONS
from evmarkov.language.parsing import parse_expression

MODEL = ev.Model()
X = MODEL.variable("x", -6, 12)
Y = MODEL.variable("y", -3, 4)
P = MODEL.parameter("p", 0.1)
STATES = list(itertools.product(range(-6, 13), range(-3, 5)))

# The names that a formula may use, as plain Python and as evmarkov. `no` is negation, which the two spell differently.
PYTHON = {
    **{name: getattr(math, name) for name in ("floor", "exp", "log", "sqrt")},
    "minimum": min,
    "maximum": max,
    "abs": abs,
    "no": operator.not_,
    "where": lambda condition, a, b: a if condition else b,
    "lookup": lambda table, index: table[range(len(table)).index(index)],
}
OURS = {name: getattr(ev, name, None) for name in PYTHON} | {"abs": abs, "no": operator.invert}

# Whole numbers, reals that tie, a parameter, and a condition as a number; each with both signs and with 0.
FIRSTS = ["x", "(0.1 * x)", "(x > 2)"]
SECONDS = ["y", "(p * y)", "2", "0.5"]
SYMBOLS = ["+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!="]
FORMULAS = [
    *(f"{a} {symbol} {b}" for symbol in SYMBOLS for a in FIRSTS for b in SECONDS),
    *(f"{name}({a}, {b})" for name in ("minimum", "maximum") for a in FIRSTS for b in SECONDS),
    *(f"{name}({a})" for name in ("-", "abs", "floor", "exp", "log", "sqrt") for a in [*FIRSTS, "x / 7 + p * y"]),
    *(f"where(y > 0, {a}, {b})" for a in FIRSTS for b in SECONDS),
    *(f"lookup({table}, {index})" for table in ("[3, -1, 4]", "[0.5, 2]", "[p, x, 2]") for index in ("y", "x / 2")),
    "(x > 0) & (y < 2)",
    "(x > 0) | (y < 2)",
    "no((x > 0) | (0.1 * x <= p * y))",
    "x ** abs(y)",
    "(-x) ** 2 + (-p) ** 2 - (x + y) ** 2",
    "(-1) ** x + (-0.5) ** y",
    "(-abs(x)) ** 3 + sqrt(-x) + exp(-x)",
    "(-x * y) ** 2 + (-x / 2) ** 2 + (-x + y) ** 2 + (-(x**2)) ** 2 + 2.0 ** -x",
    "2.0 ** x + (x / 3) ** -1 + 10 ** (x / 7)",
    "0.1 * x + (0.2 * y + 0.3)",
    "0.3 + 0.1 * x + 0.2 * y + p + x",
    "0.1 * (x * (0.3 * y)) * p",
    "0.1 + (x + y)",
    "0.1 * x + 0.2 * y <= 1.2",
    "1 - 0.1 * x",
    "x + 0.1 - 0.3 <= 2.8",
    "(0.5 * x) % 1",
    "-1e-20 * x % 1",
    "floor(-0.1 * x % 1.1)",
    "x % 0.3 < 0.1",
    "1 // p + x // (p * y)",
    "floor(log(x) / log(2))",
    "floor(sqrt(x)) + y",
    "lookup([2, 4], abs(y)) > x",
]


def python(formula):
    """The value in each state, or None where Python has none."""
    code = compile(formula, "formula", "eval")
    values = []
    for x, y in STATES:
        try:
            value = eval(code, PYTHON | {"x": x, "y": y, "p": 0.1})
        except (ArithmeticError, ValueError):
            value = None
        values.append(None if isinstance(value, complex) else value)
    return values


EXPECTED = [python(formula) for formula in FORMULAS]
ROOTS = [eval(formula, OURS | {"x": X, "y": Y, "p": P}) for formula in FORMULAS]
COLUMNS = dict(zip((X, Y), np.array(STATES).T)) | {P: 0.1}


def by_numpy(roots):
    return [np.broadcast_to(evaluate(root, COLUMNS), len(STATES)) for root in roots]


def by_simplifying():
    return by_numpy(simplify(root) for root in ROOTS)


def by_binding():
    return by_numpy(bind(root, {P: 0.1}) for root in ROOTS)


def by_folding():
    return [[substitute(root, {X: x, Y: y, P: 0.1}).value for x, y in STATES] for root in ROOTS]


def printed_and_parsed(root):
    if "fail" in root.uses:  # it prints as a message, which is no formula
        return root
    return parse_expression(str(root), MODEL)


def by_printing():
    return by_numpy(map(printed_and_parsed, ROOTS))


def by_tracing():
    functions = (eval(f"lambda s: (lambda x, y, p: {formula})(s.x, s.y, s.p)", dict(PYTHON)) for formula in FORMULAS)
    return by_numpy(scope_of(MODEL).expression(function) for function in functions)


def by_generated_code():
    emit = Emitter([P])
    emit.define({X: ("x", 1), Y: ("y", 1)})
    stores = [f"out[{k}] = {emit(root, 'real')}" for k, root in enumerate(ROOTS)]
    source = emit.module(["def values(x, y, p, out):", *indented([*emit.take(0), *emit.take(1), *stores])])
    kernel = Kernel(source, "values", exact=True)
    out = np.empty((len(STATES), len(ROOTS)))
    for state, row in zip(STATES, out):
        kernel(*state, np.array([0.1]), row)
    return out.T


def by_tape():
    tape = Tape([X, Y], ROOTS, {P: 0.1})
    code, registers = tape.arrays()
    rows = []
    for state in STATES:
        registers[:2] = state
        tape_kernel(tape_kernels.run)(code, registers, np.arange(len(code)), 0, len(code))
        rows.append(registers[[tape[root] for root in ROOTS]])
    return np.transpose(rows)


def test_the_formulas_use_every_operation():
    assert {node.op for node in walk(*ROOTS)} >= set(OPERATIONS)


@pytest.mark.parametrize(
    "way",
    [
        lambda: by_numpy(ROOTS),
        by_simplifying,
        by_binding,
        by_folding,
        by_printing,
        by_tracing,
        by_generated_code,
        by_tape,
    ],
    ids=["numpy", "simplified", "bound", "folded", "printed", "traced", "generated", "tape"],
)
def test_every_way_gives_what_python_does(way):
    wrong = [
        (formula, state, value, right)
        for formula, found, expected in zip(FORMULAS, way(), EXPECTED, strict=True)
        for state, value, right in zip(STATES, found, expected, strict=True)
        if right is not None and value != right
    ]
    assert wrong[:5] == []


def test_a_formula_is_undefined_exactly_where_python_raises():
    for formula, found, expected in zip(FORMULAS, by_numpy(map(undefined, ROOTS)), EXPECTED):
        assert found.tolist() == [value is None for value in expected], formula


@pytest.mark.parametrize("xs", [(-6, 12), (-6, -1), (0, 3), (1, 12), (3, 3), (10, 10), (0, math.inf), (3, math.inf)])
@pytest.mark.parametrize("ys", [(-3, 4), (-3, -1), (-2, 0), (0, 4), (1, 1), (2, 3), (1, math.inf)])
def test_intervals_hold_what_python_computes(xs, ys):
    inside = [k for k, (x, y) in enumerate(STATES) if xs[0] <= x <= xs[1] and ys[0] <= y <= ys[1]]
    for formula, root, expected in zip(FORMULAS, ROOTS, EXPECTED):
        low, high = range_within(root, {X: xs, Y: ys, P: (0.1, 0.1)})
        assert all(low <= expected[k] <= high for k in inside if expected[k] is not None), formula
        assert root.kind != "bool" or {low, high} <= {0, 1}, formula


def test_library_functions_do_not_depend_on_the_processor():
    """NumPy's own differ from Python's in a few of each hundred, where they use AVX-512."""
    n = ev.Model().variable("n", 1, 5000)
    for formula in ["exp(n / 300)", "log(n / 7)", "(n / 7) ** 0.3", "(n / 7) ** 2", "(n / 7) ** 0.5", "(n / 7) ** -1"]:
        root = eval(formula, OURS | {"n": n})
        expected = [eval(formula, PYTHON | {"n": k}) for k in range(1, 5001)]
        assert evaluate(root, {n: np.arange(1, 5001)}).tolist() == expected
        emit = Emitter([])
        emit.define({n: ("n", 1)})
        result = emit(root)
        kernel = Kernel(emit.module(["def f(n):", *indented([*emit.take(1), f"return {result}"])]), "f", exact=True)
        assert [kernel(k) for k in range(1, 5001)] == expected


def test_storm_reads_each_operation_as_python_does(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    model = MODEL.copy()
    model.event("x", {X: X + 1}, X < 12, 1)
    model.event("y", {Y: Y + 1}, Y < 4, 1)
    for k, root in enumerate(ROOTS):
        model.measure(f"f{k}", ev.where(undefined(root), 0, root))
    ev.export(model, tmp_path / "m.prism", format="prism")
    program = stormpy.parse_prism_program(tmp_path / "m.prism", prism_compatibility=True)
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations()
    built = stormpy.build_model(program, options=options)
    variables = [program.modules[0].get_integer_variable(name).expression_variable for name in "xy"]
    places = [
        STATES.index(tuple(built.state_valuations.get_value(k, v) for v in variables)) for k in range(len(STATES))
    ]
    for k, (formula, expected) in enumerate(zip(FORMULAS, EXPECTED)):
        # A reward cannot be negative, so a measure of both signs is exported in two parts.
        signs = {f"f{k}": 1, f"f{k}_plus": 1, f"f{k}_minus": -1}
        parts = [
            s * np.array(built.reward_models[n].state_rewards) for n, s in signs.items() if n in built.reward_models
        ]
        assert all(min(part) >= 0 or max(part) <= 0 for part in parts)
        right = [expected[place] or 0 for place in places]
        np.testing.assert_allclose(sum(parts), np.array(right, float), rtol=1e-13, atol=1e-14, err_msg=formula)
