"""The weak form on one grid.

Find the velocity u = w c + sum of phi_b V_b (see `cut/weighting`) and the pressure p such that, for
every v of the same form that vanishes on Dirichlet faces, and for every hat q,

    (stress(u), grad v) + Re (u . grad u, v) + b(v, p) = (f, v) - <p_out, v . n> + loads . V(v)
    b(u, q) = <q, g . n>

    b(u, q) = (grad q, u) - <q, u . n> on outlets and walls

Here ( , ) integrates over the fluid and < , > over its boundary; f is the body force, p_out an
outlet's pressure, and g a Dirichlet face's velocity. Each part is a `Term`: `stress`, `inertia`,
b in `divergence`, and the loads in `drives`. A wall that slips adds friction and `seals`, a
port is an outlet or a Dirichlet face that a seal holds, and slivers of fluid add a slight
`ghost_penalty`. Inertia adds `entry` at open ports, and a step in time adds `acceleration`.

A given flow rate adds an unknown load and an equation. A body with a given motion
has no equation. What is left of it is the fluid's load on that body.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import NEWTONIAN
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.sealed import check_sealed_pockets
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.acceleration import Acceleration, BodyInertia, Past
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.divergence import Divergence
from cutfem_vp.eb.steady.forms.drives import Drives, Load
from cutfem_vp.eb.steady.forms.entry import Entry
from cutfem_vp.eb.steady.forms.forcing import given_inflow, lift_sources
from cutfem_vp.eb.steady.forms.ghost_penalty import GhostPenalty
from cutfem_vp.eb.steady.forms.inertia import Conservation, Inertia
from cutfem_vp.eb.steady.forms.jacobian import Jacobian
from cutfem_vp.eb.steady.forms.momentum import Momentum
from cutfem_vp.eb.steady.forms.pockets import Pockets
from cutfem_vp.eb.steady.forms.seals import Seals
from cutfem_vp.eb.steady.forms.stress import Norms, Stress
from cutfem_vp.eb.steady.forms.surfaces import Gases
from cutfem_vp.eb.steady.forms.term import Stage, Term
from cutfem_vp.eb.steady.forms.varying import FalseInertia, Varying
from cutfem_vp.eb.steady.forms.vectors import Local, Sums, Unknowns
from cutfem_vp.eb.steady.forms.wall_flux import WallFlux
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.timeline.steps import Step

_SLIVER = 1e-14
"""A spline with less than this part of a whole cell's stiffness is left out.

