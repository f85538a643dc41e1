"""The solution at any points."""

from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import ask_owners
from cutfem_vp.eb.hierarchy.keys import contains, corners, decode
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.basis.cells import cells_of, evaluate_points
from cutfem_vp.eb.steady.basis.hats import hat_values
from cutfem_vp.eb.steady.carried.points import SplinePoints
from cutfem_vp.eb.steady.cut.batches import pieces
from cutfem_vp.eb.steady.cut.lifting import lift
from cutfem_vp.eb.steady.cut.weighting import blend, to_velocity
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.report.plugs import triangle_places
from cutfem_vp.results.fields import Fields
from cutfem_vp.results.flow import Cells, Sample, records
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.results.plugs import with_plug_stress

_POINTS = 1 << 15
_ROUND_OFF = 1e-9


class SplineFlow:
    """The flow in the case's units, above the frame's mirrors. `owners` are the leaves' ranks.

    With a `mean_stress` from `Plugs`, it has a stress of its own.
    """

    def __init__(
        self, equations: Equations, state: Unknowns, owners: Array, mean_stress: list[Array]
    ) -> None:
        self.problem, self.space, self.nodes = equations.problem, equations.space, equations.nodes
        self.state, self._owners, self._near = state, owners, equations.cutting.near
        self._motions, self._mean_stress = equations.motions, mean_stress
        fields = equations.varying and equations.varying.fields
        self.carried = (fields.state.coefficients, fields.state.bounds) if fields else None
        """The fields' coefficients, and their bounds."""

    def _frame_lines(self) -> tuple[Array, ...]:
        frame, length = self.problem.frame, self.problem.scales.length
        inner = [
            low + length * line[:-1]
            for low, line in zip(frame.lower, self.space.grid.tree.edges, strict=True)
        ]
        return tuple(map(np.append, inner, frame.upper))

    @property
    def lines(self) -> tuple[Array, ...]:
        case, frame, lines = self.problem.case, self.problem.frame, self._frame_lines()
        if frame.plane is None:
            return lines
        across = frame.order[2]
        by_axis = dict(zip(frame.along, lines, strict=True)) | {
            across: np.linspace(case.lower[across], case.upper[across], 3)
        }
        for axis in frame.order[::2] if frame.is_round else ():
            turned = frame.plane.origin[axis] + np.outer([-1, 1], lines[0] - lines[0][0]).ravel()
            margin = np.diff(lines[0]).min() / 4
            inside = (turned > case.lower[axis] + margin) & (turned < case.upper[axis] - margin)
            by_axis[axis] = np.unique([case.lower[axis], *turned[inside], case.upper[axis]])
        return tuple(by_axis[axis] for axis in range(3))

    @property
    def cells(self) -> Cells | None:
        tree, plane = self.space.grid.tree, self.problem.frame.plane
        if not tree.depth and plane is None:
            return None
        levels, tiles = decode(tree.split, tree.dimension)
        cells = 2 * tiles[:, None] + corners(tree.dimension)
        halved = tuple(
            cells[levels == level].reshape(-1, tree.dimension) for level in range(tree.depth)
        )
        return Cells(self._frame_lines(), halved, plane)

    def in_frame(self, points: Array) -> tuple[Array, Array | None]:
        """The frame's points with the same flow; and in a plane, [point, axis, component]."""
        problem, frame = self.problem, self.problem.frame
        points, turns = frame.plane.project(points) if frame.plane else (points, None)
        scaled = problem.scaled(points)
        scaled = np.where(frame.periodic, scaled % problem.upper, scaled)
        return scaled, None if turns is None else turns[..., frame.order]

    def sample(self, points: Array) -> Sample:
        problem, tree, scales = self.problem, self.space.grid.tree, self.problem.scales
        (scaled, turns), owners, count = self.in_frame(points), np.zeros(0, int), problem.components
        if self.space.comm.size > 1:
            owners = self._owners[np.searchsorted(tree.leaves, tree.locate(np.nan_to_num(scaled)))]
        values = ask_owners(self.space.comm, owners, scaled, self._sample_here)
        carried, values = np.split(values, [len(problem.case.fields)], axis=1)
        pressure, jets, entries = np.split(values, [1, 1 + count * (1 + count)], axis=1)
        jets = jets.reshape(-1, count, 1 + count)
        velocity, tensors = scales.speed * jets[..., 0], [scales.rate * jets[..., 1:]]
        if self._mean_stress:
            tensors.append(scales.stress * entries[:, triangle_places(count)])
        if turns is not None:
            velocity = np.einsum("pij,pj->pi", turns, velocity)
            tensors = [turns @ each @ turns.mT for each in tensors]
        given = problem.pressure_level + scales.stress * problem.hydrostatic_pressure(scaled)
        factor = problem.load_factor(self.state.drives)
        found = Sample(velocity, tensors[0], factor * given + scales.stress * pressure[:, 0])
        found = replace(found, carried=records(problem.case.fields, carried), time=problem.time)
        fields, delta = Fields.of(problem.fluid, points, found), choose_delta(problem.case)
        if not self._mean_stress:
            return found
        return replace(found, stress=with_plug_stress(fields, tensors[1], delta))

    def _sample_here(self, points: Array) -> Array:
        """[point, the carried fields, the pressure, the velocity's jet and the mean stress]."""
        problem, grid = self.problem, self.space.grid
        width = 1 + problem.components * (1 + problem.components + len(self._mean_stress))
        values = np.full((len(points), len(problem.case.fields) + width), np.nan)
        in_box = np.flatnonzero(
            np.all((points > -_ROUND_OFF) & (points < problem.upper + _ROUND_OFF), axis=1)
        )
        for piece in pieces(len(in_box), _POINTS):
            keys = grid.tree.locate(points[in_box[piece]])
            is_wet = contains(grid.keys, keys)
            rows, tiles = in_box[piece][is_wet], np.searchsorted(grid.keys, keys[is_wet])
            near = self._near[tiles]
            is_wet, close = np.ones(len(rows), bool), near.any(axis=1)
            is_wet[close] = (
                problem.distance(points[rows[close]], np.flatnonzero(near.any(axis=0)))
                > -_ROUND_OFF
            )
            if is_wet.any():
                values[rows[is_wet]] = self._evaluate(points[rows[is_wet]], tiles[is_wet])
        return values

    def _evaluate(self, points: Array, tiles: Array) -> Array:
        problem, grid, count = self.problem, self.space.grid, len(points)
        padding = np.minimum(np.arange(count + -count % LANES), count - 1)
        points, tiles = points[padding], tiles[padding]
        if problem.frame.is_round:  # on the axis, the hoop strain is a limit
            points[:, 0] = points[:, 0].clip(_ROUND_OFF)
        places = (points - grid.lower[tiles]) / grid.widths[tiles]
        cells = cells_of(self.space, tiles, (points > grid.knots[grid.lines[tiles], 3]).astype(int))
        fields, in_space = (
            [self.state.field, *self._mean_stress],
            np.pad(places, ((0, 0), (0, 3 - grid.dimension))),
        )
        jets, *stress = found = np.zeros(
            (len(fields), len(points), problem.components, 1 + problem.components)
        )
        for field, out in zip(fields, found, strict=True):
            evaluate_points(grid.polynomials, cells, in_space, field, out)

        def in_packets(rows: Array) -> Array:
            return np.ascontiguousarray(
                np.moveaxis(rows.reshape(len(points) // LANES, LANES, *rows.shape[1:]), 1, -1)
            )

        near, jets = in_packets(self._near[tiles]), in_packets(jets)
        blended = blend(problem, in_packets(points), near.any(axis=1), near.any(axis=2))
        to_velocity(blended, self._motions.velocities(self.state.motions), jets)
        if (lifted := lift(problem, in_packets(points), blended)) is not None:
            jets += lifted
        pressure = np.sum(
            hat_values(places) * self.state.pressure[0, self.nodes.tile_slots[tiles]], axis=1
        )
        flat = np.moveaxis(jets, -1, 1).reshape(len(points), -1)
        columns = [pressure, flat, *(each[..., 0] for each in stress)]
        if self.carried:
            (coefficients, bounds), basis = (
                self.carried,
                SplinePoints(problem, self.space, tiles, points, 1),
            )
            columns.insert(0, basis.evaluate(coefficients)[..., 0].T.clip(*bounds.T))
        return np.column_stack(columns)[:count]
