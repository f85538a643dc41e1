"""Seals: penalties on the flow through walls that slip, and on that along ports.

See `cut/slipping` and `cut/ports`. A seal is a layer with the tangent eta I - kappa (n n^T)(n n^T):
eta resists any jump across it, and kappa = 2 eta would take away all of that along the normal.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import NEWTONIAN
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.slipping import LayerBatch
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.operator.tensors import dyad
from cutfem_vp.eb.steady.problem.motions import Motions

_SEAL, _SEAL_ON_LEVELS_IN_3D = 500, 100
"""A seal is this many times as stiff as a cell of the fluid. The first would slow multigrid on
levels in 3D, where the estimate counts the leak."""
_PORT = 20
"""The same for a port. What it lets by is an error in one cell's length of a pipe, over this."""
_PER_REYNOLDS = 0.2
"""Inertia counts as so much viscosity there, since it takes a pressure to turn what leaks in."""


class Seals(Term):
    def __init__(
        self, cutting: Cutting, nodes: Space, motions: Motions, momentum: Momentum
    ) -> None:
        self._cutting, self._nodes, self._motions = cutting, nodes, motions
        self._momentum = momentum

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        problem, count = self._cutting.problem, self._cutting.problem.components
        for seal, along, across in self._stiffnesses(stage.softening):
            normals = np.pad(seal.normals, ((0, 0), (0, count - problem.dimension), (0, 0)))
            model = self._momentum.tangent.viscous[seal.packets]
            model[:, 0], model[:, 1] = along, 2 * along - across
            model[:, 2:] = dyad(normals)
        # The tangent may have single precision, in which a port would resist the flow through it.
        for seal, forces in self.forces(state, stage.softening):
            fluxes = seal.no_fluxes(count)
            fluxes[:, :, 1 : 1 + problem.dimension] = forces[:, :, None] * seal.normals[:, None]
            seal.integrate_velocity(fluxes, out.field, out.rigid)

    def leak(self, state: Unknowns, dual: Unknowns) -> float:
        """This rank's part of what the flow past the seals errs the gauge of a dual flow by."""
        moved, work = self._motions.velocities(dual.motions), 0.0
        for seal, forces in self.forces(state):
            work += np.vdot(forces, seal.along_normals(seal.velocity(dual.field, moved)))
        return float(work)

    def forces(self, state: Unknowns, softening: float = 0.0) -> Iterator[tuple[LayerBatch, Array]]:
        """Each seal, and [packet, component, lane]: the fluid's force on its points."""
        rigid = self._motions.velocities(state.motions)
        for seal, along, across in self._stiffnesses(softening):
            jumps, size = (
                seal.along_normals(seal.strain_jets(state.field, rigid)),
                seal.normals.shape[1],
            )
            through = np.einsum("pal,pal->pl", jumps[:, :size], seal.normals)
            forces = along[:, None] * jumps
            forces[:, :size] += ((across - along) * through)[:, None] * seal.normals
            yield seal, forces

    def resultant(self, state: Unknowns) -> Array:
        """Of the ports' seals, and of the pressure on those that are not open."""
        ports, force = (
            {port.layer: port for port in self._cutting.ports},
            np.zeros(len(state.field)),
        )
        for seal, forces in self.forces(state) if ports else ():
            if port := ports.get(seal):
                force -= forces.sum(axis=(0, 2))
                pushes = port.batch.nodal_values(self._nodes, state.pressure)[:, 0] * seal.volumes
                force[: len(port.normal)] -= (not port.is_open) * pushes.sum() * port.normal
        return total(self._nodes.comm, force)

    def _stiffnesses(self, softening: float = 0.0) -> Iterator[tuple[LayerBatch, Array, Array]]:
        """Each seal, with its stress over speed along it and across it, times the areas."""
        cutting = self._cutting
        has_levels = cutting.problem.dimension == 3 and cutting.space.grid.tree.depth
        for seal in cutting.seals:
            across = self._stiffness(
                seal, _SEAL_ON_LEVELS_IN_3D if has_levels else _SEAL, softening
            )
            yield seal, 0 * across, across
        for port in cutting.ports:
            inertia = _PER_REYNOLDS * cutting.problem.speed_share * cutting.problem.reynolds
            along = self._stiffness(port.layer, _PORT, softening, inertia)
            yield port.layer, along, along * (not port.is_open)

    def _stiffness(
        self, seal: LayerBatch, factor: float, softening: float, inertia: float = 0.0
    ) -> Array:
        """It rises as regularizations fall."""
        problem, grid = self._cutting.problem, self._cutting.space.grid
        per_viscosity = seal.volumes / (grid.widths[seal.tiles].min(axis=1, keepdims=True) / 2)
        if softening == NEWTONIAN:  # this one also weighs the residual
            return per_viscosity
        viscosity = problem.law(softening)(1.0)[0] + inertia
        return factor * viscosity / problem.lowering**0.5 * per_viscosity
