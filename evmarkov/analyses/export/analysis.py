"""Hand a model to other tools."""

from __future__ import annotations

import os

from evmarkov.analyses.shared.chain import Chain, facade_of
from evmarkov.analyses.shared.inputs import Inputs
from evmarkov.errors import unknown_name
from evmarkov.formats.matrices import write_matrix_market, write_npz
from evmarkov.formats.prism.writer import as_prism
from evmarkov.language.model import Model
from evmarkov.output.files import writing

FORMATS = ("prism", "mtx", "npz")


def export(model: Model | Chain, path: str | os.PathLike[str], /, *, format: str) -> None:
    """Write a model in another tool's format.

    "prism": the variables and events, and each mean or throughput as a reward structure of its name.
    "mtx": the generator in Matrix Market form, with one comment line for each state.
    "npz": the generator as `scipy.sparse.load_npz` reads it, and the arrays `states` and `variables`.
    """
    if format not in FORMATS:
        raise unknown_name("format", format, FORMATS)
    with writing(path) as scratch:
        inputs = Inputs(model)
        if format == "prism":
            scratch.write_text(as_prism(inputs.table_with_events()), encoding="ascii")
            return
        chain = facade_of(inputs.compile())
        write = write_npz if format == "npz" else write_matrix_market
        write(scratch, chain.generator(), chain.states, chain.variables)
