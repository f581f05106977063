"""Pictures of results. Needs matplotlib."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from evmarkov.errors import UsageError
from evmarkov.output.digits import setting_text
from evmarkov.output.estimates import Point
from evmarkov.output.files import writing
from evmarkov.output.pictures import Curves, Marginals, PartialSums, Picture, Values

FORMATS = (".png", ".pdf", ".svg")

MOST_PANELS = 24
_STYLE = {"text.parse_math": False, "text.usetex": False, "axes.grid": True, "grid.alpha": 0.3, "font.size": 9}


def require_matplotlib() -> Any:
    try:
        import matplotlib.figure
    except ImportError:
        raise UsageError(
            'Plots need matplotlib. Install it with: pip install matplotlib (or, in a checkout, pip install ".[plot]")'
        ) from None
    return matplotlib


def plot(title: str, picture: Picture, path: str | os.PathLike[str] | None = None) -> Any:
    matplotlib = require_matplotlib()
    with matplotlib.rc_context(_STYLE):
        if path is None:
            from matplotlib import pyplot
        figure = (pyplot.figure if path is None else matplotlib.figure.Figure)(layout="constrained")
        figure.suptitle(title)
        match picture:
            case Curves():
                _curves(figure, picture.points, picture.simulated)
            case PartialSums():
                _partial_sums(figure, picture)
            case Marginals():
                _marginals(figure, picture)
            case Values():
                _values(figure, picture)
        if path is not None:
            with writing(path, FORMATS) as scratch:
                figure.savefig(scratch, dpi=130, format=os.fspath(path).rpartition(".")[2].lower())
    return figure


def _panels(figure: Any, count: int) -> list[Any]:
    if not 0 < count <= MOST_PANELS:
        raise UsageError(
            f"A picture holds 1 to {MOST_PANELS} panels, but this one needs {count}. Choose with --measure."
        )
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    figure.set_size_inches((5.5, 3.8) if count == 1 else (3.9 * columns, 3.0 * rows + 0.3))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _families(names: Iterable[str]) -> dict[str, list[str]]:
    """mean1, mean2, ... share a panel."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(name.rstrip("0123456789") or name, []).append(name)
    return {members[0] if len(members) == 1 else stem: members for stem, members in families.items()}


def _legend(axes: Any, entries: list[tuple[Any, str]]) -> None:
    if 1 < len(entries) <= 16:
        axes.legend(*zip(*entries), fontsize=8, ncols=1 + (len(entries) > 8))


def _curves(figure: Any, points: Sequence[Point], overlay: Sequence[Point]) -> None:
    """Against the setting with the most values, with a line for each combination of the others."""
    across = max(points[0].at, key=lambda name: len({str(point.at[name]) for point in points}))
    numeric = all(isinstance(point.at[across], int | float) for point in points)

    def lines(among: Sequence[Point], name: str) -> dict[str, Any]:
        found: dict[str, list[Any]] = {}
        for p in sorted(among, key=lambda p: p.at[across]) if numeric else among:
            if name in p.measures:
                label = ", ".join(f"{s}={setting_text(v)}" for s, v in p.at.items() if s != across)
                e = p.measures[name]
                found.setdefault(label, []).append((p.at[across] if numeric else str(p.at[across]), e.value, e.error))
        return {label: list(zip(*rows)) for label, rows in found.items()}

    families = _families(dict.fromkeys(name for point in points for name in point.measures))
    for axes, (title, names) in zip(_panels(figure, len(families)), families.items()):
        entries, marks = [], []
        for name in names:
            simulated = lines(overlay, name)
            for label, (x, y, _) in lines(points, name).items():
                (line,) = axes.plot(x, y, marker="o" if len(x) < 25 else "", markersize=3)
                entries.append((line, ", ".join(filter(None, [name * (len(names) > 1), label])) or "computed"))
                if label in simulated:
                    marks = [(axes.errorbar(*simulated[label], fmt="x", color=line.get_color()), "simulated, 95 %")]
        axes.set(xlabel=across, ylabel=title)
        if numeric and all(point.at[across] % 1 == 0 for point in points):
            axes.xaxis.get_major_locator().set_params(integer=True)
        _legend(axes, entries + marks)


def _partial_sums(figure: Any, series: PartialSums) -> None:
    name, x, truth = series.parameter, series.at, series.truth
    for axes, measure in zip(_panels(figure, len(series.sums)), series.sums):
        entries = [(axes.plot(x, truth[measure], color="black", linewidth=2.5, alpha=0.35)[0], "true")]
        limits = axes.get_ylim()
        for order, values in series.sums[measure]:
            entries.append((axes.plot(x, values, "--")[0], f"order {order}"))
        if x[0] <= series.center <= x[-1]:
            axes.axvline(series.center, color="black", linewidth=0.6)
        margin = 0.15 * (limits[1] - limits[0])
        axes.set(xlabel=name, ylabel=measure)
        if np.isfinite(truth[measure]).any():
            axes.set_ylim(limits[0] - margin, limits[1] + margin)
        _legend(axes, entries)


def _marginals(figure: Any, picture: Marginals) -> None:
    for axes, marginal in zip(_panels(figure, len(picture.variables)), picture.variables):
        shares = marginal.probabilities
        values = marginal.low + np.arange(len(shares))
        if len(shares) <= 80:
            axes.bar(values, shares)
        else:
            axes.fill_between(values, shares, step="mid")
        axes.set(xlabel=marginal.variable, ylabel="probability", axisbelow=True)
        axes.xaxis.get_major_locator().set_params(integer=True)


def _values(figure: Any, picture: Values) -> None:
    families = _families(picture.measures)
    for axes, (title, names) in zip(_panels(figure, len(families)), families.items()):
        estimates = [picture.measures[name] for name in names]
        axes.errorbar(names, [e.value for e in estimates], [e.error for e in estimates], fmt="o", capsize=3)
        axes.set(xlabel="measure", ylabel=title, xlim=(-0.5, len(names) - 0.5))
        axes.tick_params(axis="x", rotation=90 * (len(names) > 4))
