"""The export to PRISM's language, as Storm reads it."""

import importlib.util
import re

from ..verdicts import Answer, Case
from .matrices import exporting, rates_by_state
from .settings import definition, require, scratch_file

_ROUNDING = 1e-12  # of a rate in another library's arithmetic, with exp written as a power


def prism(drawn, oracle, choose):
    """Storm's rates must be the oracle's, and its rewards must have the right long-run means."""
    require(importlib.util.find_spec("stormpy") and drawn.bounded and not drawn.clocked)
    rewards = [name for name in drawn.measures if _is_reward(definition(drawn, name))]
    limit = {oracle.chain.states[number][0]: float(p) for number, p in oracle.chain.limit.items()}

    def expect(oracle):
        rates = {
            (source, target): rate for (source, target), rate in rates_by_state(oracle).items() if source != target
        }
        exits = {values: sum(row.values()) for (values, _), row in zip(oracle.chain.states, oracle.chain.rates)}
        measures = oracle.measures()
        return rates | exits | {name: measures[name] for name in rewards}

    def read(write):
        with scratch_file() as path:
            write(path)
            built = _built(path)
        valuations = built.state_valuations
        columns = {variable.name: valuations.get_values_states(variable) for variable in valuations.get_all_variables()}
        # Storm takes a variable that nothing changes for a constant.
        constants = {name: [value] * built.nr_states for name, value in oracle.model.initial.items()}
        states = list(zip(*(constants | columns).values()))
        rates = {}
        for k, source in enumerate(states):
            row = {
                states[entry.column]: entry.value for entry in built.transition_matrix.get_row(k) if entry.column != k
            }
            rates |= {(source, target): rate for target, rate in row.items()}
            rates[source] = sum(row.values())
        found = {key: Answer(rate, _ROUNDING * rate) for key, rate in rates.items()}
        for name in rewards:
            values = _reward(built.reward_models, name)
            found[name] = Answer(sum(limit.get(state, 0) * value for state, value in zip(states, values)))
        return found

    return Case(exporting("prism"), expect, read)


def _is_reward(line):
    return re.search(r"lambda ev: ev\.(mean|throughput)\(", line) and line.count("ev.") == 1


def _reward(structures, name):
    """One that can be negative is exported as two."""
    if name in structures:
        return structures[name].state_rewards
    gains, losses = (structures[f"{name}_{sign}"].state_rewards for sign in ("plus", "minus"))
    return [gain - loss for gain, loss in zip(gains, losses)]


def _built(path):
    import stormpy

    stormpy.developer.set_log_level(stormpy.developer.LogLevel.FATAL)  # it prints a warning for every CTMC
    options = stormpy.BuilderOptions()
    options.set_build_state_valuations(True)
    options.set_build_all_reward_models(True)
    return stormpy.build_model(stormpy.parse_prism_program(path, prism_compatibility=True), options=options)
