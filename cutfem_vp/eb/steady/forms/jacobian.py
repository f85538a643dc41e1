"""The Jacobian of the discrete equations, as Newton's linear systems need it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.divergence import Divergence
from cutfem_vp.eb.steady.forms.drives import Drives
from cutfem_vp.eb.steady.forms.ghost_penalty import GhostPenalty
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.pockets import Pockets
from cutfem_vp.eb.steady.forms.term import Term
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.problem.motions import Motions


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The terms' tangents at the last residual. Its fields have the tangent's precision."""

    space: Space
    nodes: Space
    motions: Motions
    momentum: Momentum
    divergence: Divergence
    dirichlet: Dirichlet
    penalty: GhostPenalty
    pockets: Pockets
    drives: Drives
    terms: list[Term]
    free: Array
    """Marks the coefficients that are solved for."""
    active: Array
    """The same for the pressure."""

    def no_sums(self, dtype: DTypeLike = float) -> Sums:
        local, few = Local.zeros(self.space, self.motions, dtype), np.zeros(len(self.drives))
        return Sums(local.field, local.rigid, self.nodes.zeros(1), 0 * self.motions.given, few)

    def no_change(self) -> Unknowns:
        none = self.no_sums()
        return Unknowns(none.field, none.sources, none.motions, none.drives)

    def complete(self, change: Unknowns) -> Unknowns:
        """Fill in the constrained and the hanging entries of a change."""
        if self.motions.free.size or change.motions.any():
            self.dirichlet.impose(change.field, change.motions, homogeneous=True)
        else:
            self.space.constrain(change.field)
        self.nodes.constrain(change.pressure)
        return change

    def __call__(self, change: Unknowns, transposed: bool = False, loads: bool = False) -> Sums:
        """Times a complete change. Without `loads`, bodies that are all held may have no rows."""
        with self.momentum.turned(transposed):
            out = self.stiffness(change, loads)
        for term in self.terms:
            (term.add_transpose if transposed else term.add_tangent)(change, out)
        return out

    def stiffness(self, change: Unknowns, loads: bool = False) -> Sums:
        """Only what is in `Momentum`."""
        out, rigid = self.no_sums(change.field.dtype), self.motions.velocities(change.motions)
        self.momentum.add_product(
            change.field, rigid, out, bool(loads or self.motions.free.size or rigid.any())
        )
        return out

    def assembled(self, sums: Sums) -> Unknowns:
        """The equations of all the unknowns, and of the constrained ones. The sums are spent."""
        forces, reaction = self.forces(sums)
        sources = self.pockets.remove_sources(self.active * self.nodes.assemble(sums.sources))
        return Unknowns(forces, sources, reaction + sums.motions, sums.drives)

    def forces(self, local: Local) -> tuple[Array, Array]:
        """The equations of the coefficients and of the motions."""
        self.space.condense(local.field)
        reaction = self.dirichlet.reaction(local)
        return self.space.halo.combine(local.field), reaction

    def work(self, sums: Sums, state: Unknowns) -> float:
        """Collective: of sums that have not been assembled, on a complete state."""
        rigid = self.motions.velocities(state.motions)
        pairs = (sums.field, state.field), (sums.rigid, rigid), (sums.sources, state.pressure)
        mine = total(self.space.comm, float(sum(np.vdot(*pair) for pair in pairs)))
        return float(mine + np.vdot(sums.motions, state.motions) + sums.drives @ state.drives)
