"""The stream function of a flow that is 2D, axisymmetric or the same along a duct; its vortices."""

from dataclasses import dataclass

import numpy as np
import scipy

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.analysis.wall_velocities import active_walls
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.reductions import find_meridian, find_section
from cutfem_vp.errors import InputError
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.grids.lattices import offsets, refined
from cutfem_vp.results.grids.layout import cells_of
from cutfem_vp.results.grids.tree import Tree
from cutfem_vp.results.measures.probing import layout_of, probe, shared, solid_velocity
from cutfem_vp.results.solution import Solution

_LEAST_CELLS, _MOST_CELLS = 20_000, 100_000
_NEWTON_STEPS, _BISECTIONS = 12, 14


@dataclass(frozen=True, eq=False)
class Vortex:
    """The centre of closed streamlines. In 3D it is where the vortex crosses the plane."""

    center: Array
    stream_function: float
    vorticity: float
    """About the plane's normal: positive from its first axis towards its second."""


class StreamFunction:
    """The flux across a path from the lower corner of the box, or from the axis. Collective.

    In a plane, u = d psi / dy and v = -d psi / dx. About an axis, the axial velocity is
    (d psi / dr) / r. A path that runs through a body takes the body's own rigid motion there.
    Where ports or walls let fluid in, that would miss their flow, so the paths keep to the fluid.
    """

    def __init__(self, result: Solution, frame: Array | float = 0.0) -> None:
        """`frame` is the velocity of the observer."""
        layout, self._result, self._frame = layout_of(result), result, frame
        self._plane = plane_of(result)
        if self._plane is None and result.case.dimension == 3:
            cure = "it needs a flow that is 2D, axisymmetric, or the same along a duct"
            raise InputError("stream_function", f"a 3D flow has none; {cure}")
        self._axes = self._plane.along if self._plane else [0, 1]
        whole = layout.lattice(_MOST_CELLS, result.flow.lines, counted=self._axes)
        across, up = (whole[axis] for axis in self._axes)
        self._axis = None
        if self._plane is not None and self._plane.form == "axisymmetric":
            self._axis = self._plane.origin[self._axes[0]]
            across = np.append(self._axis, across[across > self._axis + 1e-9 * np.ptp(across)])
        # Gauss's rule is less exact in a cell that a wall crosses, so coarse cells are divided.
        parts = max(int((_LEAST_CELLS / len(across) / len(up)) ** 0.5), 1)
        across, up = refined((across, up), parts)
        self._tree, self._nodes = Tree((across, up)), lattice(across, up)
        self._shape, self._is_avoided = (len(up), len(across)), np.zeros(len(self._nodes), bool)
        if result.case.openings or active_walls(result.case):
            self._is_avoided = result.case.distance(self._place(self._nodes)) <= 0
        before = self._paths()
        own = np.array_split(np.arange(len(before)), result.comm.size)[result.comm.rank]
        rises = self._flux(self._nodes[before[own]], self._nodes[own])
        self._values = np.concatenate(result.comm.allgather(rises))
        while before.any():  # each round doubles the part of its path that a node has summed
            self._values, before = self._values + self._values[before], before[before]

    def _paths(self) -> Array:
        """The node from which each is reached: up the first column and along rows, if it may be."""
        numbers, width = np.arange(len(self._nodes)).reshape(self._shape), self._shape[1]
        starts = np.append(numbers[:, :-1], numbers[:-1])
        ends = np.append(numbers[:, 1:], numbers[1:])
        costs = np.where((ends - starts == 1) | (starts % width == 0), 1.0, 2.0)
        is_dry = self._is_avoided[starts] | self._is_avoided[ends]
        first, last = (self._place(self._nodes[each[is_dry]]) for each in (starts, ends))
        ports = (port.patch.holds(first, norm(last - first)) for port in self._result.case.openings)
        costs[is_dry] += 2 + 2 * sum(ports)
        if self._axis is not None:  # nothing crosses it, be it wet or dry
            costs[ends % width == 0] = 1.0
        graph = scipy.sparse.coo_array((costs, (starts, ends)), (numbers.size,) * 2)
        tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
        return scipy.sparse.csgraph.breadth_first_order(tree, 0, directed=False)[1].clip(0)

    def __call__(self, points: Array) -> Array:
        """At this rank's points of the box; NaN outside the fluid."""
        wet = probe(self._result, points).in_fluid
        own = self._plane.project(points[wet])[0] if self._plane else points[wet]
        corners = (self._tree.index(own)[:, None] + offsets(2, 2)) @ [1, self._shape[1]]
        gaps = norm(self._nodes[corners] - own[:, None])
        nearest = corners[np.arange(len(own)), np.lexsort((gaps, self._is_avoided[corners]))[:, 0]]
        values = np.full(len(points), np.nan)
        values[wet] = self._values[nearest] + self._flux(self._nodes[nearest], own)
        return values

    def _place(self, points: Array) -> Array:
        return self._plane.place(points) if self._plane else points

    def _flux(self, starts: Array, ends: Array) -> Array:
        """The rise along straight paths. They are split at walls, where the fluid may slip."""

        def is_wet(points: Array) -> Array:
            return self._result.case.distance(self._place(points)) > 0

        begins_wet = is_wet(starts)
        crosses = begins_wet != is_wet(ends)
        near, far = starts[crosses], ends[crosses]
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            is_before = (is_wet(middle) == begins_wet[crosses])[:, None]
            near, far = np.where(is_before, middle, near), np.where(is_before, far, middle)
        stops = ends.copy()
        stops[crosses] = near
        flux = self._smooth_flux(starts, stops)
        flux[crosses] += self._smooth_flux(near, ends[crosses])
        return flux

    def _smooth_flux(self, starts: Array, ends: Array) -> Array:
        """By Gauss's rule."""
        paths, flux = ends - starts, np.zeros(len(starts))
        for place, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            points = starts + (1 + place) / 2 * paths
            fields = probe(self._result, self._place(points))
            velocity, solid = fields.velocity, ~fields.in_fluid
            velocity[solid] = solid_velocity(self._result, fields.points[solid])
            u, v = (velocity - self._frame)[:, self._axes].T
            factor = 1.0 if self._axis is None else self._axis - points[:, 0]
            flux += weight / 2 * factor * (u * paths[:, 1] - v * paths[:, 0])
        return flux

    def _jets(self, fields: Fields) -> Array:
        """[point, component, :] is a component in the plane, and then its two derivatives."""
        gradient = fields.velocity_gradient[:, self._axes][..., self._axes]
        return np.concatenate([fields.velocity[:, self._axes, None], gradient], axis=-1)

    def vortices(self) -> list[Vortex]:
        """Newton's method finds where the velocity vanishes, from each extremum on the lattice."""
        case, ndimage = self._result.case, scipy.ndimage
        psi = self._values.reshape(self._shape)
        top, bottom = ndimage.maximum_filter(psi, 3), ndimage.minimum_filter(psi, 3)
        points = self._nodes[((psi == top) != (psi == bottom)).ravel()]
        cells = self._tree.boxes(self._tree.locate(points))[1]
        for _ in range(_NEWTON_STEPS):
            jets = shared(self._result, self._place(points), self._jets)
            (u, ux, uy), (v, vx, vy) = jets.transpose(1, 2, 0)
            determinant, vorticity = ux * vy - uy * vx, vx - uy
            with np.errstate(all="ignore"):
                step = np.column_stack([vy * u - uy * v, ux * v - vx * u]) / determinant[:, None]
            points = points - np.clip(step, -cells, cells)

        # Under the yield stress a regularized fluid creeps, and has eddies that the true one lacks.
        creep = getattr(case.resolved_fluid, "regularization", 0.0) if case.fluid.yield_limit else 0
        slowest = max(1e-4 * case.flow_scales.rate, creep or 0.0)
        found = (norm(step / cells) < 0.01) & (determinant > 1e-4 * vorticity**2)
        found &= np.abs(vorticity) > slowest
        centers, cells, vorticity = self._place(points[found]), cells[found], vorticity[found]
        values, periods = self(centers), np.where(case.periodic, case.upper - case.lower, np.inf)
        vortices: list[Vortex] = []
        for i in np.argsort(-np.abs(values))[: np.isfinite(values).sum()]:
            gaps = (abs(centers[i] - known.center) for known in vortices)
            if all(norm(np.minimum(gap, periods - gap)) > cells[i].min() / 2 for gap in gaps):
                vortices.append(Vortex(centers[i], float(values[i]), float(vorticity[i])))
        return vortices


def plane_of(result: Solution) -> Plane | None:
    """The plane that holds all of a 3D flow, whether or not its solver made use of it."""
    case, plane = result.case, cells_of(result.flow).plane
    if plane is not None or case.dimension == 2:
        return plane
    is_round = result.settings.get("form") == "axisymmetric"
    return find_meridian(case, is_round, swirl=True, key="stream_function") or find_section(case)
