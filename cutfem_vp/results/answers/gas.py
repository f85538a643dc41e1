"""The volume, place and velocity of a bubble, or of the liquid in air."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.geometry.contouring import contour
from cutfem_vp.geometry.quadrature import cut_rule, wall_rule
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.gauge import Gauge, Probes
from cutfem_vp.results.flow import Sample
from cutfem_vp.results.grids.layout import Copy
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.measures.probing import probe
from cutfem_vp.results.measures.surfaces import Surface
from cutfem_vp.results.solution import Solution

_SUBDIVISIONS = {2: 3, 3: 1}
_NODES = 4e5
"""Of the lattice that a closed surface is found on."""


def _depth(case: Case, wall: Wall, points: Array) -> Array:
    """A distance that is positive in the bubble, or in the liquid."""
    if wall.body.fluid_inside:
        return case.distance(points)
    solids = [other.distance(points) for other in case.walls if not other.body.gas]
    return np.min([-wall.distance(points), *solids], axis=0)


class Region:
    """Collective: quadrature over a bubble or the liquid, on one side of each symmetry it has."""

    def __init__(self, result: Solution, wall: Wall) -> None:
        self._result, self._wall, case = result, wall, result.case
        layout = result.quadrature_layout()
        if layout.plane is None:  # a plain lattice spans both sides of the mirrors
            used = result.settings.get("mirrors", ())
            layout = replace(layout, mirrors=tuple(m for m in case.mirrors if AXES[m.axis] in used))
        self._layout, self._depth = layout, partial(_depth, case, wall)
        self._is_air, index = wall.body.fluid_inside, case.walls.index(wall)
        own = [mirror for mirror in layout.mirrors if mirror.images[index] == index]
        others = tuple(mirror for mirror in layout.mirrors if mirror not in own)
        self._middles = {mirror.axis: mirror.position for mirror in own}
        self._moves = np.ones(case.dimension, bool)
        for mirror in own:
            self._moves &= mirror.vector_signs(case.dimension) > 0
        if layout.plane is not None and layout.is_round:
            self._middles |= {axis: layout.plane.origin[axis] for axis in layout.plane.order[::2]}
            self._moves[layout.plane.order[::2]] = False
        self._share = 0.5 ** len(others)
        parts = [
            part
            for copy in replace(layout, mirrors=others).reflections()
            for part in self._rules(copy)
        ]
        self._points, self._volumes, self._rim, self._areas = map(
            np.concatenate, zip(*parts, strict=True)
        )
        sums = result.comm.allreduce(np.append(self._volumes.sum(), self._volumes @ self._points))
        self.volume, self.centroid = float(sums[0]), sums[1:] / (sums[0] or np.nan)
        self.centroid[list(self._middles)] = list(self._middles.values())

    def _rules(self, copy: Copy) -> Iterator[tuple[Array, ...]]:
        """Points and volumes; and the surface's points, with their areas out of the region."""
        layout, comm, wall = self._layout, self._result.comm, self._wall

        def placed(points: Array) -> Array:
            return copy(layout.place(points))

        def normals(points: Array) -> Array:
            slopes = wall.distance_and_gradient(placed(points))[1]
            return slopes / norm(slopes)[:, None].clip(1e-300)

        def sizes(points: Array, weights: Array) -> Array:
            return self._share * layout.volumes(points, weights[:, None])

        for leaves in layout.tree.leaves(points_each=8):
            centers = layout.place(layout.tree.boxes(leaves)[0])
            for mirror in layout.mirrors:
                is_above = centers[:, mirror.axis] > mirror.position
                leaves, centers = leaves[is_above], centers[is_above]
            centers, widths = layout.tree.boxes(np.array_split(leaves, comm.size)[comm.rank])
            boxes = centers - widths / 2, widths, _SUBDIVISIONS[widths.shape[1]]
            inner = cut_rule(
                lambda points: self._depth(placed(points)), *boxes, count=2 + (widths.shape[1] == 2)
            )
            rim, areas = np.zeros((2, 0, len(self._moves)))
            if not self._is_air:
                rule = wall_rule(
                    lambda points: wall.distance(placed(points)) - 1e-6 * wall.size,
                    lambda points: normals(points)[:, layout.axes],
                    *boxes,
                )
                is_wet = self._result.case.distance(placed(rule.points)) > 0
                rim = placed(rule.points[is_wet])
                areas = (sizes(rule.points, rule.weights)[:, None] * normals(rule.points))[is_wet]
            yield placed(inner.points), sizes(inner.points, inner.weights), rim, areas

    def weights(self) -> tuple[Array, Array]:
        """Points, and [point, component, axis]: what the flow there adds to the velocity.

        That is the liquid's mean, or the rate at which a bubble's surface moves its centroid.
        """
        mask = self._moves[:, None] / (self.volume or np.nan)
        if self._is_air:
            return self._points, self._volumes[:, None, None] * np.eye(len(mask)) * mask
        return self._rim, (self._rim - self.centroid)[..., None] * self._areas[:, None] * mask

    def velocity(self) -> Array:
        points, weights = self.weights()
        flow = np.nan_to_num(probe(self._result, points, self._result.spacing).velocity)
        return self._result.comm.allreduce(np.einsum("pij,pj->i", weights, flow)) + 0.0

    def bounds(self) -> Array:
        """Its shape's corners, drawn in where the walls leave none of it there."""
        case, shape, layout = self._result.case, self._wall.body.shape, self._layout
        corners = np.clip(shape.bounds(), case.lower, case.upper)
        if self._wall.body.is_tracked or not self.volume:
            return corners
        for end, axis in product((0, 1), layout.axes):
            corners[end, axis] = self._furthest(axis, 2 * end - 1, corners[end, axis])
        if layout.plane is not None and layout.is_round:
            radial, _, across = layout.plane.order
            corners[1, across] = corners[1, radial] - self._middles[radial] + self._middles[across]
        for axis, middle in self._middles.items():
            corners[0, axis] = 2 * middle - corners[1, axis]
        return corners

    def _furthest(self, axis: int, sign: int, bound: float) -> float:
        """By lattices that close in, from the furthest point of the quadrature."""
        case, layout = self._result.case, self._layout
        mine = self._points[np.argsort(sign * self._points[:, axis])[-1:]]
        tried = np.vstack(self._result.comm.allgather(mine))
        reach = layout.tree.boxes(layout.tree.locate(layout.fold(tried)))[1].max()
        offsets = lattice(*[np.linspace(-reach, reach, 9)] * case.dimension)
        for zoom in range(16):
            at = tried[np.argmax(sign * tried[:, axis])]
            tried = np.clip(at + offsets / 2**zoom, case.lower, case.upper)
            tried = np.vstack([at, tried[self._depth(tried) > 0]])
        return bound if abs(bound - at[axis]) < 0.02 * reach else at[axis]


