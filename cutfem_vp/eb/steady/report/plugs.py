"""The stress averaged with the splines as weights, and where the fluid has yielded by it."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.batches import Batch
from cutfem_vp.eb.steady.cut.laws import law_of, laws, viscosities
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.results.measures.yielding import choose_delta
from cutfem_vp.results.plugs import judge_plugs


def strain_rate(jets: Array) -> tuple[Array, Array]:
    """The tensor [packet, i, j, lane] and its magnitude."""
    tensor = jets[:, :, 1:] + jets[:, :, 1:].swapaxes(1, 2)
    return tensor, np.sqrt(np.einsum("pijl,pijl->pl", tensor, tensor) / 2)


def triangle_places(size: int) -> Array:
    """[i, j]: the place of a symmetric tensor's entry in its upper triangle."""
    (rows, columns), places = np.triu_indices(size), np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def _add_moments(batch: Batch, entries: Array, sums: list[Array]) -> None:
    """The splines' integrals with each entry in turn; and in the components left over, alone."""
    count = len(sums)
    for number, local in enumerate(sums):
        part, fluxes = entries[:, count * number :][:, :count], batch.no_fluxes(count)
        fluxes[:, :, 0] = batch.volumes[:, None]
        fluxes[:, : part.shape[1], 0] *= part
        batch.integrate(fluxes, local)


class Plugs:
    """`mean_stress` has the upper triangle's entries in turn, as fields like the velocity's."""

    def __init__(self, equations: Equations, state: Unknowns) -> None:
        problem, space, cutting = equations.problem, equations.space, equations.cutting
        rigid, count = equations.motions.velocities(state.motions), problem.components
        self._rows, self._columns = np.triu_indices(count)
        sums, plastic = [space.zeros(count) for _ in range(count)], 0.0
        sizes: list[Array] = []
        for batch, law, yield_stress in laws(cutting, problem):
            tensor, rate = strain_rate(batch.strain_jets(state.field, rigid))
            plastic += float(np.vdot(yield_stress * rate, batch.volumes))
            if len(sizes) < len(cutting.batches):
                viscosity = viscosities(law, rate)[0]
                sizes.append((viscosity * rate).astype(np.float32))
                _add_moments(batch, viscosity[:, None] * tensor[:, self._rows, self._columns], sums)
        self.plastic = total(space.comm, plastic)
        """The integral of yield stress x rate, on walls that slip too."""
        is_odd = np.isin(self._rows, space.odd) ^ np.isin(self._columns, space.odd)
        self._odd = [np.flatnonzero(is_odd[count * part :][:count]) for part in range(count)]
        """The entries of each field that change sign across a seam."""
        *moments, weights = np.vstack([*map(space.assemble, sums, self._odd)])
        self.mean_stress = self._fields(equations, np.array(moments) / np.maximum(weights, 1e-300))
        self.volumes, self.yielded, self.disputed = self._by_tile(equations, sizes)
        """Each tile's fluid, and the parts of it."""
        around = at_corners(equations, self.yielded, self.volumes).min(axis=1)
        self.snapping = (2 * (self.yielded / (self.volumes + 1e-300) - around)).clip(0, 1) ** 2
        """From 0 to 1: how closely a plug follows the edge of each tile that has yielded."""
        self.is_crossed = (self.yielded > 0) & (
            (self.yielded < self.volumes) | (self.snapping > 0.5)
        )
        self.is_near = (self.yielded < self.volumes) | self.is_crossed | (self.disputed > 0)
        """Marks the tiles that are in a plug or beside one, or may be."""

    def _fields(self, equations: Equations, means: Array) -> list[Array]:
        space, frame, count = equations.space, equations.problem.frame, equations.problem.components
        for side in (side for side in frame.sides if side.is_mirror):
            flips = np.array(side.dirichlet) != side.is_open
            is_odd = flips[self._rows] ^ flips[self._columns] ^ side.is_open
            means[np.ix_(np.flatnonzero(is_odd), space.on_face(side.axis, side.side))] = 0
        fields = [space.zeros(count) for _ in range(-(-len(self._rows) // count))]
        for number, field in enumerate(fields):
            part = means[count * number : len(self._rows)][:count]
            field[: len(part)] = part
        return [*map(space.constrain, fields, self._odd)]

    def mean_at(self, batch: Batch) -> Array:
        """[packet, i, j, lane]."""
        entries = np.hstack([batch.evaluate(field)[:, :, 0] for field in self.mean_stress])
        return entries[:, triangle_places(len(self.mean_stress[0]))]

    def _by_tile(self, equations: Equations, sizes: list[Array]) -> Array:
        problem, sums = equations.problem, np.zeros((3, len(equations.space.grid)))
        for batch, size in zip(equations.cutting.batches, sizes, strict=True):
            stress = self.mean_at(batch)
            mean = np.sqrt(np.einsum("pijl,pijl->pl", stress, stress) / 2)
            limit = np.maximum(law_of(problem, batch)[1], 1e-30)
            states = judge_plugs(size / limit, mean / limit, choose_delta(problem.case))
            for row, marks in zip(sums, (1.0, *states), strict=True):
                np.add.at(row, batch.tiles, np.sum(marks * batch.volumes, axis=1))
        return sums


def at_corners(equations: Equations, amounts: Array, volumes: Array) -> Array:
    """[tile, corner]: the amount per volume in the tiles that meet there."""
    nodes = equations.nodes
    slots, sums = nodes.tile_slots, nodes.zeros(2)
    for row, values in zip(sums, (amounts, volumes), strict=True):
        row[:] = np.bincount(slots.ravel(), np.repeat(values, slots.shape[1]), nodes.size)
    nodes.assemble(sums)
    densities = nodes.constrain(sums[:1] / np.maximum(sums[1:], 1e-300))
    return densities[0, slots]
