"""The error indicator: the strain that each tile's splines cannot represent, and its work.

A quadratic spline misses the cubic part of a flow. Its second derivative jumps at the middle of a
tile by the cell width h times the third derivative, and the slope that is missed has a root mean
square of h x jump / sqrt(720). Its energy is the work that this strain would do against the fluid's
tangent. To that is added viscosity x (div u)^2, which measures what the pressure misses. A gauge
errs by the work that the flow's missed strain does on that of its dual flow.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.estimate import Indication
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.simd.squares import SIDE
from cutfem_vp.eb.steady.basis.grid import Grid
from cutfem_vp.eb.steady.cut.batches import Batch, TileBatch
from cutfem_vp.eb.steady.cut.cutting import holds_edge
from cutfem_vp.eb.steady.cut.laws import law_of, laws, viscosities
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.report.facets import facet_error
from cutfem_vp.eb.steady.report.plugs import Plugs, at_corners, strain_rate

_PLASTIC_WEIGHT = 0.25
"""What the stiffness counts for beyond d(stress)/d(rate). It resists only a strain that turns the
stress, which the solution itself avoids better than an interpolant would."""
_EDGE_WEIGHT = 0.15
"""What the viscous flow at a sharp edge counts for in 3D. It is singular, so jumps overstate what
is missed, and the errors of velocity and pressure largely cancel."""
_SLIP_LINE, _SLIP_LINE_IN_DUCT = 1.4, 11.0
"""A mechanism's jump is smeared over a few cells, which errs by the missed strain x cell width x
curvature. Along a duct, where the flow is nothing but jumps, it counts for more."""
_OF_PRESSURE = 0.35
"""What the divergence counts for, where its errors have either sign: away from sharp edges."""
_OF_QUADRATURE = 8.0
"""Two Gauss points miss part of a wall weight that rises within a cell, which no jump shows."""
_OF_KINKS = 0.15
"""The root mean square of the slope that is missed in a tile, over that of a jump within it."""
_SNAPPING, _ALIGNED = 27.0, 1e-4
"""A yield surface snaps to the knots. Along a line of the grid it does so everywhere alike, and
errs by this much more. It is there that so small a part of the missed energy is off one axis."""
_STEP = 0.9
"""Of the regularization, to find the derivative to its logarithm."""


class Indicator:
    """Arrays have an entry for each of the rank's tiles."""

    def __init__(self, equations: Equations, state: Unknowns, plugs: Plugs | None) -> None:
        self._plugs, none = plugs, np.zeros(len(equations.space.grid))
        self._snapping: Array = plugs.snapping if plugs else none
        self._on_front: Array = plugs.is_crossed if plugs else none
        self._equations, self._state, self._problem = equations, state, equations.problem
        self._grid, self._rigid = equations.space.grid, equations.motions.velocities(state.motions)

    def of_dual(self, dual: Unknowns) -> Indication:
        """Of the gauge that has this dual flow."""
        own, theirs, viscous, _, _, *by_axis = self._missed(dual)
        volumes, dissipation, plastic, own_loss, their_loss, creep, condition = self._at_points(
            dual
        )
        off_axis = 1 - np.max(by_axis, axis=0) / (np.sum(by_axis, axis=0) + 1e-300)
        snapped = self._on_front * viscous * _SNAPPING / (1 + off_axis / _ALIGNED)
        errors, edges = np.sqrt(own * theirs), self._at_sharp_edges()
        errors += np.where(edges, 1.0, _OF_PRESSURE) * np.sqrt(own_loss * their_loss)
        errors += _OF_QUADRATURE * self._cells_per_collar() * viscous
        if self._grid.dimension == 3:
            plasticity = (plastic / (dissipation + 1e-300)).clip(0, 1)
            errors[edges] *= _EDGE_WEIGHT + (1 - _EDGE_WEIGHT) * plasticity[edges]
        # It takes finer tiles on both sides to free a yield surface.
        both_sides = volumes * at_corners(self._equations, snapped, volumes).max(axis=1)
        errors = self._spread(errors, volumes) + self._with_sum(both_sides, snapped)
        return self._indication(errors, creep, condition, dual)

    def _spread(self, errors: Array, volumes: Array) -> Array:
        """A tile whose splines hang from a coarser level shows no jump, but has its error."""
        around = volumes * at_corners(self._equations, errors, volumes).mean(axis=1)
        return self._with_sum(np.maximum(errors, around), errors)

    def _with_sum(self, shares: Array, errors: Array) -> Array:
        wanted, present = total(self._grid.comm, np.array([errors.sum(), shares.sum()]))
        return shares * wanted / (present or 1.0)

    def of_flow(self) -> Indication:
        """Of a limit's dissipation, or else of the velocity's root mean square, relative to it."""
        problem, grid = self._problem, self._grid
        energy, _, _, strain, speed_square, *by_axis = self._missed(self._state)
        volumes, dissipation, _, loss, _, creep, condition = self._at_points(self._state)
        cells, power = grid.widths.max(axis=1) / 2, total(grid.comm, float(dissipation.sum()))
        if problem.is_limit:
            weight = _SLIP_LINE_IN_DUCT if problem.frame.form == "section" else _SLIP_LINE
            errors = (
                self._spread(energy + loss, volumes)
                + weight * problem.yield_stress * strain * cells
            ) / power
        else:  # the missed velocity has the cell width for its wavelength
            errors = sum(by_axis) * (cells / (2 * np.pi)) ** 2
            errors /= (
                np.sqrt(np.prod(total(grid.comm, np.array([errors.sum(), speed_square.sum()]))))
                + 1e-300
            )
        return self._indication(errors, creep / power, condition / power, 1 / power * self._state)

    def _indication(
        self, errors: Array, creep: Array, condition: Array, dual: Unknowns
    ) -> Indication:
        leak, kinks = self._equations.seals.leak(self._state, dual), self._equations.cutting.kinks
        sums = np.array([creep.sum(), leak, condition.sum(), errors[kinks > 0].sum()])
        of_law, of_seals, gain, of_kinks = abs(total(self._grid.comm, sums)).tolist()
        of_facets = facet_error(self._equations, self._state, dual)
        return Indication(errors, of_law + of_seals, of_facets, condition=gain, of_kinks=of_kinks)

    def _at_points(self, dual: Unknowns) -> Array:
        """The volume; the whole and the plastic dissipation; each flow's energy of divergence;
        and the work on the dual flow of what the regularization takes off, and of the stress."""
        equations, sums = self._equations, np.zeros((7, len(self._grid)))
        moved, sharper = (
            equations.motions.velocities(dual.motions),
            self._problem.regularized(_STEP),
        )
        both = zip(
            laws(equations.cutting, self._problem), laws(equations.cutting, sharper), strict=True
        )
        for number, ((batch, law, yield_stress), (_, sharp_law, _)) in enumerate(both):
            tensor, rate = strain_rate(batch.strain_jets(self._state.field, self._rigid))
            other, its_rate = strain_rate(batch.velocity(dual.field, moved))
            viscosity, slope = viscosities(law, rate)
            weighed = viscosity + (1 - _PLASTIC_WEIGHT) * np.minimum(slope * rate, 0)
            lost = (viscosities(sharp_law, rate)[0] - viscosity) / (1 - _STEP)
            integrands = [
                np.full_like(rate, number < len(equations.cutting.batches)),
                viscosity * rate**2,
                yield_stress * rate,
                *(weighed * np.einsum("piil->pl", each) ** 2 / 2 for each in (tensor, other)),
                lost * np.einsum("pijl,pijl->pl", tensor, other) / 2,
                viscosity * rate * its_rate,
            ]
            _add_by_tile(sums, batch, integrands)
        return sums

    def _missed(self, dual: Unknowns) -> Array:
        """The energies of the two flows' missed strains, and their viscous work on each other; and
        the integrals of the flow's missed slope, of u^2, and of that slope^2 by axis."""
        grid, sums = self._grid, np.zeros((5 + self._grid.dimension, len(self._grid)))
        tables = _curvature_tables(grid)
        for batch, is_known in _lattice_batches(self._equations):
            law, yield_stress = law_of(self._problem, batch)
            weights = (is_known * np.atleast_2d(batch.wall_weights)[:, None])[:, None]
            slopes = [
                weights
                * _missed_slopes(
                    batch.evaluate(flow.field, tables), grid.dimension, self._snapping[batch.tiles]
                )
                for flow in (self._state, dual)
            ]
            if (kinks := _OF_KINKS * self._equations.cutting.kinks[batch.tiles]).any():
                for flow, missed in zip((self._state, dual), slopes, strict=True):
                    jumps = kinks[:, None, None] * self._beside_walls(batch, flow)
                    missed += np.copysign(jumps[:, :, None], missed)
            jets = batch.velocity(self._state.field, self._rigid)
            (tensor, rate), square = strain_rate(jets), _strain_square(slopes[0])
            softened = np.sqrt(rate**2 + square)  # the missed strain would yield a plug
            viscosity, slope = viscosities(law, softened)
            across = viscosity + (1 - _PLASTIC_WEIGHT) * np.minimum(slope * softened, 0)
            bend = np.maximum(slope, _PLASTIC_WEIGHT * slope) / (softened + 1e-300)
            ways = [tensor]
            if self._plugs is not None:  # in a plug, it yields along the stress
                stress = self._plugs.mean_at(batch)
                size = np.sqrt(np.einsum("pijl,pijl->pl", stress, stress) / 2)
                factors = np.sqrt(square) / np.maximum(size, yield_stress + 1e-300)
                ways.append(factors[:, None, None] * stress)
            energies = [
                across * _strain_square(each) + bend * sum(_along(way, each) for way in ways)
                for each in slopes
            ]
            viscous = (viscosity + slope * softened) * np.sqrt(square * _strain_square(slopes[1]))
            by_axis = np.einsum("pial,pial->apl", slopes[0], slopes[0])
            sizes = np.sqrt(by_axis.sum(axis=0)), np.sum(jets[:, :, 0] ** 2, axis=1)
            _add_by_tile(sums, batch, [*energies, viscous, *sizes, *by_axis])
        sums[:2] = sums[:2].clip(0)
        return sums

    def _beside_walls(self, batch: Batch, flow: Unknowns) -> Array:
        """[packet, component, lane]: the splines less the walls' velocity, which w multiplies."""
        rigid = self._equations.motions.velocities(flow.motions)
        splines, rest = batch.evaluate(flow.field), 1 - np.atleast_2d(batch.wall_weights)[:, None]
        of_walls = batch.velocity_of(np.zeros_like(splines), rigid)
        return (splines[:, :, 0] - of_walls[:, :, 0] / rest.clip(1e-6)) * (rest > 0)

    def _cells_per_collar(self) -> Array:
        """The width of a tile's cells over the narrowest collar that reaches it, up to 1."""
        inverses = self._equations.cutting.near / self._problem.collars
        return np.minimum(inverses.max(axis=1, initial=0.0) * self._grid.widths.max(axis=1) / 2, 1)

    def _at_sharp_edges(self) -> Array:
        """Marks the tiles that hold an edge or corner, and those that share a node with one."""
        grid, nodes = self._grid, self._equations.nodes
        tiles, flags = np.flatnonzero(self._equations.cutting.touching.any(axis=1)), nodes.zeros(1)
        flags[
            0,
            nodes.tile_slots[
                tiles[holds_edge(self._problem, grid.lower[tiles], grid.widths[tiles])]
            ],
        ] = 1
        return nodes.constrain(nodes.assemble(flags))[0, nodes.tile_slots].any(axis=1)


