"""Draw formulas over every operation, each as two texts: as a user writes it, and in plain Python.

A form is a template with typed holes. Each form has a value wherever its holes do, so a formula is valid in every
state, and at all values of the parameters in 0..LARGEST_PARAMETER. Holes of the same name hold the same text.

| hole | holds | hole | holds |
|---|---|---|---|
| V | a variable | i | a whole number |
| P | a parameter, or else a variable's size | d | a whole number that is not 0 |
| W | a whole formula | c | a positive real |
| R | a real formula | f | a real in 0..1 |
| T | a condition | w | W or a whole number |
| N | a formula that is not negative | r | R or a real |
| S | a formula in 0..1 | n | N or a positive real |
"""

import functools
import math
import re
from types import SimpleNamespace
from typing import NamedTuple

LARGEST_PARAMETER = 4

REALS = [1.0, 0.5, 2.0, 0.1, 0.2, 0.3, 0.7, 1.5, 3, 0.6, 1.1, 2.5]
FRACTIONS = [0.5, 0.25, 0.1, 0.3, 0.9, 0.7, 1.0, 0.2]
INEXACT = [0.1, 0.2, 0.3, 0.7, 0.6, 1.1, -0.1, -0.3]  # none is a double, so their sums depend on the order
COMPARISONS = ["<", "<=", ">", ">=", "==", "!="]


class Text(NamedTuple):
    written: str
    plain: str


class Form(NamedTuple):
    """`written` is for expressions, `plain` for functions. A `lazy` one guards a partial operation."""

    written: str | None
    plain: str
    lazy: bool = False


class Leaf(NamedTuple):
    """A variable, or a formula that stands in for one."""

    text: Text
    low: int
    high: int


def same(text):
    return Text(text, text)


def number(value):
    return same(f"({value!r})" if value < 0 else repr(value))


def fill(template, *texts):
    """A template that reads the same in both texts."""
    return Text(template.format(*(t.written for t in texts)), template.format(*(t.plain for t in texts)))


def joined(separator, texts):
    return Text(separator.join(t.written for t in texts), separator.join(t.plain for t in texts))


def _operators(*templates):
    return [Form(template, template) for template in templates]


def _python(*templates):
    return [Form(None, template) for template in templates]


def _where(condition, then, otherwise, lazy=False):
    return Form(f"ev.where({condition}, {then}, {otherwise})", f"({then} if {condition} else {otherwise})", lazy)


def _extremes(first, second):
    return [
        Form(f"ev.minimum({first}, {second})", f"min({first}, {second})"),
        Form(f"ev.maximum({second}, {first})", f"max({second}, {first})"),
    ]


