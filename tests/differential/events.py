"""Draw the parts of events: updates with the guards that keep them in range, conditions, rates and clocks."""

import dataclasses
from typing import NamedTuple

from .formulas import FRACTIONS, LARGEST_PARAMETER, REALS, Form, Formulas, Leaf, Text, fill, joined, number, same

# A rate may be any formula in a function that NumPy wraps.
_NUMPY = [Form("np.where({T}, {n}, {n2})", "({n} if {T} else {n2})"), Form("np.minimum({N}, {c})", "min({N}, {c})")]
_SHARES = [f"s.{{0}} / {LARGEST_PARAMETER}", "s.{0} / (1 + s.{0})", f"(1 - s.{{0}} / {LARGEST_PARAMETER})"]
_FACTORS = ["s.{0}", "s.{0}", "(s.{0} + 0.5)", "s.{0} ** 2", "1 / (1 + s.{0})", *_SHARES]


class Event(NamedTuple):
    update: Text
    condition: Text
    rate: Text


@dataclasses.dataclass
class Events:
    """Draws the events of one model. The fields are that model's habits."""

    leaves: list[Leaf]
    ranges: dict[str, tuple[int, int]]
    values: dict[str, float]
    discrete: bool
    functions: int  # the percentage of parts that are functions of the state
    decades: int  # over which the rates are spread
    clocks: int  # how many more it may have
    smooth: bool  # the parameters appear only in analytic factors, so that the measures have power series
    gate: Text | None = None  # a condition of all events
    speed: Text | None = None  # a factor in all rates

    def formulas(self, choose, *, parameters=True):
        names = list(self.values) if parameters and not self.smooth else []
        return Formulas(self.leaves, names, self.ranges, self.values, function=choose.percent(self.functions))

    def formula(self, choose, kind, depth=2):
        formulas = self.formulas(choose)
        return formulas.finished(formulas.draw(choose.part("formula"), kind, depth))

    def step(self, choose, name, step, *, restricted=30):
        """An event that adds `step` to one variable."""
        update = self.constant_update(choose.part("update"), {name: f"s.{name} + {step}".replace("+ -", "- ")})
        return self.event(choose, update, self._room(name, step), restricted=restricted)

    def constant_update(self, choose, values):
        formulas = self.formulas(choose, parameters=False)
        return formulas.finished(self.as_dict(formulas, {name: same(value) for name, value in values.items()}))

    def free(self, choose, names, *, steps_only):
        """An event that does anything to these variables."""
        formulas = self.formulas(choose, parameters=False)
        guards = []
        updates = []
        for k in range(choose.weighted({1: 6, 2: 3, 3: 1})):
            updates.append(self._update(choose.part(f"outcome {k}"), formulas, names, guards, steps_only))
        if len(updates) == 1:
            update = updates[0]
        else:
            shares = self._shares(choose.part("shares"), formulas.function, len(updates))
            update = fill("ev.choice([{}])", joined(", ", [fill("({}, {})", *pair) for pair in zip(shares, updates)]))
        return self.event(choose, formulas.finished(update), guards, restricted=60)

    def event(self, choose, update, guards, *, restricted):
        clocked = choose.percent(35) and self.clocks > 0
        self.clocks -= clocked
        condition = self.condition(choose.part("condition"), guards, restricted, parameters=not clocked)
        if clocked:
            return Event(update, condition, self._clock(choose.part("clock")))
        return Event(update, condition, self.rate(choose.part("rate")))

    def condition(self, choose, guards, restricted, *, parameters=True):
        """The guards hold no parameter, so the event stays in range in states that only other values reach."""
        formulas = self.formulas(choose, parameters=parameters)
        parts = [same(f"({guard})") for guard in dict.fromkeys(guards)]
        if self.gate:
            parts.append(self.gate)
        if choose.percent(restricted):
            parts.append(formulas.draw(choose.part("formula"), "T", choose.between(1, 2)))
        if not parts:
            return Text("True", "lambda s: True")
        plain = joined(" and ", parts)
        return formulas.finished(plain if formulas.function else Text(joined(" & ", parts).written, plain.plain))

    def rate(self, choose):
        formulas = self.formulas(choose)
        if not choose.percent(65):
            rate = number(choose.one_of(FRACTIONS if self.discrete else REALS))
        elif self.discrete:
            rate = formulas.draw(choose.part("formula"), "S", choose.between(0, 2))
        elif formulas.function and choose.percent(5):
            form = choose.one_of(_NUMPY)
            rate = formulas.filled(choose.part("formula"), form, 0, verbatim=True)
        else:
            rate = formulas.draw(choose.part("formula"), "N", choose.between(0, 2))
        if self.smooth and self.values and choose.percent(50):
            factor = choose.one_of(_SHARES if self.discrete else _FACTORS).format(choose.one_of(list(self.values)))
            rate = fill("{} * {}", same(factor), rate)
        if self.decades:
            exponent = choose.below(self.decades + 1) - (self.decades if self.discrete else self.decades // 2)
            rate = fill(f"1e{exponent} * {{}}", rate)
        if self.speed:
            rate = fill("{} * {}", self.speed, rate)
        return formulas.finished(rate)

    @staticmethod
    def as_dict(formulas, values):
        pairs = []
        for name, value in values.items():
            key = Text(f'"{name}"' if formulas.function else name, f'"{name}"')
            pairs.append(fill("{}: {}", key, value))
        return fill("{{{}}}", joined(", ", pairs))

    def _room(self, name, step):
        low, high = self.ranges[name]
        if step > 0:
            return [f"s.{name} < {high}" if step == 1 else f"s.{name} + {step} <= {high}"]
        return [f"s.{name} > {low}" if step == -1 else f"s.{name} - {-step} >= {low}"]

    def _update(self, choose, formulas, names, guards, steps_only):
        values = {}
        for name in names:
            own = choose.part(name)
            if not own.percent(60):
                continue
            low, high = self.ranges[name]
            way = "step" if steps_only else own.weighted({"step": 4, "reset": 2, "clamp": 2, "wrap": 2})
            if way == "step":
                step = own.one_of([1, -1, 1, -1, 2, -2])
                values[name] = same(f"s.{name} + {step}".replace("+ -", "- "))
                guards += self._room(name, step)
            elif way == "reset":
                values[name] = number(own.between(low, high))
            elif way == "clamp":
                form = Form(f"ev.minimum(ev.maximum({{W}}, {low}), {high})", f"min(max({{W}}, {low}), {high})")
                values[name] = formulas.filled(own.part("formula"), form, 2)
            else:
                template = f"{{W}} % {high - low + 1} + {low}"
                values[name] = formulas.filled(own.part("formula"), Form(template, template), 2)
        return self.as_dict(formulas, values)

    def _shares(self, choose, function, count):
        if count == 3:
            return [number(share) for share in choose.one_of([(0.5, 0.25, 0.25), (0.1, 0.2, 0.7), (0.3, 0, 0.7)])]
        formulas = self.formulas(choose)
        formulas.function = function  # as the rest of the update
        share = formulas.draw(choose.part("formula"), choose.one_of("fS"), 1)
        return [share, fill("1 - {}", share)]

    def _clock(self, choose):
        def positive():
            if self.values and choose.percent(30):
                return f"({choose.one_of(list(self.values))} + 0.5)"
            return choose.one_of([*REALS, 10, 0.05])

        share = choose.one_of(FRACTIONS)
        if self.values and choose.percent(30):
            share = f"{choose.one_of(list(self.values))} / {LARGEST_PARAMETER}"
        a, b, c = positive(), positive(), positive()
        processes = []
        if self.discrete:
            short = choose.between(1, 2)
            distributions = [f"ev.slots({{{short + 1}: 1.0}})", f"ev.slots({{{short}: {share}, 3: 1 - {share}}})"]
        else:
            distributions = [
                f"ev.erlang({choose.one_of([2, 3, 1])}, {a})",
                f"ev.hyperexponential([{share}, 1 - {share}], [{a}, {b}])",
                f"ev.phase_type([{share}, 1 - {share}], [[-{a} - {b}, {a}], [{c}, -{c} - 1]])",
                f"ev.two_moment({a}, {choose.one_of([0.5, 0.4, 0.8, 1, 2, 4.5])})",
            ]
            processes = [
                f"ev.mmpp([{a}, {choose.one_of([0, 2.5])}], [[-{b}, {b}], [{c}, -{c}]])",
                f"ev.markov_arrivals([[-{a} - {b}, {a}], [0, -{c} - 1]], [[0, {b}], [{c}, 1]])",
            ]
        way = choose.one_of(["restart", "resume", "arrivals"])
        if way == "arrivals":
            return same(f"ev.arrivals({choose.one_of(distributions + processes)})")
        return same(f'ev.service({choose.one_of(distributions)}, interrupted="{way}")')
