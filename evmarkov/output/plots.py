"""Draw the records of `pictures.py`. It needs matplotlib, which is optional, so figures and axes are typed `Any`."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from evmarkov.errors import UsageError
from evmarkov.output.digits import setting_text
from evmarkov.output.estimates import Point, measure_names
from evmarkov.output.files import writing
from evmarkov.output.pictures import Curves, Marginals, PartialSums, Picture, Values

FORMATS = (".png", ".pdf", ".svg")

# What still reads well on one page.
MOST_PANELS = 24
_MOST_LEGEND_ENTRIES = 16
_MOST_MARKERS = 24  # on a line
_MOST_BARS = 80
_MOST_HORIZONTAL_LABELS = 4  # along an axis; more are turned upright

_STYLE = {
    "text.parse_math": False,  # names are the user's, and stay text
    "text.usetex": False,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 9,
}


class _LegendEntry(NamedTuple):
    artist: Any
    label: str


@attrs.define
class _Line:
    x: list[Any] = attrs.Factory(list)
    y: list[float] = attrs.Factory(list)
    errors: list[float] = attrs.Factory(list)


def require_matplotlib() -> Any:
    """The module, or an error that says how to install it."""
    try:
        import matplotlib.figure
    except ImportError:
        raise UsageError(
            'Plots need matplotlib. Install it with: pip install matplotlib (or, in a checkout, pip install ".[plot]")'
        ) from None
    return matplotlib


def plot(title: str, picture: Picture, path: str | os.PathLike[str] | None = None) -> Any:
    """The figure, which is also saved if there is a path."""
    matplotlib = require_matplotlib()
    with matplotlib.rc_context(_STYLE):
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        else:
            # Not through pyplot, which would keep the figure alive, and may want a display and the main thread.
            figure = matplotlib.figure.Figure(layout="constrained")
        figure.suptitle(title)
        match picture:
            case Curves():
                _curves(figure, picture)
            case PartialSums():
                _partial_sums(figure, picture)
            case Marginals():
                _marginals(figure, picture)
            case Values():
                _values(figure, picture)
        if path is not None:
            with writing(path, FORMATS) as scratch:
                suffix = os.fspath(path).rpartition(".")[2]
                figure.savefig(scratch, dpi=130, format=suffix.lower())
    return figure


def _panels(figure: Any, count: int) -> list[Any]:
    """So many axes, in a grid that is nearly square."""
    if not 0 < count <= MOST_PANELS:
        raise UsageError(
            f"A picture holds 1 to {MOST_PANELS} panels, but this one needs {count}. Choose with --measure."
        )
    if count <= 3:
        columns = count
    else:
        columns = min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    if count == 1:
        figure.set_size_inches(5.5, 3.8)
    else:
        figure.set_size_inches(3.9 * columns, 3.0 * rows + 0.3)  # the title takes the last bit
    return [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]


def _families(names: Iterable[str]) -> dict[str, list[str]]:
    """The measures that share a panel, such as mean1 and mean2, by its title."""
    by_stem: dict[str, list[str]] = {}
    for name in names:
        stem = name.rstrip("0123456789") or name
        by_stem.setdefault(stem, []).append(name)
    families = {}
    for stem, members in by_stem.items():
        title = members[0] if len(members) == 1 else stem
        families[title] = members
    return families


def _legend(axes: Any, entries: list[_LegendEntry]) -> None:
    if not 1 < len(entries) <= _MOST_LEGEND_ENTRIES:
        return
    artists = [entry.artist for entry in entries]
    labels = [entry.label for entry in entries]
    columns = math.ceil(len(entries) / (_MOST_LEGEND_ENTRIES // 2))
    axes.legend(artists, labels, fontsize=8, ncols=columns)


def _whole_ticks(axes: Any) -> None:
    axes.xaxis.get_major_locator().set_params(integer=True)


def _curves(figure: Any, picture: Curves) -> None:
    """Against the setting with the most values, with a line for each combination of the others."""
    points = picture.points
    abscissa = max(points[0].at, key=lambda setting: len({str(point.at[setting]) for point in points}))
    numeric = all(isinstance(point.at[abscissa], int | float) for point in points)
    families = _families(measure_names(points))
    for axes, (title, names) in zip(_panels(figure, len(families)), families.items()):
        _curves_panel(axes, picture, names, abscissa, numeric=numeric)
        axes.set(xlabel=abscissa, ylabel=title)
        if numeric and all(point.at[abscissa] % 1 == 0 for point in points):
            _whole_ticks(axes)


def _curves_panel(axes: Any, picture: Curves, names: list[str], abscissa: str, *, numeric: bool) -> None:
    entries = []
    error_bars = None
    for name in names:
        simulated = _lines(picture.simulated, name, abscissa, numeric=numeric)
        for others, line in _lines(picture.points, name, abscissa, numeric=numeric).items():
            marker = "o" if len(line.x) <= _MOST_MARKERS else ""
            (artist,) = axes.plot(line.x, line.y, marker=marker, markersize=3)
            entries.append(_LegendEntry(artist, _line_label(name, others, shared=len(names) > 1)))
            if others in simulated:
                sample = simulated[others]
                error_bars = axes.errorbar(sample.x, sample.y, sample.errors, fmt="x", color=artist.get_color())
    if error_bars is not None:
        entries.append(_LegendEntry(error_bars, "simulated, 95 %"))
    _legend(axes, entries)


def _line_label(name: str, others: str, *, shared: bool) -> str:
    """What tells a line from the rest of its panel: its measure, if several share that, and its other settings."""
    parts = []
    if shared:
        parts.append(name)
    if others:
        parts.append(others)
    return ", ".join(parts) or "computed"


def _lines(points: Sequence[Point], name: str, abscissa: str, *, numeric: bool) -> dict[str, _Line]:
    """One measure against one setting, by the text of the other settings."""
    if numeric:
        points = sorted(points, key=lambda point: point.at[abscissa])
    lines: dict[str, _Line] = {}
    for point in points:
        if name not in point.measures:
            continue
        others = [f"{setting}={setting_text(value)}" for setting, value in point.at.items() if setting != abscissa]
        line = lines.setdefault(", ".join(others), _Line())
        x = point.at[abscissa]
        line.x.append(x if numeric else str(x))
        line.y.append(point.measures[name].value)
        line.errors.append(point.measures[name].error)
    return lines


def _partial_sums(figure: Any, picture: PartialSums) -> None:
    for axes, name in zip(_panels(figure, len(picture.sums)), picture.sums):
        truth = picture.truth[name]
        (artist,) = axes.plot(picture.at, truth, color="black", linewidth=2.5, alpha=0.35)
        entries = [_LegendEntry(artist, "true")]
        bottom, top = axes.get_ylim()  # beyond the radius the sums explode, and must not set the scale
        for order, values in picture.sums[name]:
            (artist,) = axes.plot(picture.at, values, "--")
            entries.append(_LegendEntry(artist, f"order {order}"))
        if picture.at[0] <= picture.center <= picture.at[-1]:
            axes.axvline(picture.center, color="black", linewidth=0.6)
        axes.set(xlabel=picture.parameter, ylabel=name)
        if np.isfinite(truth).any():
            margin = 0.15 * (top - bottom)
            axes.set_ylim(bottom - margin, top + margin)
        _legend(axes, entries)


def _marginals(figure: Any, picture: Marginals) -> None:
    for axes, marginal in zip(_panels(figure, len(picture.variables)), picture.variables):
        values = marginal.low + np.arange(len(marginal.probabilities))
        if len(values) <= _MOST_BARS:
            axes.bar(values, marginal.probabilities)
        else:
            axes.fill_between(values, marginal.probabilities, step="mid")
        axes.set(xlabel=marginal.variable, ylabel="probability", axisbelow=True)
        _whole_ticks(axes)


def _values(figure: Any, picture: Values) -> None:
    families = _families(picture.measures)
    for axes, (title, names) in zip(_panels(figure, len(families)), families.items()):
        values = [picture.measures[name].value for name in names]
        errors = [picture.measures[name].error for name in names]
        axes.errorbar(names, values, errors, fmt="o", capsize=3)
        axes.set(xlabel="measure", ylabel=title, xlim=(-0.5, len(names) - 0.5))
        rotation = 90 if len(names) > _MOST_HORIZONTAL_LABELS else 0
        axes.tick_params(axis="x", rotation=rotation)
