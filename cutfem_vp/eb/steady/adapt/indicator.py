"""The error indicator: the energy of the velocity that each tile's splines cannot represent.

A quadratic spline misses the cubic part of a flow. Its second derivative jumps at the middle of a
tile by the cell width h times the third derivative, and the slope that is missed has a root mean
square of h x jump / sqrt(720). The indicator is the work that this strain would do against the
fluid's tangent. To it is added viscosity x (div u)^2, which measures what the pressure misses.
The error of a load goes as the root of that energy times the same of its dual flow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.simd.kernels import fill_viscosity
from cutfem_vp.eb.simd.squares import SIDE
from cutfem_vp.eb.steady.adapt.duals import Dual
from cutfem_vp.eb.steady.adapt.relevance import at_sharp_edges, port_areas, relevance
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.cut.batches import TileBatch
from cutfem_vp.eb.steady.cut.slipping import LayerBatch
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.rheology.law import Law

PLASTIC_WEIGHT = 0.25
"""What the stiffness counts for beyond d(stress)/d(rate). It resists only a strain that turns the
stress, which the solution itself avoids better than an interpolant would."""
EDGE_WEIGHT = 0.15
"""What the viscous flow at a sharp edge counts for in 3D. It is singular, so jumps overstate what
is missed, and the errors of velocity and pressure largely cancel. In 2D corners are cheap."""
PLANE_WEIGHT = 0.6
"""What the flow's own energy counts for in 2D. Most of it is at corners, which it overstates.
The pressure that a given inflow takes has no dual flow, and needs it all."""
DUAL_WEIGHT = 1.1
"""Of the product of the two flows' errors."""
RIM_WEIGHT = 4.0
"""The error of a singular stress falls slowly with distance, so it counts several times over."""
PORT_WEIGHT = 0.5
"""The same across a face, where a given profile meets a yield stress in a thin layer."""
SLIP_LINE_WEIGHT = {False: 2.0, True: 16.0}
"""A mechanism's jump is smeared over a few cells, which errs by the missed strain x cell width x
curvature. Along a duct, where the flow is nothing but jumps, it counts for more."""
_YIELD_SURFACE_CELL = {2: 1 / 64, 3: 1 / 12}
"""In reference lengths: cells on the yield surface are not split beyond this for its sake alone."""
_RIGID = 1e-12
"""A dissipation under this is round-off."""
_SLIDING = 1e-5
"""In yield stresses. A mechanism that dissipates less slides as one on walls with no threshold."""


@dataclass(frozen=True, eq=False)
class Indicator:
    """Arrays have an entry for each of the rank's tiles. Numbers are sums over all ranks."""

    errors: Array
    """Relative to the dissipation."""
    on_yield_surface: Array
    """Marks the tiles that the yield surface crosses, and that are too wide to show it."""
    on_yield_surface_anywhere: bool
    total: float
    dissipation: float
    stiffness: float
    """The integral of d(stress)/d(rate) x rate^2: how much more power a faster flow would take."""
    plastic: float
    """The integral of yield stress x rate."""
    creep: float
    """How much a regularization that the case leaves unset takes off the dissipation."""
    yielded: float
    """The yielded volume."""
    creep_of_loads: float
    """How much it moves the loads, relative to the largest."""

    @property
    def is_rigid(self) -> bool:
        """Whether the fluid moves as one, which any grid represents exactly."""
        return self.dissipation <= _RIGID


def _viscosity(law: Law, rates: Array) -> tuple[Array, Array]:
    viscosity, slope = np.empty((2, *rates.shape))
    fill_viscosity(law, rates, viscosity, slope)
    return viscosity, slope


def _strain_rate(jets: Array) -> tuple[Array, Array]:
    """The tensor [packet, i, j, lane] and its magnitude."""
    tensor = jets[:, :, 1:] + jets[:, :, 1:].swapaxes(1, 2)
    return tensor, np.sqrt(np.einsum("pijl,pijl->pl", tensor, tensor) / 2)