Larger ones may be almost dependent on others, and multigrid diverges if they alone are missing.
"""
_RATE_WEIGHT = 10
"""A given flow rate is held this much more tightly than the residual."""


@dataclass(frozen=True, eq=False)
class Residual:
    vector: Unknowns
    loads: Array
    """What the fluid does to each body."""
    reactions: Array
    """[component, slot]: the equations of the constrained coefficients, which are not solved."""
    norms: Norms
    size: float
    """The unbalanced stress over the stress, and divergence over strain rate, in L2 norms."""


class Equations:
    def __init__(self, cutting: Cutting, motions: Motions, dtype: DTypeLike) -> None:
        self.cutting, self.motions = cutting, motions
        self.problem, self.space = cutting.problem, cutting.space
        self.nodes = nodes = Space(self.space.grid, degree=1)
        self.momentum = momentum = Momentum(cutting, dtype)
        self.dirichlet = dirichlet = Dirichlet(cutting, motions)
        self._flux = flux = WallFlux(cutting, nodes)
        self._given, self.drives = (
            Load.given(cutting, motions, flux),
            Drives(cutting, motions, flux),
        )
        momentum.compact_weights()

        self.stress = Stress(cutting, motions, momentum.tangent)
        self.seals = Seals(cutting, nodes, motions, momentum)
        self.divergence = Divergence(cutting, nodes, motions, flux, self._inflow())
        if self.problem.gases:
            gases = Gases(cutting, nodes, motions, self.divergence.surface)
            self.drives += gases.add_loads(self._given)
        self.penalty = GhostPenalty(cutting, nodes, momentum.tangent)
        self.terms: list[Term] = [
            self.stress,
            self.seals,
            self.divergence,
            self.penalty,
            self.drives,
        ]
        """One may lag on what those before it have found."""
        self.varying = Varying(cutting, nodes, motions) if self.problem.case.varies else None
        if self.varying:
            self.terms.insert(0, self.varying)
            if self.problem.is_limit:
                self.varying.freeze(self._given)
        if self.problem.finds_load_factor:
            self.drives.insert(0, self._given)
        else:
            self.terms.append(self._given)
        self._inertia = inertia = Inertia(cutting, motions, momentum.tangent)
        if self.problem.reynolds:
            self.terms += [inertia, Conservation(cutting, motions, inertia, flux, dirichlet)]
            self.terms.append(Entry(cutting, motions, momentum.tangent))
            if self.varying and self.varying.fields:
                self.terms.append(FalseInertia(cutting, self.varying.fields, momentum.tangent))
        self.past = Past(cutting, motions)
        if step := self.problem.step:
            self._take_past(step)
            self.terms += [BodyInertia(motions)] * (step.masses is not None)

        self._is_moving = is_moving = self._moving_components()
        self._per_stiffness = self._weigh_splines() * is_moving[:, None]
        self.volumes = self._weigh_hats() * is_moving[0]
        self._per_volume = (self.volumes > 0) / np.sqrt(np.maximum(self.volumes, 1e-300))
        self.pockets = Pockets(cutting, nodes, self.volumes)
        parts = momentum, self.divergence, dirichlet, self.penalty, self.pockets, self.drives
        solved = self._per_stiffness > 0, self.volumes > 0
        self.jacobian = Jacobian(self.space, nodes, motions, *parts, self.terms, *solved)
        self.has_outlet = any(side.is_outlet for side in self.problem.frame.sides)
        self.has_outlet |= any(port.is_open for port in self.problem.ports)
        self._check_pockets()

    def _inflow(self) -> Array:
        sources, self.suction = lift_sources(self.cutting, self.nodes)
        return given_inflow(self.cutting, self.nodes, self.dirichlet) + sources

    def _take_past(self, step: Step) -> None:
        self.past.take(step)
        self._inertia.acceleration = Acceleration(step, self.past, self.problem)

    def advance(self, problem: Problem, drives_vary: bool) -> bool:
        """Become those of another step, with the same walls. Says whether the unknowns serve it."""
        assert problem.step is not None
        self.problem = self.cutting.problem = problem
        self.motions.take(problem)
        self._take_past(problem.step)
        if self.varying:
            self.varying.advance()
        if drives_vary:
            parts, place = (self.cutting, self.motions, self._flux), self.terms.index(self._given)
            self.dirichlet.fit()
            self.terms[place] = self._given = Load.given(*parts)
            self.drives[:], self.divergence.inflow = Drives(*parts), self._inflow()
            self._check_pockets()
        return not (drives_vary and (self._moving_components() > self._is_moving).any())

    def pushes(self, state: Unknowns) -> Array:
        """On the bodies, of the pressures that are kept out of the equations."""
        found = sum(
            size * drive.push for drive, size in zip(self.drives, state.drives, strict=True)
        )
        return found + self._given.push * (not self.problem.finds_load_factor)

    def hold_power(self, state: Unknowns) -> None:
        """Scale a mechanism to a greatest speed of one, and hold the loads' power at that."""
        rigid = self.motions.velocities(state.motions)
        speeds = [
            np.max(abs(batch.velocity(state.field, rigid)[:, :, 0]).max(axis=1), initial=0.0)
            for batch in self.cutting.whole_batches
        ]
        speed = max(self.space.comm.allgather(max(speeds, default=0.0))) or 1.0
        state.field /= speed
        state.motions /= speed
        self._given.power = float(self.drives.powers(state)[0])

    def _moving_components(self) -> Array:
        """Flow straight along a duct has none across it, and a meridian need have no swirl."""
        problem, motions = self.problem, self.motions
        is_driven = self._given.local.field.any(axis=1) | problem.turning.any()
        is_driven |= self.past.components()
        is_driven |= self.varying.components() if self.varying else False
        for sixes in motions.given, self._given.on_bodies:
            is_driven |= motions.velocities(sixes).any(axis=(0, 2))
        for velocities in self.dirichlet.given.values():
            is_driven |= np.any([np.zeros_like(is_driven), *(v.any(axis=0) for v in velocities)], 0)
        for batch in self.cutting.batches:
            if batch.lift is not None:
                is_driven |= batch.lift[:, :, 0].any(axis=(0, 2))
        for port in self.cutting.ports:
            is_driven |= port.given.any(axis=(0, 2))
        is_driven[[*problem.rated_components, *(side.axis for side in problem.rated_sides)]] = True
        is_driven = total(self.space.comm, 1.0 * is_driven) > 0
        if problem.frame.plane is None:
            return np.ones_like(is_driven)
        in_plane = is_driven[:2].any() or problem.frame.is_round or not is_driven[2]
        return np.array([in_plane, in_plane, is_driven[2] or not problem.frame.is_round])

    def _weigh_splines(self) -> Array:
        """One over the root of each free spline's stiffness in a Newtonian fluid; else zero."""
        space, problem, momentum = self.space, self.problem, self.momentum
        local, none = Local.zeros(space, self.motions), np.zeros(0)
        rest = Unknowns(local.field.copy(), none, 0 * self.motions.given)
        for term in self.stress, self.seals:
            term.add_residual(
                rest, Stage(NEWTONIAN), Sums(local.field, local.rigid, none, none, none)
            )
        stiffness = space.assemble(momentum.local_diagonal(), odd=())
        rise = np.minimum(
            1, 3 * space.spacings / problem.collars.max(initial=1e-30)
        )  # of w over a cell
        whole = (
            rise**2 * space.spacings ** (problem.dimension - 2) * problem.measure(space.spacings)
        )
        free = space.is_unknown & ~self.dirichlet.held & (stiffness > _SLIVER * whole)
        return free / np.sqrt(np.maximum(stiffness, 1e-300))

    def _weigh_hats(self) -> Array:
        """The integral of each hat that is solved for; else zero."""
        nodes, problem = self.nodes, self.problem
        volumes = nodes.assemble(self.cutting.hat_volumes(nodes) + self.penalty.volumes)
        for side in problem.frame.sides:
            if side.is_mirror and side.is_open:  # the pressure is odd across it
                volumes[:, nodes.on_face(side.axis, side.side)] = 0
        return volumes

    def _check_pockets(self) -> None:
        """No wall, fixed or free to move, may pump fluid into a sealed pocket."""
        spacing = float(np.diff(self.space.grid.tree.edges[0]).min())
        through_a_cell = spacing ** (self.problem.dimension - 1) * self.problem.measure(
            np.array(spacing)
        )
        drives = [
            (self.motions.given, self.divergence.inflow),
            *((mode, 0.0) for mode in self.motions.free_modes),
        ]
        for motions, inflow in drives if self.pockets.count else ():
            sources = self.nodes.assemble(
                inflow - self.motions.velocities(motions).reshape(1, -1) @ self.divergence.wall
            )
            check_sealed_pockets(
                self.pockets.sums(sources), self.pockets.sums(abs(sources)), float(through_a_cell)
            )

    @property
    def count(self) -> int:
        mine = np.sum(self.jacobian.free * self.space.owned) + np.sum(
            self.jacobian.active * self.nodes.owned
        )
        return self.space.comm.allreduce(int(mine)) + self.motions.free.shape[1] + len(self.drives)

    def at_rest(self) -> Unknowns:
        """Zero but for what is prescribed."""
        state = self.jacobian.no_change()
        state.motions += self.motions.given
        return self.complete(state)

    def complete(self, state: Unknowns) -> Unknowns:
        """Set what follows from the free unknowns: the constrained and the hanging entries."""
        self.dirichlet.impose(state.field, state.motions)
        self.nodes.constrain(state.pressure)
        return state

    def pressure_loads(self, pressure: Array) -> Array:
        """What a nodal pressure does to each body."""
        rigid = (self.divergence.wall @ pressure.ravel()).reshape(self.motions.fields.shape[:3])
        return total(self.space.comm, self.motions.loads(rigid))

    def linearize(self, state: Unknowns, stage: Stage) -> Residual:
        """The residual at a state. `jacobian` becomes the one there."""
        sums = self.jacobian.no_sums()
        for term in self.terms:
            term.lag(state)
            term.add_residual(state, stage, sums)
        vector, norms = self.jacobian.assembled(sums), self.stress.norms
        forces, vector.field = vector.field, vector.field * self.jacobian.free
        loads = -vector.motions - self.problem.load_factor(state.drives) * self.motions.applied
        loads += self.motions.inertial_loads(state.motions)
        return Residual(vector, loads, forces - vector.field, norms, self._measure(vector, norms))

    def foretold(self, residual: Residual, change: Unknowns) -> dict[str, Any]:
        """A residual's vector, loads and reactions after a change, by the linear model.

        Those err only to second order in Newton's error. The law's own are noise in plugs.
        """
        vector = self.jacobian.assembled(self.jacobian(change, loads=True))
        inertial = np.einsum("bmn,bn->bm", self.motions.masses, change.motions)
        loads = residual.loads - vector.motions + inertial
        forces = residual.reactions + residual.vector.field + vector.field
        vector += residual.vector
        vector.field = forces * self.jacobian.free
        return {"vector": vector, "loads": loads, "reactions": forces - vector.field}

    def unbalanced_work(self, residual: Residual, dual: Unknowns) -> float:
        """Collective: what the equations that are solved for have left, does on a dual flow."""
        left, free = residual.vector, self.motions.free
        few = (left.motions.ravel() @ free) @ (
            dual.motions.ravel() @ free
        ) + left.drives @ dual.drives
        return (
            self.space.dot(left.field, dual.field)
            + self.nodes.dot(left.pressure, dual.pressure)
            + float(few)
        )

    def _measure(self, vector: Unknowns, norms: Norms) -> float:
        forces, sources = vector.field * self._per_stiffness, vector.pressure * self._per_volume
        unbalanced = np.linalg.norm(vector.motions.ravel() @ self.motions.free)
        # A rigid flow has no stress of its own to compare with.
        floor = 1e-6 * np.prod(self.problem.upper.clip(max=1)) ** 0.5
        least_stress = floor * (1e4 * self.problem.yield_stress if self.problem.is_limit else 1)
        of_stress = np.hypot(self.space.dot(forces, forces) ** 0.5, unbalanced) / max(
            norms.stress, least_stress
        )
        # A hat's integral is 3/2 of its square's along each axis.
        of_rate = (1.5**self.problem.dimension * self.nodes.dot(sources, sources)) ** 0.5 / max(
            norms.strain_rate, floor
        )
        powers = np.abs(self.drives.held_powers).max(initial=0.0) or self.cutting.volume
        return float(np.linalg.norm([of_stress, of_rate, *(_RATE_WEIGHT * vector.drives / powers)]))
