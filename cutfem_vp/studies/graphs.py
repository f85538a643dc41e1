"""The studies' pictures: drag curves, convergence plots and differences between solvers."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cutfem_vp.arrays import norm
from cutfem_vp.results.measures.yielding import delta_of
from cutfem_vp.results.plot.picture import Picture, dress, literal
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.plot.slices import Slice, frame
from cutfem_vp.results.result import Result
from cutfem_vp.results.tables import cell
from cutfem_vp.studies.drag_fit import DragFit
from cutfem_vp.studies.extrapolation import Estimate

type Numbers = Sequence[float]


def drag_curve(series: Mapping[str, tuple[Numbers, Numbers]], fit: DragFit | None) -> Picture:
    """Drag coefficients against Bingham numbers, a curve a series. Bi = 0 is off the log scale."""
    picture = Picture.of_size(10, 4)
    whole, ratio = picture.subplots(1, 2)
    for (label, pairs), marker in zip(series.items(), cycle("ox+s^"), strict=False):
        bingham, drag = np.array(pairs, dtype=float)[:, np.greater(pairs[0], 0)]
        style: dict[str, Any] = {"label": literal(label), "fillstyle": "none", "zorder": 3}
        whole.loglog(bingham, drag, marker, **style)
        ratio.loglog(bingham, drag / bingham, marker, **style)
    if fit:
        bingham = np.geomspace(*fit.bingham_range, 100)
        law = f"{fit.plastic_limit:#.4g} + {fit.factor:.4g} Bi$^{{-{fit.exponent:.3f}}}$"
        whole.plot(bingham, fit(bingham), color="0.3", linewidth=1, label="fit")
        ratio.plot(bingham, fit(bingham) / bingham, color="0.3", linewidth=1, label=f"fit: {law}")
        ratio.axhline(fit.plastic_limit, color="0.3", linestyle=":", label="plastic limit")
    if np.divide(*ratio.get_ylim()) > 0.1:
        ratio.set_yscale("linear")
    dress(whole, "Bingham number, Bi", "drag coefficient")
    dress(ratio, "Bingham number, Bi", "drag coefficient / Bi")
    return picture


def against(key: str, values: Sequence[Any], columns: Mapping[str, Numbers]) -> Picture:
    """A graph of each column. Values that are not numbers, such as models, are spaced evenly."""
    across = min(len(columns), 2)
    down = -(-len(columns) // across)
    picture = Picture.of_size(5 * across + (across == 1), 3.6 * down)
    numeric = all(isinstance(value, int | float | np.number) for value in values)
    places = np.array(values, dtype=float) if numeric else np.arange(len(values))
    order = np.argsort(places)
    for index, (label, column) in enumerate(columns.items(), start=1):
        axes = picture.add_subplot(down, across, index)
        axes.plot(places[order], np.array(column)[order], "o-" if numeric else "o")
        if numeric:
            axes.set(xscale=_scale(places), yscale=_scale(column))
        else:
            axes.set_xticks(places, [literal(cell(value)) for value in values])
        dress(axes, key, label)
    return picture


def bars(charts: Mapping[str, Mapping[str, float]]) -> Picture:
    """A chart for each answer, of its percents per percent of each key."""
    heights = [len(chart) + 2.5 for chart in charts.values()]
    picture = Picture.of_size(7, 0.3 * sum(heights) + 0.3)
    panels = picture.subplots(len(charts), squeeze=False, height_ratios=heights).ravel()
    for axes, (answer, chart) in zip(panels, charts.items(), strict=True):
        sizes, places = list(chart.values()), -np.arange(len(chart))
        dress(axes, f"percent of {answer}, per percent", "")
        axes.barh(places, sizes, color=["C0" if size > 0 else "C1" for size in sizes])
        axes.set_yticks(places, [literal(key) for key in chart])
        axes.axvline(0, color="0.3", linewidth=0.8)
    return picture


def measured(across: str, places: Any, curves: Mapping[str, Sequence[Any]]) -> Picture:
    """Each answer's measured and fitted values, over the misses."""
    picture = Picture.of_size(1 + 5 * len(curves), 5)
    panels = picture.subplots(2, len(curves), squeeze=False, sharex=True, height_ratios=(3, 1))
    order = np.argsort(places)
    for (top, bottom), (label, (data, fitted)) in zip(panels.T, curves.items(), strict=True):
        is_curve = len(set(zip(places, fitted.round(12), strict=True))) <= len(set(places))
        top.plot(places, data, "o", fillstyle="none", label="measured")
        top.plot(places[order], fitted[order], ".-" if is_curve else "x", label="fitted")
        top.set(xscale=_scale(places), yscale=_scale(data))
        bottom.plot(places, 100 * (fitted / np.where(data == 0, np.nan, data) - 1), "o")
        bottom.axhline(0, color="0.3", linewidth=0.8)
        dress(top, "", label)
        dress(bottom, across, "miss (%)")
    return picture


