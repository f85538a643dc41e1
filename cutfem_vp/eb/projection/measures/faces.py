"""The flow through each face of the box, and the pressure on it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face, face_name
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.interpolation import shape_factors
from cutfem_vp.eb.projection.measures.carried import carried_flows
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.vectors import assign, clear
from cutfem_vp.results.loads import FaceResult, passing_flow, unfold_faces
from cutfem_vp.spec import value_at


@dataclass(frozen=True, eq=False)
class Patch:
    """This rank's wet cell faces on one face of the box."""

    axis: int
    faces: Array
    areas: Array
    velocity: csr_array
    """Interpolates cell values to the centroids, as `pressure` does nodal ones."""
    pressure: csr_array

    @classmethod
    def on(cls, grid: CutGrid, axis: int, side: int) -> "Patch":
        cells, stride = grid.cells, grid.strides[axis]
        layer = cells.end(axis, side)
        faces = layer[cells.owned[layer]] + side * stride
        faces = faces[grid.aperture[axis, faces] > 0]
        areas = grid.face_areas(axis, faces) * grid.spacing.prod()
        columns, weights = stencils.centroid_weights(grid, axis, faces)
        both = np.hstack([columns, columns - stride]), np.hstack([weights, weights]) / 2
        shapes = shape_factors(grid.corners, grid.centroids(faces, axis)).prod(axis=2)
        corners = faces[:, None] + grid.corners @ grid.strides, shapes
        matrices = (stencils.stencil_matrix(at, by, cells.size) for at, by in (both, corners))
        return cls(axis, faces, areas, *matrices)


class _Outlet:
    """The flow through an open face: minus the divergence that is left on its Dirichlet nodes.

    That is the flow that the projection conserves. Where open faces meet, the velocity along
    each one's normal counts for that face, and they split the rest.
    """

    def __init__(self, operators: Operators, face: Face) -> None:
        grid, self.nodes = operators.grid, operators.nodal.lattice.on_face(face.axis, face.side)
        indices = grid.cells.indices(self.nodes) * grid.cells.scales(self.nodes)[:, None]
        on_open = np.zeros(indices.shape)
        for other in (other for other in grid.region.faces if other.is_open):
            on_open[:, other.axis] += indices[:, other.axis] == other.side * grid.counts[other.axis]
        split = 1 / on_open.sum(axis=1)
        self.weights = np.vstack([(1 - on_open.T) * split, split])
        """For the term of each axis, and then for the prescribed flows."""
        self.weights[face.axis] = 1.0
        self.weights *= -face.outward * grid.spacing.prod()


class BoxFaces:
    def __init__(self, operators: Operators) -> None:
        self._operators, grid = operators, operators.grid
        self.patches = {
            face_name(axis, side): Patch.on(grid, axis, side)
            for axis in range(grid.dimension)
            for side in (0, 1)
        }
        self._outlets = {f.name: _Outlet(operators, f) for f in grid.region.faces if f.is_open}
        self._dirichlet = {side.face.name: side for side in operators.boundaries.sides}
        self._carried = carried_flows(grid)

    def _outflows(self, velocity: Array) -> dict[str, float]:
        operators, flows = self._operators, dict.fromkeys(self._outlets, 0.0)
        if not flows:
            return flows
        grid, carried = operators.grid, operators.scratch
        assign(carried, velocity)
        operators.wall_layer.add_to(carried, velocity)
        grid.cells.exchange(carried)
        for row in range(grid.dimension + 1):
            clear(term := grid.work[1])
            if row < grid.dimension:
                operators.nodal.add_derivative(term, carried[row], row)
            else:
                operators.nodal.add_prescribed_outflow(term)
            operators.nodal.lattice.collect(term)
            for name, outlet in self._outlets.items():
                flows[name] += outlet.weights[row] @ term[outlet.nodes]
        return flows

    def flows(self, velocity: Array) -> dict[str, float]:
        """Along each axis, through the faces of the part that is solved, with what bodies carry."""
        flows = self._fluid_flows(velocity)
        return {name: flow + self._carried.get(name, 0.0) for name, flow in flows.items()}

    def _fluid_flows(self, velocity: Array) -> dict[str, float]:
        flows = self._outflows(velocity)
        for name, patch in self.patches.items():
            if name in flows:
                continue
            if side := self._dirichlet.get(name):
                places = np.searchsorted(side.faces, patch.faces)
                flows[name] = patch.areas @ side.velocity[patch.axis, places]
            else:
                flows[name] = patch.areas @ (patch.velocity @ velocity[patch.axis])
        totals = self._operators.grid.cells.total(np.array(list(flows.values())))
        return dict(zip(flows, totals.tolist(), strict=True))

    def of_region(self, state: State) -> dict[str, FaceResult]:
        """The faces of the part that is solved, with the flows of fluid alone."""
        flows, patches = self._fluid_flows(state.velocity), self.patches
        sums = [[p.areas.sum(), p.areas @ (p.pressure @ state.pressure)] for p in patches.values()]
        totals = self._operators.grid.cells.total(np.array(sums)).tolist()
        outlets = [face for face in self._operators.grid.region.faces if face.has_pressure]
        given = {face.name: value_at(face.condition.pressure, state.time) for face in outlets}
        return {
            name: FaceResult(flows[name], given.get(name, push / area), area)
            for name, (area, push) in zip(patches, totals, strict=True)
            if area > 0
        }

    def __call__(self, state: State) -> dict[str, FaceResult]:
        grid = self._operators.grid
        faces = {
            name: replace(face, flow_rate=face.flow_rate + self._carried.get(name, 0.0))
            for name, face in self.of_region(state).items()
        }
        return unfold_faces(grid.case, grid.region.mirrors, faces)

    def flow_rate(self, state: State) -> float:
        """See `passing_flow`."""
        return passing_flow(self._operators.grid.case, self(state))
