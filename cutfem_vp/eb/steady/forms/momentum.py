"""Stress, convection and the terms on walls that slip: their residual, and their tangent."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import NEWTONIAN
from cutfem_vp.eb.hierarchy.halo import total as over_ranks
from cutfem_vp.eb.simd.alignment import aligned_empty, aligned_zeros
from cutfem_vp.eb.simd.kernels import fill_viscosity, thread_count
from cutfem_vp.eb.simd.lanes import LANES, packed, root, scratch, total, zero
from cutfem_vp.eb.simd.threads import share_of, spread
from cutfem_vp.eb.steady.basis.cells import add_cell_vectors
from cutfem_vp.eb.steady.cut.batches import Batch, pieces
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.slipping import LayerBatch
from cutfem_vp.eb.steady.cut.weighting import compacted
from cutfem_vp.eb.steady.forms.stress import linearize_law, momentum_flux, predict_stress
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.eb.steady.operator.cell_matrices import (
    CellMatrices,
    integrate_diagonals,
    integrate_matrices,
)
from cutfem_vp.eb.steady.operator.stiffness import Operator
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent, respond_to_velocity
from cutfem_vp.eb.steady.operator.tensors import contract, read_rate, strain_size
from cutfem_vp.rheology.law import Law

_SEAL, _SEAL_ON_LEVELS_IN_3D = 500, 100
"""A seal is this many times as stiff as a cell of the fluid. The first would slow multigrid on
levels in 3D, where the estimate counts the leak."""
_CELLS_AT_ONCE = {2: 2048, 3: 192}
"""The matrices of so many stay in the cache until they are summed."""


@dataclass(frozen=True)
class Norms:
    """Over the fluid: two L2 norms, and the integrals of stress x rate and density x u . grad u."""

    stress: float
    strain_rate: float
    dissipation: float
    convected: Array
    spent: Array
    """The resultant that the fluid spends on faces that slip, and against Coriolis' force."""


