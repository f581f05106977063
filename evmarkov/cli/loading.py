"""The model that FILE, --set and --measure describe."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from evmarkov.cli.options import DECIMAL_COMMA, assignments, comma_advice
from evmarkov.errors import UsageError, unknown_name
from evmarkov.formats.model_files import load_with
from evmarkov.language.expressions import Expression
from evmarkov.language.model import Model, record_step
from evmarkov.language.parsing import parse_expression, split_assignment

_FORMULA = re.compile(r"[=<>()+*/]")  # text that is no known name is a formula if it has one of these, or else a typo
_ASSIGNMENT = re.compile(r"[^=<>!]=(?!=)")  # an = that is no part of a comparison


def load_model(file: str, settings: Sequence[str], measures: Sequence[str], swept: Mapping[str, Any]) -> Model:
    """`swept` has a value for each name that the command varies, in case `build` needs it."""
    values = assignments(settings, "--set")
    for name in values:
        if name in swept:
            raise UsageError(f"{name} is in both --set and --over. Give it once.")
    try:
        model = load_with(file, values, swept)
    except UsageError as error:
        for setting in settings:
            name, text = split_assignment(setting, "--set")
            if DECIMAL_COMMA.fullmatch(text) and str(error).startswith(f"{name} "):
                raise UsageError(f"{error} {comma_advice(f'{name}={text}')}") from None
        raise
    if not measures:
        return model
    return _with_measures(model, measures)


def _with_measures(model: Model, texts: Sequence[str]) -> Model:
    """The model with only the measures of --measure. A sweep that builds it again repeats the choice."""
    known = model.measures
    chosen: dict[str, Expression] = {}
    for text in texts:
        if text in known:
            chosen[text] = known[text]
            continue
        if not _FORMULA.search(text):
            raise unknown_name("measure", text, known)
        if not _ASSIGNMENT.search(text):
            raise UsageError(f'A new measure needs a name, as in --measure "p={text}".')
        name, formula = split_assignment(text, "--measure")
        chosen[name] = parse_expression(formula, model)
    return record_step(model.with_measures(chosen), model, lambda rebuilt: _with_measures(rebuilt, texts))
