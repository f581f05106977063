"""Draw a whole model: the text of a model file, and its twin in plain Python for the oracle."""

import dataclasses
import re

from .events import Event, Events
from .formulas import Form, Leaf, Text, fill, joined, number, same

PARAMETER_VALUES = [1.0, 0.0, 0.5, 2.0, 0.3, 3.0, 1.5]

# Each level of an unbounded queue is at most a third as likely as the one below, so the oracle loses 3**-60 = 2e-29.
_TRUNCATION = 60
_HEADER = "import math\n\nimport numpy as np\n\nimport evmarkov as ev\n\n"
_ARITHMETIC = [
    "{mean} / {flow}",
    "{flow} / {other_flow}",
    "{mean} - 2 * {flow}",
    "{mean} * {other_mean} + 0.1",
    "{mean} ** 2 - {variance}",
    "{factor} * {mean} + {other_mean}",
    "{mean} / (1 + {variance})",
]


@dataclasses.dataclass
class Drawn:
    """A model, and what a question must know of it."""

    source: str
    twin: str
    shape: str
    parts: Events  # draws further formulas in its variables
    ranges: dict[str, tuple[int, int]]
    events: list[str]
    measures: list[str]
    servers: int  # of its queue `n`, or 0 if it has none
    clocked: bool

    @property
    def values(self):
        return self.parts.values

    @property
    def discrete(self):
        return self.parts.discrete

    @property
    def bounded(self):
        return self.shape != "unbounded"


def draw_model(choose):
    return _Draft(choose).finished()