class _Integrals(NamedTuple):
    """Over each tile's fluid. See `Indicator`."""

    dissipation: Array
    stiffness: Array
    plastic: Array
    creep: Array
    yielded: Array
    volume: Array
    stress_square: Array
    divergence: Array
    creep_of_loads: Array


def indicate(
    equations: Equations,
    state: Unknowns,
    dual: Dual | None,
    has_answers: bool,
    pressure_drop: float | None,
) -> Indicator:
    """`pressure_drop`, in the case's units, is given if the through-flow is an answer."""
    problem, cutting, grid = equations.problem, equations.cutting, equations.space.grid
    found = _integrate(equations, state, dual)
    missed, strains, of_dual = _missed_energies(equations, state, dual)
    energies = found.divergence + missed
    dissipation, stiffness, *others = total(grid.comm, np.sum(found[:5], axis=1))
    if problem.is_limit and dissipation < _SLIDING * problem.yield_stress:
        dissipation = 0.0
    dissipation, stiffness = max(dissipation, _RIGID), max(stiffness, _RIGID)

    errors = energies * relevance(
        cutting, found.dissipation, dissipation, has_answers, bool(pressure_drop)
    )
    if grid.dimension == 2 and not (problem.is_limit or (pressure_drop and not problem.has_loads)):
        errors *= PLANE_WEIGHT
    if dual is not None:
        on_loads = _of_worst_body(equations, dual, np.sqrt(np.maximum(energies * of_dual, 0)))
        gain = error_gain(stiffness / dissipation, problem.has_loads)
        errors = np.maximum(errors, DUAL_WEIGHT * on_loads / gain)
    errors = np.maximum(errors, _from_neighbours(equations, errors, found.volume))
    plasticity = found.plastic / (found.dissipation + 1e-300)
    if grid.dimension == 3:
        at_edges = at_sharp_edges(cutting, equations.nodes)
        errors[at_edges] *= EDGE_WEIGHT + (1 - EDGE_WEIGHT) * np.minimum(plasticity[at_edges], 1)
    if problem.is_limit:
        weight = SLIP_LINE_WEIGHT[problem.frame.form == "section"] * problem.yield_stress
        errors += weight * strains * grid.widths.max(axis=1) / 2 / dissipation
    if pressure_drop:  # a face's mean pressure feels the error of the stress there at first order
        stresses = problem.scales.stress * np.sqrt(found.stress_square / (found.volume + 1e-300))
        doubts = np.sqrt(np.clip(energies / (found.dissipation + 1e-300), 0, 1))
        areas, is_rim = port_areas(cutting, equations.dirichlet)
        weights = np.where(is_rim, RIM_WEIGHT, PORT_WEIGHT * plasticity * (found.yielded > 0))
        errors += weights * areas * doubts * stresses / abs(pressure_drop)

    is_wide = grid.widths.max(axis=1) > 3 * _YIELD_SURFACE_CELL[grid.dimension]
    crossed = (
        is_wide
        & (found.yielded > 0)
        & (found.yielded < found.volume)
        & (problem.yield_stress > 0 and not problem.is_limit)
    )
    sums = [errors.sum(), crossed.sum(), found.creep_of_loads.sum()]
    error, count, of_loads = total(grid.comm, np.array(sums))
    plastic, creep, yielded = others
    return Indicator(
        errors,
        crossed,
        bool(count),
        error,
        dissipation,
        stiffness,
        plastic,
        creep,
        yielded,
        of_loads,
    )


def error_gain(index: float, is_loaded: bool) -> float:
    """An answer's relative error over the indicator's, where d ln(stress) / d ln(rate) is `index`.

    The flow's potential is the dissipation over 1 + index. Under loads, the speed errs by more.
    """
    return (1 + index) / 2 / (index if is_loaded else 1)


def _of_worst_body(equations: Equations, dual: Dual, errors: Array) -> Array:
    """Scaled so that they sum to the error of the one load that errs most."""
    count, comm = len(equations.problem.collars), equations.space.comm
    by_body = total(comm, np.bincount(dual.bodies, errors, count).astype(float))
    return errors * by_body.max() / max(by_body.sum(), 1e-300)


