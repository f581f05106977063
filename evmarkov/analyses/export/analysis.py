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
    """Write a model for another tool.

    model: a `Model` or a `Chain`.
    path: the file, which appears whole or not at all.
    format: one of these.
        "prism" is the variables and events, and each mean or throughput as a reward structure of its name.
        "mtx" is the generator in Matrix Market form, with one comment line for each state.
        "npz" is the generator as `scipy.sparse.load_npz` reads it, with the arrays `states` and `variables`.

    >>> import scipy.sparse
    >>> import evmarkov as ev
    >>> m = ev.Model("machine")
    >>> up = m.variable("up", 0, 1)
    >>> _ = m.event("repair", {up: 1}, up == 0, m.parameter("mu", 3))
    >>> _ = m.event("fail", {up: 0}, up == 1, 1)
    >>> ev.export(m, "machine.npz", format="npz")
    >>> scipy.sparse.load_npz("machine.npz").toarray().tolist()
    [[-3.0, 3.0], [1.0, -1.0]]
    """
    if format not in FORMATS:
        raise unknown_name("format", format, FORMATS)
    with writing(path) as scratch:
        inputs = Inputs(model)
        if format == "prism":
            scratch.write_text(as_prism(inputs.table_with_events()), encoding="ascii")
            return
        chain = facade_of(inputs.compile())
        if format == "npz":
            write_npz(scratch, chain.generator(), chain.states, chain.variables)
        else:
            write_matrix_market(scratch, chain.generator(), chain.states, chain.variables)