def _scale(values: Any) -> str:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return "log" if low > 0 and high > 30 * low else "linear"


def convergence(
    resolutions: Numbers,
    errors: Mapping[str, Numbers],
    main: tuple[str, Numbers, Estimate] | None = None,
) -> Picture:
    """The main quantity with its error bar, and how the errors or else its changes fall."""
    picture = Picture.of_size(10 if main else 6, 4)
    *first, last = picture.subplots(1, 2 if main else 1, squeeze=False).ravel()
    n, label = np.array(resolutions), "error / speed"
    if main:
        name, values, estimate = main
        low, high = estimate.value - estimate.error, estimate.value + estimate.error
        first[0].plot(n, values, "o-", label="computed")
        first[0].axhline(estimate.value, color="C1", label="best estimate")
        first[0].axhspan(low, high, color="C1", alpha=0.18, linewidth=0, label="error bar")
        _resolution_axis(first[0], n, name)
        if not errors:
            changes = np.abs(np.diff(values)) / (abs(estimate.value) or 1.0)
            n, errors, label = n[1:], {name: changes.tolist()}, "relative change from the last grid"
    for name, column in errors.items():
        last.plot(n, np.where(np.array(column) > 0, column, np.nan), "o-", label=literal(name))
    if (start := max(column[0] for column in errors.values())) > 0:
        last.plot(n, 1.5 * start * (n / n[0]) ** -2.0, ":", color="0.4", label="second order")
        last.set_yscale("log")
    _resolution_axis(last, n, label)
    return picture


def _resolution_axis(axes: Axes, resolutions: Any, label: str) -> None:
    axes.set_xscale("log")
    axes.set_xticks(resolutions, [f"{n:.3g}" for n in resolutions])
    axes.set_xticks([], minor=True)
    dress(axes, "cells per reference length, n", label)


def difference(result: Result, reference: Result) -> Picture:
    """The difference in velocity on a plane, and each one's yield surface."""
    case = reference.case
    plane = Plane.of(case, None, None)
    window = frame(reference, plane, None)
    ours, theirs = (Slice.through(each, plane, window, 320) for each in (result, reference))
    width, height = window[1] - window[0]
    picture = Picture.of_size(8, 1.3 + float(np.clip(6.4 * height / width, 1.2, 5.5)))
    axes = picture.subplots()
    gap = norm(ours.fields.velocity - theirs.fields.velocity) / case.scales.speed
    top = float(np.nanmax(gap[ours.distance > 0])) or 1.0
    ours.paint(
        axes, "Difference in velocity / reference speed", gap, cmap="Purples", vmin=0, vmax=top
    )
    keys = []
    styles: list[Any] = [("C1", "-"), ("k", "--")]
    for view, each, (color, dashes) in zip(
        (ours, theirs), (result, reference), styles, strict=True
    ):
        if view.outline(axes, delta_of(reference), colors=color, linestyles=dashes):
            label = literal(f"yield surface, {each.solver}")
            keys.append(Line2D([], [], color=color, linestyle=dashes, linewidth=1, label=label))
    if keys:
        picture.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return picture