def dissipations(equations: Equations, state: Unknowns) -> tuple[float, float]:
    """The whole and the plastic one."""
    found = _integrate(equations, state)
    comm = equations.space.comm
    return total(comm, float(found.dissipation.sum())), total(comm, float(found.plastic.sum()))


def _integrate(equations: Equations, state: Unknowns, dual: Dual | None = None) -> _Integrals:
    problem, rigid = equations.problem, equations.motions.velocities(state.motions)
    sharper = problem.regularized(1e-3)
    threshold, sharp_law = (1 + choose_delta(problem.case)) * problem.yield_stress, sharper.law()
    by_tile = np.zeros((len(_Integrals._fields), len(equations.space.grid)))
    for batch, law, yield_stress in equations.momentum.laws():
        tensor, rate = _strain_rate(batch.strain_jets(state.field, rigid))
        viscosity, slope = _viscosity(law, rate)
        stress, in_fluid = viscosity * rate, np.full_like(rate, not isinstance(batch, LayerBatch))
        weighed = viscosity + (1 - PLASTIC_WEIGHT) * np.minimum(slope * rate, 0)
        sharp = sharper.wall_law(batch.slip) if isinstance(batch, LayerBatch) else sharp_law
        lost, working = _viscosity(sharp, rate)[0] - viscosity, np.zeros_like(rate)
        if dual and yield_stress:  # by reciprocity, the lost stress works on the dual flow
            jets = batch.velocity(dual.field, equations.motions.velocities(dual.motions))
            working = np.einsum("pijl,pijl->pl", tensor, jets[:, :, 1:])
        integrands = _Integrals(
            dissipation=stress * rate,
            stiffness=(viscosity + slope * rate) * rate**2,
            plastic=yield_stress * rate,
            creep=lost * rate**2,
            yielded=in_fluid * (stress > threshold),
            volume=in_fluid,
            stress_square=in_fluid * stress**2,
            divergence=weighed * np.einsum("piil->pl", tensor) ** 2 / 2,
            creep_of_loads=lost * working,
        )
        for sums, integrand in zip(by_tile, integrands, strict=True):
            np.add.at(sums, batch.tiles, np.einsum("pl,pl->p", integrand, batch.volumes))
    found = _Integrals(*by_tile)
    for seal in equations.cutting.seals:
        jumps = seal.along_normals(seal.velocity(state.field, rigid))[:, : problem.dimension]
        leaks = np.einsum("pal,pal->pl", jumps, seal.normals) ** 2
        np.add.at(
            found.creep, seal.tiles, np.sum(equations.momentum.seal_stiffness(seal) * leaks, 1)
        )
    return found


def _missed_energies(equations: Equations, state: Unknowns, dual: Dual | None) -> Array:
    """For each tile: the flow's, the integral of its missed strain, and the dual flow's."""
    grid, rigid = equations.space.grid, equations.motions.velocities(state.motions)
    sums, tables, law = np.zeros((3, len(grid))), _curvature_tables(grid), equations.problem.law()
    for batch, is_known in _lattice_batches(equations):
        weights = (is_known * np.atleast_2d(batch.wall_weights)[:, None])[:, None]
        slopes, *of_dual = (
            weights * _missed_slopes(batch.evaluate(field, tables), grid.dimension)
            for field in ([state.field, dual.field] if dual else [state.field])
        )
        square = _strain_square(slopes)
        energy = _missed_energy(slopes, square, batch.velocity(state.field, rigid), law)
        integrands = [energy, np.sqrt(np.einsum("pial,pial->pl", slopes, slopes))]
        integrands += [energy / (square + 1e-300) * _strain_square(each) for each in of_dual]
        for row, integrand in zip(sums, integrands, strict=False):
            np.add.at(row, batch.tiles, np.einsum("pl,pl->p", integrand, batch.volumes))
    return sums


