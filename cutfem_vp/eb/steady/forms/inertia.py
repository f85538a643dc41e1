"""Inertia: the convective form Re (u . grad u, v), a frame's forces, and conservation."""

import numpy as np

from cutfem_vp.arrays import Array, cross
from cutfem_vp.cases.analysis.wall_velocities import active_walls, wet_wall
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.acceleration import Acceleration
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.forcing import add_unit_force
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.forms.wall_flux import WallFlux
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent
from cutfem_vp.eb.steady.problem.motions import Motions


class Inertia(Term):
    def __init__(self, cutting: Cutting, motions: Motions, tangent: NewtonTangent) -> None:
        self._cutting, self._motions, self._transport = cutting, motions, tangent.transport
        self._sums = np.zeros((2, cutting.problem.components))
        self.reynolds, problem = 0.0, cutting.problem
        corners = np.eye(1 + problem.dimension, problem.dimension, -1)
        inward = problem.frame_velocity(corners) @ problem.turning.T * (not problem.is_spun)
        self._inward = inward[0, :, None], (inward[1:] - inward[0]).T
        """The frame's centripetal acceleration at the origin, and its gradient."""
        self.acceleration: Acceleration | None = None

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        rigid, coriolis = self._motions.velocities(state.motions), 2 * self._cutting.problem.turning
        self._sums[:], self.reynolds = 0.0, stage.reynolds
        for number, batch in enumerate(self._cutting.batches):
            jets, transport = batch.strain_jets(state.field, rigid), self._transport[batch.packets]
            masses = (batch.densities * batch.volumes)[:, None]
            momenta = stage.reynolds * masses * jets[:, :, 0]
            parts = [np.einsum("pijl,pjl->pil", jets[:, :, 1:], momenta), coriolis @ momenta]
            np.multiply(jets, stage.reynolds * masses[:, None], out=transport, casting="same_kind")
            if coriolis.any():
                inward = self._inward[0] + self._inward[1] @ batch.positions()
                parts[1] += stage.reynolds * masses * inward
                transport[:, :, 1:] += stage.reynolds * masses[:, None] * coriolis[..., None]
            if self.acceleration:
                parts[1] += self.acceleration.force(number, jets, masses, transport)
            self._sums += [part.sum(axis=(0, 2)) for part in parts]
            jets[:, :, 0], jets[:, :, 1:] = sum(parts), 0.0
            batch.integrate_velocity(jets, out.field, out.rigid)

    def convected(self) -> Array:
        """Collective: the integral of Re u . grad u."""
        return total(self._cutting.space.comm, self._sums[0].copy())

    def resultant(self, state: Unknowns) -> Array:
        """The frame's forces, and that of the acceleration."""
        return -total(self._cutting.space.comm, self._sums[1].copy())


class Conservation(Term):
    """A uniform force that gives back what the convective form loses.

    The velocity is free of divergence only against the hats, so the integral of u . grad u is not
    quite the momentum that leaves, <u, u . n>. The difference is of higher order than the scheme,
    so it lags. Giving it back hat by hat, which nears the divergence form, makes Newton's method
    diverge once cells have Peclet numbers of some tens.
    """

    def __init__(
        self,
        cutting: Cutting,
        motions: Motions,
        inertia: Inertia,
        flux: WallFlux,
        dirichlet: Dirichlet,
    ) -> None:
        self._cutting, self._motions, self._inertia = cutting, motions, inertia
        self._flux, self._dirichlet = flux, dirichlet
        self._unit_force = add_unit_force(cutting, Local.zeros(cutting.space, motions))

    def lag(self, state: Unknowns) -> None:
        lost = self._inertia.convected() + self.resultant(state)
        self._lost = (lost * self._cutting.problem.frame.is_conserved)[:, None]

    def add_residual(self, state: Unknowns, stage: Stage, out: Sums) -> None:
        out.field -= self._lost * self._unit_force.field
        out.rigid -= self._lost * self._unit_force.rigid

    def resultant(self, state: Unknowns) -> Array:
        """The momentum that enters. A free surface takes whatever is left."""
        problem = self._cutting.problem
        if problem.gases or "density" in problem.fluid.formulas:  # mass is then not quite kept
            return -self._inertia.convected()
        rigid = self._motions.velocities(state.motions)
        return -self._inertia.reynolds * (self._outflow(state.field, rigid) + self._sucked(state))

    def _sucked(self, state: Unknowns) -> Array:
        """What the walls' own velocities add to <u, u . n>."""
        problem = self._cutting.problem
        case, flux = problem.case, np.zeros(problem.components)
        for wall in active_walls(case):
            (points, areas), motion = wet_wall(case, wall), state.motions[case.walls.index(wall)]
            rigid = motion[: len(flux)] + cross(
                motion[3:], wall.arms(points) / problem.scales.length
            )
            whole = rigid + wall.surface_velocity(points) / problem.scales.speed
            flux += np.sum(whole * areas, axis=1) @ whole - np.sum(rigid * areas, axis=1) @ rigid
        return flux[problem.frame.order] / problem.area_scale / 2 ** len(problem.frame.mirrors)

    def _outflow(self, field: Array, rigid: Array) -> Array:
        """<u, u . n>, over the box's faces, the walls and the ports."""
        cutting, (bodies, _, moments) = self._cutting, self._flux.wall
        through = np.einsum("pil,pil->p", moments, rigid[bodies, : moments.shape[1]])
        flux = np.einsum(
            "p,pil,pl->i", through, rigid[bodies], np.insert(self._flux.arms, 0, 1, axis=1)
        )
        for layer in cutting.body_layers:  # the fluid that slips carries its own momentum
            own = -layer.along_normals(layer.velocity(0 * field, rigid))
            through = -np.einsum("pal,pal->pl", own[:, : cutting.problem.dimension], layer.normals)
            jumps = layer.along_normals(layer.velocity(field, rigid))
            flux += np.einsum("pil,pl->i", jumps, layer.volumes * through)
        for side in (side for side in cutting.problem.frame.sides if not side.is_mirror):
            for number, batch in enumerate(cutting.sides[side.axis, side.side]):
                given = None if side.is_open else self._dirichlet.given[side][number][:, side.axis]
                if given is not None and not given.any():
                    continue
                velocity = batch.strain_jets(field, rigid)[:, :, 0]
                normal = velocity[:, side.axis] if given is None else batch.in_lanes(given)
                flux += side.outward * np.einsum("pil,pl->i", velocity, batch.volumes * normal)
        for port in cutting.ports:
            velocity = port.batch.strain_jets(field, rigid)[:, :, 0]
            normal = port.outward(velocity if port.is_open else port.given)
            flux += np.einsum("pil,pl->i", velocity, port.batch.volumes * normal)
        return total(cutting.space.comm, flux)