class Momentum:
    """Velocities are given by spline coefficients, and the bodies' fields as in `weighting`."""

    def __init__(self, cutting: Cutting, dtype: DTypeLike) -> None:
        self._cutting, self._problem = cutting, cutting.problem
        count, components = cutting.packets, cutting.problem.components
        plain = cutting.space.grid.layers * cutting.plain
        moving = (count, components) if self._problem.density else (0, 0)
        self.tangent = NewtonTangent(
            viscous=aligned_zeros((count, 3 * components - 1, LANES), dtype),
            walls=aligned_zeros((count - plain, 1 + components, LANES), dtype),
            transport=aligned_zeros((*moving, 1 + components, LANES), dtype),
            diffusion=aligned_zeros((0, components, LANES), dtype),
        )
        for batch in cutting.wall_batches:
            assert batch.blended is not None
            self._weights_of(batch)[:] = batch.blended.weights
        self._along = aligned_zeros((count, LANES), dtype)
        self.operator = Operator(
            cutting.space, components, cutting.whole_tiles, cutting.cut_cells, self.tangent
        )

    def _weights_of(self, batch: Batch) -> Array:
        plain = len(self.tangent.viscous) - len(self.tangent.walls)
        return self.tangent.walls[batch.packets.start - plain : batch.packets.stop - plain]

    def compact_weights(self) -> None:
        """Keep the wall weights once, in the tangent. `WallFlux` must have read the shares."""
        for batch in self._cutting.batches if self._problem.dimension == 3 else ():
            if batch.blended is not None:
                batch.blended = compacted(batch.blended, self._weights_of(batch))

    def no_stress(self) -> Array:
        """[packet, entry, lane]. From it, the tangent is the viscosity alone."""
        count, entries, _ = self.tangent.viscous.shape
        return aligned_zeros((count, entries - 2, LANES), self.operator.dtype)

    def laws(self, softening: float = 0.0) -> Iterator[tuple[Batch, Law, float]]:
        """Each batch of the fluid and of the walls' friction, with its law and yield stress."""
        problem, law = self._problem, self._problem.law(softening)
        yield from ((batch, law, problem.yield_stress) for batch in self._cutting.batches)
        for layer in self._cutting.friction:
            threshold = layer.slip.yield_stress / problem.scales.stress
            yield layer, problem.wall_law(layer.slip, softening), threshold

    def linearize(
        self,
        field: Array,
        rigid: Array,
        stress: Array,
        softening: float,
        density: float,
        out: Local,
        predicts: bool = False,
    ) -> Norms:
        """Add the residual at this velocity to `out`, and write the tangent there.

        If it `predicts`, `stress` first becomes what the last tangent gives at this velocity.
        """
        sums = np.zeros((thread_count.get(), 3 + len(field)))
        margin = 8 * float(np.finfo(self.operator.dtype).eps)
        spent, coriolis = np.zeros(len(field)), 2 * self._problem.turning
        for batch, law, yield_stress in self.laws(softening):
            jets, here = batch.strain_jets(field, rigid), batch.packets
            model = self.tangent.viscous[here], self._along[here]
            if predicts:
                _predict(batch.threads, jets, batch.volumes, *model, stress[here])
            values = rates, viscosity, slope = aligned_empty((3, *batch.volumes.shape))
            _strain_rates(batch.threads, jets, rates)
            fill_viscosity(law, rates, viscosity, slope)
            inertia = 0.0 if isinstance(batch, LayerBatch) else float(density)
            if len(self.tangent.transport):
                _weigh_jets(
                    batch.threads, jets, batch.volumes, inertia, self.tangent.transport[here]
                )
            turning = None
            if inertia and coriolis.any():
                self.tangent.transport[here, :, 1:] += (
                    inertia * batch.volumes[:, None, None] * coriolis[..., None]
                )
                turning = inertia * batch.volumes[:, None] * (coriolis @ jets[:, :, 0])
            constants = float(yield_stress), margin, inertia
            _linearize(
                batch.threads, jets, stress[here], values, batch.volumes, constants, *model, sums
            )
            if turning is not None:
                jets[:, :, 0] += turning
                spent += turning.sum(axis=(0, 2))
            if isinstance(batch, LayerBatch) and batch.body is None:
                spent += batch.along_normals(jets).sum(axis=(0, 2))
            batch.integrate_velocity(jets, out.field, out.rigid)
        for seal in self._cutting.seals:
            self._tighten(seal, softening)
            self._respond_in(seal, field, rigid, out)
        mine = np.concatenate([sums.sum(axis=0), spent])
        (stress_square, rate_square, dissipation), *forces = np.split(
            over_ranks(self._cutting.space.comm, mine), [3, 3 + len(field)]
        )
        return Norms(np.sqrt(stress_square), np.sqrt(rate_square), dissipation, *forces)

    def seal_stiffness(self, seal: LayerBatch, softening: float = 0.0) -> Array:
        """Normal stress over normal speed, times the areas. It rises as regularizations fall."""
        problem, cells = self._problem, self._cutting.space.grid.widths[seal.tiles].min(axis=1) / 2
        if softening == NEWTONIAN:  # this one also weighs the residual
            return seal.volumes / cells[:, None]
        viscosity = problem.law(softening)(1.0)[0] / problem.lowering**0.5
        has_levels = problem.dimension == 3 and self._cutting.space.grid.tree.depth
        return (
            (_SEAL_ON_LEVELS_IN_3D if has_levels else _SEAL)
            * viscosity
            * seal.volumes
            / cells[:, None]
        )

    def _tighten(self, seal: LayerBatch, softening: float) -> None:
        """Its tangent has no viscosity, and resists only the strain along n n^T."""
        model, components = self.tangent.viscous[seal.packets], self._problem.components
        normals = np.pad(seal.normals, ((0, 0), (0, components - self._problem.dimension), (0, 0)))
        rows, columns = np.hstack([np.diag_indices(components), np.triu_indices(components, 1)])
        model[:, 1] = -self.seal_stiffness(seal, softening)
        model[:, 2:] = normals[:, rows] * normals[:, columns]

    def cell_matrices(self) -> Iterator[CellMatrices]:
        """The tangent's, in all the cut cells."""
        form, grid = self.operator.form, self._cutting.space.grid
        for batch, cells in self._cutting.cell_batches:
            for piece in pieces(len(cells), _CELLS_AT_ONCE[grid.dimension]):
                packets = batch.arrays._replace(first=batch.arrays.first[piece.start :])
                points = batch.packets.start, grid.polynomials, batch.cells.lines[piece], packets
                yield CellMatrices(cells[piece], integrate_matrices(self.tangent, *points, form))

    def local_diagonal(self) -> Array:
        """The operator's diagonal over the slots, without making the cut cells' matrices."""
        out, grid = self.operator.tile_diagonal().astype(float), self._cutting.space.grid
        for batch, cells in self._cutting.cell_batches:
            diagonals = np.zeros((len(cells), len(out), 3**grid.dimension))
            points = batch.packets.start, grid.polynomials, batch.cells.lines, batch.arrays
            integrate_diagonals(
                batch.threads, *self.operator.form, self.tangent, *points, diagonals
            )
            add_cell_vectors(batch.cells.starts, diagonals, out)
        return out

    def respond_near_walls(self, field: Array, rigid: Array, out: Local) -> None:
        """Add the tangent's response in the collars: all that rigid motions feel or cause."""
        for batch in self._cutting.wall_batches:
            self._respond_in(batch, field, rigid, out)

    def _respond_in(self, batch: Batch, field: Array, rigid: Array, out: Local) -> None:
        jets = batch.velocity(field, rigid)
        _respond(batch.threads, self.tangent, batch.packets.start, jets)
        batch.integrate_velocity(jets, out.field, out.rigid)


