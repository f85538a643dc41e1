"""The paper's four panels: velocity, strain rate, stress deviation and topology on a plane."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.measures.probing import probe, shared
from cutfem_vp.results.measures.yielding import (
    UNYIELDED,
    YIELDED,
    bingham_number,
    choose_delta,
    states,
)
from cutfem_vp.results.plot.picture import Picture, literal
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.result import Result

SOLID_COLOR, PLUG_COLOR = "#22252a", "#b9bcc2"

# Darkest on both sides of zero, so that the eye finds the yield limit and whatever comes near it.
_BROKEN_AT_ZERO = ListedColormap(
    np.vstack(
        [
            colormaps["Oranges"](np.linspace(0.15, 0.7, 128)),
            colormaps["Blues"](np.linspace(1.0, 0.15, 128)),
        ]
    )
)


def panels(
    result: Result,
    *,
    normal: str | Sequence[float] | None = None,
    through: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    delta: float | None = None,
    deviation: float | None = None,
    pixels: int = 420,
) -> Picture:
    """`window` is (left, right, bottom, top); by default it frames the yielded fluid.

    The stress deviation is coloured over +-`deviation`. A fluid without a yield stress shows its
    pressure there instead.
    """
    if deviation is not None and not 0 < deviation < np.inf:
        raise InputError("deviation", f"should be positive, such as 0.01, not {deviation}")
    plane, delta = Plane.of(result.case, normal, through), choose_delta(result.case, delta)
    view = Slice.through(result, plane, frame(result, plane, window), pixels)
    width, height = view.window[1] - view.window[0]
    if width > 2.5 * height:
        shape, size = (4, 1), (10.0, 4 * (8.3 * max(height / width, 0.15) + 0.5) + 0.7)
    elif height > 2.5 * width:
        shape, size = (1, 4), (4 * (5 * max(width / height, 0.15) + 1.3) + 0.6, 6.2)
    else:
        side = 3.9 / max(1.0, 0.85 * height / width)
        shape, size = (2, 2), (2 * side + 2.9, 2 * side * height / width + 1.5)
    picture = Picture.of_size(*size)
    grid = picture.subplots(*shape, sharex=True, sharey=True, squeeze=False).ravel()
    view.velocity(grid[0], result.case.stream)
    view.strain_rate(grid[1])
    if result.case.fluid.yield_limit:
        view.stress_deviation(grid[2], deviation)
    else:
        view.pressure(grid[2])
    view.topology(grid[3], delta)
    for axes in grid:
        axes.label_outer()
        if shape == (1, 4):
            axes.set_title(textwrap.fill(axes.get_title(), 20), fontsize="medium")
    picture.suptitle(caption(result, plane.name))
    return picture


def caption(result: Result, *details: str) -> str:
    case = result.case
    bingham = bingham_number(case)
    words = [
        case.name,
        f"Bi {bingham:.5g}" if bingham else "",
        "" if result.time is None else f"t = {result.time:.4g}",
        *(f"{name} held" for name, body in result.bodies.items() if body.held),
        *details,
        f"{result.solver} solver, n = {case.scales.length / result.spacing:.3g}",
        "" if result.converged else "NOT CONVERGED",
    ]
    return literal(", ".join(filter(None, words)))


def frame(result: Result, plane: Plane, given: Sequence[float] | None) -> Array:
    """The window that was given, or one around the fluid that has yielded."""
    if given is not None:
        if len(given) != 4 or not all(0 < given[i + 1] - given[i] < np.inf for i in (0, 2)):
            raise InputError("window", "should be left,right,bottom,top, each pair increasing")
        return np.reshape(np.array(given, dtype=float), (2, 2)).T
    whole = plane.window(result.case)
    coordinates, points = (each.reshape(-1, each.shape[-1]) for each in plane.pixels(whole, 120))
    yielded = coordinates[shared(result, points, states(0.0)) == YIELDED]
    if not len(yielded) or not result.case.bodies:
        return whole
    extent = np.ptp(yielded, axis=0)
    margin = 0.05 * extent.max() + (whole[1] - whole[0]).max() / 120
    margin = np.maximum(margin, (2.5 * result.case.scales.length - extent) / 2)
    return np.clip([yielded.min(axis=0) - margin, yielded.max(axis=0) + margin], *whole)


@dataclass(frozen=True, eq=False)
class Slice:
    """The fields in the pixels of a window, and the ways to draw them."""

    plane: Plane
    window: Array
    coordinates: Array
    fields: Fields
    distance: Array

    @classmethod
    def through(cls, result: Result, plane: Plane, window: Array, pixels: int) -> Slice:
        case = result.case
        coordinates, points = plane.pixels(window, pixels)
        rows = points.reshape(-1, case.dimension)
        # A pixel's depth of fluid under each wall leaves no seam beside it.
        flat = probe(result, rows, depth=1.5 * (window[1] - window[0]).max() / pixels)
        distance = case.distance(rows).reshape(points.shape[:-1])
        if not (flat.in_fluid & (distance.ravel() > 0)).any():
            raise InputError("window", "shows no fluid; move it, or choose another plane")
        return cls(plane, window, coordinates, flat.reshaped(points.shape[:-1]), distance)

    def velocity(self, axes: Axes, stream: Array | None) -> None:
        moving = stream is not None and stream.any()
        velocity = self.fields.velocity - (stream if moving else 0.0)
        title = "Speed relative to the stream" if moving else "Speed"
        speeds = norm(velocity)[self.distance > 0]
        top = float(np.nanquantile(speeds, 0.999)) or 1.0  # a sharp corner may overshoot
        extend = "max" if np.nanmax(speeds) > 1.05 * top else "neither"
        self.paint(axes, title, norm(velocity), extend, cmap="YlGnBu", vmin=0, vmax=top)
        widths = self.window[1] - self.window[0]
        across, up = np.maximum(np.round(22 * widths / widths.max()), 6).astype(int)
        rows, columns = (
            ((np.arange(count) + 0.5) * size / count).astype(int)
            for count, size in zip((up, across), self.distance.shape, strict=True)
        )
        chosen = np.ix_(rows, columns)
        arrows = velocity[chosen] @ self.plane.basis.T
        shown = (self.distance[chosen] > 0) & (norm(arrows) > 0.02 * top)
        if shown.any():
            axes.quiver(
                *self.coordinates[chosen][shown].T,
                *arrows[shown].T,
                color=np.where(norm(velocity[chosen])[shown] > 0.6 * top, "white", "0.15").tolist(),
                pivot="middle",
                units="inches",
                width=0.012,
                scale=norm(arrows[shown]).max() / 0.26,
            )

    def strain_rate(self, axes: Axes) -> None:
        rate = self.fields.strain_rate
        top = float(np.nanmax(rate)) or 1.0
        # The scale starts where the regularized fluid reaches its yield stress.
        creeping = rate[self.fields.yield_deviation < 0]
        bottom = float(np.clip(creeping.max(initial=0.0) or 1e-3 * top, 1e-6 * top, 1e-2 * top))
        values = np.maximum(rate, bottom / 2)
        self.paint(axes, "Strain rate", values, "min", cmap="viridis", norm=LogNorm(bottom, top))

    def stress_deviation(self, axes: Axes, limit: float | None) -> None:
        values = self.fields.yield_deviation
        if limit is None:
            above = values[values > 0]
            limit = float(f"{np.quantile(above, 0.85):.0e}") if len(above) else 1.0
            limit = min(limit, 1.0)
        title = "Stress / yield stress \N{MINUS SIGN} 1"
        bar = self.paint(axes, title, values, "both", cmap=_BROKEN_AT_ZERO, vmin=-limit, vmax=limit)
        bar.set_ticks(limit * np.linspace(-1, 1, 5))

    def pressure(self, axes: Axes) -> None:
        low, high = np.nanquantile(self.fields.pressure, [0.005, 0.995])
        self.paint(axes, "Pressure", self.fields.pressure, "both", vmin=low, vmax=high)

    def topology(self, axes: Axes, delta: float) -> None:
        plugs = states(delta)(self.fields) == UNYIELDED
        title = (
            "Flow topology"
            + f" (grey: unyielded, \N{GREEK SMALL LETTER DELTA} = {delta:.2g})" * bool(plugs.any())
        )
        bar = self.paint(axes, title, self.fields.topology, cmap="Spectral_r", vmin=-1, vmax=1)
        bar.set_ticks([-1, 0, 1], labels=["rotation", "shear", "extension"])
        self._image(axes, np.where(plugs, 1.0, np.nan), cmap=ListedColormap([PLUG_COLOR]))

    def outline(self, axes: Axes, delta: float, **style: Any) -> bool:
        """Draw the yield surface, and say whether there is one."""
        deviation = self.fields.yield_deviation
        if not ((deviation < delta).any() and (deviation > delta).any()):
            return False
        axes.contour(*self.coordinates.T, deviation.T, [delta], linewidths=1, **style)
        return True

    def walls(self, axes: Axes) -> None:
        if self.distance.min() < 0:
            levels = [2 * self.distance.min(), 0]
            axes.contourf(
                *self.coordinates.T,
                self.distance.T,
                levels,
                colors=SOLID_COLOR,
                zorder=1.5,
                antialiased=True,
            )

    def _image(self, axes: Axes, values: Array, **style: Any) -> Any:
        return axes.imshow(values, origin="lower", extent=tuple(self.window.T.ravel()), **style)

    def paint(
        self, axes: Axes, title: str, values: Array, extend: str = "neither", **style: Any
    ) -> Any:
        image = self._image(axes, values, **style)
        self.walls(axes)
        width, height = self.window[1] - self.window[0]
        axes.set_aspect("auto")
        axes.set_box_aspect(float(np.clip(height / width, 0.15, 1 / 0.15)))
        axes.set(title=title, xlabel=self.plane.labels[0], ylabel=self.plane.labels[1])
        axes.set(xlim=self.window[:, 0], ylim=self.window[:, 1])
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.ticklabel_format(scilimits=(-2, 4))
        thickness = 0.045 * float(np.clip(height / width, 0.4, 3))
        bar = axes.inset_axes((1 + thickness / 2, 0, thickness, 1))
        return axes.figure.colorbar(image, cax=bar, extend=extend)
