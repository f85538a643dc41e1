"""The solution at any points, and a first guess from another solution."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.sampling import sample_on_owners
from cutfem_vp.eb.simd.kernels import kernel
from cutfem_vp.eb.steady.batches import rigid_jets
from cutfem_vp.eb.steady.blocks import place_of
from cutfem_vp.eb.steady.cutting import pieces
from cutfem_vp.eb.steady.equations import Equations, Unknowns
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.spaces import PressureSpace, VelocitySpace
from cutfem_vp.results.flow import Flow, Sample

_POINTS = 1 << 16
_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class SplineFlow:
    """In the case's units, over the region that was solved."""

    problem: Problem
    space: VelocitySpace
    pressures: PressureSpace
    active: Array
    state: Unknowns

    @property
    def lines(self) -> tuple[Array, ...]:
        region, length = self.problem.region, self.problem.scales.length
        inner = [
            low + length * line[:-1]
            for low, line in zip(region.lower, self.space.edges, strict=True)
        ]
        return tuple(map(np.append, inner, region.upper))

    def sample(self, points: Array) -> Sample:
        scaled = self.problem.scaled(points)
        scaled = np.where(self.problem.region.periodic, scaled % self.problem.upper, scaled)
        return sample_on_owners(
            self.space.decomposition, self.space.edges, scaled, self._sample_here
        )

    def _sample_here(self, points: Array) -> Sample:
        problem, dimension = self.problem, self.space.dimension
        jets, pressure = (
            np.full((len(points), dimension, 1 + dimension), np.nan),
            np.full(len(points), np.nan),
        )
        in_box = np.all((points > -_ROUND_OFF) & (points < problem.upper + _ROUND_OFF), axis=1)
        candidates = np.flatnonzero(in_box)
        for piece in pieces(len(candidates), _POINTS):
            wet = candidates[piece][problem.distance(points[candidates[piece]]) > -_ROUND_OFF]
            jets[wet] = self._velocity(points[wet])
            nodes, hats = self.pressures.basis(points[wet])
            hats = hats * self.active.ravel()[nodes] + 1e-300
            pressure[wet] = np.sum(hats * self.state.pressure.ravel()[nodes], 0) / hats.sum(0)
        scales = problem.scales
        pressure += problem.hydrostatic_pressure(points)
        pressure = problem.pressure_level + scales.stress * pressure
        return Sample(scales.speed * jets[..., 0], scales.rate * jets[..., 1:], pressure)

    def _velocity(self, points: Array) -> Array:
        dimension = self.space.dimension
        cells, places = np.zeros((len(points), 3), np.intp), np.zeros((len(points), 3))
        for axis, line in enumerate(self.space.axes):
            cells[:, axis], places[:, axis] = line.locate(points[:, axis])
        jets = np.empty((len(points), dimension, 1 + dimension))
        _evaluate_points(self.state.field, self.space.polynomials, cells, places, jets)
        weights, blends = self.problem.blend(points)
        near = np.flatnonzero(weights[:, 0] < 1)
        weights, values = weights[near, None], jets[near, :, :1]
        jets[near] *= weights[..., :1]
        jets[near, :, 1:] += values * weights[..., 1:]
        for blend, motion in zip(blends, self.state.motions, strict=True):
            if motion.any():
                jets[blend.points] += rigid_jets(blend, motion)
        return jets


@kernel
def _evaluate_points(
    field: Array, polynomials: Array, cells: Array, places: Array, jets: Array
) -> None:
    dimension, factors = len(field), np.empty((3, 2, 3))
    for point in range(len(jets)):
        for axis in range(3):
            c, t = polynomials[axis, cells[point, axis]], places[point, axis]
            for order in range(2):
                for a in range(3):
                    factors[axis, order, a] = c[order, a, 0] + t * (
                        c[order, a, 1] + t * c[order, a, 2]
                    )
        (x, y, z), (fx, fy, fz) = place_of(cells, point), (factors[0], factors[1], factors[2])
        for i in range(dimension):
            value = along_x = along_y = along_z = 0.0
            for k in range(2 * dimension - 3):
                for j in range(3):
                    row = slope = 0.0
                    for a in range(3):
                        coefficient = field[i, z + k, y + j, x + a]
                        row, slope = row + fx[0, a] * coefficient, slope + fx[1, a] * coefficient
                    value += fz[0, k] * fy[0, j] * row
                    along_x += fz[0, k] * fy[0, j] * slope
                    along_y += fz[0, k] * fy[1, j] * row
                    along_z += fz[1, k] * fy[0, j] * row
            jets[point, i, 0], jets[point, i, 1], jets[point, i, 2] = value, along_x, along_y
            if dimension == 3:
                jets[point, i, 3] = along_z


def guess_from(flow: Flow, equations: Equations) -> Unknowns:
    """Coefficients from the flow's values at the splines' own points, or zero where it has none."""
    problem, space, state = equations.problem, equations.space, equations.at_rest()
    points = lattice(*(line.greville for line in space.axes))
    # On a wall w vanishes and says nothing of c: look a little way into the fluid.
    for body, collar in enumerate(problem.collars):
        lack = collar / 4 - problem.wall_distance(body, points)
        near = np.flatnonzero((lack > 0) & (lack < 4 * collar))
        points[near] += lack[near, None] * problem.distance_gradient(body, points[near])
    points = points.clip(0, problem.upper)
    velocity = flow.sample(problem.physical(points)).velocity / problem.scales.speed
    weights, blends = problem.blend(points)
    for blend, motion in zip(blends, state.motions, strict=True):
        velocity[blend.points] -= rigid_jets(blend, motion)[..., 0]
    coefficients = np.nan_to_num(velocity / weights[:, :1].clip(0.1)).T.reshape(-1, *space.extents)
    field = space.zeros()
    field[..., : space.extents[2]] = coefficients
    state.field += equations.free * space.add_overlaps(space.keep_owned(field))
    return state
