"""The convective term: slopes, upwinding, and the cell-centred (MAC) projection."""

from math import prod, sqrt

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries, Side
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.linear.krylov import norm
from cutfem_vp.eb.projection.linear.poisson import Poisson
from cutfem_vp.eb.projection.operators.redistribution import Redistribution
from cutfem_vp.eb.simd.kernels import lane_helper, threaded_kernel
from cutfem_vp.eb.vectors import Offset, add, add_flux_divergence, at, clear, combine, multiply

ROUNDING = 1e-14


@lane_helper
def _slope(values: Array, aperture: Array, i: Offset, stride: int) -> float:
    """Colella's monotonized central slope; none beside a covered cell."""
    below, above = at(values, i) - at(values, i - stride), at(values, i + stride) - at(values, i)
    size = min(abs(below + above) / 2, 2 * min(abs(below), abs(above)))
    smooth = (below * above > 0) & (at(aperture, i) * at(aperture, i + stride) > 0)
    return np.copysign(size, below) if smooth else 0.0


@threaded_kernel
def _extrapolate_to_faces(
    out: Array, values: Array, aperture: Array, stride: int, flow: Array, carries_itself: bool
) -> None:
    """The upwind one of the two values that the slopes give on each face."""
    for k in prange(out.size - 3 * stride):
        i = np.intp(k) + 2 * stride
        below = at(values, i - stride) + _slope(values, aperture, i - stride, stride) / 2
        above = at(values, i) - _slope(values, aperture, i, stride) / 2
        carried = below if at(flow, i) > 0 else above
        out[np.uintp(i)] = max(below, 0.0) + min(above, 0.0) if carries_itself else carried


class Convection:
    """The convective term. `flow` is the volume flux through each face, per volume of a cell."""

    def __init__(self, grid: CutGrid, boundaries: BoxBoundaries, tolerance: float) -> None:
        self._grid, self._boundaries, self._tolerance = grid, boundaries, tolerance
        self.poisson = cell_poisson(grid, boundaries)
        self.flow = grid.cells.zeros(grid.dimension)
        self._potential, self._sources = grid.cells.zeros(2)
        self.wall_inflow = np.sum(grid.walls.vector * grid.walls.velocity, axis=1)
        self.redistribute = Redistribution(grid)
        self._to_centroids = []
        for axis in range(grid.dimension):
            faces = stencils.open_faces_of_cut_cells(grid, axis)
            weights = stencils.centroid_weights(grid, axis, faces)
            self._to_centroids.append((faces, stencils.stencil_matrix(*weights, grid.cells.size)))

    def __call__(self, out: Array, velocity: Array) -> None:
        """C = -u . grad u."""
        grid = self._grid
        for axis, flow in enumerate(self.flow):
            normal = self._upwind(velocity[axis], axis, axis, carries_itself=True)
            multiply(flow, normal, grid.aperture[axis], 1 / grid.spacing[axis])
        grid.cells.rescale(self.flow, grid.dimension - 1)
        self._cell_centred_projection()
        for component, values in enumerate(velocity):
            self.transport(out[component], values, component)

    def _upwind(
        self, values: Array, axis: int, component: int | None, *, carries_itself: bool = False
    ) -> Array:
        """A velocity component, or with None the density, at the centroids of faces."""
        grid, on_faces, flow = self._grid, self._grid.work[0], self.flow[axis]
        stride = grid.strides[axis]
        _extrapolate_to_faces(on_faces, values, grid.aperture[axis], stride, flow, carries_itself)
        faces, to_centroids = self._to_centroids[axis]
        if len(faces):
            on_faces[faces] = to_centroids @ on_faces
        for side in (side for side in self._boundaries.sides if side.face.axis == axis):
            on_faces[side.faces] = self.on_side(side, values, component)
        return on_faces

    def on_side(self, side: Side, values: Array, component: int | None) -> Array:
        """What the flow carries across a face of the box."""
        if component is not None and side.face.held[component]:
            return side.velocity[component]
        if component is None and side.face.condition.density is not None:
            enters = side.face.outward * self.flow[side.face.axis, side.faces] < 0
            return np.where(enters, side.density, values[side.cells])
        return values[side.cells]

    def _cell_centred_projection(self) -> None:
        grid, sources, potential = self._grid, self._sources, self._potential
        clear(sources)
        for axis, (flow, stride) in enumerate(zip(self.flow, grid.strides, strict=True)):
            add(sources, flow)
            add(sources[:-stride], flow[stride:], -1.0)
            grid.cells.match_fluxes(sources, axis, flow, None, -1.0)
        sources[grid.walls.cells] += self.wall_inflow
        multiply(sources, sources, grid.fluid)
        typical = grid.case.scales.speed / grid.spacing.min() * sqrt(prod(grid.counts))
        target = max(self._tolerance * norm(grid.cells, sources), ROUNDING * typical)
        self.poisson.solve(potential, sources, target)
        for flow, edges, stride in zip(self.flow, self.poisson.edges, grid.strides, strict=True):
            rise = grid.work[0, stride:]
            combine(rise, 1.0, potential[stride:], -1.0, potential[:-stride])
            multiply(rise, rise, edges[stride:])
            add(flow[stride:], rise, -1.0)

    def transport(self, out: Array, values: Array, component: int | None = None) -> None:
        """Minus the divergence of the flux of a velocity component, or of the density."""
        grid, walls = self._grid, self._grid.walls
        clear(out)
        for axis, flow in enumerate(self.flow):
            on_faces = self._upwind(values, axis, component)
            add_flux_divergence(out, flow, on_faces, grid.strides[axis], -1.0)
            grid.cells.match_fluxes(out, axis, flow, on_faces, -1.0)
        on_walls = values[walls.cells] if component is None else walls.velocity[:, component]
        out[walls.cells] += self.wall_inflow * on_walls
        grid.cells.rescale(out, -grid.dimension)
        if grid.case.bodies:
            self._boundaries.reflect(out, component)
            self.redistribute(out)
        multiply(out, out, grid.fluid)


def cell_poisson(grid: CutGrid, boundaries: BoxBoundaries) -> Poisson:
    edges = grid.conductances()
    for side in boundaries.sides:
        # An open face is half a cell from the centre beside it.
        edges[side.face.axis, side.faces] *= 2.0 if side.face.is_open else 0.0
    return Poisson(grid.cells, edges, grid.volume, grid.work)
