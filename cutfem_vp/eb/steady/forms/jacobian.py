"""The Jacobian of the discrete equations, as Newton's linear systems need it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.divergence import Divergence
from cutfem_vp.eb.steady.forms.drives import Drives
from cutfem_vp.eb.steady.forms.ghost_penalty import GhostPenalty
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.pockets import Pockets
from cutfem_vp.eb.steady.forms.vectors import Local, Unknowns
from cutfem_vp.eb.steady.problem.motions import Motions


@dataclass(frozen=True, eq=False)
class Jacobian:
    """[A, B^T; B, -C] at the last linearization. Its fields have the tangent's precision."""

    space: Space
    nodes: Space
    motions: Motions
    momentum: Momentum
    divergence: Divergence
    dirichlet: Dirichlet
    penalty: GhostPenalty
    pockets: Pockets
    drives: Drives
    free: Array
    """Marks the coefficients that are solved for."""
    active: Array
    """The same for the pressure."""

    def no_local(self, dtype: DTypeLike = float) -> Local:
        return Local(
            self.space.zeros(len(self.free), dtype), np.zeros(self.motions.fields.shape[:3])
        )

    def complete(self, change: Unknowns) -> Unknowns:
        """Fill in the constrained and the hanging entries of a change."""
        if self.motions.free.size:
            self.dirichlet.impose(change.field, change.motions, homogeneous=True)
        else:
            self.space.constrain(change.field)
        self.nodes.constrain(change.pressure)
        return change

    def __call__(self, change: Unknowns) -> Unknowns:
        """Times a complete change. Only the free unknowns' equations count."""
        return self.constrained(self.stiffness(change), change)

    def stiffness(self, change: Unknowns) -> Local:
        """A times a complete change of velocity."""
        local = self.no_local(change.field.dtype)
        if self.motions.free.size:
            rigid, of_motions, on_motions = (
                self.motions.velocities(change.motions),
                self.no_local(),
                self.no_local(),
            )
            self.momentum.respond_near_walls(np.zeros(change.field.shape), rigid, of_motions)
            self.momentum.respond_near_walls(change.field.astype(float), rigid, on_motions)
            local.field[:], local.rigid = of_motions.field, on_motions.rigid
        self.momentum.operator.add_local(change.field, local.field)
        return local

    def constrained(self, local: Local, state: Unknowns, inflow: Array | float = 0.0) -> Unknowns:
        """All the equations, from the velocity's part of the momentum equations."""
        self.divergence.add_gradient(state.pressure, local)
        self.drives.add_loads(state.drives, local)
        sources = inflow + self.divergence(state.field, self.motions.velocities(state.motions))
        sources += self.penalty(state.pressure)
        forces, reaction = self.assembled(local)
        return Unknowns(
            forces,
            self.pockets.remove_sources(self.active * self.nodes.assemble(sources)),
            reaction + self.drives.on_bodies(state.drives),
            -self.drives.powers(state),
        )

    def assembled(self, local: Local) -> tuple[Array, Array]:
        """The equations of the coefficients and of the motions."""
        self.space.condense(local.field)
        reaction = self.dirichlet.reaction(local)
        return self.space.halo.combine(local.field), reaction
