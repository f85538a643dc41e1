"""Strain rate, apparent viscosity, and the explicit viscous term V = div(eta (grad u)^T)."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from numba import prange
from scipy.sparse import csr_array

from cutfem_vp.arrays import Array, norm
from cutfem_vp.eb.projection.grid import stencils
from cutfem_vp.eb.projection.grid.boundaries import BoxBoundaries
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.operators.wall_gradient import WallGradient
from cutfem_vp.eb.simd.kernels import fill_viscosity, lane_helper, threaded_kernel
from cutfem_vp.eb.vectors import Offset, add_flux_divergence, at, clear, combine, multiply

type Ints = tuple[int, ...]


@lane_helper
def _derivative(u: Array, i: Offset, strides: Ints, scales: tuple[float, ...], along: int) -> float:
    """A derivative on the face below entry i, whose normal is axis 0."""
    below, step = i - strides[0], strides[along]
    if along == 0:
        return (at(u, i) - at(u, below)) * scales[0]
    rise = at(u, i + step) + at(u, below + step) - at(u, i - step) - at(u, below - step)
    return rise * scales[along] / 4


@lane_helper
def _strain_rate(
    u: Array, i: Offset, starts: Ints, strides: Ints, scales: tuple[float, ...]
) -> float:
    square = 0.0
    for a in range(len(strides)):
        square += 2 * _derivative(u, starts[a] + i, strides, scales, a) ** 2
        for b in range(len(strides)):
            if b < a:
                shear = _derivative(u, starts[a] + i, strides, scales, b)
                square += (shear + _derivative(u, starts[b] + i, strides, scales, a)) ** 2
    return sqrt(square)


@threaded_kernel
def _face_strain_rate(
    rate: Array, u: Array, starts: Ints, strides: Ints, scales: tuple[float, ...], margin: int
) -> None:
    """`starts` says where each component begins in `u`. All tuples begin with the normal axis."""
    for k in prange(rate.size - 2 * margin):
        i = np.intp(k) + margin
        rate[np.uintp(i)] = _strain_rate(u, i, starts, strides, scales)


@threaded_kernel
def _face_derivative(
    out: Array, u: Array, strides: Ints, scales: tuple[float, ...], along: int, margin: int
) -> None:
    for k in prange(out.size - 2 * margin):
        i = np.intp(k) + margin
        out[np.uintp(i)] = _derivative(u, i, strides, scales, along)


@dataclass(frozen=True, eq=False)
class Viscosity:
    conductance: Array
    """On each face: aperture x viscosity / spacing^2."""
    on_walls: Array
    explicit: Array
    """Volume fraction x V."""

    def average_with(self, other: "Viscosity") -> None:
        for name in "conductance", "on_walls", "explicit":
            mine = getattr(self, name)
            combine(mine, 0.5, mine, 0.5, getattr(other, name))


class Stress:
    """The strain rate is evaluated where the stress is needed: on faces, and on walls."""

    def __init__(self, grid: CutGrid, boundaries: BoxBoundaries) -> None:
        self._grid, self._boundaries = grid, boundaries
        case = grid.case
        self.law = case.resolved_fluid.law(0.0)
        rates = case.scales.rate * np.logspace(-12, 12, 49)
        self.is_uniform = bool(np.ptp(self.law(rates)[0]) == 0)
        """Whether the viscosity is constant, so that V = eta grad(div u) is zero."""
        self.wall_gradient = WallGradient(grid)

    @cached_property
    def _band(self) -> list[tuple[Array, csr_array]]:
        """For each axis, the faces beside cut cells and the stencils of their gradients."""
        grid = self._grid
        bands = [stencils.open_faces_of_cut_cells(grid, axis) for axis in range(grid.dimension)]
        return [(faces, stencils.face_gradient(grid, a, faces)) for a, faces in enumerate(bands)]

    def allocate(self) -> Viscosity:
        """New arrays, filled with the viscosity of the case's scales."""
        grid, value = self._grid, self._grid.case.scales.viscosity
        conductance = grid.conductances(value)
        on_walls = np.full(len(grid.walls.cells), value)
        return Viscosity(conductance, on_walls, grid.cells.zeros(grid.dimension))

    def _stretching(self, shear: Array) -> Array:
        normal = self._grid.walls.normal
        return normal * np.sum(shear * normal, axis=1, keepdims=True)

    def wall_traction(self, viscosity: Viscosity, velocity: Array) -> Array:
        strain = self.wall_gradient.shear_of_flux(velocity)
        if not self.is_uniform:
            strain += self._stretching(self.wall_gradient.shear(velocity))
        return viscosity.on_walls[:, None] * strain

    def __call__(self, out: Viscosity, velocity: Array) -> None:
        if self.is_uniform:
            return
        walls = self._grid.walls
        clear(out.explicit)
        for axis in range(self._grid.dimension):
            self._on_faces(out, velocity, axis)
        if len(walls.cells):
            fill_viscosity(self.law, self.wall_rates(velocity), out.on_walls)
            stretching = self._stretching(self.wall_gradient.shear(velocity))
            transposed = stretching - self.wall_gradient.turning
            out.explicit[:, walls.cells] -= walls.area * out.on_walls * transposed.T

    def wall_rates(self, velocity: Array) -> Array:
        shear = self.wall_gradient.shear(velocity)
        return np.hypot(norm(shear), norm(self._stretching(shear)))

    def _turned(self, axis: int) -> tuple[list[int], Ints, tuple[float, ...]]:
        """The axes in cyclic order from this one, their strides, and one over their spacings."""
        grid = self._grid
        order = [(axis + turn) % grid.dimension for turn in range(grid.dimension)]
        strides = tuple(grid.strides[each] for each in order)
        return order, strides, tuple(1 / float(grid.spacing[each]) for each in order)

    def face_rates(self, out: Array, velocity: Array, axis: int) -> Array:
        """Fill in the strain rate on the faces normal to an axis. Returns grad u in the band."""
        order, strides, scales = self._turned(axis)
        starts, margin = tuple(each * len(out) for each in order), sum(strides)
        _face_strain_rate(out, velocity.ravel(), starts, strides, scales, margin)
        out[:margin] = out[-margin:] = 0.0
        self._grid.cells.rescale(out, -1)
        faces, face_gradient = self._band[axis]
        gradient = np.array([face_gradient @ values for values in velocity])
        gradient = gradient.reshape(len(order), len(order), len(faces))
        strain = gradient + gradient.transpose(1, 0, 2)
        out[faces] = np.sqrt(np.sum(strain**2, axis=(0, 1)) / 2)
        return gradient

    def _on_faces(self, out: Viscosity, velocity: Array, axis: int) -> None:
        grid, (order, strides, scales) = self._grid, self._turned(axis)
        margin, faces, conductance = sum(strides), self._band[axis][0], out.conductance[axis]
        gradient = self.face_rates(conductance, velocity, axis)
        fill_viscosity(self.law, conductance[margin:-margin], conductance[margin:-margin])
        multiply(conductance, conductance, grid.aperture[axis], scales[0] ** 2)
        grid.cells.rescale(conductance, grid.dimension - 2)

        # The flux of component j through this face is eta d(u_axis)/dx_j.
        transposed = grid.work[0]
        for turn, component in enumerate(order):
            _face_derivative(transposed, velocity[axis], strides, scales, turn, margin)
            transposed[faces] = gradient[axis, component]
            for side in self._boundaries.sides:
                if side.face.axis == axis and not side.face.held[component]:
                    transposed[side.faces] = 0.0
            explicit = out.explicit[component]
            add_flux_divergence(explicit, conductance, transposed, strides[0], 1 / scales[0])
            grid.cells.match_fluxes(explicit, axis, conductance, transposed, 1 / scales[0])
