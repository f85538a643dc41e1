"""The history of a solve: forces against time, or the course of Newton's method."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from cutfem_vp.errors import InputError
from cutfem_vp.results.plot.picture import Picture, dress, literal
from cutfem_vp.results.plot.slices import caption
from cutfem_vp.results.result import Result

type Graph = tuple[str, list[str]]
"""A label, and the columns of the history that it shows."""

_MAX_CURVES = 8


def graphs(result: Result) -> list[Graph]:
    """What there is to draw of a result's history."""
    keys = list(dict.fromkeys(key for row in result.history for key in row))
    found: list[Graph] = [
        (key.replace("_", " "), [key]) for key in ("residual", "drag_coefficient") if key in keys
    ]
    axes = "xyz"[: result.case.dimension]
    for axis in axes if "time" in keys else "":
        forces = [f"{name}.force_{axis}" for name in result.bodies]
        if forces := [key for key in forces if key in keys][:_MAX_CURVES]:
            found.append((f"force along {axis}", forces))
    others = [key for key in keys if key not in ("time", "step") and "." not in key]
    return found or [(key.replace("_", " "), [key]) for key in others[:3]]


def history(result: Result, *others: Result) -> Picture:
    """With `others`, such as the same case on another solver, drawn over it."""
    shown = graphs(result)
    if not shown:
        raise InputError("history", "this result has none to draw")
    results = [result, *(other for other in others if other.history)]
    in_time = all("time" in each.history[0] for each in results)
    picture = Picture.of_size(8, 0.9 + 2.1 * len(shown))
    grid = picture.subplots(len(shown), sharex=True, squeeze=False).ravel()
    for axes, (label, keys) in zip(grid, shown, strict=True):
        for each, dashes in zip(results, ("-", "--", ":", "-.") * len(results), strict=False):
            for key in keys:
                names = [each.solver] * bool(others) + [key.rpartition(".")[0]] * (len(keys) > 1)
                _draw(axes, each, key, in_time, linestyle=dashes, label=literal(", ".join(names)))
        if label == "residual":
            axes.set_yscale("log", nonpositive="mask")
        else:
            _skip_the_start(axes)
        dress(axes, "time" if in_time else "step", label)
        axes.label_outer()
    if not in_time:
        grid[-1].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    picture.suptitle(literal(result.case.name) if others else caption(result))
    return picture


def _draw(axes: Axes, result: Result, key: str, in_time: bool, **style: str) -> None:
    rows = result.history
    across = [row["time"] for row in rows] if in_time else np.arange(1, len(rows) + 1)
    values = np.array([row.get(key, np.nan) for row in rows], dtype=float)
    if np.isfinite(values).any():
        axes.plot(across, values, marker="." if len(rows) < 80 else "", **style)  # type: ignore[arg-type]


def _skip_the_start(axes: Axes) -> None:
    """An impulsive start gives a spike that would flatten the rest of the curve."""
    curves = [np.asarray(line.get_ydata(), dtype=float) for line in axes.lines]
    later = np.concatenate([np.zeros(0), *(curve[len(curve) // 20 :] for curve in curves)])
    later = later[np.isfinite(later)]
    bottom, top = axes.get_ylim()
    if len(later) and 0 < 10 * (span := np.ptp(later)) < top - bottom:
        axes.set_ylim(later.min() - span / 2, later.max() + span / 2)