def _add_by_tile(sums: Array, batch: Batch, integrands: list[Array]) -> None:
    for row, integrand in zip(sums, integrands, strict=True):
        np.add.at(row, batch.tiles, np.einsum("pl,pl->p", integrand, batch.volumes))


def _strain_square(slopes: Array) -> Array:
    """Of a missed slope's strain rate. Those along different axes are orthogonal."""
    stretches = slopes[:, : slopes.shape[2]]
    return np.einsum("pial,pial->pl", slopes, slopes) + np.einsum(
        "paal,paal->pl", stretches, stretches
    )


def _along(tensor: Array, slopes: Array) -> Array:
    """The square of a missed slope's product with a symmetric tensor."""
    return np.sum(np.einsum("pial,pial->pal", tensor[:, :, : slopes.shape[2]], slopes) ** 2, axis=1)


def _curvature_tables(grid: Grid) -> Array:
    """They give, in place of each slope, the second derivative x h / sqrt(720)."""
    curvatures = grid.polynomials[:-1, 1, :, 1].reshape(-1, 2, 1, 3) / (2 * np.sqrt(720))
    matrices = grid.collocation.copy()
    matrices[:, 1, :2, :3], matrices[:, 1, 2:, 1:] = curvatures[:, 0], curvatures[:, 1]
    return grid.kernel_tables(matrices, float)


def _missed_slopes(curvatures: Array, dimension: int, beside_plugs: Array) -> Array:
    """[packet, component, axis, lane]: the jump between the two cells of a tile along each axis.

    At the edge of a plug, the whole curvature is a jump.
    """
    slopes = curvatures[:, :, 1 : 1 + dimension].copy()
    cubes = slopes.reshape(-1, SIDE ** (dimension - 2), *slopes.shape[1:3], SIDE, SIDE)
    for axis in range(dimension):
        lines = np.moveaxis(cubes[:, :, :, axis], (4, 3, 1)[axis], 0)
        lines[:] = lines[2] - lines[1]
    return slopes + beside_plugs[:, None, None, None] * curvatures[:, :, 1 : 1 + dimension]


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
        if problem.fluid.varying and equations.varying:
            equations.varying.equip(batch)
        cubes = is_wet.reshape(-1, *[SIDE] * grid.dimension)
        middles = [
            cubes.take([1, 2], axis=-1 - a).all(axis=-1 - a, keepdims=True) & cubes
            for a in range(grid.dimension)
        ]
        yield batch, np.stack([each.reshape(is_wet.shape) for each in middles], axis=1)
