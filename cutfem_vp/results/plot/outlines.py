"""A case's geometry and its ports, before any solve."""

import numpy as np
from matplotlib.axes import Axes

from cutfem_vp.arrays import AXES, Array, lattice, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.openings import describe, flat_patches
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.results.plot.picture import Picture, literal

_POINTS = {2: 250_000, 3: 500_000}
_COLORS = {"outflow": "C3", "flow-rate": "C2", "velocity": "C1"}


def geometry(case: Case) -> Picture:
    """The fluid, with each port's name. In 3D it is seen through, along each axis.

    A case without ports shows the flat patches that could be ports, each with a point for `at`.
    """
    widths = case.upper - case.lower
    cell = (widths.prod() / _POINTS[case.dimension]) ** (1 / case.dimension)
    lines = [
        np.linspace(low, high, 2 * max(int((high - low) / cell), 4) + 1)[1::2]
        for low, high in zip(case.lower, case.upper, strict=True)
    ]
    wetness = (0.5 + case.distance(lattice(*lines)) / cell).clip(0, 1)
    wetness = wetness.reshape([len(line) for line in lines[::-1]]).T
    marks = [
        (p.patch, f"{p.name}: {p.condition.type}", _COLORS[p.condition.type]) for p in case.openings
    ]
    marks = marks or [(patch, describe(patch), "0.3") for patch in flat_patches(case)]
    views = [[0, 1], [0, 2], [1, 2]][: 2 * case.dimension - 3]
    picture = Picture.of_size(2 + 4 * len(views), 5)
    for axes, view in zip(np.ravel(picture.subplots(1, len(views))), views, strict=True):
        depth = wetness.sum(axis=3 - sum(view)) if case.dimension == 3 else wetness
        extent = np.array([case.lower, case.upper]).T[view].ravel()
        shades = {"cmap": "Blues", "vmin": 0, "vmax": 2 * depth.max() ** 0.5}
        axes.imshow(depth.T**0.5, origin="lower", extent=tuple(extent), **shades)
        unit = " (m)" if case.units else ""
        axes.set(xlabel=AXES[view[0]] + unit, ylabel=AXES[view[1]] + unit)
        for number, (patch, label, color) in enumerate(marks):
            _mark(axes, view, patch, label, color, number)
    picture.suptitle(literal(case.name))
    return picture


def _mark(axes: Axes, view: list[int], patch: Patch, label: str, color: str, number: int) -> None:
    rim = patch.rim if len(patch.normal) == 3 else patch.rim[None, :, 0]
    ends: Array = patch.plane.points(rim)[..., view]
    pieces = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    axes.plot(*pieces.T, color=color, linewidth=2, clip_on=False)
    way = patch.normal[view]
    if norm(way) < 0.5:  # those seen end on may hide each other
        way = np.array([np.cos(1 + 2.4 * number), np.sin(1 + 2.4 * number)])
    way = way + 0.6 * (number % 3 - 1) * way[::-1] * [-1, 1]
    axes.annotate(
        literal(label),
        tuple(patch.middle[view]),
        tuple((22 + 14 * (number % 3)) * way / norm(way)),
        textcoords="offset points",
        ha="center",
        va="center",
        color=color,
        fontsize="small",
        bbox={"color": "white", "alpha": 0.85, "pad": 1},
        arrowprops={"arrowstyle": "-", "color": color},
    )
