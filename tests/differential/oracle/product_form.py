"""An open Jackson network: in the long run its queues are independent birth-death chains."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .lattice import LONG, Event, Lattice, evaluate

_ROUNDS = 200  # of the traffic equations: at least a quarter of the customers leave within two stations
_LEVELS = 600  # at a load of 0.85, less than 1e-40 lies beyond
_ROUNDING = 2.0**-53


class Network(NamedTuple):
    arrivals: tuple  # from outside, at each station
    routing: tuple  # for each station, the chance of going on to each
    services: tuple  # the rate of one server
    servers: tuple
    speeds: dict | None = None  # for some stations by name, a factor of that rate as a formula in their own queue
    noise: int | None = None

    def but(self, **changes):
        return self._replace(**changes)

    @property
    def names(self):
        return "xyz"[: len(self.arrivals)]

    @property
    def lattice(self):
        events = []
        for name, arrival, row, service, servers in zip(self.names, *self[:4]):
            if arrival:
                events.append(Event(f"enter_{name}", {name: f"{name} + 1"}, "True", repr(arrival)))
            busy = {1: "", math.inf: f" * {name}"}.get(servers, f" * ev.minimum({name}, {servers})")
            if name in (self.speeds or {}):
                busy += f" * {self.speeds[name]}"
            routes = {f"{name}_to_{to}": (chance, {to: f"{to} + 1"}) for to, chance in zip(self.names, row)}
            routes[f"leave_{name}"] = (1 - sum(row), {})
            for label, (chance, joined) in routes.items():
                if chance:
                    update = {name: f"{name} - 1", **joined}
                    events.append(Event(label, update, f"{name} > 0", f"{service * chance!r}{busy}"))
        return Lattice(dict.fromkeys(self.names, math.inf), {self.names[0]: 0}, tuple(events), noise=self.noise)

    def flows(self):
        """Through each station, if all keep up."""
        flows = np.zeros(len(self.arrivals), LONG)
        for _ in range(_ROUNDS):
            flows = self.arrivals + flows @ np.array(self.routing, LONG)
        return flows

    def marginals(self):
        offered = self.flows() / self.services
        if self.noise is not None:
            offered += offered * _ROUNDING * np.random.default_rng(self.noise).uniform(-1, 1, len(offered))
        found = []
        lengths = np.arange(1.0, _LEVELS)
        for name, work, servers in zip(self.names, offered, self.servers):
            speeds = evaluate((self.speeds or {}).get(name, "1"), **{name: lengths})
            weights = np.cumprod([1, *(work / np.minimum(lengths, servers) / speeds)])
            found.append(weights / weights.sum())
        return found

    def total(self):
        """The distribution of the number in the whole network."""
        return functools.reduce(np.convolve, self.marginals())[:_LEVELS]

    def at_time(self, time, measures, stop="False"):
        return self.lattice.at_time(time, measures, stop)