class _Draft:
    def __init__(self, choose):
        self.choose = choose
        self.declarations = []
        self.ranges = {}
        self.events = {}
        self.measures = {}
        self.servers = 0
        shapes = {"free": 30, "box": 20, "fates": 14, "symmetric": 12, "queue": 12, "cycle": 4, "split": 4}
        self.shape = choose.weighted(shapes | {"unbounded": 4})
        values = {}
        for name in "pq":
            own = choose.part(name)
            if own.percent(65):
                values[name] = own.one_of(PARAMETER_VALUES)
        self.parts = Events(
            leaves=[],
            ranges={},
            values=values,
            discrete=choose.percent(15) and self.shape not in ("queue", "unbounded", "symmetric"),
            functions=choose.weighted({0: 5, 30: 3, 100: 2}),
            decades=choose.weighted({0: 17, 4: 1, 12: 2}),
            smooth=choose.percent(25),
            clocks=choose.weighted({0: 13, 1: 6, 2: 1}),
        )
        getattr(self, f"_{self.shape}")(choose.part("shape"))
        self._measure(choose.part("measures"))
        if self.shape != "unbounded" and choose.percent(3):
            self._plant_fault(choose.part("fault"))

    def finished(self):
        time = ', time="discrete"' if self.parts.discrete else ""
        lines = [same(f'model = m = ev.Model("drawn"{time})'), *self.declarations]
        lines += [same(f'{name} = m.parameter("{name}", {value})') for name, value in self.parts.values.items()]
        lines += [fill(f'm.event("{name}", {{}}, {{}}, {{}})', *event) for name, event in self.events.items()]
        for name, measure in self.measures.items():
            lines.append(
                Text(f'm.measure("{name}", {measure.written})', f'm.measure("{name}", lambda ev: {measure.plain})')
            )
        text = joined("\n", lines)
        return Drawn(
            source=_HEADER + text.written + "\n",
            twin=text.plain,
            shape=self.shape,
            parts=self.parts,
            ranges=self.ranges,
            events=list(self.events),
            measures=list(self.measures),
            servers=self.servers,
            clocked="ev.service" in text.plain or "ev.arrivals" in text.plain,
        )

    def _declare(self, name, low, high, initial, *, leaf=True):
        self.declarations.append(same(f'{name} = m.variable("{name}", {low}, {high}, {initial})'))
        self.ranges[name] = self.parts.ranges[name] = (low, high)
        if leaf:
            self.parts.leaves.append(Leaf(same(f"s.{name}"), low, high))

    def _variables(self, choose, most):
        """Up to `most` variables, with at most 36 combinations, so that the oracle takes milliseconds."""
        names = "xyz"[: choose.between(1, most)]
        widest = {1: 7, 2: 4, 3: 2}[len(names) + len(self.ranges)]
        for name in names:
            own = choose.part(name)
            low = own.one_of([0, 0, 0, 1, -1, -3])
            high = low + own.between(1, widest)
            self._declare(name, low, high, own.between(low, high))
        return names

    def _walk(self, choose, names, *, chance, restricted=30):
        """Steps up and down, which keep most chains from being trivial."""
        for name in names:
            for word, step in (("up", 1), ("down", -1)):
                own = choose.part(f"{name} {word}")
                if own.percent(chance):
                    self.events[f"{name} {word}"] = self.parts.step(own, name, step, restricted=restricted)

    def _extras(self, choose, names, count, *, steps_only=False):
        for k in range(1, count + 1):
            own = choose.part(f"e{k}")
            if own.percent(55):
                self.events[f"e{k}"] = self.parts.free(own, names, steps_only=steps_only)

    def _free(self, choose):
        # A slot has a move for each combination of events, so discrete time gets fewer.
        names = self._variables(choose, 2 if self.parts.discrete else 3)
        self._walk(choose, names, chance=80)
        self._extras(choose, names, 2 if self.parts.discrete else 3)

    def _box(self, choose):
        """Steps alone, which mostly reach every combination of values, as box storage requires."""
        self.parts.clocks = 0
        names = self._variables(choose, 2 if self.parts.discrete else 3)
        self._walk(choose, names, chance=99, restricted=10)
        self._extras(choose, names, 1 if self.parts.discrete else 3, steps_only=True)

    def _fates(self, choose):
        """A variable that changes once, and so makes several closed classes. They may absorb, or differ in speed."""
        self._declare("fate", 0, 2, 0)
        names = self._variables(choose, 1)
        for fate in (1, 2):
            own = choose.part(f"fate {fate}")
            update = self.parts.constant_update(own.part("update"), {"fate": str(fate)})
            self.events[f"fate {fate}"] = self.parts.event(own, update, ["s.fate == 0"], restricted=15)
        self.parts.gate = choose.one_of([None, None, same("(s.fate == 0)"), same("(s.fate != 1)")])
        if choose.percent(50) and not self.parts.discrete:
            self.parts.speed = same(f"(1 + {choose.one_of([9, 99])} * (s.fate == 2))")
        self._walk(choose, names, chance=90)
        self._extras(choose, names, 1)
        self.measures["first"] = Text("fate == 1", "ev.mean(lambda s: s.fate == 1)")

    def _symmetric(self, choose):
        """The same events for each of some variables. They are drawn for `me`, which then takes each name in turn."""
        count = choose.between(2, 3)
        low = choose.one_of([0, 0, -1])
        high = low + choose.between(1, 6 - count - (count == 3))
        initial = choose.between(low, high)
        names = [f"x{k}" for k in range(1, count + 1)]
        for name in names:
            self._declare(name, low, high, initial, leaf=False)
        members = [f"s.{name}" for name in names]
        listed = ", ".join(members)
        weight = choose.one_of([0.1, 0.3, 0.7])
        load = " + ".join(f"{weight} * {member}" for member in members)  # symmetric only but for its rounding
        self.parts.ranges["me"] = (low, high)
        self.parts.leaves = [
            Leaf(same("s.me"), low, high),
            Leaf(same(f"({' + '.join(members)})"), count * low, count * high),
            Leaf(Text(f"ev.maximum({listed})", f"max({listed})"), low, high),
        ]
        self.parts.clocks = 0
        self._walk(choose, ["me"], chance=95)
        self._extras(choose, ["me"], 1)
        if choose.percent(30):
            limit = round(weight * choose.between(count * low, count * high), 10)
            self.parts.gate = same(f"({load} {choose.one_of(['<=', '<', '>=', '=='])} {limit})")
            self.events["me loaded"] = self.parts.step(choose.part("loaded"), "me", choose.one_of([1, -1]))
            self.parts.gate = None
        templates = self.events
        self.events = {}
        for name in names:
            for title, event in templates.items():
                self.events[f"{title} {name}".replace("me ", "")] = Event(*(_renamed(part, name) for part in event))
        del self.parts.ranges["me"]
        self.parts.leaves[:1] = [Leaf(same(member), low, high) for member in members]
        if choose.percent(25):
            self._break_symmetry(choose.part("nearly"), names, low)

    def _break_symmetry(self, choose, names, low):
        """An event for each variable, at rates that differ slightly, or only at other values of the parameters."""
        name = choose.one_of([*self.parts.values, None])
        usual = self.parts.values.get(name, 1.0)
        for member in names:
            odd = f"s.{name}" if name else "1.000001"
            rate = odd if member == names[0] else repr(usual)
            self.events[f"reset {member}"] = Event(
                self.parts.constant_update(choose.part(member), {member: str(low)}),
                Text("True", "lambda s: True"),
                self.parts.formulas(choose.part(f"{member} rate")).finished(same(rate)),
            )

    def _queue(self, choose):
        """A queue `n` that only `depart` drains, in an environment that takes no notice of it."""
        room = choose.between(1, 5)
        self.servers = choose.weighted({1: 4, 2: 1})
        self._declare("n", 0, room, 0, leaf=False)
        names = self._variables(choose, 1)
        self._walk(choose, names, chance=95, restricted=10)
        batch = choose.weighted({1: 3, 2: 1})
        if self.servers == 1:
            self.events["depart"] = self.parts.step(choose.part("depart"), "n", -1, restricted=20)
        self.parts.leaves.append(Leaf(same("s.n"), 0, room))
        if self.servers == 1:
            self.events["arrive"] = self.parts.step(choose.part("arrive"), "n", min(batch, room))
        else:
            self._servers(choose.part("servers"), room)

    def _servers(self, choose, room):
        """Two servers. The number at work is a formula in the queue, or a variable that follows it."""
        arrive = {"n": "s.n + 1"}
        depart = {"n": "s.n - 1"}
        working = choose.one_of(["(1 + (s.n > 1))", "s.busy"])
        if working == "s.busy":
            self._declare("busy", 0, 2, 0, leaf=False)
            arrive["busy"] = "1 + (s.n > 0)"
            depart["busy"] = "(s.n > 1) + (s.n > 2)"
        update = self.parts.constant_update(choose.part("arrive update"), arrive)
        self.events["arrive"] = self.parts.event(choose.part("arrive"), update, [f"s.n < {room}"], restricted=20)
        self.events["depart"] = Event(
            self.parts.constant_update(choose.part("depart"), depart),
            self.parts.condition(choose.part("condition"), ["s.n > 0"], 0),
            self.parts.formulas(choose).finished(same(f"{choose.one_of([1.0, 0.3, 2.5])} * {working}")),
        )

    def _cycle(self, choose):
        """A periodic chain."""
        low = choose.one_of([0, -3])
        size = choose.between(2, 9)
        self._declare("x", low, low + size - 1, low)
        turn = choose.one_of([1, -1])
        for k in range(size if not self.parts.discrete else 0):
            own = choose.part(f"turn {k}")
            update = self.parts.constant_update(own.part("update"), {"x": str(low + (k + turn) % size)})
            self.events[f"turn {k}"] = self.parts.event(own, update, [f"s.x == {low + k}"], restricted=0)
        if self.parts.discrete:
            update = self.parts.constant_update(choose.part("turn"), {"x": f"(s.x + {turn - low}) % {size} + {low}"})
            self.events["turn"] = Event(update, Text("True", "lambda s: True"), Text("1", "lambda s: 1"))

    def _split(self, choose):
        """A nearly decomposable chain, with a fast event that changes nothing."""
        self._declare("side", 0, 1, 0)
        names = self._variables(choose, 1 if self.parts.discrete else 2)
        self._walk(choose, names, chance=99, restricted=0)
        for word, step in (("out", 1), ("back", -1)):
            self.parts.speed = same(f"1e-{choose.between(5, 16)}")
            self.events[word] = self.parts.step(choose.part(word), "side", step)
        if not self.parts.discrete:
            self.events["idle"] = Event(*(Text(part, f"lambda s: {part}") for part in ("{}", "True", "10**6")))

    def _unbounded(self, choose):
        """A queue that is served at least three times as fast as it fills, whatever its environment does."""
        self.declarations.append(Text('n = m.variable("n", 0, math.inf)', f'm.variable("n", 0, {_TRUNCATION}, 0)'))
        self.ranges["n"] = self.parts.ranges["n"] = (0, 3)  # of starts and ties
        self._declare("x", 0, choose.between(1, 2), 0)
        self.parts.leaves.append(Leaf(Text("ev.minimum(s.n, 3)", "min(s.n, 3)"), 0, 3))
        self.parts.decades = self.parts.clocks = 0
        self._walk(choose, "x", chance=95)
        rates = {"arrive": "{S}", "depart": choose.one_of(["3 + {n}", "3 * s.n", "3 + {c} * s.n"])}
        conditions = {
            "arrive": Text("True", f"lambda s: s.n < {_TRUNCATION}"),
            "depart": Text("n > 0", "lambda s: s.n > 0"),
        }
        for name, value in (("arrive", "s.n + 1"), ("depart", "s.n - 1")):
            own = choose.part(name)
            formulas = self.parts.formulas(own)
            rate = formulas.filled(own.part("rate"), Form(rates[name], rates[name]), 1)
            update = self.parts.constant_update(own.part("update"), {"n": value})
            self.events[name] = Event(update, conditions[name], formulas.finished(rate))
        self.measures["length"] = Text("n", "ev.mean(lambda s: s.n)")
        self.measures["spread"] = Text("ev.variance(n)", "ev.variance(lambda s: s.n)")

    def _measure(self, choose):
        for k in range(1, 5):
            own = choose.part(f"m{k}")
            if k == 1 or own.percent(60):
                self.measures[f"m{k}"] = self._one_measure(own)

    def _one_measure(self, choose):
        way = choose.weighted({"plain": 10, "variance": 2, "std": 1, "flow": 3, "arithmetic": 3, "huge": 1})
        if way == "plain":
            formula = self.parts.formula(choose.part("formula"), choose.one_of("WRRT"))
            return Text(formula.written, f"ev.mean({formula.plain})")
        if way == "huge":  # a product beyond 32 bits
            formulas = self.parts.formulas(choose)
            template = "({V} + 70_000) * ({V2} - 90_000)"
            product = formulas.filled(choose.part("formula"), Form(template, template), 0)
            return fill("ev.mean({})", formulas.finished(product))
        template = choose.one_of(_ARITHMETIC) if way == "arithmetic" else f"{{{way}}}"
        holes = {hole: self._statistic(choose.part(hole), hole) for hole in re.findall(r"\{(\w+)\}", template)}
        return fill(re.sub(r"\{\w+\}", "{}", template), *holes.values())

    def _statistic(self, choose, hole):
        kind = hole.removeprefix("other_")
        if kind == "factor":
            return same(choose.one_of([*self.parts.values, "0.3"]))
        if kind == "flow" and self.events:
            return same(f'ev.throughput("{choose.one_of(list(self.events))}")')
        if kind == "flow":
            return number(1)
        return fill(f"ev.{kind}({{}})", self.parts.formula(choose.part("formula"), choose.one_of("WR"), 1))

    def _plant_fault(self, choose):
        """A part that has no meaning in some states, which may or may not be reachable."""
        name = choose.one_of(list(self.ranges))
        low, high = self.ranges[name]
        gap = f"(s.{name} - {choose.between(low, high)})".replace("- -", "+ ")
        parts = {"update": "{}", "condition": "True", "rate": "0.5"}
        place, text = choose.one_of(
            [
                ("update", f'{{"{name}": s.{name} + 1}}'),
                ("update", f'{{"{name}": (s.{name} + {low}) / 2}}'),
                ("update", f"ev.choice([(0.5, {{}}), (0.5 * ({gap} != 0), {{}})])"),
                ("condition", f"1 / {gap} > 0"),
                ("condition", f"3 % {gap} == 0"),
                ("rate", f"0.1 * abs({gap}) - 0.05"),
                ("rate", f"1 / abs({gap})"),
                ("measure", f"1 // {gap}"),
                ("measure", f"{gap} ** -1"),
            ]
        )
        formulas = self.parts.formulas(choose)
        if place == "measure":
            self.measures["faulty"] = fill("ev.mean({})", formulas.finished(same(text)))
        else:
            self.events["faulty"] = Event(*(formulas.finished(same(part)) for part in (parts | {place: text}).values()))


def _renamed(text, name):
    return Text(*(re.sub(r"\bme\b", name, side) for side in text))
