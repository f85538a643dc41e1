"""A penalty on stretching along the normal of an open port, where there is inertia.

The flow has no part along such a port and no divergence, so it does not stretch there, and the term
vanishes. Without it, convection gives the splines at an inlet negative stiffnesses once cells have
Peclet numbers over two, and no smoother converges.
"""

import numpy as np

from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent
from cutfem_vp.eb.steady.operator.tensors import dyad
from cutfem_vp.eb.steady.problem.motions import Motions


class Entry(Term):
    """Re h^2 <n . grad u . n, n . grad v . n>, for cells of width h."""

    def __init__(self, cutting: Cutting, motions: Motions, tangent: NewtonTangent) -> None:
        self._cutting, self._motions, self._viscous = cutting, motions, tangent.viscous

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        rigid, grid = self._motions.velocities(state.motions), self._cutting.space.grid
        reynolds = stage.reynolds * self._cutting.problem.speed_share
        for port in self._cutting.entries:
            batch, normal = port.batch, np.pad(port.normal, (0, len(state.field) - grid.dimension))
            widths = grid.widths[batch.tiles] @ port.normal**2 / 2
            stiffness = reynolds * widths[:, None] ** 2 * batch.volumes
            model = self._viscous[batch.packets]
            model[:, 1], model[:, 2:] = -stiffness, dyad(normal[None, :, None])
            jets, across = batch.strain_jets(state.field, rigid), np.outer(normal, normal)
            stress = stiffness * np.einsum("ij,pijl->pl", across, jets[:, :, 1:])
            jets[:, :, 0], jets[:, :, 1:] = 0.0, across[..., None] * stress[:, None, None]
            batch.integrate_velocity(jets, out.field, out.rigid)
