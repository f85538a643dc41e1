"""The paths of bodies, drawn from a result's history."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from cutfem_vp.arrays import AXES, Array, lattice, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.results.plot.picture import Picture, given_axes, literal
from cutfem_vp.results.plot.planes import Plane
from cutfem_vp.results.plot.slices import SOLID_COLOR, caption, given_window
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import si_units, with_unit

_COLORS = "#d1495b", "#00798c", "#e09f3e", "#6a4c93", "#4f772d", "#8d5b3d"
_PIXELS, _LAYERS = {2: 200, 3: 70}, 15


class Trails:
    """The moving bodies of a result at any earlier time, seen along the normal of a plane."""

    def __init__(
        self,
        result: Result,
        normal: str | Sequence[float] | None,
        through: Sequence[float] | None,
        window: Sequence[float] | None,
    ) -> None:
        self.result, self.case, moving = result, result.case, result.settings.get("moving", [])
        self.walls = [wall for wall in self.case.walls if wall.body.name in moving]
        # A jump in a drive has two rows.
        rows = {f"{row['time']:.10g}": row for row in result.history if self.walls}.values()
        self.times = np.array([row["time"] for row in rows])
        keys = [f"{kind}_{axis}" for kind in ("position", "rotation") for axis in AXES]
        poses = [[row.get(f"{name}.{key}", 0.0) for name in moving for key in keys] for row in rows]
        self._poses = np.reshape(poses, (len(rows), len(moving), 6))
        if normal is None and self.case.dimension == 3 and self.walls:
            normal = self._best_normal()
        self.plane = Plane.of(self.case, normal, through)
        self.window = self._best_window() if window is None else given_window(window)

    def poses(self, times: Any) -> Array:
        """[time, body, the position and the rotation]."""
        if len(self.times) < 2:
            return self._poses[np.zeros(np.shape(times), int)]
        return PchipInterpolator(self.times, self._poses)(times)

    def _best_normal(self) -> str | None:
        """The axis along which the bodies move least, and about which they turn most."""
        shifts, turns = np.split(np.ptp(self._poses, axis=0).max(axis=0), 2)
        hidden = shifts + self.walls[0].girth * (turns.sum() - turns)
        is_clear = np.sum(hidden <= hidden.min() + 1e-3 * hidden.max()) == 1
        return AXES[hidden.argmin()] if is_clear else None

    def _best_window(self) -> Array:
        whole = self.plane.window(self.case)
        if not self.walls or any(wall.body.fluid_inside for wall in self.walls):
            return whole
        places = self._on_page(self._wrapped(self.poses(np.linspace(0, self.times[-1], 200))))
        low, high = places.min(axis=(0, 1)), places.max(axis=(0, 1))
        reach = max(self._reach(wall) for wall in self.walls)
        margin = np.maximum(3 * reach, (0.6 * (high - low).max() - (high - low)) / 2)
        return np.clip([low - margin, high + margin], *whole)

    def _reach(self, wall: Wall) -> float:
        arms = np.abs(np.array(wall.body.shape.bounds()) - wall.body.center).max()
        return float(arms if np.isfinite(arms) else wall.girth)

    def _wrapped(self, poses: Array) -> Array:
        case, points = self.case, poses[..., : self.case.dimension]
        inside = case.lower + (points - case.lower) % (case.upper - case.lower)
        return np.where(case.periodic, inside, points)

    def _on_page(self, points: Array) -> Array:
        return (points - self.plane.origin) @ self.plane.basis.T

    def sheet(self) -> tuple[Picture, Axes]:
        width, height = np.ptp(self.window, axis=0)
        across, up = 6 * np.minimum([width / height, height / width], 1).clip(0.15)
        picture = Picture.of_size(max(across + 2.2, 5.5), up + 1.4)
        return picture, picture.subplots()

    def dress(self, axes: Axes, title: str | None) -> None:
        units, (width, height) = si_units(self.case), np.ptp(self.window, axis=0)
        across, upward = (with_unit(words, "length", units) for words in self.plane.labels)
        axes.set(xlim=self.window[:, 0], ylim=self.window[:, 1], xlabel=across, ylabel=upward)
        axes.set_box_aspect(float(np.clip(height / width, 0.15, 1 / 0.15)))
        axes.ticklabel_format(scilimits=(-2, 4))
        figure: Any = axes.figure
        if title is not None:
            figure.suptitle(textwrap.fill(title, int(10 * figure.get_figwidth())))

    def draw_fixed(self, axes: Axes) -> None:
        for wall in (wall for wall in self.case.walls if wall not in self.walls):
            self._draw_shape(axes, wall, SOLID_COLOR, opacity=0.75)

    def draw_lines(self, axes: Axes, until: float) -> None:
        times = np.union1d(np.linspace(0, until, 400), self.times[self.times < until])
        for index, wall in enumerate(self.walls):
            poses = self.poses(times)[:, index]
            points = self._wrapped(poses)
            laps = points - poses[:, : self.case.dimension]
            seams = 1 + np.flatnonzero(norm(np.diff(laps, axis=0)) > 1e-3 * wall.size)
            line = np.insert(self._on_page(points), seams, np.nan, axis=0)
            color, label = _COLORS[index % len(_COLORS)], literal(wall.body.name)
            axes.plot(*line.T, color=color, linewidth=1.4, label=label, zorder=3)

    def draw_bodies(self, axes: Axes, time: float, opacity: float) -> None:
        """Each with a spoke, which shows how far it has turned."""
        case = self.case
        for index, (wall, pose) in enumerate(zip(self.walls, self.poses(time), strict=True)):
            turn, last = (Rotation.from_rotvec(p[3:]) for p in (pose, self._poses[-1, index]))
            position, color = self._wrapped(pose), _COLORS[index % len(_COLORS)]
            body = wall.body.moved(position, (turn * last.inv()).as_rotvec())
            moved = Wall(body, case.lower, case.upper, case.periodic)
            self._draw_shape(axes, moved, color, opacity)
            spoke = turn.as_matrix()[: case.dimension, : case.dimension] @ self.plane.basis[0]
            ends = self._on_page(position + np.outer([0, wall.size / 2], spoke))
            style = {"color": "white", "alpha": 0.9} if opacity > 0.5 else {"color": color}
            axes.plot(*ends.T, linewidth=0.8, zorder=2.5, **style)

    def _draw_shape(self, axes: Axes, wall: Wall, color: str, opacity: float) -> None:
        """In 3D, a vessel is cut by the plane, and any other body casts its shadow on it."""
        case, plane, window = self.case, self.plane, self.window
        bounds = np.array(wall.body.shape.bounds()) + np.outer([-1, 1], wall.girth / 20)
        is_split = case.periodic & ((bounds[0] < case.lower) | (bounds[1] > case.upper))
        box = np.array([case.lower, case.upper])
        corners = lattice(*np.where(is_split, box, bounds.clip(*box)).T)
        shifts = np.zeros((1, case.dimension))
        if not wall.body.fluid_inside:
            seen = self._on_page(corners)
            window = np.array([seen.min(axis=0), seen.max(axis=0)])
        if not wall.body.fluid_inside and case.dimension == 3:
            normal = np.cross(*plane.basis)
            depths = (corners - plane.origin) @ normal
            shifts = np.outer(np.linspace(depths.min(), depths.max(), _LAYERS), normal)
        coordinates, points = plane.pixels(
            window, _PIXELS[case.dimension if len(shifts) > 1 else 2]
        )
        rows = points.reshape(-1, case.dimension)
        distance = np.min([wall.distance(rows + shift) for shift in shifts], axis=0)
        if distance.min() < 0 < distance.max():
            grid = *coordinates.T, distance.reshape(points.shape[:-1]).T
            levels = [2 * distance.min(), 0]
            axes.contourf(*grid, levels, colors=color, alpha=opacity, zorder=2, antialiased=True)
            axes.contour(*grid, [0], colors=color, linewidths=0.7, zorder=2)


def ending(result: Result) -> str:
    """Why the paths end, if that is not the time."""
    if result.contact:
        return "{} reaches {}".format(*result.contact)
    return {"rest": "at rest" * (not result.at_rest), "full": "full"}.get(result.stopped or "", "")


def check_moving(result: Result) -> None:
    if not result.settings.get("moving"):
        problem = "no body moves in this result; give the case [time], and solve it with 'steady'"
        raise InputError("kind", problem)


def paths(
    result: Result,
    *,
    count: int = 8,
    normal: str | Sequence[float] | None = None,
    through: Sequence[float] | None = None,
    window: Sequence[float] | None = None,
    ax: Any = None,
) -> Picture:
    """The pivots' paths, and the bodies' outlines after each of `count` equal intervals."""
    check_moving(result)
    trails, end = Trails(result, normal, through, window), result.time or 0.0
    picture, axes = trails.sheet() if ax is None else (given_axes(ax)[0].figure, given_axes(ax)[0])
    trails.draw_fixed(axes)
    for time in np.linspace(0, end, count, endpoint=False) if end else ():
        trails.draw_bodies(axes, time, opacity=0.06)
    trails.draw_bodies(axes, end, opacity=0.75)
    trails.draw_lines(axes, end)
    if 1 < len(trails.walls) <= len(_COLORS):
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    trails.dress(axes, caption(result, ending(result)) if ax is None else None)
    return picture  # type: ignore[return-value]