FORMS = {
    "W": [
        *_operators("({W} + {w})", "({w} - {W})", "({V} * {w})", "(-{W})", "abs({W})", "({V} ** 2)"),
        *_operators("({W} // {d})", "({W} % {d})", "({w} // (abs({W}) + 1))", "({w} % (abs({W}) + 1))"),
        *_operators("({T} + {w})", "({T} + {T2})", "({T} - {T2})", "({T} * {w})"),
        *_extremes("{W}", "{w}"),
        _where("{T}", "{w}", "{w2}"),
        _where("{V} != 0", "{w} // {V}", "{i}", lazy=True),
        _where("{V} > 0", "{w} % {V}", "{i}", lazy=True),
        Form("ev.floor({R})", "math.floor({R})"),
        *_python("int({R})", "round({R})", "math.ceil({R})", "divmod({W}, {d})[1]", "sorted([{W}, {w}, {i}])[1]"),
        *_python("({W} or {i})", "int(str({V}))", "len(range({V}))"),
    ],
    "R": [
        *_operators("({R} + {r})", "({r} - {R})", "({R} * {r})", "(-{R})", "abs({R})", "({c} * {W})", "({W} / {d})"),
        *_operators("({R} + ({r} + {r2}))", "({R} + {r} + {r2})", "({R} * {c} * {c2})", "({R} + {c} - {c})"),
        *_operators("({R} / {c})", "({r} / (abs({R}) + {c}))", "({R} // {c})", "({R} % {c})", "({R} % {d})"),
        *_operators("(({V} * {c}) % {d})", "(({V} * {c}) // {d})", "({R} ** 2)", "({c} ** {V})", "(2 ** {V})"),
        *_operators("(abs({R}) ** {c})"),
        *_extremes("{R}", "{r}"),
        _where("{T}", "{r}", "{r2}"),
        _where("{V} > {P}", "{r} / {V}", "{i}", lazy=True),
        _where("{W} != 0", "{r} / {W}", "{c}", lazy=True),
        Form("ev.where({V} > 0, ev.log({V}), {r})", "(math.log({V}) if {V} > 0 else {r})", lazy=True),
        Form("ev.where({V} >= 0, ev.sqrt({V}), {r})", "(math.sqrt({V}) if {V} >= 0 else {r})", lazy=True),
        Form("ev.exp(ev.minimum({R}, 2))", "math.exp(min({R}, 2))"),
        Form("ev.exp(-{P} * abs({V}))", "math.exp(-{P} * abs({V}))"),
        Form("ev.log(abs({R}) + {c})", "math.log(abs({R}) + {c})"),
        Form("ev.sqrt(abs({R}))", "math.sqrt(abs({R}))"),
        *_python("math.sin({W})", "float({W})", "sum([{R}, {r}, {r2}])"),
    ],
    "T": [
        Form("({T} & {T2})", "({T} and {T2})"),
        Form("({T} | {T2})", "({T} or {T2})"),
        Form("(~{T})", "(not {T})", lazy=True),  # in a function, ~ on a plain bool would give a number
        Form("ev.all([{T}, {T2}])", "all([{T}, {T2}])"),
        Form("ev.any([{T}, {T2}])", "any([{T}, {T2}])"),
        _where("{T}", "{T2}", "{T3}"),
        *_operators("({T} == {T2})", "({W} % 2 == 0)"),
        *_python("({V} in ({i}, {i2}))", "({i} <= {V} < {w})", "({V} != 0 and {r} / {V} < {c})", "bool({W})"),
    ],
    "N": [
        *_operators("({N} + {n})", "({N} * {n})", "({c} * {P})", "({n} / ({N} + {c}))", "({P} ** 2)"),
        *_operators("(abs({W}) + {c})", "(abs({R}) + {c})", "({R} % {c} + {c2})"),
        *_operators("({n} * {T})", "({P} * {T})", "({P} * ({V} >= {P2}))"),
        *_extremes("{N}", "{n}"),
        _where("{T}", "{n}", "{n2}"),
        _where("{V} > 0", "{n} / {V}", "{c}", lazy=True),
        Form("ev.maximum({P} - {V}, 0)", "max({P} - {V}, 0)"),
        Form("ev.maximum({R}, 0)", "max({R}, 0)"),
        Form("ev.exp(-{P} * abs({V}))", "math.exp(-{P} * abs({V}))"),
        Form("ev.sqrt({N})", "math.sqrt({N})"),
        Form("ev.log({N} + 1)", "math.log({N} + 1)"),
        # A peak that is narrow beside the range of a parameter
        Form("({c} + 9 * ev.exp(-400 * ({P} - {c2}) ** 2))", "({c} + 9 * math.exp(-400 * ({P} - {c2}) ** 2))"),
    ],
    "S": [
        *_operators("({N} / ({N} + {c}))", "({f} * {T})", "(1 - {S})", "({f} * {S})"),
        _where("{T}", "{f}", "{f2}"),
        Form("ev.minimum({N}, 1)", "min({N}, 1)"),
    ],
}

_HOLE = re.compile(r"\{(\w+)\}")