def _curvature_tables(grid: Grid) -> Array:
    """They give, in place of each slope, the second derivative x h / sqrt(720)."""
    curvatures = grid.polynomials[:-1, 1, :, 1].reshape(-1, 2, 1, 3) / (2 * np.sqrt(720))
    matrices = grid.collocation.copy()
    matrices[:, 1, :2, :3], matrices[:, 1, 2:, 1:] = curvatures[:, 0], curvatures[:, 1]
    return grid.kernel_tables(matrices, float)


def _missed_slopes(curvatures: Array, dimension: int) -> Array:
    """[packet, component, axis, lane]: the jump between the two cells of a tile along each axis."""
    slopes = curvatures[:, :, 1 : 1 + dimension].copy()
    cubes = slopes.reshape(-1, SIDE ** (dimension - 2), *slopes.shape[1:3], SIDE, SIDE)
    for axis in range(dimension):
        lines = np.moveaxis(cubes[:, :, :, axis], (4, 3, 1)[axis], 0)
        lines[:] = lines[2] - lines[1]
    return slopes


def _lattice_batches(equations: Equations) -> Iterator[tuple[TileBatch, Array]]:
    """Every tile's wet Gauss points, and [packet, axis, lane]: whether the jump there is known.

    It is not where the middle of the tile, along that axis, lies in or against a wall.
    """
    problem, cutting, grid = equations.problem, equations.cutting, equations.space.grid
    is_cut = cutting.touching.any(axis=1)
    for batch in cutting.whole_batches:
        yield batch, ~is_cut[batch.tiles, None, None]
    tiles = np.flatnonzero(is_cut)
    for batch in cutting.tile_batches(tiles, np.ones((len(tiles), 2**grid.dimension), bool)):
        bodies = np.flatnonzero(cutting.touching[batch.tiles].any(axis=0))
        is_wet = problem.distance(np.ascontiguousarray(batch.positions().mT), bodies) > 0
        batch.volumes *= is_wet
        batch.find_weights(problem, cutting.near)
        cubes = is_wet.reshape(-1, *[SIDE] * grid.dimension)
        middles = [
            cubes.take([1, 2], axis=-1 - a).all(axis=-1 - a, keepdims=True) & cubes
            for a in range(grid.dimension)
        ]
        yield batch, np.stack([each.reshape(is_wet.shape) for each in middles], axis=1)


def _strain_square(slopes: Array) -> Array:
    stretches = slopes[:, : slopes.shape[2]]
    return np.einsum("pial,pial->pl", slopes, slopes) + np.einsum(
        "paal,paal->pl", stretches, stretches
    )


def _missed_energy(slopes: Array, square: Array, jets: Array, law: Law) -> Array:
    """Per volume. The strain that is missed softens the law, as it would yield a plug."""
    dimension, (tensor, rate) = slopes.shape[2], _strain_rate(jets)
    along = np.square(np.einsum("pial,pial->pal", tensor[:, :, :dimension], slopes)).sum(axis=1)
    softened = np.sqrt(rate**2 + square)
    viscosity, slope = _viscosity(law, softened)
    energy = viscosity * square + slope * along / (softened + 1e-300)
    viscous = np.minimum((viscosity + slope * softened) * square, energy)
    return viscous + PLASTIC_WEIGHT * (energy - viscous)


def _from_neighbours(equations: Equations, errors: Array, volumes: Array) -> Array:
    """Each tile's error at the mean density around its corners.

    A tile whose splines hang from a coarser level shows no jump, but has that level's error.
    """
    nodes = equations.nodes
    slots, sums = nodes.tile_slots, nodes.zeros(2)
    for row, values in zip(sums, (errors, volumes), strict=True):
        row[:] = np.bincount(slots.ravel(), np.repeat(values, slots.shape[1]), nodes.size)
    nodes.assemble(sums)
    densities = nodes.constrain(sums[:1] / np.maximum(sums[1:], 1e-300))
    return volumes * densities[0, slots].mean(axis=1)