@spread
def _strain_rates(piece: int, pieces: int, jets: Array, out: Array) -> None:
    components, rate = jets.shape[1], scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        read_rate(packed(jets, jets)[packet], components, rate)
        packed(out, jets)[packet] = root(contract(rate, rate, components))


@spread
def _linearize(
    piece: int,
    pieces: int,
    jets: Array,
    stresses: Array,
    values: Array,
    volumes: Array,
    constants: tuple[float, float, float],
    viscous: Array,
    along: Array,
    sums: Array,
) -> None:
    """Write the tangent, replace the jets by their fluxes, and add to the `sums` of `Norms`."""
    components, rate, v, law = (
        jets.shape[1],
        scratch(jets, 6),
        scratch(jets, 6),
        packed(values, jets),
    )
    stress_square, rate_square, dissipation = zero(jets), zero(jets), zero(jets)
    convected = scratch(jets, 3)
    convected[0] = convected[1] = convected[2] = 0
    for packet in range(*share_of(len(jets), piece, pieces)):
        jet, volume = packed(jets, jets)[packet], packed(volumes, jets)[packet]
        magnitude, eta, model = law[0, packet], law[1, packet], packed(viscous, jets)[packet]
        read_rate(jet, components, rate)
        here, stress = (magnitude, eta, law[2, packet]), packed(stresses, jets)[packet]
        model[0], model[1] = (
            volume * eta,
            volume * linearize_law(rate, stress, here, constants[:2], components, v),
        )
        for m in range(strain_size(components)):
            model[2 + m] = v[m]
        packed(along, jets)[packet] = contract(v, rate, components)
        momentum_flux(rate, volume * eta, volume * constants[2], components, v, jet)
        for i in range(components):
            convected[i] += jet[i, 0]
        square = volume * magnitude * magnitude
        stress_square, rate_square = stress_square + eta * eta * square, rate_square + square
        dissipation += eta * square
    sums[piece, 0] += total(stress_square)
    sums[piece, 1] += total(rate_square)
    sums[piece, 2] += total(dissipation)
    for i in range(components):
        sums[piece, 3 + i] += total(convected[i])


@spread
def _weigh_jets(
    piece: int, pieces: int, jets: Array, volumes: Array, density: float, out: Array
) -> None:
    for packet in range(*share_of(len(jets), piece, pieces)):
        mass = density * packed(volumes, jets)[packet]
        for i in range(jets.shape[1]):
            for j in range(jets.shape[2]):
                packed(out, jets)[packet, i, j] = mass * packed(jets, jets)[packet, i, j]


@spread
def _predict(
    piece: int, pieces: int, jets: Array, volumes: Array, viscous: Array, along: Array, out: Array
) -> None:
    components, rate, v = jets.shape[1], scratch(jets, 6), scratch(jets, 6)
    for packet in range(*share_of(len(jets), piece, pieces)):
        model, inverse = (
            packed(viscous, jets)[packet],
            1 / max(packed(volumes, jets)[packet], 1e-100),
        )
        read_rate(packed(jets, jets)[packet], components, rate)
        for m in range(strain_size(components)):
            v[m] = model[2 + m]
        last, stress = packed(along, jets)[packet], packed(out, jets)[packet]
        predict_stress(rate, inverse * model[0], inverse * model[1], v, last, components, stress)


@spread
def _respond(piece: int, pieces: int, tangent: NewtonTangent, first: int, jets: Array) -> None:
    for packet in range(*share_of(len(jets), piece, pieces)):
        respond_to_velocity(tangent, first + packet, jets.shape[1], packed(jets, jets)[packet])