class Formulas:
    """Draws formulas in some variables and parameters, as expressions or as the body of a function of the state `s`.

    `ranges` and `values` give each variable's range and each parameter's value, from which ties are made.
    """

    def __init__(self, leaves, parameters, ranges, values, *, function):
        self.leaves = leaves
        self.parameters = parameters
        self.function = function
        self._ranges = ranges
        self._values = values

    def draw(self, choose, kind, depth):
        if kind in "idcf":
            options = {"i": [0, 1, 2, -1, 3, -2], "d": [1, 2, 3, -2, -3], "c": REALS, "f": FRACTIONS}
            return number(choose.one_of(options[kind]))
        if kind in "wrn":
            if choose.percent(50):
                return self.draw(choose.part("formula"), kind.upper(), depth)
            return self.draw(choose, {"w": "i", "r": "c", "n": "c"}[kind], depth)
        if kind == "V":
            return choose.one_of(self.leaves).text
        if kind == "P":
            return self._parameter(choose)
        if depth <= 0:
            return self._simplest(choose, kind, depth)
        # The simplest condition is a comparison, which has room for formulas of its own.
        way = choose.weighted({"simplest": 12 if kind == "T" else 2, "form": 7, "lookup": 1 + (kind == "W")})
        if way == "simplest":
            return self._simplest(choose, kind, depth)
        if way == "lookup":
            return self._lookup(choose, kind, depth)
        return self.filled(choose, choose.one_of(_forms(kind, self.function)), depth - 1)

    def filled(self, choose, form, depth, *, verbatim=False):
        holes = dict.fromkeys(_HOLE.findall(form.plain))
        texts = {hole: self.draw(choose.part(hole), hole[0], depth) for hole in holes}
        written = form.written
        # The functions of the language also work inside a function of the state, but evaluate all their arguments.
        if self.function and not verbatim and (form.lazy or written is None or not choose.percent(15)):
            written = form.plain
        return Text(
            written.format(**{hole: text.written for hole, text in texts.items()}),
            form.plain.format(**{hole: text.plain for hole, text in texts.items()}),
        )

    def _parameter(self, choose):
        if self.parameters:
            return same(f"s.{choose.one_of(self.parameters)}")
        return fill("abs({})", choose.one_of(self.leaves).text)

    def _simplest(self, choose, kind, depth):
        if kind == "T":
            return self._comparison(choose, depth)
        leaf = choose.one_of(self.leaves)
        if kind == "W":
            return leaf.text
        if self.parameters and choose.percent(50):
            return fill(f"({{}} / {LARGEST_PARAMETER})" if kind == "S" else "{}", self._parameter(choose))
        if kind == "R":
            return fill("({} * {})", number(choose.one_of(INEXACT)), leaf.text)
        above = _shifted(leaf.text, choose.one_of([1, 0]) - leaf.low)
        return fill(f"({{}} / {leaf.high - leaf.low + 1})", above) if kind == "S" else above

    def _comparison(self, choose, depth):
        sign = choose.one_of(COMPARISONS)
        way = choose.weighted({"level": 3, "whole": 3, "real": 2, "tie": 1, "sum": 3})
        if way == "level":
            leaf = choose.one_of(self.leaves)
            sides = leaf.text, number(choose.between(leaf.low, leaf.high))
        elif way == "whole":
            sides = self.draw(choose.part("w"), "w", depth - 1), self.draw(choose.part("W"), "W", depth)
        elif way == "real":
            sides = self.draw(choose.part("R"), "R", depth), self.draw(choose.part("r"), "r", depth - 1)
        else:
            left = self._weighted_sum(choose.part("sum")) if way == "sum" else self.draw(choose.part("R"), "R", depth)
            sides = left, self._tie(choose.part("tie"), left)
        return fill(f"({{}} {sign} {{}})", *sides)

    def _weighted_sum(self, choose):
        terms = []
        for _ in range(choose.between(2, 3)):
            leaf = _shifted(choose.one_of(self.leaves).text, choose.one_of([0, 0, 1, 3]))
            terms.append(fill("{} * {}", number(choose.one_of(INEXACT)), leaf))
        if len(terms) == 3 and choose.percent(50):
            return fill("({} + ({} + {}))", *terms)
        return fill("({})", joined(" + ", terms))

    def _tie(self, choose, formula):
        """What the formula is in some state: to the last bit, or as a person would write it."""
        state = {name: choose.between(*bounds) for name, bounds in self._ranges.items()}
        value = eval(formula.plain, {"math": math, "s": SimpleNamespace(**state, **self._values)})
        return number(value if choose.percent(30) else round(value, 10))

    def _lookup(self, choose, kind, depth):
        leaf = choose.one_of(self.leaves)
        keys = range(leaf.low, leaf.high + 1)
        entry = {"W": "i", "R": "c", "N": "c", "S": "f", "T": "T"}[kind]
        if kind in "WRN" and choose.percent(30):
            entry = kind.lower()
        entries = [self.draw(choose.part(f"entry {k}"), entry, 0) for k in range(len(keys))]
        listed = fill("[{}]", joined(", ", entries))
        index = _shifted(leaf.text, -leaf.low)
        if not self.function:
            return Text(f"ev.lookup({listed.written}, {index.written})", f"{listed.plain}[{index.plain}]")
        way = choose.one_of(["list", "list", "dict", "get", "from the end"])
        if way == "list":
            return fill("{}[{}]", listed, index)
        if way == "from the end":
            return fill("{}[{}]", listed, _shifted(leaf.text, -leaf.high - 1))
        pairs = [fill(f"{key}: {{}}", text) for key, text in zip(keys, entries)]
        if way == "dict":
            return fill("{{{}}}[{}]", joined(", ", pairs), leaf.text)
        return fill("{{{}}}.get({}, {})", joined(", ", pairs[1:]), leaf.text, entries[0])

    def finished(self, text):
        """The whole part of an event or a measure."""
        written = f"lambda s: {text.written}" if self.function else re.sub(r"\bs\.", "", text.written)
        return Text(written, f"lambda s: {text.plain}")


@functools.cache
def _forms(kind, function):
    return [form for form in FORMS[kind] if function or form.written]


def _shifted(text, step):
    if not step:
        return text
    return fill(f"({{}} {'+' if step > 0 else '-'} {abs(step)})", text)
