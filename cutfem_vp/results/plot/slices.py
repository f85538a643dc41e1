"""A result on the pixels of a plane, and the ways to draw on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.measures.probing import into_box, layout_of, probe, shared
from cutfem_vp.results.measures.yielding import (
    YIELDED,
    bingham_number,
    delta_of,
    states,
)
from cutfem_vp.results.plot.picture import literal
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import SHORT, Status
from cutfem_vp.results.summary import si_units, with_unit
from cutfem_vp.results.tables import error_bar

SOLID_COLOR = "#22252a"


def caption(result: Result, *details: str) -> str:
    case = result.case
    bingham, scales = bingham_number(case), case.reported_scales
    reynolds = case.fluid.density * scales.speed * scales.length / scales.viscosity
    words = [
        case.name,
        "mechanism at the onset" if result.is_limit else f"Bi {bingham:.5g}" if bingham else "",
        f"Re {reynolds:.4g}" if reynolds and not result.is_limit else "",
        "" if result.time is None else f"t = {result.time:.4g}" + " s" * bool(case.units),
        *(f"{name} held" for name, body in result.bodies.items() if body.held),
        *details,
        "at rest" if result.at_rest else "",
        f"{result.solver} solver",
        error_bar(result.error_estimate) or f"n = {case.scales.length / result.spacing:.3g}",
        SHORT if result.status is Status.SHORT else "" if result.converged else "NOT CONVERGED",
    ]
    return literal(", ".join(filter(None, words)))


def given_window(given: Sequence[float]) -> Array:
    if len(given) != 4 or not all(0 < given[i + 1] - given[i] < np.inf for i in (0, 2)):
        raise InputError("window", "should be left,right,bottom,top, each pair increasing")
    return np.reshape(np.array(given, dtype=float), (2, 2)).T


def frame(result: Result, plane: Plane, given: Sequence[float] | None) -> Array:
    """The window that was given, or one around the fluid that has yielded."""
    if given is not None:
        return given_window(given)
    case, window = result.case, plane.window(result.case)
    whole, length = window, case.flow_scales.length
    is_open = any(body.gas and body.fluid_inside for body in case.bodies)
    while case.bodies and not is_open:  # in a very large box, it takes more than one look
        coordinates, points = (
            each.reshape(-1, each.shape[-1]) for each in plane.pixels(window, 120)
        )
        yielded = coordinates[shared(result, points, states(min(delta_of(result), 0))) == YIELDED]
        pixel = np.ptp(window, axis=0).max() / 120
        if not len(yielded):
            if pixel < length / 4 or case.bodies[0].fluid_inside:
                break
            yielded = np.clip((case.bodies[0].center[None] - plane.origin) @ plane.basis.T, *whole)
        extent = np.ptp(yielded, axis=0)
        margin = np.maximum(0.05 * extent.max() + pixel, (2.5 * length - extent) / 2)
        window = np.clip([yielded.min(axis=0) - margin, yielded.max(axis=0) + margin], *whole)
        if np.ptp(window, axis=0).max() > 20 * pixel:
            break
    return window


def cell_edges(result: Result, view: Slice, pixels: int) -> Array:
    """Where the plane passes from one leaf to another: the ends of lines, with NaN between them."""
    layout, (coordinates, points) = layout_of(result), view.plane.pixels(view.window, pixels)
    rows, half = points.reshape(-1, points.shape[-1]), (coordinates[1, 1] - coordinates[0, 0]) / 2
    names = layout.tree.locate(layout.fold(rows))
    for mirror in layout.mirrors:
        names = 2 * names + (rows[:, mirror.axis] < mirror.position - 1e-6 * half.min())
    ends = []
    for places, cells, corner in (
        (coordinates, names.reshape(points.shape[:2]), half * (-1, 1)),
        (coordinates.swapaxes(0, 1), names.reshape(points.shape[:2]).T, half * (1, -1)),
    ):
        # Each run of pixels that differ from those in the next row makes one line.
        turns = np.diff((cells[1:] != cells[:-1]).astype(np.int8), axis=1, prepend=0, append=0)
        (row, first), (_, beyond) = np.nonzero(turns > 0), np.nonzero(turns < 0)
        start, stop = places[row, first] + corner, places[row, beyond - 1] + half
        ends.append(np.stack([start, stop, np.nan * stop], axis=1).reshape(-1, 2))
    return np.vstack(ends)


@dataclass(frozen=True, eq=False)
class Slice:
    """The fields in the pixels of a window, and the ways to draw them."""

    plane: Plane
    window: Array
    coordinates: Array
    fields: Fields
    distance: Array
    """To the nearest wall or free surface."""
    of_solids: Array
    units: dict[str, str]

    @classmethod
    def through(cls, result: Result, plane: Plane, window: Array, pixels: int) -> Slice:
        case = result.case
        coordinates, points = plane.pixels(window, pixels)
        rows = points.reshape(-1, case.dimension)
        # A pixel's depth of fluid under each wall leaves no seam beside it.
        flat = probe(result, rows, depth=1.5 * (window[1] - window[0]).max() / pixels)
        distance = case.distance(rows).reshape(points.shape[:-1])
        overflowed = ~(np.abs(flat.velocity_gradient).max(axis=(1, 2)) < 1e100)
        for values in flat.velocity, flat.velocity_gradient, flat.pressure:
            values[overflowed] = np.nan
        if not (into_box(case, rows)[1] & (distance.ravel() > 0)).any():
            raise InputError("window", "shows no fluid; move it, or choose another plane")
        fields = flat.reshaped(points.shape[:-1])
        solids = [wall.distance(points) for wall in case.walls if not wall.body.gas]
        of_solids = np.min([np.full_like(distance, np.ptp(window)), *solids], axis=0)
        return cls(plane, window, coordinates, fields, distance, of_solids, si_units(case))

    def label(self, words: str, quantity: str) -> str:
        return with_unit(words, quantity, self.units)

    @property
    def aspect(self) -> float:
        """Height over width, as drawn: a very long window is squeezed."""
        width, height = self.window[1] - self.window[0]
        return float(np.clip(height / width, 0.15, 1 / 0.15))

    def outline(self, axes: Axes, delta: float, **style: Any) -> bool:
        """Draw the yield surface, and say whether there is one."""
        deviation = self.fields.yield_deviation
        if not ((deviation < delta).any() and (deviation > delta).any()):
            return False
        axes.contour(*self.coordinates.T, deviation.T, [delta], linewidths=1, **style)
        return True

    def walls(self, axes: Axes) -> None:
        """Solids are dark. A gas is blank, and its surface is a line."""
        rimmed = np.pad(self.coordinates, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
        has_gas = ((self.distance < 0) & (self.of_solids > 0)).any()
        for distance, color in [(self.distance, "white")] * int(has_gas) + [
            (self.of_solids, SOLID_COLOR)
        ]:
            if distance.min() < 0:
                grid = *rimmed.T, np.pad(distance, 1, "edge").T
                style: dict[str, Any] = {"zorder": 1.5, "antialiased": True}
                axes.contourf(*grid, [2 * distance.min(), 0], colors=color, **style)
                if has_gas:
                    axes.contour(*grid, [0], colors=SOLID_COLOR, linewidths=1, **style)

    def image(self, axes: Axes, values: Array, **style: Any) -> Any:
        return axes.imshow(
            values, origin="lower", extent=tuple(self.window.T.ravel()), aspect="auto", **style
        )

    def paint(
        self, axes: Axes, title: str, values: Array, extend: str = "neither", **style: Any
    ) -> Any:
        image = self.image(axes, values, **style)
        self.dress(axes, title)
        thickness = 0.045 * float(np.clip(self.aspect, 0.4, 3))
        bar = axes.inset_axes((1 + thickness / 2, 0, thickness, 1))
        return axes.figure.colorbar(image, cax=bar, extend=extend)

    def dress(self, axes: Axes, title: str) -> None:
        """Draw the walls, and frame and label the window."""
        self.walls(axes)
        axes.set_box_aspect(self.aspect)
        across, upward = (self.label(words, "length") for words in self.plane.labels)
        axes.set(title=title, xlabel=across, ylabel=upward)
        axes.set(xlim=self.window[:, 0], ylim=self.window[:, 1])
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.ticklabel_format(scilimits=(-2, 4))