def with_gases(result: Solution) -> dict[str, BodyResult]:
    """Collective: the bodies, with the gases measured. Those bear no load."""
    bodies, size = dict(result.bodies), result.case.dimension
    for wall in (wall for wall in result.case.walls if wall.body.gas):
        if bodies[wall.body.name].volume is None:
            region = Region(result, wall)
            lower, upper = region.bounds()
            facts = {"centroid": region.centroid, "lower": lower, "upper": upper}
            bodies[wall.body.name] = BodyResult(
                np.zeros(size), np.zeros(3), region.velocity(), volume=region.volume, **facts
            )
    return bodies


def closed_surface(result: Solution, name: str | None) -> Surface:
    case = result.case
    walls = {wall.body.name: wall for wall in case.walls if wall.body.gas}
    if not walls:
        raise InputError("bodies", "the case has no free surface; give a body gas = true")
    if (name := name or next(iter(walls))) not in walls:
        raise InputError("gas", f"'{name}' is no gas; {suggest(name, walls)}")
    low, high = np.array([result.bodies[name].lower, result.bodies[name].upper])
    spacing = (np.prod(high - low) / _NODES) ** (1 / case.dimension)

    def distance(points: Array) -> Array:
        beyond = np.maximum(case.lower - points, points - case.upper).max(axis=-1)
        return np.maximum(-_depth(case, walls[name], points), beyond)

    return Surface(*contour(distance, low - 1.4 * spacing, high + 2 * spacing, spacing))


def places_of_gases(result: Solution) -> list[Answer]:
    """What a run in time is held to: each end of the box around a surface, and its centroid."""
    answers = []
    for name, body in result.bodies.items():
        if body.lower is not None and body.upper is not None and body.centroid is not None:
            for axis, extent in enumerate(body.upper - body.lower):
                kinds = "lower", "upper", "centroid"
                keys = {f"bodies.{name}.{kind}.{axis}": 1.0 for kind in kinds}
                values = np.full((1, 1), extent)
                answers.append(Answer(f"{name}.{AXES[axis]}", values, extent, NotImplemented, keys))
    return answers


def gas_gauge(result: Solution, key: str) -> Gauge | None:
    """The derivative of a component of a gas's velocity, if the key is that of one."""
    for wall in (wall for wall in result.case.walls if wall.body.gas):
        if key[:-1] == f"bodies.{wall.body.name}.velocity.":
            points, weights = Region(result, wall).weights()
            weights, none = weights[:, int(key[-1])], np.zeros(len(points))
            sample = Sample(weights, np.zeros((*weights.shape, weights.shape[1])), none)
            return Gauge(probes=(Probes(points, sample, none, none),))
    return None
