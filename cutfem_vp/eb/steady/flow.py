"""The solution at any points, and a first guess from another solution."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.kernels import kernel
from cutfem_vp.eb.sampling import sample_on_owners
from cutfem_vp.eb.steady.batches import rigid_jets
from cutfem_vp.eb.steady.cut_cells import spline_count, spline_index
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
            pressure[wet] = np.sum(hats * self.state.pressure.ravel()[nodes], axis=1) / hats.sum(
                axis=1
            )
        scales = problem.scales
        pressure += problem.hydrostatic_pressure(points)
        pressure = problem.pressure_level + scales.stress * pressure
        return Sample(scales.speed * jets[..., 0], scales.rate * jets[..., 1:], pressure)

    def _velocity(self, points: Array) -> Array:
        dimension = self.space.dimension
        cells, places = np.zeros((len(points), 3), np.intp), np.zeros((len(points), 3))
        for axis, line in enumerate(self.space.axes):
            cells[:, axis], places[:, axis] = line.locate(points[:, axis])
        splines = np.zeros((len(points), dimension, 1 + dimension))
        _evaluate_points(self.state.field, self.space.polynomials, cells, places, splines)
        weights, blends = self.problem.blend(points)
        jets = splines * weights[:, None, :1]
        jets[..., 1:] += splines[..., :1] * weights[:, None, 1:]
        for blend, motion in zip(blends, self.state.motions, strict=True):
            jets[blend.points] += rigid_jets(blend, motion)
        return jets


@kernel
def _evaluate_points(
    field: Array, polynomials: Array, cells: Array, places: Array, jets: Array
) -> None:
    dimension, factors = len(field), np.empty((3, 2, 3))
    for point in range(len(jets)):
        for axis, derivative, spline in np.ndindex(3, 2, 3):
            c, t = polynomials[axis, cells[point, axis], derivative, spline], places[point, axis]
            factors[axis, derivative, spline] = c[0] + t * (c[1] + t * c[2])
        for spline in range(spline_count(dimension)):
            z, y, x = spline_index(cells, point, spline)
            for j in range(1 + dimension):
                value = (
                    factors[0, int(j == 1), spline % 3] * factors[1, int(j == 2), spline // 3 % 3]
                )
                value *= factors[2, int(j == 3), spline // 9]
                for i in range(dimension):
                    jets[point, i, j] += value * field[i, z, y, x]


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
