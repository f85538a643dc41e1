"""Dirichlet and Neumann conditions on the faces of the box, applied through ghost cells."""

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.grid.means import Means, narrow_formulas
from cutfem_vp.eb.simd.kernels import threaded_kernel
from cutfem_vp.formula import depends_on_time, evaluate


@threaded_kernel
def _reflect(values: Array, cells: Array, inward: int, sign: float) -> None:
    for k in prange(len(cells)):
        i = cells[k]
        values[i - inward] = sign * values[i]
        values[i - 2 * inward] = sign * values[i + inward]


@threaded_kernel
def _extrapolate(values: Array, cells: Array, inward: int, deep: Array, face: Array) -> None:
    """Dirichlet ghosts, on the parabola through the face and two cells; a line if one is solid."""
    for k in prange(len(cells)):
        i = cells[k]
        bend = deep[k] * (2 * face[k] - 3 * values[i] + values[i + inward]) / 3
        values[i - inward] = 2 * face[k] - values[i] + bend
        values[i - 2 * inward] = 4 * face[k] - 3 * values[i] + 6 * bend


class Side:
    """This rank's part of a face of the box, the ghosts beside it included."""

    def __init__(self, grid: CutGrid, face: Face) -> None:
        self.face = face
        axis = face.axis
        self.cells = grid.cells.end(axis, face.side)
        self.faces = self.cells + face.side * grid.strides[axis]
        self.inward = -face.outward * grid.strides[axis]
        self.reflects = face.is_mirror or face.condition.type == "slip"
        self.aperture = grid.aperture[axis, self.faces]
        self.areas = grid.face_areas(axis, self.faces)
        self.deep = grid.aperture[axis, self.faces + self.inward] > 0
        self.centroids = grid.centroids(self.faces, axis)

        def on_face(places: Array) -> Array:
            points = grid.point_in(self.faces, places)
            points[:, axis] = face.position
            return np.clip(points, grid.case.lower, grid.case.upper)

        self._points = on_face(self.centroids)[self.aperture > 0]
        # A cut face's centre may be solid, so its value is extrapolated from the far side.
        cut = np.flatnonzero((self.aperture > 0) & (self.aperture < 1))
        opposite = on_face(2 * self.centroids - 0.5)[cut]
        is_wet = grid.case.distance(opposite) > 0
        self._cut, self._opposite = cut[is_wet], opposite[is_wet]
        self.velocity, self.at_centers = np.zeros((2, grid.dimension, len(self.cells)))
        """The velocity at the faces' centroids, for fluxes, and at their centres, for ghosts."""
        self.density = np.zeros(len(self.cells))
        self.at_rest = np.zeros(len(self.cells))
        self._mean_velocity, self._mean_density = (
            Means(grid, narrow, self.cells[self.aperture > 0], face)
            if (narrow := narrow_formulas(grid.case, field, face))
            else None
            for field in (face.condition.value, face.condition.density)
        )
        given = [each for each in (face.condition.value, face.condition.density) if each]
        self.changes = any(depends_on_time(each) for each in given)

    def move_to(self, time: float) -> None:
        wet, density = self.aperture > 0, self.face.condition.density
        if wet.any():
            self.velocity[:, wet] = self.face.velocity(self._points, time).T
            self.at_centers[:] = self.velocity
            if means := self._mean_velocity:
                self.velocity[:, wet] = means.improve(self.velocity[:, wet].T, time).T
                self.at_centers[:] = self.velocity
            elif len(self._cut):
                opposite = self.face.velocity(self._opposite, time).T
                self.at_centers[:, self._cut] += self.velocity[:, self._cut] - opposite
            if density is not None:
                self.density[wet] = evaluate(density, self._points, time)
            if means := self._mean_density:
                self.density[wet] = means.improve(self.density[wet], time)

    def sign(self, component: int | None) -> float:
        """The parity of a velocity component, or of a scalar, in the mirror."""
        return -1.0 if component is not None and self.face.held[component] else 1.0

    def stiffness(self, component: int) -> float:
        """The gradient at the face for a unit value in the cells beside it, in cell units."""
        if not self.face.held[component]:
            return 0.0
        return 2.0 if self.reflects else 8 / 3


class BoxBoundaries:
    def __init__(self, grid: CutGrid) -> None:
        self._cells = grid.cells
        self.sides = [
            Side(grid, face)
            for face in grid.region.faces
            if (face.axis, face.side) in grid.cells.ends
        ]
        for side in self.sides:
            side.move_to(0.0)

    def move_to(self, time: float) -> None:
        for side in self.sides:
            if side.changes:
                side.move_to(time)

    def fill(self, velocity: Array) -> None:
        for component, values in enumerate(velocity):
            self.fill_component(values, component)

    def fill_component(self, values: Array, component: int, *, at_rest: bool = False) -> None:
        """Fill one component's ghosts; `at_rest` gives a correction's homogeneous conditions."""
        self._cells.exchange(values, 2)
        # Only cut cells, which are far from other levels, reach two cells into a correction.
        self._cells.interpolate(values, 1 if at_rest else 2)
        for side in self.sides:
            if side.face.held[component] and not side.reflects:
                dirichlet = side.at_rest if at_rest else side.at_centers[component]
                _extrapolate(values, side.cells, side.inward, side.deep, dirichlet)
            else:
                _reflect(values, side.cells, side.inward, side.sign(component))

    def fill_density(self, density: Array) -> None:
        self._cells.interpolate_bounded(density)
        self.reflect(density)

    def reflect(self, values: Array, component: int | None = None) -> None:
        """Fill a scalar's or a component's ghosts on their own level, as if faces were mirrors."""
        self._cells.exchange(values, 2)
        for side in self.sides:
            _reflect(values, side.cells, side.inward, side.sign(component))
