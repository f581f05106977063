"""A drawn unbounded model, and its model file."""

import math
from typing import Any, NamedTuple

STABLE = "stable"
UNSTABLE = "unstable"  # null recurrent, or certain to escape
TWO_FATES = "two fates"  # it may escape, or end at 0


class Drawn(NamedTuple):
    oracle: Any
    fate: str
    questions: tuple  # the first is always asked
    facts: dict | None = None  # closed forms that the family knows

    @property
    def discrete(self):
        return getattr(self.oracle, "discrete", False)

    @property
    def lattice(self):
        return getattr(self.oracle, "lattice", self.oracle)

    @property
    def source(self):
        time = ', time="discrete"' if self.discrete else ""
        lines = ["import math", "import evmarkov as ev", f'model = m = ev.Model("drawn"{time})']
        for name, high in self.lattice.highs.items():
            bound = "math.inf" if high == math.inf else high
            lines.append(f'{name} = m.variable("{name}", 0, {bound}, initial={self.lattice.start.get(name, 0)})')
        for event in self.lattice.events:
            update = ", ".join(f"{name}: {value}" for name, value in event.update.items())
            lines.append(f'm.event("{event.name}", {{{update}}}, {event.condition}, {event.rate})')
        return "\n".join(lines) + "\n"


def short(number):
    """To four digits, so that a model is easy to read."""
    return float(f"{number:.4g}")
