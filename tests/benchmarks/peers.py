"""The tools that evmarkov is measured against."""

import tempfile
from pathlib import Path

from harness import timed

from evmarkov.compiler.lowering import lower
from evmarkov.formats.prism.writer import as_prism


def storm(text, query):
    """Seconds to build and check a PRISM model in Storm's fastest setting, and the answer."""
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "model.prism").write_text(text)
        program = stormpy.parse_prism_program(Path(folder) / "model.prism", prism_compatibility=True)
    properties = stormpy.parse_properties(query, program)
    environment = stormpy.Environment()
    environment.solver().force_soundness = False

    def work():
        model = stormpy.build_model(program, properties)
        result = stormpy.model_checking(model, properties[0], only_initial_states=True, environment=environment)
        return result.get_value(model.initial_states[0])

    return timed(work, 2)


def prism_text(model, measure):
    return as_prism(lower(model.with_measures([measure])))
