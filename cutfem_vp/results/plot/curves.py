"""The history of a solve: forces against time, or the course of Newton's method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.analysis.equipment import rotors
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.results.plot.picture import Picture, dress, given_axes, literal
from cutfem_vp.results.plot.slices import caption
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import si_units, with_unit

type Graph = tuple[str, list[str]]
"""A label, and the columns of the history that it shows."""

_MAX_CURVES = 8
_ROUND_OFF = 1e-9
_TELLING = (
    "residual",
    "error_estimate",
    "drag_coefficient",
    "flow_rate",
    "kinetic_energy",
    "yielded_fraction",
)


def graphs(result: Result) -> list[Graph]:
    """What there is to draw of a result's history."""
    if not result.history:
        return []
    keys = list(dict.fromkeys(key for row in result.history for key in row))

    def column(key: str) -> Array:
        return np.nan_to_num([row.get(key, np.nan) for row in result.history], posinf=0, neginf=0)

    found: list[Graph] = [(key.replace("_", " "), [key]) for key in _TELLING if key in keys]
    if result.has_paths:
        found = [graph for graph in found if not _is_flat(column(graph[1][0]))]
    found += [(key.removeprefix("outputs."), [key]) for key in keys if key.startswith("outputs.")]
    turned = [wall.body.name for wall in rotors(result.case)]
    # A free body's load is given, and its motion is the answer.
    free = [b.name for b in result.case.bodies if b.moves_freely]
    spun = [b.name for b in result.case.bodies if b.spins_freely]
    for kind, names in (
        ("velocity along", free),
        ("angular_velocity about", spun),
        ("force along", [name for name in result.bodies if name not in free]),
        ("torque about", [name for name in turned if name not in spun]),
    ):
        columns = {axis: [f"{name}.{kind.split()[0]}_{axis}" for name in names] for axis in AXES}
        sizes = {key: np.abs(column(key)).max() for row in columns.values() for key in row}
        for axis, row in columns.items() if "time" in keys else ():
            if shown := [key for key in row if sizes[key] > _ROUND_OFF * max(sizes.values())]:
                found.append((f"{kind.replace('_', ' ')} {axis}", shown[:_MAX_CURVES]))
    others = [key for key in keys if key not in ("time", "step") and "." not in key]
    varying = [key for key in others if not _is_flat(column(key))]
    return found or [(key.replace("_", " "), [key]) for key in varying[:3] or others[:1]]


def _is_flat(values: Array) -> bool:
    return bool(np.ptp(values) <= _ROUND_OFF * np.abs(values).max())


def history(
    result: Result, *others: Result, show: str | Sequence[str] | None = None, ax: Any = None
) -> Picture:
    """With `others`, such as the same case on another solver, drawn over it.

    `show` names columns of the history, or outputs. With `ax`, your own axes get a graph each.
    """
    own = None if ax is None else given_axes(ax)
    shown = graphs(result)[: len(own) if own else None] if show is None else _named(result, show)
    if not shown:
        raise InputError("history", "this result has none to draw")
    if own and len(own) != len(shown):
        raise InputError("ax", f"has {len(own)} axes for {len(shown)} graphs; give one for each")
    results = [result, *(other for other in others if other.history)]
    in_time = all("time" in each.history[0] for each in results)
    picture: Any = own[0].figure if own else Picture.of_size(8, 0.9 + 2.1 * len(shown))
    grid = own or picture.subplots(len(shown), sharex=True, squeeze=False).ravel()
    for axes, (label, keys) in zip(grid, shown, strict=True):
        for each, dashes in zip(results, ("-", "--", ":", "-.") * len(results), strict=False):
            for key in keys:
                names = [each.solver] * bool(others) + [key.rpartition(".")[0]] * (len(keys) > 1)
                _draw(axes, each, key, in_time, linestyle=dashes, label=literal(", ".join(names)))
        values = np.concatenate([[], *(np.ravel(line.get_ydata()) for line in axes.lines)])
        values = values[np.isfinite(values)]
        if len(values) and _is_flat(values):
            axes.set_ylim(values[0] + np.array([-0.1, 0.1]) * (abs(values[0]) or 1.0))
        elif label in ("residual", "error estimate") and (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        else:
            _skip_the_start(axes)
        across, units = "time" if in_time else "step", si_units(result.case)
        dress(axes, with_unit(across, across, units), with_unit(label, keys[0], units))
        if not own:
            axes.label_outer()
    if not in_time:
        grid[-1].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    if not own:
        picture.suptitle(literal(result.case.name) if others else caption(result))
    return picture


def _named(result: Result, show: str | Sequence[str]) -> list[Graph]:
    keys = {key.removeprefix("outputs."): key for row in result.history for key in row}
    names = [show] if isinstance(show, str) else show
    for name in (name for name in names if name not in (*keys, *keys.values())):
        raise InputError("show", f"'{name}' is not in the history; {suggest(name, keys)}")
    return [(name, [keys.get(name, name)]) for name in names]


def _draw(axes: Axes, result: Result, key: str, in_time: bool, **style: str) -> None:
    rows = result.history
    across = [row["time"] for row in rows] if in_time else np.arange(1, len(rows) + 1)
    values = np.array([row.get(key, np.nan) for row in rows], dtype=float)
    known = np.isfinite(values)  # an estimate comes only with each pass
    if known.any():
        marker = "." if known.sum() < 80 else ""
        axes.plot(np.array(across)[known], values[known], marker=marker, **style)  # type: ignore[arg-type]


def _skip_the_start(axes: Axes) -> None:
    """An impulsive start gives a spike that would flatten the rest of the curve."""
    curves = [np.asarray(line.get_ydata(), dtype=float) for line in axes.lines]
    later = np.concatenate([np.zeros(0), *(curve[len(curve) // 20 :] for curve in curves)])
    later = later[np.isfinite(later)]
    bottom, top = axes.get_ylim()
    if len(later) and not _is_flat(later) and 10 * (span := np.ptp(later)) < top - bottom:
        axes.set_ylim(later.min() - span / 2, later.max() + span / 2)
