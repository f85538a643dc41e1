"""The seals of walls that slip: a penalty on the flow through them. See `cut/slipping`."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import NEWTONIAN
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.cut.slipping import LayerBatch
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.problem.motions import Motions

_SEAL, _SEAL_ON_LEVELS_IN_3D = 500, 100
"""A seal is this many times as stiff as a cell of the fluid. The first would slow multigrid on
levels in 3D, where the estimate counts the leak."""


class Seals(Term):
    def __init__(self, cutting: Cutting, motions: Motions, momentum: Momentum) -> None:
        self._cutting, self._motions, self._momentum = cutting, motions, momentum

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        """A seal's tangent has no viscosity, and resists only the strain along n n^T."""
        problem, rigid = self._cutting.problem, self._motions.velocities(state.motions)
        count = problem.components
        rows, columns = np.hstack([np.diag_indices(count), np.triu_indices(count, 1)])
        for seal in self._cutting.seals:
            normals = np.pad(seal.normals, ((0, 0), (0, count - problem.dimension), (0, 0)))
            model = self._momentum.tangent.viscous[seal.packets]
            model[:, 1] = -self._stiffness(seal, stage.softening)
            model[:, 2:] = normals[:, rows] * normals[:, columns]
            self._momentum.respond(seal, seal.velocity(state.field, rigid), out)

    def leak(self, state: Unknowns, dual: Unknowns) -> float:
        """This rank's part of what the flow through the walls errs the gauge of a dual flow by."""

        def through(seal: LayerBatch, flow: Unknowns) -> Array:
            jets = seal.velocity(flow.field, self._motions.velocities(flow.motions))
            jumps = seal.along_normals(jets)[:, : seal.normals.shape[1]]
            return np.einsum("pal,pal->pl", jumps, seal.normals)

        works = (
            self._stiffness(s) * through(s, state) * through(s, dual) for s in self._cutting.seals
        )
        return float(sum(each.sum() for each in works))

    def _stiffness(self, seal: LayerBatch, softening: float = 0.0) -> Array:
        """Normal stress over normal speed, times the areas. It rises as regularizations fall."""
        problem, grid = self._cutting.problem, self._cutting.space.grid
        per_viscosity = seal.volumes / (grid.widths[seal.tiles].min(axis=1, keepdims=True) / 2)
        if softening == NEWTONIAN:  # this one also weighs the residual
            return per_viscosity
        viscosity = problem.law(softening)(1.0)[0] / problem.lowering**0.5
        has_levels = problem.dimension == 3 and grid.tree.depth
        return (_SEAL_ON_LEVELS_IN_3D if has_levels else _SEAL) * viscosity * per_viscosity
